package learn

import (
	"context"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/internal/kernels"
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
	const bytesPerEntry = 100 // that it takes to make a model of every column
	// A precomputed kernel has no variances but the model's.
	wantsAll := j.Calibrate || j.REML || kernels.Of(p.points().Kernel().Name).Precomputed
	request := cg.Request{
		Kind: cg.Kind(j.Preconditioner), Ridge: p.ridge(),
		AllColumns:  wantsAll && !p.isTrial && size <= rule.CompleteModelRows && p.space.Fits(bytesPerEntry*int64(size*size)),
		KeepColumns: j.PreciseVariance,
		FewPasses:   j.Calibrate && p.Residual >= rule.LooseResidual, // otherwise the model also gives the variances
	}
	if j.Model != nil {
		request.OwnRank = func(approx.Options) int { return len(j.Model.Values) }
	} else if j.describesModel() {
		request.OwnRank = func(usual approx.Options) int { return int(j.approximation(usual).ModelBytes(size) / 8 / int64(size)) }
	}
	choice, err := cg.Choose(ctx, p.engine, request)
	if err != nil {
		return err
	}
	p.Preconditioner, p.Neighbours = Preconditioning(choice.Kind), choice.Neighbours
	p.hasNeighbours, p.narrow = choice.HasNeighbours, choice.Narrow
	neighboursDoAll := p.narrow && p.Preconditioner == ByNeighbours && !j.describesModel()
	if j.Model != nil || neighboursDoAll {
		return nil
	}
	p.Approximation = j.approximation(choice.Model)
	return approx.Check(ctx, p.engine, *p.Approximation)
}

// Preconditioner returns options for a model that suits FitExact: standard Nyström, which takes one pass, with 10·√m
// columns, but at most 2,000 and as many as the memory and the disk allow.
func Preconditioner(ctx context.Context, e *pass.Engine) (approx.Options, error) {
	return cg.UsualModel(ctx, e)
}
