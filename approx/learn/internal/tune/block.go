package tune

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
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
	x         linalg.Mat // the features; empty if they are too many to keep
	columns   []int      // for each feature, the place of its scale in a candidate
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

// Up to fewBlocks blocks hold all the rows, so that each has near neighbours among its random rows.
const fewBlocks = 2

// drawBlocks returns about count blocks of the known rows. Half of each block is a neighbourhood under o, which shows the
// fine structure. The other half is random rows, which show the trend.
func (t *tuner) drawBlocks(ctx context.Context, known *target.Set, o kernelgen.Options, count int) ([][]int, error) {
	size, rng := t.Policy.BlockRows, rand.New(rand.NewPCG(t.Seed, uint64(count)))
	rows := known.Sample(rng, count*size)
	rng.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
	if apart := t.keepSubjectsApart(rows); apart != nil {
		return apart, nil
	}
	blocks := slices.Collect(slices.Chunk(rows, tiling.Count(len(rows), count)))
	if count <= fewBlocks || t.ForLandmarks {
		return blocks, nil
	}
	if err := t.Matrix.Reset(ctx, o); err != nil {
		return nil, err
	}
	search, err := t.neighbours(ctx)
	if search == nil {
		return blocks, err
	}
	if known.Weights != nil {
		search = search.Among(func(row int) bool { return known.Weights[row] > 0 })
	}
	for i, random := range blocks {
		err := search.Around(ctx, []int{centre(known, random, i)}, size/2, func(n kernelgen.Neighbourhood) error {
			blocks[i] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(random[:min(len(random), size/2)], n.Near))))
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return blocks, nil
}

// centre returns the row around which the i-th block has its neighbourhood. The classes take turns, so that the blocks see
// the borders of a rare class as well.
func centre(known *target.Set, random []int, i int) int {
	if known.Classes == 0 {
		return random[0]
	}
	return random[max(0, slices.IndexFunc(random, func(row int) bool { return known.Class(row) == i%known.Classes }))]
}

// keepSubjectsApart deals the rows into blocks that hold no two of one subject. It returns nil if subjects are too few.
func (t *tuner) keepSubjectsApart(rows []int) (blocks [][]int) {
	if t.Subjects == nil {
		return nil
	}
	var rounds [][]int // the first row of each subject, then the second, and so on
	dealt := map[int]int{}
	for _, row := range rows {
		round := dealt[t.Subjects.Of(row)]
		if round == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[round], dealt[t.Subjects.Of(row)] = append(rounds[round], row), round+1
	}
	for _, round := range rounds {
		if len(round) >= t.Policy.LeastSubjects {
			blocks = slices.AppendSeq(blocks, slices.Chunk(round, tiling.Count(len(round), tiling.Count(len(round), t.Policy.BlockRows))))
		}
	}
	return blocks
}

// readBlocks returns the blocks of the listed rows under a candidate's scaling, in its columns and its kernel's measure.
func (t *tuner) readBlocks(ctx context.Context, rows [][]int, known *target.Set, c candidate) (sample, error) {
	if err := t.Matrix.Reset(ctx, c.base); err != nil {
		return sample{}, err
	}
	s, family := sample{blocks: make([]block, len(rows))}, kernels.Of(c.kernel).Family
	err := parallel.Each(ctx, t.Space.Threads(), len(rows), func(_, i int) (err error) {
		s.blocks[i], err = t.readBlock(rows[i], known, c)
		return err
	})
	if err != nil {
		return sample{}, err
	}
	// At the typical scale, the mean distance is 2 in the family's measure. It is 0 if the rows are all the same.
	s.typicalScale = math.Pow(2/cmp.Or(stat.Mean(s.blocks[0].distances.Data, nil), 2), 1/power(family))
	return s, nil
}

func (t *tuner) readBlock(rows []int, known *target.Set, c candidate) (block, error) {
	dense, inputColumns, err := t.Matrix.Points().Dense(rows)
	if err != nil {
		return block{}, err
	}
	b := block{x: linalg.FromGonum(dense), columns: inputColumns, distances: linalg.New(len(rows), len(rows))}
	if c.columns != nil {
		b.keepColumns(c.columns)
	}
	linalg.AddToRows(b.x, -1, slices.Clone(b.x.Row(0))) // about one of its own rows, a block's distances do not cancel
	measure(kernels.Of(c.kernel).Family, b.distances, b.x)
	if c.columns == nil && (t.columns == nil || len(t.columns) > t.Policy.MostScales) {
		b.x = linalg.Mat{}
	}
	b.y = linalg.New(len(rows), known.Outputs)
	for i, row := range rows {
		for j, mean := range known.Means {
			b.y.Set(i, j, (known.At(row, j)-mean)/known.Spread(j))
		}
	}
	return b, nil
}

// keepColumns drops the features of all but the given input columns, which are in rising order.
func (b *block) keepColumns(kept []int) {
	features, count := b.x.Transposed(), 0
	for f, column := range b.columns {
		if place, isKept := slices.BinarySearch(kept, column); isKept {
			copy(features.Row(count), features.Row(f))
			b.columns[count], count = place, count+1
		}
	}
	if count == 0 { // they are 0 in all these rows
		clear(features.Row(0))
		b.columns[0], count = 0, 1
	}
	b.x, b.columns = features.RowRange(0, count).Transposed(), b.columns[:count]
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

// UnitKernel returns the named kernel with the bandwidth 1.
func UnitKernel(name string) kernels.Kernel {
	k := kernels.Kernel{Entry: kernels.Of(name), Params: kernels.Params{Alpha: 1}}
	if k.Family == kernels.OfManhattan {
		k.Params = kernels.Params{Gamma: 1}
	}
	return k.WithDefaults(1, 1)
}
