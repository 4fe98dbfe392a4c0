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
func NewProduct(name string, x *Tall) *Product { return &Product{withOperand(productKind, name, x)} }

// InFloat64 makes the product use float64 whatever the source's tolerance, and returns p.
func (p *Product) InFloat64() *Product {
	p.t.Exact = true
	return p
}

// Result returns K·X after the pass. The caller closes it.
func (p *Product) Result() *Tall { return p.t.sum }

// Core gathers XᵀKX, in half the arithmetic of K·X.
type Core struct{ accumulator }

// NewCore returns the accumulator of xᵀ·K·x.
func NewCore(name string, x *Tall) *Core { return &Core{withOperand(coreKind, name, x)} }

// Result returns the exactly symmetric XᵀKX after the pass.
func (c *Core) Result() *mat.Dense { return linalg.ToGonum(c.t.small) }

// packed is up to a tile's rows of X, ready for the micro-kernels in one precision.
type packed struct {
	double linalg.Packed[float64]
	single linalg.Packed[float32]
	scale  float64 // taken out of single, to keep it within float32's range
}

func (p *packed) pack(x linalg.Mat, single bool) {
	if !single {
		p.double.Pack(x, linalg.N)
		return
	}
	p.scale = 1
	if norm := math.Sqrt(linalg.Inner(x, x)); norm > 0 && (norm < 0x1p-20 || norm > 0x1p30) {
		p.scale = math.Ldexp(1, math.Ilogb(norm))
		x = x.Clone()
		linalg.Affine(x.Data, 1/p.scale, 0)
	}
	linalg.PackSingle(&p.single, x)
}

// hand is one worker's state for products with tiles.
type hand struct {
	double linalg.Multiplier[float64]
	single linalg.Multiplier[float32]
	strip  packed     // the strip's rows of X
	ready  bool       // whether strip is this strip's
	mirror linalg.Mat // this worker's share of the block's rows of K·X, from transposed tiles
	own    linalg.Mat // the strip's rows of K·X
	buffer []float64
}

// multiplying is what Product and Core share: adding transposed tiles times X to the block's rows.
type multiplying struct {
	*task
	single bool
	cols   tiling.Span
	hands  []*hand
	buffer []float64
}

func newMultiplying(t *task, s shape) multiplying {
	m := multiplying{task: t, single: s.single}
	for range s.workers {
		m.hands = append(m.hands, &hand{mirror: linalg.New(s.grid.Width, linalg.Padded(t.Width))})
	}
	return m
}

// multiply adds alpha·op(tile)·x to c.
func (m *multiplying) multiply(h *hand, c linalg.Mat, alpha float64, t *Tile, op linalg.Trans, x *packed) error {
	if m.single {
		a, err := t.single()
		if err == nil {
			linalg.MulSingle(&h.single, c, alpha*x.scale, a, op, &x.single, true)
		}
		return err
	}
	a, err := t.double()
	if err == nil {
		linalg.MulDouble(&h.double, c, alpha, a, op, &x.double, true)
	}
	return err
}

func (m *multiplying) addMirror(h *hand, alpha float64, t *Tile) error {
	if !h.ready {
		x, err := tall.Read(m.operand, t.Row, t.Row+t.Rows, &h.buffer)
		if err != nil {
			return err
		}
		h.strip.pack(x, m.single)
		h.ready = true
	}
	lo := t.Col - m.cols.Lo
	return m.multiply(h, h.mirror.RowRange(lo, lo+t.Cols), alpha, t, linalg.T, &h.strip)
}

// drain adds up the workers' shares in a fixed order, hands the sum to use, and clears them for the next block.
func (m *multiplying) drain(use func(sum linalg.Mat) error) error {
	share := func(h *hand) linalg.Mat { return h.mirror.RowRange(0, m.cols.Len()) }
	sum := share(m.hands[0])
	for _, h := range m.hands[1:] {
		linalg.Add(sum, 1, share(h))
		share(h).Zero()
	}
	defer sum.Zero()
	return use(sum.ColRange(0, m.Width))
}

type productFeeder struct {
	multiplying
	block []packed // the block's rows of X, by tile column
}

func newProductFeeder(t *task, s shape) *productFeeder {
	f := &productFeeder{newMultiplying(t, s), make([]packed, tiling.Count(s.grid.Width, tiling.Side))}
	for _, h := range f.hands {
		h.own = linalg.New(min(tiling.Side, s.grid.Size), linalg.Padded(t.Width))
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
		f.block[i].pack(x, f.single)
	}
	return nil
}

func (f *productFeeder) add(worker int, t *Tile) error {
	h := f.hands[worker]
	own := h.own.RowRange(0, t.Rows)
	if t.first {
		h.ready = false
	}
	if !t.IsZero() {
		if err := f.multiply(h, own, 1, t, linalg.N, &f.block[(t.Col-f.cols.Lo)/tiling.Side]); err != nil {
			return err
		}
		if !t.onDiagonal() {
			if err := f.addMirror(h, 1, t); err != nil {
				return err
			}
		}
	}
	if t.last && (h.ready || t.onDiagonal()) { // otherwise the whole strip was zero
		defer own.Zero()
		return tall.Accumulate(f.sum, t.Row, own, &h.buffer)
	}
	return nil
}

func (f *productFeeder) end(b tiling.Block) error {
	return f.drain(func(sum linalg.Mat) error { return tall.Accumulate(f.sum, b.Cols.Lo, sum, &f.buffer) })
}

// coreFeeder splits K into L + Lᵀ, L being the tiles below the diagonal and half of those on it, and forms only LᵀX.
type coreFeeder struct {
	multiplying
	half linalg.Mat
}

func newCoreFeeder(t *task, s shape) *coreFeeder {
	return &coreFeeder{newMultiplying(t, s), linalg.New(t.Width, t.Width)}
}

func (f *coreFeeder) begin(b tiling.Block) error {
	f.cols = b.Cols
	return nil
}

func (f *coreFeeder) add(worker int, t *Tile) error {
	h := f.hands[worker]
	if t.first {
		h.ready = false
	}
	if t.IsZero() {
		return nil
	}
	return f.addMirror(h, t.weight()/2, t)
}

func (f *coreFeeder) end(b tiling.Block) error {
	return f.drain(func(z linalg.Mat) error {
		x, err := tall.Read(f.operand, b.Cols.Lo, b.Cols.Hi, &f.buffer)
		if err != nil {
			return err
		}
		linalg.Gemm(len(f.hands), f.half, 1, x, linalg.T, z, linalg.N, 0)
		for i := range f.Width {
			for j := range i + 1 {
				f.half.Set(i, j, f.half.At(i, j)+f.half.At(j, i))
			}
		}
		f.half.MirrorLower()
		return tall.Accumulate(f.sum, 0, f.half, &f.buffer)
	})
}
