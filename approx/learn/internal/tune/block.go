package tune

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
)

// A sample is a few blocks of rows. The sum of their likelihoods stands in for that of all the rows.
type sample struct {
	blocks []block
	// typicalScale is the scale at which the distance between two rows is about 1.
	typicalScale float64
}

// A block is a few hundred rows, held densely.
type block struct {
	x         linalg.Mat // the features; empty if all columns share a scale
	columns   []int      // the input column of each feature
	distances linalg.Mat // between the rows at scale 1, as the kernel's family measures them
	y         linalg.Mat // the targets, centred and divided by their spread
}

// neighbours returns the search among the rows as they are scaled now, or nil if there can be none.
func (t *tuner) neighbours(ctx context.Context) (*kernelgen.Neighbours, error) {
	search, err := t.Matrix.Points().Neighbours(ctx)
	if errors.Is(err, kernelgen.ErrNoNeighbours) {
		return nil, nil
	}
	return search, err
}

// drawBlocks returns the rows of up to count blocks. Half of each block is a neighbourhood under o, which shows the
// fine structure. The other half is random rows, which show the trend.
func (t *tuner) drawBlocks(ctx context.Context, o kernelgen.Options, count int) ([][]int, error) {
	const denseEnough = 2 // up to this many blocks hold all the rows, so each already has near neighbours
	size := t.Policy.BlockRows
	count = min(count, tiling.Count(t.Targets.Counted, size))
	rows := t.Targets.Sample(t.rng, count*size)
	t.rng.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
	blocks := slices.Collect(slices.Chunk(rows, tiling.Count(len(rows), count)))
	if count <= denseEnough || t.ForLandmarks {
		return blocks, nil
	}
	if err := t.Matrix.Reset(ctx, o); err != nil {
		return nil, err
	}
	search, err := t.neighbours(ctx)
	if search == nil {
		return blocks, err
	}
	for i, random := range blocks {
		err := search.Around(ctx, random[:1], size/2, func(n kernelgen.Neighbourhood) error {
			all := slices.Concat(random[:len(random)/2], n.Near)
			slices.Sort(all)
			blocks[i] = slices.DeleteFunc(slices.Compact(all), func(row int) bool { return t.Targets.Weights.Of(row) == 0 })
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return blocks, nil
}

// readBlocks returns the blocks of the listed rows under t.base, with the distances that the named kernel takes.
func (t *tuner) readBlocks(ctx context.Context, rows [][]int, kernel string) (sample, error) {
	if err := t.Matrix.Reset(ctx, t.base); err != nil {
		return sample{}, err
	}
	s, family := sample{blocks: make([]block, len(rows))}, kernels.Of(kernel).Family
	err := parallel.Each(ctx, t.Space.Threads(), len(rows), func(_, i int) (err error) {
		s.blocks[i], err = t.readBlock(rows[i], family)
		return err
	})
	if err != nil {
		return sample{}, err
	}
	// At the typical scale, the mean distance is 2 in the family's measure. It is 0 if the rows are all the same.
	s.typicalScale = math.Pow(2/cmp.Or(stat.Mean(s.blocks[0].distances.Data, nil), 2), 1/power(family))
	return s, nil
}

func (t *tuner) readBlock(rows []int, family kernels.Family) (block, error) {
	dense, columns, err := t.Matrix.Points().Dense(rows)
	if err != nil {
		return block{}, err
	}
	b := block{x: linalg.FromGonum(dense), columns: columns, distances: linalg.New(len(rows), len(rows))}
	linalg.AddToRows(b.x, -1, slices.Clone(b.x.Row(0))) // about one of its own rows, a block's distances do not cancel
	measure(family, b.distances, b.x)
	if t.columns == nil {
		b.x = linalg.Mat{}
	}
	b.y = linalg.New(len(rows), t.Targets.Outputs)
	for i, row := range rows {
		for j, mean := range t.Targets.Means {
			b.y.Set(i, j, (t.Targets.At(row, j)-mean)/t.Targets.Spread(j))
		}
	}
	return b, nil
}

// scaled returns the features times the scales of their columns, in buffer.
func (b block) scaled(buffer *[]float64, scales []float64) linalg.Mat {
	z := linalg.Scratch(buffer, b.x.Rows, b.x.Cols)
	for i := range z.Rows {
		for f, column := range b.columns {
			z.Set(i, f, b.x.At(i, f)*scales[column])
		}
	}
	return z
}

// power returns p in the family's measure of two rows, which is Σ|xᵢ − yᵢ|ᵖ.
func power(family kernels.Family) float64 {
	if family == kernels.OfManhattan {
		return 1
	}
	return 2
}

// measure writes the family's measure between the rows of x: the L1 distance, or the squared Euclidean one.
func measure(family kernels.Family, out, x linalg.Mat) {
	if family == kernels.OfManhattan {
		var packed linalg.Packed[float64]
		packed.Pack(x, linalg.T)
		linalg.AbsDiff(new(linalg.Multiplier[float64]), out, 1, x, linalg.N, &packed, false)
		return
	}
	linalg.Gemm(1, out, 1, x, linalg.N, x, linalg.T, 0)
	norms := make([]float64, x.Rows)
	for i := range norms {
		norms[i] = out.At(i, i)
	}
	for i, norm := range norms {
		linalg.Distances(out.Row(i), norms, norm, 0)
	}
	linalg.AffineAbove(out.Data, 1, 0, 0)
}

// unitKernel returns the named kernel with the bandwidth 1.
func unitKernel(name string) kernels.Kernel {
	k := kernels.Kernel{Entry: kernels.Of(name), Params: kernels.Params{Alpha: 1}}
	if k.Family == kernels.OfManhattan {
		k.Params = kernels.Params{Gamma: 1}
	}
	return k.WithDefaults(1, 1)
}
