package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/pass"
)

type solveFlags struct {
	operandFlags
	exact.SolveOptions
}

func solveCommand(a *app) *cobra.Command {
	var f solveFlags
	cmd := &cobra.Command{
		Use:     "solve [SOURCE] --for FILE --ridge R --out FILE",
		GroupID: groupExact,
		Short:   "Solve a linear system with the matrix",
		Long: "Write the X for which (K + R·I)·X = B, and print its measured residual. All columns share the passes.\n\n" +
			matrixSourceHelp + "\n\nB " + operandHelp,
		Example: `  nysstream solve mnist.kernel --for B.npy --ridge 0.01 --out X.npy
  nysstream solve points.csv --for b.csv --ridge 0.1 --residual 1e-10 --out x.csv --checkpoint saved`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.solve(cmd, &f, args) },
	}
	f.add(cmd, "for", "the `file` of B")
	flags := cmd.Flags()
	flags.Float64Var(&f.Ridge, "ridge", 0, "the positive number that is added to K's diagonal")
	addIterationFlags(cmd, &f.Residual, &f.MaxPasses, "")
	flags.StringVar(&f.Preconditioner, "preconditioner", "auto", "model, neighbours, both, or auto to choose by a cheap trial")
	flags.Uint64Var(&f.Seed, "seed", 1, "the seed of every random choice")
	offer(cmd, "preconditioner", "auto", "model", "neighbours", "both")
	_ = cmd.MarkFlagRequired("ridge") // it exists
	return cmd
}

type solveReport struct {
	Ridge          float64 `json:"ridge"`
	Converged      bool    `json:"converged"`
	Iterations     int     `json:"iterations"`
	Residual       float64 `json:"residual"`
	Goal           float64 `json:"residual_goal"`
	Preconditioner string  `json:"preconditioner"`
	*operandReport
}

func (a *app) solve(cmd *cobra.Command, f *solveFlags, args []string) (err error) {
	if err := cmp.Or(positive(cmd, "residual", "max-passes"), f.Validate()); err != nil {
		return err
	}
	r := solveReport{Ridge: f.Ridge, Goal: f.Residual}
	r.operandReport, err = a.runOnOperand(cmd, &f.operandFlags, args, operandJob{
		plan: func(e *pass.Engine, columns int) ([]approx.Forecast, error) {
			return exact.PlanSolve(cmd.Context(), e, columns, f.SolveOptions)
		},
		run: func(e *pass.Engine, b *pass.Tall) (*pass.Tall, error) {
			s, err := exact.Solve(cmd.Context(), e, b, f.SolveOptions)
			if err != nil {
				return nil, err
			}
			r.Converged, r.Iterations, r.Residual, r.Preconditioner = s.Converged, s.Iterations, s.Residual, s.Preconditioner
			return s.X, nil
		},
	})
	if err != nil || r.operandReport == nil {
		return err
	}
	if a.json {
		return printJSON(a, r)
	}
	line := fmt.Sprintf("%s; residual %.2g after %s", r.text(), r.Residual, r.passesText())
	if err := printLines(a.stdout, []string{line}); err != nil {
		return err
	}
	return a.printPasses(f.passesReport, r.costReport)
}
