package linalg

import "unsafe"

// Trans says whether an operand is used transposed.
type Trans bool

// The two ways to use an operand.
const (
	N Trans = false
	T Trans = true
)

// op returns the shape of op(a) and the strides between its rows and between its columns.
func (a View[E]) op(t Trans) (rows, cols, rs, cs int) {
	if t {
		return a.Cols, a.Rows, 1, a.Stride
	}
	return a.Rows, a.Cols, a.Stride, 1
}

// opSlice views rows [i0, i1) and columns [j0, j1) of op(a), still untransposed.
func (a View[E]) opSlice(t Trans, i0, i1, j0, j1 int) View[E] {
	if t {
		return a.Slice(j0, j1, i0, i1)
	}
	return a.Slice(i0, i1, j0, j1)
}

func lanes[E Float]() int { return active.bytes / int(unsafe.Sizeof(E(0))) }

// Padded rounds n up to whole vectors of any type. A product runs fastest when C has room for that many columns.
func Padded(n int) int { return (n + maxLanes - 1) &^ (maxLanes - 1) }

// Packed is the right operand of a product, laid out for the micro-kernels: in slabs of depth rows, each a run of
// panels one to three vectors wide. Once filled, goroutines may share it. The zero value is ready to be filled.
type Packed[E Float] struct {
	rows, cols int
	padded     int // cols in whole vectors
	data       []E
	narrowed   []E // a row on its way to float32
}

// panelWidth returns the width of the next panel when left columns remain. It avoids a last panel of one vector, on
// which a micro-kernel waits for its loads.
func panelWidth(left, lanes int) int {
	if left == (maxVectors+1)*lanes {
		return left / 2
	}
	return min(left, maxVectors*lanes)
}

func (p *Packed[E]) reset(rows, cols int) {
	l := lanes[E]()
	p.rows, p.cols, p.padded = rows, cols, (cols+l-1)/l*l
	p.data = Grow(p.data, rows*p.padded)
}

// slab returns the packed rows from k0 on, and how many they are.
func (p *Packed[E]) slab(k0 int) ([]E, int) {
	k := min(depth, p.rows-k0)
	return p.data[k0*p.padded : (k0+k)*p.padded], k
}

// setRow spreads row i over the panels.
func (p *Packed[E]) setRow(i int, row []E) {
	slab, k := p.slab(i &^ (depth - 1))
	i &= depth - 1
	for j, w, l := 0, 0, lanes[E](); j < p.padded; j += w {
		w = panelWidth(p.padded-j, l)
		out := slab[j*k+i*w:][:w]
		if n := copy(out, row[j:]); n < w {
			clear(out[n:])
		}
	}
}

// Pack fills p with op(b).
func (p *Packed[E]) Pack(b View[E], t Trans) {
	rows, cols, _, _ := b.op(t)
	p.reset(rows, cols)
	if !t {
		for i := range rows {
			p.setRow(i, b.Row(i))
		}
		return
	}
	for k0 := 0; k0 < rows; k0 += depth {
		slab, k := p.slab(k0)
		for j, w := 0, 0; j < p.padded; j += w {
			w = panelWidth(p.padded-j, lanes[E]())
			panel := Shape(slab[j*k:], k, w)
			if j+w > cols {
				clear(panel.Data)
			}
			b.Slice(j, min(j+w, cols), k0, k0+k).TransposeTo(panel)
		}
	}
}

// PackSingle fills p with b, rounded as by Narrow.
func PackSingle(p *Packed[float32], b Mat) {
	p.reset(b.Rows, b.Cols)
	p.narrowed = Grow(p.narrowed, b.Cols)
	for i := range b.Rows {
		Narrow(b.Row(i), p.narrowed)
		p.setRow(i, p.narrowed)
	}
}

// Multiplier multiplies by packed operands. It holds the scratch for ragged edges, so each goroutine needs its own.
type Multiplier[E Float] struct {
	a [maxRows * depth]E
	c [maxRows * maxVectors * maxLanes]float64
}

