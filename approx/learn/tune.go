package learn

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

const (
	tuningBlocks = 12
	// mostScales is the most columns that get a scale each. So many are of one kind, as pixels and words are.
	mostScales = 256
	// Kernels are judged by predicting so many rows from so many neighbours each.
	judgingRows, judgingNeighbours = 1500, 150
)

// tuner searches for a kernel. Nothing in it grows faster than the rows do.
type tuner struct {
	matrix   *kernelgen.Computed
	targets  *Targets
	space    *pass.Workspace
	base     kernelgen.Options // the scaling that a hypothesis multiplies
	names    []string          // of the columns; nil if they share a scale
	deadline time.Time         // for the search
	budget   float64           // the work beyond which a hypothesis is not worth judging
	coarsen  bool              // whether the tolerance may rise
	spread   bool              // whether blocks are to be random rows alone

	blocks  []block
	typical float64 // the scale at which two rows are about 1 apart
}

// options returns those of a hypothesis, with numbers as they would be typed.
func (t *tuner) options(h hypothesis) kernelgen.Options {
	o := t.base
	o.Kernel = h.kernel
	if t.coarsen { // errors far below the ridge change nothing, and let more tiles go
		o.Tolerance = max(o.Tolerance, rounded(min(h.ridge/2000, 2e-5), 1))
	}
	if len(h.scales) == 1 {
		o.Kernel.Alpha = rounded(1/(h.scales[0]*h.scales[0]), 3)
		return o
	}
	for _, s := range h.scales {
		o.FeatureScales = append(o.FeatureScales, rounded(s, 3))
	}
	return o
}

func rounded(v float64, digits int) float64 {
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', digits, 64), 64)
	return v
}

// neighbours returns the search of the matrix as it is, or nil if that does not fit.
func (t *tuner) neighbours(ctx context.Context) (*kernelgen.Neighbours, error) {
	search, err := t.matrix.Points().Neighbours(ctx)
	if errors.Is(err, kernelgen.ErrNoNeighbours) {
		return nil, nil
	}
	return search, err
}

// drawRows makes half of each block a neighbourhood under o, which shows the fine structure, and the other half
// random rows, which show the trend.
func (t *tuner) drawRows(ctx context.Context, o kernelgen.Options, count int, seed uint64) (members [][]int, err error) {
	count = min(count, tiling.Count(t.targets.counted(), blockRows))
	rows := t.targets.sample(count * blockRows)
	rand.New(rand.NewPCG(seed, seed)).Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
	members = slices.Collect(slices.Chunk(rows, tiling.Count(len(rows), count)))
	if count <= 2 || t.spread {
		return members, nil
	}
	if err := t.matrix.Reset(ctx, o); err != nil {
		return nil, err
	}
	search, err := t.neighbours(ctx)
	for i := 0; i < len(members) && search != nil && err == nil; i++ {
		err = search.Around(ctx, members[i][:1], blockRows/2, func(n kernelgen.Neighbourhood) error {
			all := slices.Concat(members[i][:len(members[i])/2], n.Near)
			slices.Sort(all)
			members[i] = slices.DeleteFunc(slices.Compact(all), func(row int) bool { return t.targets.weight(row) == 0 })
			return nil
		})
	}
	return members, err
}

// makeBlocks reads the blocks' rows under t.base.
func (t *tuner) makeBlocks(ctx context.Context, members [][]int) error {
	if err := t.matrix.Reset(ctx, t.base); err != nil {
		return err
	}
	t.blocks = make([]block, len(members))
	spreads := t.targets.spreads()
	err := parallel.Each(ctx, t.space.Threads(), len(members), func(_, i int) (err error) {
		t.blocks[i], err = newBlock(t.matrix.Points(), t.targets, spreads, members[i], t.names != nil)
		return err
	})
	if err == nil {
		t.typical = math.Sqrt(2 / cmp.Or(stat.Mean(t.blocks[0].squares.Data, nil), 2)) // the rows may all be the same
	}
	return err
}

// improve runs the search from h, unless the time for searching is over.
func (t *tuner) improve(ctx context.Context, h hypothesis, calls int) hypothesis {
	ctx, cancel := context.WithDeadline(ctx, t.deadline)
	defer cancel()
	return maximiseLikelihood(ctx, t.space.Threads(), t.blocks, h, t.typical, calls)
}

