package learn

import (
	"cmp"
	"context"
	"errors"
	"math"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Preconditioning names what an exact fit is preconditioned by.
type Preconditioning string

// The preconditioners.
const (
	ByTrial      Preconditioning = "auto"
	ByModel      Preconditioning = "model"      // suits a wide kernel
	ByNeighbours Preconditioning = "neighbours" // suits a narrow one
	ByBoth       Preconditioning = "both"       // a small model, and neighbours for what it leaves
)

// planExact chooses the preconditioner of an exact fit by a cheap trial, and the model that it needs.
func (p *Plan) planExact(ctx context.Context) error {
	j, rule, size := p.job, p.job.policy, p.targets.Rows()
	if j.Model != nil {
		if err := p.checkModel(j.Model); err != nil {
			return err
		}
	}
	usual, err := Preconditioner(ctx, p.engine)
	if err != nil {
		return err
	}
	const bytesPerEntry = 100 // that it takes to make a model of every column
	if j.Calibrate && size <= rule.CompleteModelRows && p.space.Fits(bytesPerEntry*int64(size*size)) {
		usual.Columns = size
	}
	trial, err := p.makeTrial(ctx, usual.Columns)
	if err != nil {
		return err
	}
	p.narrow = trial.Neighbours > 0 && trial.LargeModel > rule.NarrowRatio*trial.Neighbours
	usual.Columns = p.modelColumns(usual.Columns, trial)

	rank := min(usual.Columns, cg.SmallModelColumns)
	if j.Model != nil {
		rank = len(j.Model.Values)
	} else if j.describesModel() {
		rank = int(j.approximation(usual).ModelBytes(size) / 8 / int64(size))
	}
	p.pickPreconditioner(trial, rank)
	if p.narrow && p.Preconditioner == ByBoth {
		usual.Columns = min(usual.Columns, cg.SmallModelColumns)
	}
	neighboursDoAll := p.narrow && p.Preconditioner == ByNeighbours && !j.describesModel()
	if j.Model != nil || neighboursDoAll {
		return nil
	}
	p.Approximation = j.approximation(usual)
	return approx.Check(ctx, p.engine, *p.Approximation)
}

// makeTrial compares the neighbours with a model of the given size. The trial is empty if there are no neighbours.
func (p *Plan) makeTrial(ctx context.Context, columns int) (cg.Trial, error) {
	const typicalRidge = 0.01
	search, err := p.points().Neighbours(ctx)
	p.hasNeighbours = err == nil
	switch asked := p.job.Preconditioner; {
	case p.hasNeighbours:
		return cg.NewTrial(ctx, p.space, p.points(), search, columns, cmp.Or(p.ridge(), typicalRidge))
	case !errors.Is(err, kernelgen.ErrNoNeighbours):
		return cg.Trial{}, err
	case asked == ByNeighbours || asked == ByBoth:
		return cg.Trial{}, problem.New("no_neighbours", "%w; use %s", err, problem.Preconditioner.To(string(ByModel)))
	}
	return cg.Trial{}, nil
}

// modelColumns returns fewer columns than the usual number where more would not pay. A model that has to choose the
// ridge keeps them all.
func (p *Plan) modelColumns(usual int, trial cg.Trial) int {
	rule, size := p.job.policy, p.targets.Rows()
	if p.Ridge == 0 {
		return usual
	}
	if trial.SmallModel > 0 && trial.SmallModel < rule.SmallModelRatio*trial.LargeModel { // the ridge hides the rest
		return min(usual, cg.SmallModelColumns)
	}
	givesNoVariance := p.job.Calibrate && p.hasNeighbours
	if givesNoVariance && p.Residual >= rule.LooseResidual && usual < size {
		return min(usual, max(cg.SmallModelColumns, usualColumns(size)/2))
	}
	return usual
}

// pickPreconditioner sets the plan's Preconditioner and Neighbours. rank is that of the model that could join them.
func (p *Plan) pickPreconditioner(trial cg.Trial, rank int) {
	rule, size := p.job.policy, p.targets.Rows()
	fewest, alone, withModel := min(rule.FewestNeighbours, size), p.affordableNeighbours(0), p.affordableNeighbours(rank)
	modelHelps := trial.SmallModel < rule.UsefulModelVariance || p.job.Model != nil || p.job.describesModel()
	modelIsCheap := rank <= 2*cg.SmallModelColumns && withModel == alone
	switch asked := cmp.Or(p.job.Preconditioner, ByTrial); {
	case asked == ByModel, asked == ByTrial && (!p.narrow || alone < fewest):
		p.Preconditioner = ByModel
	case asked == ByBoth, asked == ByTrial && modelHelps && modelIsCheap:
		p.Preconditioner, p.Neighbours = ByBoth, max(withModel, fewest)
	default:
		p.Preconditioner, p.Neighbours = ByNeighbours, max(alone, fewest)
	}
}

// affordableNeighbours returns how many fit the memory beside a model of the given rank, with room left to iterate.
func (p *Plan) affordableNeighbours(rank int) int {
	rule, size := p.job.policy, p.targets.Rows()
	neighbours := min(rule.MostNeighbours, size)
	for neighbours > 0 && !p.space.Fits(cg.VecchiaBytes(size, neighbours, rank, p.space.Threads())*3/2) {
		neighbours = neighbours * 7 / 8
	}
	return min(neighbours, max(rule.LargeDataNeighbours, rule.FactorEntries/size))
}

// usualColumns is the size of a model that costs about as much to make as the iteration that it preconditions.
func usualColumns(size int) int { return int(10 * math.Sqrt(float64(size))) }

// Preconditioner returns options for a model that suits FitExact: standard Nyström, which takes one pass, with 10·√m
// columns, but at most 2,000 and as many as the memory and the disk allow.
func Preconditioner(ctx context.Context, e *pass.Engine) (approx.Options, error) {
	const fewestColumns, mostColumns = 32, 2000
	info := e.Source().Info()
	o := approx.Options{Method: approx.Standard, Error: approx.ErrorNone}
	if info.Indefinite {
		o.Method = approx.Modified
	}
	// An eighth of the memory stays free for the iteration, if there is that much.
	if release, err := e.Workspace().Reserve(ctx, "an exact fit", e.Workspace().Limit()/8); err == nil {
		defer release()
	}
	o.Columns = min(info.Size, mostColumns, usualColumns(info.Size))
	err := approx.Check(ctx, e, o)
	for err != nil && o.Columns > fewestColumns && ctx.Err() == nil {
		o.Columns = o.Columns * 7 / 8
		err = approx.Check(ctx, e, o)
	}
	if _, tooLarge := errors.AsType[*pass.MemoryError](err); tooLarge {
		return o, nil // the fit may need no model, and says so itself if it does
	}
	return o, err
}
