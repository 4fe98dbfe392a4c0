package cg

import (
	"cmp"
	"context"
	"errors"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Kind names a preconditioner.
type Kind string

// The kinds.
const (
	ByTrial      Kind = "auto"
	ByModel      Kind = "model"      // suits a wide kernel
	ByNeighbours Kind = "neighbours" // suits a narrow one
	ByBoth       Kind = "both"       // a small model, and neighbours for what it leaves
)

// The thresholds of the choice. The ratios compare the variances of a trial.
const (
	// A kernel is narrow if a large model leaves narrowRatio times the variance that a row's neighbours leave.
	narrowRatio = 1.5
	// A small model is enough if it leaves at most smallModelRatio times the variance that a large one does.
	smallModelRatio = 1.1
	// A small model is worth having beside the neighbours if it leaves less than this variance.
	usefulModelVariance = 0.8
	// MostNeighbours bounds a row of the sparse factor. More cost more than the passes that they save.
	MostNeighbours = 100
	// On large data they go down to largeDataNeighbours, to keep the factor within factorEntries, and with little memory
	// down to fewestNeighbours.
	fewestNeighbours, largeDataNeighbours, factorEntries = 8, 30, 50_000_000
	// With a far field a pass is so quick that more neighbours than this, or a model beside them, cost more than they save.
	farFieldNeighbours = 50
	// typicalRidge stands in for one that is not known yet.
	typicalRidge = 0.01
)

// Request is what the caller knows before a preconditioner is chosen.
type Request struct {
	// Kind is ByTrial by default.
	Kind Kind
	// Ridge is 0 if it is still to be found. The model then keeps all its columns, since it may have to find it.
	Ridge float64
	// AllColumns asks for a model of every column.
	AllColumns bool
	// KeepColumns says that the model has another use, so it keeps columns that would not speed the iteration.
	KeepColumns bool
	// FewPasses says that the iteration will be so short that its model should be cheap too. It is heeded only if there
	// are neighbours, which can do the model's other jobs.
	FewPasses bool
	// OwnRank is set by a caller who has a model, or describes one. It returns that model's rank, given the usual options.
	OwnRank func(usual approx.Options) int
}

// Choice is a preconditioner that is yet to be made.
type Choice struct {
	Kind Kind
	// Neighbours is the number in each row of the sparse factor, or 0.
	Neighbours int
	// Model describes the model to make, unless the neighbours do without one.
	Model approx.Options
	// HasNeighbours says that the rows' neighbours can be found. Narrow says that they tell far more of a row than a
	// model does.
	HasNeighbours, Narrow bool
}

// Choose picks the preconditioner for the engine's matrix by a cheap trial. It makes no pass.
func Choose(ctx context.Context, e *pass.Engine, r Request) (c Choice, err error) {
	size := e.Source().Info().Size
	if c.Model, err = UsualModel(ctx, e); err != nil {
		return c, err
	}
	if r.AllColumns {
		c.Model.Columns = size
	}
	var t trial
	search, err := Search(ctx, e.Source())
	switch c.HasNeighbours = err == nil; {
	case c.HasNeighbours:
		if t, err = newTrial(ctx, e, search, c.Model.Columns, cmp.Or(r.Ridge, typicalRidge)); err != nil {
			return c, err
		}
	case !errors.Is(err, kernelgen.ErrNoNeighbours):
		return c, err
	case r.Kind == ByNeighbours || r.Kind == ByBoth:
		return c, problem.New("no_neighbours", "%w; use %s", err, problem.Preconditioner.To(string(ByModel)))
	}
	c.Narrow = t.neighbours > 0 && t.largeModel > narrowRatio*t.neighbours
	c.trimModel(r, t, size)
	c.pickKind(e, r, t)
	if c.Narrow && c.Kind == ByBoth {
		c.Model.Columns = min(c.Model.Columns, smallModelColumns)
	}
	return c, nil
}

// trimModel gives the model fewer columns where more would not pay.
func (c *Choice) trimModel(r Request, t trial, size int) {
	ridgeHidesTheRest := t.smallModel > 0 && t.smallModel < smallModelRatio*t.largeModel
	switch {
	case r.Ridge == 0, r.KeepColumns:
	case ridgeHidesTheRest:
		c.Model.Columns = min(c.Model.Columns, smallModelColumns)
	case r.FewPasses && c.HasNeighbours && c.Model.Columns < size:
		c.Model.Columns = min(c.Model.Columns, max(smallModelColumns, usualColumns(size)/2))
	}
}

// pickKind sets Kind and Neighbours.
func (c *Choice) pickKind(e *pass.Engine, r Request, t trial) {
	rank := min(c.Model.Columns, smallModelColumns) // of the model that could join the neighbours
	if r.OwnRank != nil {
		rank = r.OwnRank(c.Model)
	}
	fewest := min(fewestNeighbours, e.Source().Info().Size)
	alone, withModel := affordableNeighbours(e, 0), affordableNeighbours(e, rank)
	modelHelps := t.smallModel < usefulModelVariance || r.OwnRank != nil
	modelIsCheap := rank <= 2*smallModelColumns && withModel == alone && (e.Source().Info().Far == nil || r.OwnRank != nil)
	switch asked := cmp.Or(r.Kind, ByTrial); {
	case asked == ByModel, asked == ByTrial && (!c.Narrow || alone < fewest):
		c.Kind = ByModel
	case asked == ByBoth, asked == ByTrial && modelHelps && modelIsCheap:
		c.Kind, c.Neighbours = ByBoth, max(withModel, fewest)
	default:
		c.Kind, c.Neighbours = ByNeighbours, max(alone, fewest)
	}
}

// affordableNeighbours returns how many fit the memory beside a model of the given rank, with room left to iterate.
func affordableNeighbours(e *pass.Engine, rank int) int {
	size := e.Source().Info().Size
	neighbours := min(MostNeighbours, size)
	if e.Source().Info().Far != nil {
		neighbours = min(neighbours, farFieldNeighbours)
	}
	for neighbours > 0 && !e.Workspace().Fits(VecchiaBytes(size, neighbours, rank, e.Workers())*3/2) {
		neighbours = neighbours * 7 / 8
	}
	return min(neighbours, max(largeDataNeighbours, factorEntries/size))
}

// usualColumns is the size of a model that costs about as much to make as the iteration that it preconditions.
func usualColumns(size int) int { return int(10 * math.Sqrt(float64(size))) }

// UsualModel returns the options of standard Nyström, which takes one pass, with 10·√m columns, but at most 2,000 and
// as many as the memory and the disk allow.
func UsualModel(ctx context.Context, e *pass.Engine) (approx.Options, error) {
	const fewestColumns, mostColumns = 32, 2000
	info := e.Source().Info()
	o := approx.Options{Method: approx.Standard, Error: approx.ErrorNone}
	if info.Indefinite {
		o.Method = approx.Modified
	}
	// An eighth of the memory stays free for the iteration, if there is that much.
	if release, err := e.Workspace().Reserve(ctx, "an exact solve", e.Workspace().Limit()/8); err == nil {
		defer release()
	}
	o.Columns = min(info.Size, mostColumns, usualColumns(info.Size))
	err := approx.Check(ctx, e, o)
	for err != nil && o.Columns > fewestColumns && ctx.Err() == nil {
		o.Columns = o.Columns * 7 / 8
		err = approx.Check(ctx, e, o)
	}
	if _, tooLarge := errors.AsType[*pass.MemoryError](err); tooLarge {
		return o, nil // the solve may need no model, and says so itself if it does
	}
	return o, err
}

// withPoints is a source that knows the rows behind its matrix.
type withPoints interface{ Points() *kernelgen.Points }

// Search returns the search for the neighbours of a source's rows, or kernelgen.ErrNoNeighbours.
func Search(ctx context.Context, s pass.Source) (*kernelgen.Neighbours, error) {
	source, ok := s.(withPoints)
	if !ok {
		return nil, kernelgen.ErrNoNeighbours
	}
	return source.Points().Neighbours(ctx)
}

// Missing returns the mean of the eigenvalues of a source that its model lacks.
func Missing(ctx context.Context, s pass.Source, m *approx.Model) (float64, error) {
	diagonal, err := s.Diagonal(ctx)
	return max(0, floats.Sum(diagonal)-floats.Sum(m.Values)) / max(1, float64(len(diagonal)-len(m.Values))), err
}

// Make returns the chosen preconditioner for a system. m may be nil for ByNeighbours. The caller closes the result.
func (c Choice) Make(ctx context.Context, s System, m *approx.Model) (Preconditioner, error) {
	if c.Kind == ByModel {
		missing, err := Missing(ctx, s.Engine.Source(), m)
		if err != nil {
			return nil, err
		}
		return LowRank(ctx, s, m, missing)
	}
	search, err := Search(ctx, s.Engine.Source())
	if err != nil {
		return nil, err
	}
	if c.Kind == ByNeighbours {
		m = nil
	}
	return Vecchia(ctx, s, search, c.Neighbours, m)
}

// RowFlops returns the work for each row between two passes, given the rank of the preconditioner's model, its
// neighbours and the width of the iteration. A row waits on memory for as long as that many operations of a product take.
func RowFlops(rank, neighbours, width int) float64 {
	const perModelColumn, perNeighbourAndColumn, perColumn = 100, 30, 2000
	return float64(perModelColumn*rank + width*(perNeighbourAndColumn*neighbours+perColumn))
}