// search returns a hypothesis for each kernel, with the first's scales found from the start and the others' from those.
// It tries each of the scalings, and keeps the best as t.base.
func (t *tuner) search(ctx context.Context, kernels []kernelgen.Kernel, scalings []dataset.Scale,
) (all []hypothesis, err error) {
	t.base.Scale = scalings[0]
	members, err := t.drawRows(ctx, t.base, tuningBlocks/2, 1)
	if err != nil {
		return nil, err
	}
	var shared, each hypothesis
	best := *t
	for i, scaling := range scalings {
		t.base.Scale = scaling
		if err := t.makeBlocks(ctx, members); err != nil {
			return nil, err
		}
		one := t.improve(ctx, hypothesis{kernel: kernels[0], scales: []float64{t.typical}, ridge: 0.05}, 8)
		many := one
		if len(t.names) > 1 {
			many.scales = slices.Repeat(one.scales, len(t.names))
			many = t.improve(ctx, many, 20)
		}
		if i == 0 || many.cost < each.cost {
			shared, each, best = one, many, *t
		}
	}
	*t = best
	for i, kernel := range kernels {
		if i == 0 {
			all = append(all, shared)
		} else if len(t.names) < 2 || shared.cost < each.cost+0.25 { // no change of kernel makes up for more
			h := shared
			h.kernel = kernel
			all = append(all, t.improve(ctx, h, 8))
		}
	}
	if len(t.names) < 2 {
		return all, ctx.Err()
	}
	// The scales have changed which rows are near each other.
	if members, err = t.drawRows(ctx, t.options(each), tuningBlocks, 2); err == nil {
		err = t.makeBlocks(ctx, members)
	}
	if err != nil {
		return nil, err
	}
	each = t.improve(ctx, each, 16)
	for _, kernel := range kernels {
		h := each
		if kernel.Name != h.kernel.Name {
			h.kernel = kernel
			h = t.improve(ctx, h, 10)
		}
		all = append(all, h)
	}
	return all, ctx.Err()
}

// inManhattan returns the Laplacian kernel that is like h, which has a scale for each column. It is the product of a
// rough kernel for each, which suits a target that depends on the columns one by one, as trees assume.
func (t *tuner) inManhattan(ctx context.Context, h hypothesis) hypothesis {
	h.kernel, h.scales = kernelgen.Kernel{Name: kernelgen.Laplacian, Gamma: 1}, slices.Clone(h.scales)
	floats.Scale(0.5, h.scales)
	return t.improve(ctx, h, 12)
}

// verdict is how well a hypothesis predicts, and what it would cost.
type verdict struct {
	kernelgen.Options
	of          hypothesis
	ridge       float64
	unexplained float64 // the mean squared error, as a share of the targets' variance
	work        float64 // of an exact fit, in operations at the speed of a matrix product
	store       bool
}

// judge predicts some rows from their neighbours, with ridges around that of h, or only with the given one.
func (t *tuner) judge(ctx context.Context, h hypothesis, ridge float64) (v verdict, err error) {
	v = verdict{Options: t.options(h), of: h, ridge: cmp.Or(ridge, rounded(h.ridge, 2)), unexplained: math.Exp(h.cost)}
	if err = t.matrix.Reset(ctx, v.Options); err == nil {
		v.work, v.store, err = exactWork(ctx, t.matrix, t.targets.outputs())
	}
	if err != nil || v.work > t.budget {
		return v, err
	}
	search, err := t.neighbours(ctx)
	if err != nil || search == nil {
		return v, err
	}
	_, total := t.targets.sums()
	ridges := []float64{ridge}
	if typical := h.ridge * total / float64(t.targets.counted()); ridge == 0 {
		ridges = []float64{rounded(max(typical/3, leastRidge), 2), rounded(typical, 2), rounded(3*typical, 2)}
	}
	rows := t.targets.sample(min(judgingRows, 200_000/t.targets.outputs()+1))
	losses, err := localLosses(ctx, t.space, search, t.targets, rows, judgingNeighbours, ridges, true)
	if err != nil {
		return v, err
	}
	var summary Summary
	l, err := summary.pickRidge(ridges, losses)
	v.ridge, v.unexplained = summary.Ridge, l.squares/l.weight/max(t.targets.variance(), 1e-300)
	return v, err
}
