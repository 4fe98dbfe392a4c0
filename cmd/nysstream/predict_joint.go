package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// jointFlags ask for the joint uncertainty of the new rows.
type jointFlags struct {
	covariance, out string
	draws           int
	seed            uint64
}

func (f *jointFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.covariance, "covariance", "", "write the covariance of the predictions to this .npy `file`")
	flags.IntVar(&f.draws, "draws", 0, "write this many conditional simulations to --out, a column for each")
	flags.StringVar(&f.out, "out", "", "the .npy or .csv `file` for --draws")
	flags.Uint64Var(&f.seed, "seed", 1, "the seed of --draws")
}

func (f *jointFlags) wanted() bool { return f.covariance != "" || f.draws > 0 }

// check refuses, before any work, what could not be written.
func (f *jointFlags) check(cmd *cobra.Command, force bool) error {
	if err := positive(cmd, "draws"); err != nil {
		return err
	}
	switch name := firstGiven(cmd, "out", "seed"); {
	case f.draws > 0 && f.out == "":
		return usage("--draws needs --out, the .npy file to write them to")
	case f.draws == 0 && name != "":
		return usage(fmt.Sprintf("--%s is for --draws: the predictions themselves go to standard output", name))
	case f.out != "" && filepath.Clean(f.out) == filepath.Clean(f.covariance):
		return usage("--covariance and --out name the same file: give each its own")
	}
	for _, path := range []string{f.covariance, f.out} {
		if path == "" {
			continue
		}
		if format := featureFormat(path); format != ".npy" && format != ".csv" {
			return usage(path + ": end the name with .npy or .csv")
		}
		if err := checkOutputFile(path, force); err != nil {
			return err
		}
	}
	return nil
}

// predictJointly is PredictVariance, and also writes the files that f asks for.
func (a *app) predictJointly(ctx context.Context, f *jointFlags, p *learn.Predictor, rows kernelgen.Rows,
	emit func(learn.Predictions) error,
) (score learn.Score, err error) {
	posterior, score, err := p.PredictJointly(ctx, rows, emit)
	if err != nil {
		return score, err
	}
	defer closeInto(&err, posterior)
	return score, a.writeJoint(ctx, f, posterior)
}

// writeJoint writes the covariance and the draws, as far as they are asked for. It finds both before it writes either.
func (a *app) writeJoint(ctx context.Context, f *jointFlags, posterior *learn.Posterior) (err error) {
	var covariance, draws *pass.Tall
	if f.draws > 0 {
		if err := checkFree(f.out, 8*int64(posterior.Len())*int64(f.draws)); err != nil {
			return err
		}
		if draws, err = posterior.Draws(ctx, f.draws, f.seed); err != nil {
			return err
		}
		defer draws.Close()
	}
	if f.covariance != "" {
		dense, err := posterior.Covariance(ctx)
		if err != nil {
			return err
		}
		covariance = a.workspace.Tall(dense)
	}
	write := func(path, columnName string, m *pass.Tall) error {
		if m == nil {
			return nil
		}
		if err := a.writeMatrix(ctx, path, m, func(w *featureWriter) { w.columnName = columnName }); err != nil {
			return err
		}
		a.note(fmt.Sprintf("wrote %s: %s × %s", path, count(m.Rows()), count(m.Cols())))
		return nil
	}
	if err := write(f.covariance, "row_", covariance); err != nil {
		return err
	}
	return write(f.out, "draw_", draws)
}