// MulDouble computes alpha·op(a)·b, and adds it to c or overwrites c. Columns of c past b's may be written too.
func MulDouble(m *Multiplier[float64], c Mat, alpha float64, a Mat, t Trans, b *Packed[float64], add bool) {
	m.run(&active.mulDouble, c, alpha, a, t, b, add)
}

// MulSingle is MulDouble with float32 products.
func MulSingle(m *Multiplier[float32], c Mat, alpha float64, a View[float32], t Trans, b *Packed[float32], add bool) {
	m.run(&active.mulSingle, c, alpha, a, t, b, add)
}

// AbsDiff is MulDouble with |a−b| in place of each a·b: the L1 distances between rows of a and columns of b.
func AbsDiff(m *Multiplier[float64], c Mat, alpha float64, a Mat, t Trans, b *Packed[float64], add bool) {
	m.run(&active.absDiff, c, alpha, a, t, b, add)
}

func (m *Multiplier[E]) run(table *[maxVectors]micro[E], c Mat, alpha float64, a View[E], t Trans, b *Packed[E],
	add bool,
) {
	rows, inner, rs, cs := a.op(t)
	if inner != b.rows || rows != c.Rows || c.Cols < b.cols {
		panic("linalg: shapes do not match")
	}
	if inner == 0 && !add {
		c.Zero()
	}
	l, mr := lanes[E](), active.rows
	for k0 := 0; k0 < inner; k0 += depth {
		slab, k := b.slab(k0)
		chunk := chunkWidth(b.padded, k, l)
		for j0 := 0; j0 < b.padded; j0 += chunk {
			for i := 0; i < rows; i += mr {
				strip := operand[E]{a.Data[i*rs+k0*cs:], rs, cs}
				m.strip(table, c.RowRange(i, min(i+mr, rows)), alpha, strip, slab, k, j0, j0+chunk, add || k0 > 0)
			}
		}
	}
}

// chunkWidth cuts n packed columns of k rows into equal chunks of whole panels that stay in the cache.
func chunkWidth(n, k, lanes int) int {
	panel := maxVectors * lanes
	panels := (n + panel - 1) / panel
	fit := max(1, active.cache/(k*maxVectors*active.bytes))
	chunks := max(1, (panels+fit-1)/fit)
	return (panels + chunks - 1) / chunks * panel
}

// operand is a few rows of A as the micro-kernels address them.
type operand[E Float] struct {
	data   []E
	rs, cs int
}

// strip multiplies at most one micro-kernel's rows of A by those panels of a slab that start in [j0, j1).
func (m *Multiplier[E]) strip(table *[maxVectors]micro[E], c Mat, alpha float64, a operand[E], slab []E,
	k, j0, j1 int, add bool,
) {
	l, mr, padded := lanes[E](), active.rows, len(slab)/k
	if c.Rows < mr {
		for i := range c.Rows {
			for p := range k {
				m.a[i*depth+p] = a.data[i*a.rs+p*a.cs]
			}
		}
		a = operand[E]{m.a[:], depth, 1}
	}
	_ = a.data[(mr-1)*a.rs+(k-1)*a.cs]
	if j0 > 0 && padded-j0 == l { // the last two panels were evened out, and the first began in the chunk before
		j0 -= l
	}
	for j, w := j0, 0; j < min(j1, padded); j += w {
		w = panelWidth(padded-j, l)
		if j+w > j1 {
			break
		}
		kernel, panel := table[w/l-1], slab[j*k:(j+w)*k]
		if c.Rows == mr && j+w <= c.Cols {
			kernel(k, a.data, a.rs, a.cs, panel, c.Data[j:], c.Stride, alpha, add)
			continue
		}
		kernel(k, a.data, a.rs, a.cs, panel, m.c[:], w, alpha, false)
		for i := range c.Rows {
			out := c.Row(i)[j:min(j+w, c.Cols)]
			for e := range out {
				combine(&out[e], m.c[i*w+e], add)
			}
		}
	}
}
