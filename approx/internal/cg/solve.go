// Package cg solves (K + ridge·I)·B = Y by preconditioned block conjugate gradients. Each iteration is one pass over K.
//
// It can solve a second system in the same passes: the same one without some held-out rows. What that solution
// predicts for those rows shows how well the first will predict new ones.
package cg

import (
	"context"
	"math"
	"time"

	"github.com/nysstream/nysstream/approx/internal/local"
	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// System is (K + Ridge·Ω⁻¹)·B = Y, where the diagonal matrix Ω holds the rows' weights. It is solved in the symmetric
// form (D·K·D + Ridge·I)·X = D·Y, with D = √Ω and B = D·X, which also allows weights of 0.
type System struct {
	Engine  *pass.Engine
	Ridge   float64
	Weights local.Weights
	// Trend, unless it is nil, adds F·β to the left side, with coefficients of its own for each column. Then FᵀB = 0.
	Trend *trend.Columns
	// Uncertainty asks for the Covariance and the TrendWeights of a trend. They come from the same passes.
	Uncertainty bool
	// HeldOut lists, in rising order, the rows that the second system leaves out. It may be empty.
	HeldOut []int
	// Columns is the width of Y, and Fill writes the rows of Y from first on.
	Columns int
	Fill    func(first int, panel linalg.Mat)
}

func (s System) size() int { return s.Engine.Source().Info().Size }

// A Preconditioner is a positive definite matrix that is near the system's own, and cheap to solve with.
type Preconditioner interface {
	// solve overwrites r with the inverse times r. If partial is set, it is the matrix of the system without the
	// held-out rows, and those rows of r stay 0.
	solve(ctx context.Context, r *pass.Tall, partial bool) error
	// Close gives back its memory.
	Close()
}

// Options say when to stop.
type Options struct {
	// Goal is the residual to reach in every column, relative to that column of D·Y. A trend is taken off Y first.
	Goal float64
	// MaxPasses bounds the iterations, and must be positive. The passes that measure the residual come on top.
	MaxPasses int
	// Deadline, unless it is zero, is the time by which Solve should have returned. One iteration is always made.
	Deadline time.Time
	// Float64 keeps the iteration from multiplying in float32, which it otherwise does wherever InFloat32 allows.
	Float64 bool
	// Progress, if not nil, is told the iteration's own estimate of the residual after each pass.
	Progress func(iteration int, residual float64)
}

// Solution is the outcome of Solve.
type Solution struct {
	// B is the caller's to close.
	B *pass.Tall
	// Coefficients is β, which has no rows without a trend.
	Coefficients linalg.Mat
	// With A = K + Ridge·Ω⁻¹, Covariance is (FᵀA⁻¹F)⁻¹ and TrendWeights is A⁻¹F, which the caller closes.
	Covariance   linalg.Mat
	TrendWeights *pass.Tall
	// Squares has (y − F·β)ᵀA⁻¹(y − F·β) for each column y.
	Squares []float64
	// HeldOut has what the second system predicts for each held-out row. If the passes or the time ran out, that system
	// is about as far from its solution as the first.
	HeldOut linalg.Mat
	// Residual is the true one, measured in float64 after the last iteration.
	Residual   float64
	Iterations int
	// OutOfTime says that the deadline left no time for another iteration, whether or not one was needed.
	OutOfTime bool
}

const (
	// roundingFloor is the residual below which the recurrence holds nothing but rounding.
	roundingFloor = 1e-16
	// timeToFinish is how long it takes to go on, in iterations: one more iteration, and then the measuring pass, which
	// counts twice because it is in float64.
	timeToFinish = 1 + 2
)

// Solve iterates until the recurrence says that the goal is met, and then measures the true residual in an evaluation
// pass. If rounding has made the two differ, it starts again from the true one in float64, for as long as that helps.
// On the way to a tight goal, an iteration in float32 is corrected by a few passes in float64: see precision.go.
func Solve(ctx context.Context, s System, pre Preconditioner, o Options) (Solution, error) {
	width := s.Columns
	if len(s.HeldOut) > 0 {
		width *= 2
	}
	width += s.unitColumns()
	spare := linalg.Padded(width) - width // a pass pads its operand to this width anyway, so these columns cost it nothing
	run := &solver{System: s, Options: o, full: &iteration{system: s, preconditioner: pre, spare: spare}}
	run.Float64 = o.Float64 || !InFloat32(s.Engine.Source().Info(), s.Ridge, o.Goal)
	run.full.history.room = run.historyColumns()
	defer run.full.close()
	if err := run.full.start(ctx); err != nil {
		return Solution{}, err
	}
	if len(s.HeldOut) > 0 {
		run.partial = newPartial(s, pre)
		defer run.partial.close()
		if err := run.partial.start(ctx); err != nil {
			return Solution{}, err
		}
		run.solution.HeldOut = run.partial.predictions
	}
	for previous := math.Inf(1); ; previous = run.solution.Residual {
		if err := run.iterate(ctx); err != nil {
			return Solution{}, err
		}
		if err := run.measure(ctx, (*pass.Engine).Evaluate); err != nil {
			return Solution{}, err
		}
		stalled := run.solution.Residual > previous/2
		if run.solution.Residual <= o.Goal || stalled || run.mustStop() {
			break
		}
		run.Float64 = true
		run.full.forgetDirections()
	}
	return run.finish(ctx)
}

func (s *solver) finish(ctx context.Context) (out Solution, err error) {
	out = s.solution
	out.Squares = s.full.squares
	out.B, err = tall.Generate(ctx, s.Engine.Workspace(), s.size(), s.Columns, func(first int, panels []linalg.Mat) error {
		panels[0].CopyFrom(panels[1].ColRange(0, s.Columns))
		s.Weights.ScaleByRoots(first, panels[0])
		return nil
	}, s.full.x)
	if err != nil || s.Trend == nil {
		return out, err
	}
	if err := s.full.finishTrend(ctx, &out); err != nil {
		out.B.Close()
		return Solution{}, err
	}
	return out, nil
}

// solver is one call of Solve.
type solver struct {
	System
	Options
	full     *iteration
	partial  *partial // nil if no rows are held out, or once it has converged
	solution Solution
}

func (s *solver) mustStop() bool { return s.solution.OutOfTime || s.solution.Iterations == s.MaxPasses }

// iterate advances the systems until their recurrences have converged, or the passes or the time have run out.
func (s *solver) iterate(ctx context.Context) error {
	for correctAt := s.nextCorrection(); !s.mustStop(); {
		if s.partial != nil && s.partial.converged(s.Goal) {
			s.partial.close()
			s.partial = nil
		}
		if done, err := s.converged(ctx); done || err != nil {
			return err
		}
		if s.full.residual <= correctAt {
			if err := s.correct(ctx); err != nil {
				return err
			}
			correctAt = s.nextCorrection()
		}
		started := time.Now()
		if err := s.step(ctx); err != nil {
			return err
		}
		s.solution.Iterations++
		s.solution.OutOfTime = !s.Deadline.IsZero() && time.Until(s.Deadline) < timeToFinish*time.Since(started)
		if s.Progress != nil {
			s.Progress(s.solution.Iterations, s.full.residual)
		}
	}
	return nil
}

// converged reports whether the recurrences have met the goal, or can get no nearer to it.
func (s *solver) converged(ctx context.Context) (bool, error) {
	switch {
	case s.full.residual <= roundingFloor:
		return true, nil
	case s.partial != nil || s.full.residual > s.Goal:
		return false, nil
	}
	return s.full.unitsConverged(ctx, s.Goal)
}

// step is one iteration of both systems. Their search directions stand side by side in one pass.
func (s *solver) step(ctx context.Context) error {
	active := []*iteration{s.full}
	if s.partial != nil {
		active = append(active, &s.partial.iteration)
	}
	var blocks []*pass.Tall
	for _, it := range active {
		if err := it.chooseDirections(ctx); err != nil {
			return err
		}
		blocks = append(blocks, it.p)
	}
	if s.full.guess != nil {
		active, blocks = append(active, s.full), append(blocks, s.full.guess)
	}
	operand, err := weighted(ctx, active, blocks)
	if err != nil {
		return err
	}
	product := pass.NewProduct("K·P", operand)
	if s.Float64 {
		product.InFloat64()
	} else {
		product.InFloat32()
	}
	err = s.Engine.Run(ctx, product)
	operand.Close()
	if err != nil {
		return err
	}
	defer product.Result().Close()
	if s.partial != nil {
		if err := s.partial.advance(ctx, product.Result(), s.full.p.Cols()); err != nil {
			return err
		}
	}
	if guess := s.full.guess; guess != nil {
		if err := s.full.startUnits(ctx, product.Result(), product.Result().Cols()-guess.Cols()); err != nil {
			return err
		}
	}
	_, err = s.full.advance(ctx, product.Result(), 0)
	return err
}

// measure replaces the recurrence's residual by the true one.
func (s *solver) measure(ctx context.Context, makePass func(*pass.Engine, context.Context, ...pass.Accumulator) error) error {
	b, err := weighted(ctx, []*iteration{s.full}, []*pass.Tall{s.full.x})
	if err != nil {
		return err
	}
	product := pass.NewProduct("K·B", b)
	product.InFloat64()
	err = makePass(s.Engine, ctx, product)
	b.Close()
	if err != nil {
		return err
	}
	defer product.Result().Close()
	err = s.full.resetResidual(ctx, product.Result())
	s.solution.Residual = s.full.residual
	return err
}

// weighted returns the matrices side by side, each multiplied by the D of its own system.
func weighted(ctx context.Context, systems []*iteration, matrices []*pass.Tall) (*pass.Tall, error) {
	width := 0
	for _, m := range matrices {
		width += m.Cols()
	}
	return tall.Generate(ctx, matrices[0].Workspace(), matrices[0].Rows(), width, func(first int, panels []linalg.Mat) error {
		column := 0
		for i, in := range panels[1:] {
			out := panels[0].ColRange(column, column+in.Cols)
			out.CopyFrom(in)
			systems[i].system.Weights.ScaleByRoots(first, out)
			column += in.Cols
		}
		return nil
	}, matrices...)
}
