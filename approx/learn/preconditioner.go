package learn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// preconditioner is a positive definite matrix that is near the system's, and cheap to solve with.
type preconditioner interface {
	// solve overwrites r with the inverse times r.
	solve(ctx context.Context, r *pass.Tall) error
	close()
}

// lowRank preconditions by a model.
type lowRank struct {
	model approx.Model
	ridge float64
	owned *pass.Tall
}

// modelPreconditioner returns the model without its negative eigenvalues, plus rest·I for what it lacks.
func (f *fitting) modelPreconditioner(ctx context.Context, rest float64) (p *lowRank, err error) {
	p = &lowRank{model: approx.Model{Vectors: f.features, Values: slices.Clone(f.values)}}
	linalg.AffineAbove(p.model.Values, 1, 0, 0)
	p.ridge = max(f.Ridge+rest*f.total/float64(f.Size), 1e-14*p.model.Values[0])
	if f.rotation.Rows > 0 {
		p.owned, err = tall.Generate(ctx, f.space, f.Size, f.rotation.Cols, func(lo int, panels []linalg.Mat) error {
			linalg.Gemm(f.space.Threads(), panels[0], 1, panels[1], linalg.N, f.rotation, linalg.N, 0)
			f.targets.scaleByRoots(lo, panels[0])
			return nil
		}, f.features)
		p.model.Vectors = p.owned
	}
	return p, err
}

func (p *lowRank) solve(ctx context.Context, r *pass.Tall) error {
	return p.model.SolveInPlace(ctx, r, p.ridge)
}

func (p *lowRank) close() { p.owned.Close() }

// Preconditioning names what an exact fit is preconditioned by.
type Preconditioning string

// The preconditioners.
const (
	ByTrial      Preconditioning = "auto"
	ByModel      Preconditioning = "model"      // suits a wide kernel
	ByNeighbours Preconditioning = "neighbours" // suits a narrow one
	ByBoth       Preconditioning = "both"       // a small model, and neighbours for what it leaves
)

// choosePreconditioner makes the trial. It returns the model to make, which has no Columns if none is needed.
func (f *exactFit) choosePreconditioner(ctx context.Context) (approx.Options, error) {
	space := f.engine.Workspace()
	how, err := Preconditioner(ctx, f.engine)
	if err != nil {
		return how, err
	}
	if f.options.Calibrate && f.Size <= 1500 && space.Fits(100*int64(f.Size*f.Size)) { // every row then judges the fit
		how.Columns = f.Size
	}
	if f.trial, err = newTrial(ctx, space, f.points, how.Columns, cmp.Or(f.Ridge, 0.01)); err != nil {
		return how, err
	}
	if f.few > 0 && f.few < 1.1*f.many && f.Ridge > 0 { // the ridge hides what more columns would add
		how.Columns = min(how.Columns, smallModel)
	}
	// A model that gives neither the ridge nor the variance, for an iteration of a few passes, should cost as little.
	if o := f.options; o.Calibrate && f.search != nil && f.Ridge > 0 && o.Residual >= 1e-3 && how.Columns < f.Size {
		how.Columns = min(how.Columns, max(smallModel, int(5*math.Sqrt(float64(f.Size)))))
	}
	rank := min(how.Columns, smallModel)
	if f.model != nil {
		_, rank = f.model.Dims()
	}
	// Beyond 100, more neighbours cost more than the passes that they save.
	neighbours := func(rank int) int {
		k := min(100, f.Size)
		for k > 0 && !space.Fits(vecchiaBytes(f.Size, k, rank, space.Threads())*3/2) {
			k = k * 7 / 8
		}
		return min(k, max(30, 50_000_000/f.Size))
	}
	const fewest = 8
	f.Preconditioner = cmp.Or(f.options.Preconditioner, ByTrial)
	switch f.Preconditioner {
	case ByTrial:
		switch {
		case !f.narrow() || neighbours(0) < min(fewest, f.Size):
			f.Preconditioner = ByModel
		case (f.few < 0.8 || f.model != nil) && rank <= 2*smallModel && neighbours(rank) == neighbours(0):
			f.Preconditioner = ByBoth
		default:
			f.Preconditioner = ByNeighbours
		}
	case ByModel:
	case ByNeighbours, ByBoth:
		if f.refusal != nil {
			return how, fmt.Errorf("%w; use ExactOptions.Preconditioner=model", f.refusal)
		}
	default:
		return how, fmt.Errorf("there is no preconditioner %q: choose auto, model, neighbours or both", f.Preconditioner)
	}
	switch f.Preconditioner {
	case ByNeighbours:
		f.Neighbours = max(neighbours(0), min(fewest, f.Size))
	case ByBoth:
		f.Neighbours = max(neighbours(rank), min(fewest, f.Size))
	}
	if f.narrow() && f.Preconditioner == ByBoth {
		how.Columns = min(how.Columns, smallModel)
	}
	if f.model != nil || f.narrow() && f.Preconditioner == ByNeighbours {
		how.Columns = 0
	}
	return how, nil
}

func (f *exactFit) makeModel(ctx context.Context, how approx.Options) (err error) {
	if f.options.MakeModel != nil {
		f.model, err = f.options.MakeModel(ctx, how)
		return err
	}
	r, err := approx.Run(ctx, f.engine, how)
	if err == nil {
		f.model, f.cleanup = r.Model, append(f.cleanup, func() { _ = r.Model.Close() }) // only scratch files
	}
	return err
}

func (f *exactFit) newPreconditioner(ctx context.Context, s *system, rest float64) (preconditioner, error) {
	if f.Preconditioner == ByNeighbours {
		return newVecchia(ctx, s, f.search, f.Neighbours, nil)
	}
	m, err := f.fitting.modelPreconditioner(ctx, rest)
	if err != nil || f.Preconditioner == ByModel {
		return m, err
	}
	defer m.close()
	return newVecchia(ctx, s, f.search, f.Neighbours, m)
}

// Preconditioner returns options for a model that suits FitExact: standard Nyström, which takes one pass, with 10·√m
// columns, but at most 2,000 and as many as the memory and the disk allow. Those cost about as much as the iteration.
func Preconditioner(ctx context.Context, e *pass.Engine) (approx.Options, error) {
	info := e.Source().Info()
	o := approx.Options{Method: approx.Standard, Error: approx.ErrorNone}
	if info.Indefinite {
		o.Method = approx.Modified
	}
	// An eighth of the memory stays free for the iteration.
	release, err := e.Workspace().Reserve(ctx, "an exact fit", e.Workspace().Limit()/8)
	if err == nil {
		defer release()
	}
	for o.Columns = min(info.Size, 2000, int(10*math.Sqrt(float64(info.Size)))); ; o.Columns = o.Columns * 7 / 8 {
		err := approx.Check(ctx, e, o)
		if _, tooLarge := errors.AsType[*pass.MemoryError](err); o.Columns <= 32 && tooLarge {
			return o, nil
		} else if err == nil || o.Columns <= 32 || ctx.Err() != nil { // until then, the scratch disk may be what is short
			return o, err
		}
	}
}
