package pass

import (
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Product gathers K·X. As K is symmetric, that is also XᵀK, transposed.
type Product struct{ accumulator }

// NewProduct returns the accumulator of K·x.
func NewProduct(name string, x *Tall) *Product {
	return &Product{newAccumulator(productKind, spec{Label: name}, x)}
}

var productKind = &kind{
	name: "product", operand: true, single: true, tall: true, feeder: newProductFeeder,
	result: func(t *task, m int) (int, int, error) { return m, t.Width, nil },
	cost:   func(width int, s layout) (int64, float64) { return s.bytes(width, s.workers+2, 3), 4 * float64(width) },
}

// InFloat64 makes the product use float64 whatever the source's tolerance, and returns p.
func (p *Product) InFloat64() *Product {
	p.t.Exact = true
	return p
}

// InFloat32 makes the product use float32 whatever the source's tolerance, and returns p. It is for an iteration that
// corrects itself with products in float64. It does nothing unless Info.Scale shows that the entries fit float32.
func (p *Product) InFloat32() *Product {
	p.t.Rounded = true
	return p
}

// In8Bits lets a product that would run in float32 run in 8-bit integers where they are faster, and returns p. Each
// entry of K and of X is then rounded up or down, without bias, by at most 1/127 of the largest near it.
func (p *Product) In8Bits() *Product {
	p.t.Bits = 8
	return p
}

// Result returns K·X after the pass. The caller closes it.
func (p *Product) Result() *Tall { return p.t.sum }

// Core gathers XᵀKX, in half the arithmetic of K·X.
type Core struct{ accumulator }

// NewCore returns the accumulator of xᵀ·K·x.
func NewCore(name string, x *Tall) *Core {
	return &Core{newAccumulator(coreKind, spec{Label: name}, x)}
}

var coreKind = &kind{
	name: "core", operand: true, single: true, feeder: newCoreFeeder,
	result: func(t *task, _ int) (int, int, error) { return t.Width, t.Width, nil },
	cost: func(width int, s layout) (int64, float64) {
		n := int64(linalg.Padded(width))
		return s.bytes(width, s.workers+1, 2) + 2*8*n*n, 2 * float64(width)
	},
}

// In16Bits is like Product.In8Bits. Rounding changes K and X by about 1e-4 of their norms.
func (c *Core) In16Bits() *Core {
	c.t.Bits = 16
	return c
}

// Result returns the exactly symmetric XᵀKX after the pass.
func (c *Core) Result() *mat.Dense { return linalg.ToGonum(c.t.small) }

// packed is up to a tile's rows of X, ready for the micro-kernels in one precision.
type packed struct {
	double linalg.Packed[float64]
	single linalg.Packed[float32]
	scale  float64 // taken out of single, to keep it within float32's range

	integers linalg.Integers
	narrowed []float32 // on the way to integers
}

// pack takes the rows of X from row on.
func (p *packed) pack(m *multiplying, x linalg.Mat, row int) {
	if !m.single {
		p.double.Pack(x, linalg.N)
		return
	}
	p.scale = 1
	if norm := math.Sqrt(linalg.Inner(x, x)); norm > 0 && (norm < 0x1p-20 || norm > 0x1p30) {
		p.scale = math.Ldexp(1, math.Ilogb(norm))
		x = x.Clone()
		linalg.Affine(x.Data, 1/p.scale, 0)
	}
	if m.bits == 0 {
		linalg.PackSingle(&p.single, x)
		return
	}
	p.integers.Round(linalg.Narrowed(&p.narrowed, x), p.scale, m.bits, linalg.Right, ^uint64(row))
}

// productWorker is one worker's state for products with tiles.
type productWorker struct {
	double linalg.Multiplier[float64]
	single linalg.Multiplier[float32]
	strip  packed     // the strip's rows of X
	ready  bool       // whether strip is this strip's
	mirror linalg.Mat // this worker's share of the block's rows of K·X, from transposed tiles
	own    linalg.Mat // the strip's rows of K·X
	added  bool       // whether own holds anything
	buffer []float64

	tile    linalg.Integers
	flipped []float32
}

// multiplying is what Product and Core share: adding transposed tiles times X to the block's rows.
type multiplying struct {
	*task
	single  bool
	bits    int // of the integers in use, or 0
	cols    tiling.Span
	workers []*productWorker
	buffer  []float64
}

// integerBits returns the size of the integers in which the task multiplies, or 0. single is the source's.
func (t *task) integerBits(single bool) int {
	if single && !t.Exact && linalg.FastIntegers() {
		return t.Bits
	}
	return 0
}

func newMultiplying(t *task, s layout) multiplying {
	m := multiplying{task: t, single: s.single && !t.Exact, bits: t.integerBits(s.single)}
	for range s.workers {
		m.workers = append(m.workers, &productWorker{mirror: linalg.New(s.grid.Width, linalg.Padded(t.Width))})
	}
	return m
}

// multiply adds alpha·op(tile)·x to c.
func (m *multiplying) multiply(w *productWorker, c linalg.Mat, alpha float64, t *Tile, op linalg.Trans, x *packed) error {
	if !m.single {
		a, err := t.double()
		if err != nil {
			return err
		}
		linalg.MulDouble(&w.double, c, alpha, a, op, &x.double, true)
		return nil
	}
	a, err := t.single()
	if err != nil {
		return err
	}
	if m.bits == 0 {
		linalg.MulSingle(&w.single, c, alpha*x.scale, a, op, &x.single, true)
		return nil
	}
	seed := uint64(t.Row)<<32 | uint64(t.Col)
	if op == linalg.N {
		flipped := tileView(&w.flipped, t.Cols, t.Rows)
		a.TransposeTo(flipped)
		a, seed = flipped, uint64(t.Col)<<32|uint64(t.Row)
	}
	w.tile.Round(a, alpha, m.bits, linalg.Left, seed)
	linalg.MulIntegers(c, &w.tile, &x.integers, true)
	return nil
}

func (m *multiplying) addMirror(w *productWorker, alpha float64, t *Tile) error {
	if !w.ready {
		x, err := tall.Read(m.operand, t.Row, t.Row+t.Rows, &w.buffer)
		if err != nil {
			return err
		}
		w.strip.pack(m, x, t.Row)
		w.ready = true
	}
	lo := t.Col - m.cols.Lo
	return m.multiply(w, w.mirror.RowRange(lo, lo+t.Cols), alpha, t, linalg.T, &w.strip)
}

// drain adds up the workers' shares in a fixed order, hands the sum to use, and clears them for the next block.
func (m *multiplying) drain(use func(sum linalg.Mat) error) error {
	share := func(w *productWorker) linalg.Mat { return w.mirror.RowRange(0, m.cols.Len()) }
	sum := share(m.workers[0])
	for _, w := range m.workers[1:] {
		linalg.Add(sum, 1, share(w))
		share(w).Zero()
	}
	defer sum.Zero()
	return use(sum.ColRange(0, m.Width))
}

type productFeeder struct {
	multiplying
	block []packed // the block's rows of X, by tile column
}

func newProductFeeder(t *task, s layout) feeder {
	f := &productFeeder{newMultiplying(t, s), make([]packed, tiling.Count(s.grid.Width, tiling.Side))}
	for _, w := range f.workers {
		w.own = linalg.New(min(tiling.Side, s.grid.Size), linalg.Padded(t.Width))
	}
	return f
}

func (f *productFeeder) begin(b tiling.Block) error {
	f.cols = b.Cols
	for i := range b.TileColumns() {
		x, err := tall.Read(f.operand, b.Columns(i).Lo, b.Columns(i).Hi, &f.buffer)
		if err != nil {
			return err
		}
		f.block[i].pack(&f.multiplying, x, b.Columns(i).Lo)
	}
	return nil
}

func (f *productFeeder) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
	}
	w := f.workers[worker]
	w.added = true
	err := f.multiply(w, w.own.RowRange(0, t.Rows), 1, t, linalg.N, &f.block[(t.Col-f.cols.Lo)/tiling.Side])
	if err != nil || t.onDiagonal() {
		return err
	}
	return f.addMirror(w, 1, t)
}

