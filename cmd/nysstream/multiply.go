package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/pass"
)

const operandHelp = `has a row for each row of SOURCE, in the same order. It may be in any format that a data file may, and
all its columns count. The extension of --out chooses .npy (float64), .csv or .libsvm.`

// operandFlags are those of a command that turns one matrix file into another.
type operandFlags struct {
	matrixFlags
	operand, out string
}

func (f *operandFlags) add(cmd *cobra.Command, operandFlag, usage string) {
	f.matrixFlags.add(cmd)
	cmd.Flags().StringVar(&f.operand, operandFlag, "", usage)
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "the .npy, .csv or .libsvm `file` to write")
	_ = cmd.MarkFlagRequired(operandFlag) // it exists
	cmd.MarkFlagsOneRequired("out", "dry-run")
}

func multiplyCommand(a *app) *cobra.Command {
	var f operandFlags
	cmd := &cobra.Command{
		Use:     "multiply [SOURCE] --by FILE --out FILE",
		GroupID: groupExact,
		Short:   "Multiply the matrix by some vectors, in one pass",
		Long:    "Write K·V.\n\n" + matrixSourceHelp + "\n\nV " + operandHelp,
		Example: `  nysstream multiply mnist.kernel --by V.npy --out KV.npy
  nysstream multiply cohort.grm.bin --kernel precomputed --by weights.csv --out scores.csv`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.multiply(cmd, &f, args) },
	}
	f.add(cmd, "by", "the `file` of V")
	return cmd
}

// operandReport is what multiply prints, and the start of what solve does.
type operandReport struct {
	Size    int    `json:"m"`
	Columns int    `json:"columns"`
	Out     string `json:"out"`
	costReport
}

func (r operandReport) text() string {
	return fmt.Sprintf("%s: %s rows, %s", r.Out, count(r.Size), several(r.Columns, "column"))
}

func (a *app) multiply(cmd *cobra.Command, f *operandFlags, args []string) error {
	r, err := a.runOnOperand(cmd, f, args, operandJob{
		plan: func(e *pass.Engine, columns int) ([]approx.Forecast, error) {
			forecast, err := exact.PlanMultiply(e, columns)
			return []approx.Forecast{forecast}, err
		},
		run: func(e *pass.Engine, v *pass.Tall) (*pass.Tall, error) { return exact.Multiply(cmd.Context(), e, v) },
	})
	if err != nil || r == nil {
		return err
	}
	if a.json {
		return printJSON(a, r)
	}
	if err := printLines(a.stdout, []string{r.text() + "; " + r.passesText()}); err != nil {
		return err
	}
	return a.printPasses(f.passesReport, r.costReport)
}

// operandJob is a matrixJob that takes an operand, and returns a matrix of the same shape.
type operandJob struct {
	plan func(e *pass.Engine, columns int) ([]approx.Forecast, error)
	run  func(e *pass.Engine, operand *pass.Tall) (*pass.Tall, error)
}

// runOnOperand reads the operand and writes the result. It returns nil after a dry run.
func (a *app) runOnOperand(cmd *cobra.Command, f *operandFlags, args []string, job operandJob) (_ *operandReport, err error) {
	ctx := cmd.Context()
	path, err := sourcePath(args)
	if err != nil {
		return nil, err
	}
	if path == "-" && f.operand == "-" {
		return nil, usage("SOURCE and the operand cannot both be standard input")
	}
	if err := checkMatrixOutput("out", f.out, f.source.force); err != nil {
		return nil, err
	}
	file, err := a.openOperand(ctx, f.source.input, f.operand)
	if err != nil {
		return nil, err
	}
	defer closeInto(&err, file)
	s, err := a.openMatrix(cmd, &f.source, path)
	if err != nil {
		return nil, err
	}
	defer closeInto(&err, s)
	operand, err := file.read(ctx, a.workspace, s.Info().Size)
	if err != nil {
		return nil, err
	}
	defer operand.Close()
	cost, err := a.runOnMatrix(cmd, &f.matrixFlags, s, matrixJob{
		plan: func(e *pass.Engine) ([]approx.Forecast, error) { return job.plan(e, operand.Cols()) },
		run: func(e *pass.Engine) error {
			result, err := job.run(e, operand)
			if err != nil {
				return err
			}
			defer result.Close()
			return a.writeMatrix(ctx, f.out, result, func(w *featureWriter) { w.columnName, w.isVector = "column_", file.isVector })
		},
	})
	if err != nil || cost == nil {
		return nil, err
	}
	return &operandReport{Size: operand.Rows(), Columns: operand.Cols(), Out: f.out, costReport: *cost}, nil
}
