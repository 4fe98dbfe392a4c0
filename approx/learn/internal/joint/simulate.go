package joint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Sizes set the accuracy and the cost of a simulation.
type Sizes struct {
	// Together is the most rows that are drawn at once from their whole covariance.
	Together int
	// Near is how many neighbours are found for each later row, among the rows of its own and earlier rounds. It is
	// conditioned on those that are already drawn: about half or more, since a round at most doubles the drawn rows.
	Near int
	// Anchors is how many of the first rows every block is conditioned on as well, if Field.Known holds features. The
	// uncertainty of the features' weights correlates distant rows, which near neighbours alone would miss.
	Anchors int
	// Given is the most rows, training and drawn ones together, that a block is conditioned on. A block that needs more is
	// halved, unless it is a single row.
	Given int
}

// DefaultSizes take about a fifth of a millisecond for each row of spatial data.
var DefaultSizes = Sizes{Together: 1024, Near: 64, Anchors: 96, Given: 768}

const (
	// A block's variances are raised by the share roughness of themselves. Without it, a very smooth kernel would
	// extrapolate from the small disagreements between earlier blocks.
	roughness = 1e-4
	// rounding is that share for rows that are all drawn together.
	rounding = 1e-10
	// With kriging from neighbours, the covariance of the first rows needs the kernel among all their nearest training
	// rows. mostKriged bounds the number of those, to about a second's work.
	mostKriged = 25_600

	simulating = "simulating"
)

// A simulation is one call of Simulate.
type simulation struct {
	*Field
	Sizes
	rng      *rand.Rand
	sequence []int // the rows, in random order
	values   *pass.Tall
	drawn    []bool // by row
	done     int
	anchors  []int
	repairs  Repairs
}

// Simulate returns draws of the field, a column for each. The field is the error of the predictions at the new rows, so the
// draws have the mean 0, and the caller adds the predictions. The caller closes the draws.
//
// It is sequential Gaussian simulation, from coarse to fine. A random sample of the rows is drawn first, from its whole
// covariance. Then the number of rows that are drawn doubles again and again. In each round, compact blocks of rows are
// drawn in turn, given the nearest rows that have been drawn so far. So no seam runs between any two blocks.
func (f *Field) Simulate(ctx context.Context, draws int, rng *rand.Rand, sizes Sizes) (values *pass.Tall, err error) {
	s := &simulation{Field: f, Sizes: sizes, rng: rng}
	release, err := f.space().Reserve(ctx, fmt.Sprintf("drawing %d times at %d rows", draws, f.Len()), s.bytes(draws))
	if err != nil {
		return nil, err
	}
	defer release()
	if s.values, err = tall.New(ctx, f.space(), f.Len(), draws); err != nil {
		return nil, err
	}
	s.sequence, s.drawn = rng.Perm(f.Len()), make([]bool, f.Len())
	if err := s.run(ctx); err != nil {
		s.values.Close()
		return nil, err
	}
	if err := s.warnIfIndefinite(ctx); err != nil {
		s.values.Close()
		return nil, err
	}
	return s.values, nil
}

// firstRows returns how many rows are drawn together.
func (s *simulation) firstRows() int {
	n := min(s.Len(), s.Together)
	if s.Noise != nil && s.trainingRows() > mostKriged {
		// Known has two columns for each neighbour of a row: its number and its kriging weight.
		n = min(n, mostKriged/(s.Known.Cols()/2))
	}
	return n
}

func (s *simulation) bytes(draws int) int64 {
	const rowBytes = 48 // its place in the sequence and in a round, and its share of the lists of near rows
	first := s.firstRows()
	need := s.CovarianceBytes(first) + 8*int64(first)*int64(first+2*draws)
	if first == s.Len() {
		return need
	}
	block := int64(max(s.Given, s.Together) + tiling.Side)
	return max(need, 8*block*(2*block+int64(s.Known.Cols()+2*draws))) + rowBytes*int64(s.Len()) + 8*leastChunk*int64(s.Near)
}

func (s *simulation) run(ctx context.Context) error {
	first, jitter := s.sequence[:s.firstRows()], roughness
	if len(first) == s.Len() {
		jitter = rounding
	}
	covariance, err := s.Covariance(ctx, first)
	if err != nil {
		return err
	}
	if err := s.draw(covariance, nil, first, 0, jitter); err != nil {
		return err
	}
	if !kernels.Of(s.Points.Kernel().Name).Decays() {
		return s.drawWithoutNeighbours(ctx, first)
	}
	if s.Noise == nil {
		s.anchors = first[:min(len(first), s.Anchors)]
	}
	for s.done < s.Len() {
		if err := s.drawRound(ctx, s.sequence[:min(2*s.done, s.Len())]); err != nil {
			return err
		}
	}
	return nil
}

