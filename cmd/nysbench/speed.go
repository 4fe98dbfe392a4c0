package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
)

func init() { subcommands = append(subcommands, speedCommand) }

// speedBench runs nysstream and its peers in turn.
type speedBench struct {
	bench
	runs   int
	python interpreter
}

func speedCommand(a *app) *cobra.Command {
	s := &speedBench{bench: bench{app: a}}
	cmd := &cobra.Command{
		Use:   "speed",
		Short: "Time nysstream beside NumPy, SciPy and scikit-learn",
		Long: `Run nysstream and its peers in turn on the same data and landmarks, and print median times, their ratio,
peak memory and disk, with a check of both sides' answers. A wrong answer fails the command; a slow one does not.

Our times are those of the whole process, with the store and the model synced to disk, unless a table says otherwise.
The peers are not charged for starting Python or for imports. They run without the variables that hold OpenBLAS back,
on its fastest kernels and on all cores, or not at all.

  mnist            read, build, modified and ss, against NumPy with float32 blocks on disk (16 GB of them)
  ss-qr            ss-qr on MNIST, against the same in NumPy
  features         2,000 Nyström features, and a model of that rank, against scikit-learn's Nystroem
  spectrum         the top 10 eigenpairs, against SciPy's eigsh on a float32 K in memory (19 GB with our store)
  spectrum-errors  residuals and standard errors over 100 seeds, against LAPACK on five hard matrices
  own-kernel       the RBF kernel as a Go caller's TileFunc and Func, against the built-in one

--data holds mnist.libsvm, plain or as .xz. Without it the quick size generates its data.`,
		Example: `  nysbench speed
  nysbench speed --only mnist --size full --data data --update docs/benchmarks.md`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("runs") {
				s.runs = s.sized(1, 3)
			}
			if s.runs < 1 {
				return usage("--runs must be at least 1")
			}
			return s.runSections(cmd, s.sections(), func(chosen []benchSection) error {
				return s.prepare(cmd.Context(), chosen)
			})
		},
	}
	s.addFlags(cmd, "quick")
	f := cmd.Flags()
	f.StringVar(&s.data, "data", "", "`folder` of the data sets")
	f.IntVar(&s.runs, "runs", 0, "runs of each side (default 3, or 1 at the quick size)")
	f.StringVar(&s.python.path, "python", "/usr/bin/python3", "the `interpreter` that has scikit-learn and OpenBLAS")
	return cmd
}

func (s *speedBench) sections() []benchSection {
	mnist := []string{mnistFile}
	return []benchSection{
		{name: "mnist", disk: 16e9, files: mnist, peer: true, run: s.mainJob},
		{name: "ss-qr", disk: 1e9, files: mnist, peer: true, run: s.wide},
		{name: "features", disk: 3e9, files: mnist, peer: true, run: s.features},
		{name: "spectrum", disk: 5e9, files: mnist, peer: true, run: s.spectrum},
		{name: "spectrum-errors", disk: 1e9, peer: true, run: s.spectrumErrors},
		{name: "own-kernel", run: s.ownKernel},
	}
}

// prepare sets the peers up at full strength.
func (s *speedBench) prepare(ctx context.Context, chosen []benchSection) error {
	if !slices.ContainsFunc(chosen, func(c benchSection) bool { return c.peer }) {
		return nil
	}
	s.python.pause = float64(s.sized(20, 200)) / 1000
	probe, err := s.python.tune(ctx, s.app, s.sized(1000, 20000))
	s.hardware.add("Peers", probe.BLAS.Versions)
	s.hardware.add("OpenBLAS", probe.String())
	return err
}

// alternate fills a comparison with runs of the two sides in turn.
func (s *speedBench) alternate(ctx context.Context, c *comparison, runs int, ours, theirs func() (trial, error)) error {
	for range runs {
		our, err := ours()
		if err != nil {
			return err
		}
		s.note(fmt.Sprintf("%s: nysstream: %s", c.Work, our))
		their, err := theirs()
		if err != nil {
			return err
		}
		s.note(fmt.Sprintf("%s: %s: %s", c.Work, c.Peer, their))
		c.add(our, their)
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// againstScript is alternate with a script that stays alive between its runs, of which the fastest way counts.
func (s *speedBench) againstScript(ctx context.Context, c *comparison, runs int, script string, settings peerSettings,
	ours func() (trial, error),
) error {
	p, err := s.python.start(ctx, script, settings)
	if err != nil {
		return err
	}
	defer p.stop()
	return s.alternate(ctx, c, runs, ours, func() (trial, error) { return p.fastest("") })
}