func (f *productFeeder) endStrip(worker int, rows tiling.Span) error {
	w := f.workers[worker]
	if !w.added {
		return nil
	}
	w.ready, w.added = false, false
	own := w.own.RowRange(0, rows.Len())
	defer own.Zero()
	return tall.Accumulate(f.sum, rows.Lo, own, &w.buffer)
}

func (f *productFeeder) end(b tiling.Block) error {
	return f.drain(func(sum linalg.Mat) error { return tall.Accumulate(f.sum, b.Cols.Lo, sum, &f.buffer) })
}

// coreFeeder splits K into L + Lᵀ, L being the tiles below the diagonal and half of those on it, and forms only LᵀX.
type coreFeeder struct {
	multiplying
	half linalg.Mat
}

func newCoreFeeder(t *task, s layout) feeder {
	return &coreFeeder{newMultiplying(t, s), linalg.New(t.Width, t.Width)}
}

func (f *coreFeeder) begin(b tiling.Block) error {
	f.cols = b.Cols
	return nil
}

func (f *coreFeeder) add(worker int, t *Tile) error {
	if t.IsZero() {
		return nil
	}
	return f.addMirror(f.workers[worker], t.weight()/2, t)
}

func (f *coreFeeder) endStrip(worker int, _ tiling.Span) error {
	f.workers[worker].ready = false
	return nil
}

func (f *coreFeeder) end(b tiling.Block) error {
	return f.drain(func(z linalg.Mat) error {
		x, err := tall.Read(f.operand, b.Cols.Lo, b.Cols.Hi, &f.buffer)
		if err != nil {
			return err
		}
		linalg.Gemm(len(f.workers), f.half, 1, x, linalg.T, z, linalg.N, 0)
		linalg.AddTranspose(f.half)
		return tall.Accumulate(f.sum, 0, f.half, &f.buffer)
	})
}