// drawWithoutNeighbours serves kernels that do not fall with distance, where near rows say no more than others. It conditions
// every block on the first rows alone. Apart from the jitter, that is exact if the covariance's rank is at most their number.
func (s *simulation) drawWithoutNeighbours(ctx context.Context, first []int) error {
	for block := range slices.Chunk(s.sequence[len(first):], tiling.Side) {
		if err := s.drawBlock(ctx, nil, first, block); err != nil {
			return err
		}
	}
	return nil
}

// Near rows are listed for a chunk of a round at a time: a 64th of it, or leastChunk rows.
const leastChunk, chunksInRound = 8 * tiling.Side, 64

// drawRound draws those of the rows that are not drawn yet. It builds a search tree over all the given rows, and the undrawn
// ones in each leaf start as one block.
func (s *simulation) drawRound(ctx context.Context, rows []int) (err error) {
	points, err := s.Points.Select(ctx, s.amongPoints(rows))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, points.Close()) }()
	search, err := points.Neighbours(ctx)
	if err != nil {
		return err
	}
	chunkRows := max(leastChunk, len(rows)/chunksInRound/tiling.Side*tiling.Side)
	for chunk := range slices.Chunk(search.Order(), chunkRows) {
		leaves, err := s.findNear(ctx, search, rows, chunk)
		if err != nil {
			return err
		}
		for _, leaf := range leaves {
			if err := s.drawLeaf(ctx, leaf); err != nil {
				return err
			}
		}
	}
	return nil
}

// A member is a row that is still to be drawn.
type member struct {
	row            int
	near, training []int     // the nearest rows of its own and earlier rounds, drawn or not, and the nearest training rows
	place          []float64 // its coordinates
}

// findNear returns, leaf by leaf, the rows of a chunk that are not drawn yet, each with its neighbours. The numbers in chunk,
// and those that search takes and gives, are indices into rows.
func (s *simulation) findNear(ctx context.Context, search *kernelgen.Neighbours, rows []int, chunk []int32) (leaves [][]*member, err error) {
	var wanted []int
	members := map[int]*member{}
	for leaf := range slices.Chunk(chunk, tiling.Side) {
		var own []*member
		for _, i := range leaf {
			if !s.drawn[rows[i]] {
				m := &member{row: rows[i]}
				members[int(i)], wanted, own = m, append(wanted, int(i)), append(own, m)
			}
		}
		if own != nil {
			leaves = append(leaves, own)
		}
	}
	if wanted == nil {
		return nil, nil
	}
	return leaves, search.Around(ctx, wanted, s.Near, func(n kernelgen.Neighbourhood) error {
		near := make([]int, len(n.Near))
		for e, i := range n.Near {
			near[e] = rows[i]
		}
		members[n.Row].near = near
		return nil
	})
}

func rowsOf(members []*member) (rows []int) {
	for _, m := range members {
		rows = append(rows, m.row)
	}
	return rows
}

func (s *simulation) drawLeaf(ctx context.Context, members []*member) error {
	places, _, err := s.Points.Dense(s.amongPoints(rowsOf(members)))
	if err != nil {
		return err
	}
	leaf := make([]*member, len(members)) // copies, so that what is added to them is freed after this leaf
	for i, m := range members {
		leaf[i] = &member{row: m.row, near: m.near, place: places.RawRowView(i)}
	}
	if s.Noise != nil {
		known, err := tall.Gather(s.Known, rowsOf(leaf))
		if err != nil {
			return err
		}
		for i, m := range leaf {
			eachNeighbour(known.Row(i), func(point int, _ float64) { m.training = append(m.training, point) })
		}
	}
	return s.drawOrHalve(ctx, leaf)
}

// drawOrHalve draws the members as one block, unless they share so few neighbours that two blocks would be quicker.
func (s *simulation) drawOrHalve(ctx context.Context, members []*member) error {
	const givenForAny, givenForEach = 300, 30 // below these, the cost of a block is small beside that of its members
	training, earlier := []int(nil), slices.Clone(s.anchors)
	for _, m := range members {
		training = append(training, m.training...)
		for _, row := range m.near {
			if s.drawn[row] {
				earlier = append(earlier, row)
			}
		}
	}
	training, earlier = distinct(training), distinct(earlier)
	if len(members) == 1 || len(training)+len(earlier) <= min(s.Given, givenForAny+givenForEach*len(members)) {
		return s.drawBlock(ctx, training, earlier, rowsOf(members))
	}
	axis := widestAxis(members)
	slices.SortFunc(members, func(a, b *member) int { return cmp.Or(cmp.Compare(a.place[axis], b.place[axis]), a.row-b.row) })
	if err := s.drawOrHalve(ctx, members[:len(members)/2]); err != nil {
		return err
	}
	return s.drawOrHalve(ctx, members[len(members)/2:])
}

func distinct(rows []int) []int {
	slices.Sort(rows)
	return slices.Compact(rows)
}

func widestAxis(members []*member) int {
	values, variances := make([]float64, len(members)), make([]float64, len(members[0].place))
	for axis := range variances {
		for i, m := range members {
			values[i] = m.place[axis]
		}
		variances[axis] = stat.Variance(values, nil)
	}
	return floats.MaxIdx(variances)
}

