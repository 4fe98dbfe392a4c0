package exact

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// The defaults of SolveOptions and SpectrumOptions.
const (
	DefaultResidual  = 1e-6
	DefaultMaxPasses = 300
)

// SolveOptions define a solve. Zero fields other than Ridge take their defaults.
type SolveOptions struct {
	// Ridge is added to K's diagonal, and must be positive.
	Ridge float64
	// Residual is the goal for ‖b − (K + Ridge·I)·x‖/‖b‖, in every column.
	Residual float64
	// MaxPasses bounds the iterations. The preconditioner's pass and those that measure the residual come on top.
	MaxPasses int
	// Preconditioner is "auto", "model", "neighbours" or "both". The last two need a source with points.
	Preconditioner string
	// Seed chooses the preconditioner's landmarks.
	Seed uint64
}

// Validate returns an error for options that are wrong whatever the matrix. The error is an approx.ErrOptions.
func (o SolveOptions) Validate() error {
	kinds := []cg.Kind{cg.ByTrial, cg.ByModel, cg.ByNeighbours, cg.ByBoth}
	switch {
	case !(o.Ridge > 0 && o.Ridge <= math.MaxFloat64):
		return refuse("%s is %g: it must be positive and finite", problem.SolveRidge, o.Ridge)
	case !(o.Residual >= 0 && o.Residual < 1):
		return refuse("%s is relative: give one between 0 and 1", problem.SolveResidual)
	case o.MaxPasses < 0:
		return refuse("%s must be positive", problem.SolveMaxPasses)
	case o.Preconditioner != "" && !slices.Contains(kinds, cg.Kind(o.Preconditioner)):
		return refuse("there is no %s %q: choose from %v", problem.SolvePreconditioner, o.Preconditioner, kinds)
	}
	return nil
}

// Solution is the outcome of Solve.
type Solution struct {
	// X is the caller's to close.
	X *pass.Tall
	// Residual is that of the worst column. It was measured in float64 on X, against K as its source gives it.
	Residual float64
	// Converged says that the residual met its goal. If it did not, the workspace was warned.
	Converged      bool
	Iterations     int
	Preconditioner string
}

// Solve returns (K + Ridge·I)⁻¹·b, by preconditioned block conjugate gradients. K + Ridge·I must be positive definite,
// or the error is an approx.ErrIndefinite. Each iteration is one pass, which serves all the columns.
func Solve(ctx context.Context, e *pass.Engine, b *pass.Tall, o SolveOptions) (*Solution, error) {
	if err := checkOperand(ctx, e, b); err != nil {
		return nil, err
	}
	s, err := newSolver(ctx, e, o)
	if err != nil {
		return nil, err
	}
	if noise := e.Source().Info().NoiseNorm(); o.Ridge < noise {
		warnOfNoise(e, o.Ridge, noise, problem.SolveRidge)
	}
	solved, err := s.solve(ctx, e, b)
	if err != nil {
		return nil, err
	}
	s.warnUnlessConverged(e, solved)
	return &Solution{solved.B, solved.Residual, solved.Residual <= s.Residual, solved.Iterations, string(s.choice.Kind)}, nil
}

// solver is a solve with its defaults filled in and its preconditioner chosen.
type solver struct {
	SolveOptions
	choice cg.Choice
}

func newSolver(ctx context.Context, e *pass.Engine, o SolveOptions) (s solver, err error) {
	if err := cmp.Or(checkSource(e), o.Validate()); err != nil {
		return s, err
	}
	o.Residual, o.MaxPasses = cmp.Or(o.Residual, DefaultResidual), cmp.Or(o.MaxPasses, DefaultMaxPasses)
	s.SolveOptions = o
	s.choice, err = cg.Choose(ctx, e, cg.Request{Kind: cg.Kind(o.Preconditioner), Ridge: o.Ridge})
	s.choice.Model.Seed = o.Seed
	return s, err
}

func (s solver) solve(ctx context.Context, e *pass.Engine, b *pass.Tall) (solved cg.Solution, err error) {
	model, err := s.makeModel(ctx, e)
	if err != nil {
		return solved, err
	}
	defer model.Close() //nolint:errcheck // only scratch files

	var readErr error
	var buffer []float64
	system := cg.System{Engine: e, Ridge: s.Ridge, Columns: b.Cols(), Fill: func(first int, panel linalg.Mat) {
		defer tall.Pin(b)()
		rows, err := tall.Read(b, first, first+panel.Rows, &buffer)
		panel.CopyFrom(rows)
		readErr = cmp.Or(readErr, err)
	}}
	preconditioner, err := s.choice.Make(ctx, system, model)
	if err != nil {
		return solved, err
	}
	defer preconditioner.Close()
	solved, err = cg.Solve(ctx, system, preconditioner, cg.Options{Goal: s.Residual, MaxPasses: s.MaxPasses})
	if readErr != nil {
		solved.B.Close()
		return cg.Solution{}, readErr
	}
	if errors.Is(err, approx.ErrIndefinite) {
		err = problem.New("indefinite", "%w, even with the ridge added, and conjugate gradients need that: raise %s",
			approx.ErrIndefinite, problem.SolveRidge)
	}
	return solved, err
}

// makeModel returns the preconditioner's model, or nil if it has none.
func (s solver) makeModel(ctx context.Context, e *pass.Engine) (*approx.Model, error) {
	if s.choice.Kind == cg.ByNeighbours {
		return nil, nil
	}
	o := s.choice.Model
	r, err := approx.Run(ctx, e, o)
	if errors.Is(err, approx.ErrIndefinite) { // the ridge may still make it definite
		o.Method = approx.Modified
		r, err = approx.Run(ctx, e, o)
	}
	if err != nil {
		return nil, err
	}
	return r.Model, nil
}

func (s solver) warnUnlessConverged(e *pass.Engine, solved cg.Solution) {
	if solved.Residual <= s.Residual {
		return
	}
	cure := problem.New("not_converged", "rounding allows no less, so raise %s or %s", problem.SolveResidual, problem.SolveRidge)
	if solved.Iterations == s.MaxPasses {
		cure = problem.New("not_converged", "raise %s or %s", problem.SolveMaxPasses, problem.SolveRidge)
	}
	tall.Warn(e.Workspace(), "not_converged", "not converged: the residual is %.3g after pass %d, and the goal is %g: %w",
		solved.Residual, solved.Iterations, s.Residual, cure)
}

func warnOfNoise(e *pass.Engine, ridge, noise float64, option problem.Option) {
	tall.Warn(e.Workspace(), "ridge_below_noise", "the ridge %g is below the noise of the entries, about %.2g, so the result "+
		"may be far from that of the matrix without the noise: raise %s, or lower %s", ridge, noise, option, problem.Tolerance)
}