// drawBlock draws some rows, given some training rows and some that were drawn earlier. With features (Noise is nil), the
// field's covariance already allows for all the training rows. With kriging from neighbours, the prior is conditioned on the
// listed training rows instead, which approximates the field's covariance without the earlier rows' own training neighbours.
func (s *simulation) drawBlock(ctx context.Context, training, earlier, rows []int) (err error) {
	var covariance linalg.Mat
	if s.Noise == nil {
		covariance, err = s.Covariance(ctx, slices.Concat(earlier, rows))
	} else {
		covariance, err = s.priorCovariance(ctx, training, slices.Concat(earlier, rows))
	}
	if err != nil {
		return err
	}
	return s.draw(covariance, earlier, rows, len(training), roughness)
}

// priorCovariance returns that of the labels of some training rows, and then of the field at some new rows.
func (s *simulation) priorCovariance(ctx context.Context, training, rows []int) (linalg.Mat, error) {
	k, err := s.Points.Matrix(ctx, slices.Concat(training, s.amongPoints(rows)))
	if err != nil {
		return linalg.Mat{}, err
	}
	for i, point := range training {
		k.Set(i, i, k.At(i, i)+s.Noise(point))
	}
	return linalg.FromGonum(k), nil
}

// draw draws the rows given the earlier ones. covariance, which it overwrites, is that of the labels of some training rows,
// then of the earlier rows, and then of the rows. labels is the number of the first kind. Their values are not needed: the
// draws are errors of prediction, so conditioning on the labels changes only the covariance.
func (s *simulation) draw(covariance linalg.Mat, earlier, rows []int, labels int, jitter float64) error {
	threads := s.space().Threads()
	l, err := s.conditionalRoot(covariance, labels, jitter)
	if err != nil {
		return err
	}
	given, normal := len(earlier), linalg.New(l.Rows, s.values.Cols())
	if given > 0 { // recover the normal numbers that would have given the earlier rows their values
		values, err := tall.Gather(s.values, earlier)
		if err != nil {
			return err
		}
		normal.RowRange(0, given).CopyFrom(values)
		solveLower(threads, l.Slice(0, given, 0, given), normal.RowRange(0, given))
	}
	for i := given; i < normal.Rows; i++ {
		for j := range normal.Cols {
			normal.Set(i, j, s.rng.NormFloat64())
		}
	}
	for _, row := range rows {
		s.drawn[row] = true
	}
	s.done += len(rows)
	s.space().Report(simulating, int64(s.done), int64(s.Len()))
	return tall.AddRows(s.values, rows, 1, linalg.Product(threads, l.RowRange(given, l.Rows), linalg.N, normal, linalg.N))
}

// conditionalRoot returns the Cholesky factor of the covariance of all but the first variables of a, given those. It
// overwrites a.
func (s *simulation) conditionalRoot(a linalg.Mat, first int, jitter float64) (linalg.Mat, error) {
	threads, rest := s.space().Threads(), a.Slice(first, a.Rows, first, a.Rows)
	if first > 0 {
		l, cross := a.Slice(0, first, 0, first), a.Slice(0, first, first, a.Rows)
		if err := s.repairs.Root(threads, l, rounding); err != nil {
			return rest, err
		}
		solveLower(threads, l, cross)
		linalg.GemmLower(threads, rest, -1, cross, linalg.T, cross, linalg.N, 1)
	}
	return rest, s.repairs.Root(threads, rest, jitter)
}

// warnIfIndefinite tells of repairs that rounding cannot explain. A covariance is the kernel less what is known, so its
// rounding errors go with the size of the kernel, however small the variances are. Some of the rows tell that size.
func (s *simulation) warnIfIndefinite(ctx context.Context) error {
	const someRows, roundingShare = 32, 1e-5
	k, err := s.Points.Matrix(ctx, s.amongPoints(s.sequence[:min(s.firstRows(), someRows)]))
	if err != nil {
		return err
	}
	if s.repairs.added > roundingShare*largestVariance(linalg.FromGonum(k)) {
		s.repairs.Warn(s.space(), "the new rows")
	}
	return nil
}

// solveLower overwrites b with l⁻¹·b. It halves l, so that nearly all the work is in matrix products.
func solveLower(threads int, l, b linalg.Mat) {
	const leastHalved = 16
	n := l.Rows
	if n <= leastHalved {
		for i := range n {
			for j := range i {
				linalg.Axpy(-l.At(i, j), b.Row(j), b.Row(i))
			}
			linalg.Affine(b.Row(i), 1/l.At(i, i), 0)
		}
		return
	}
	half := tiling.Count(n/2, leastHalved) * leastHalved
	solveLower(threads, l.Slice(0, half, 0, half), b.RowRange(0, half))
	linalg.Gemm(threads, b.RowRange(half, n), -1, l.Slice(half, n, 0, half), linalg.N, b.RowRange(0, half), linalg.N, 1)
	solveLower(threads, l.Slice(half, n, half, n), b.RowRange(half, n))
}
