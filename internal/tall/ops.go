package tall

import (
	"context"
	"io"
	"math/rand/v2"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// Generate returns a new matrix whose panels f writes. f gets that panel first, then those of the inputs.
func Generate(ctx context.Context, s *Workspace, rows, cols int, f func(lo int, panels []linalg.Mat) error,
	inputs ...*Tall,
) (*Tall, error) {
	m, err := New(ctx, s, rows, cols)
	if err != nil {
		return nil, err
	}
	uses := []Use{Out(m)}
	for _, in := range inputs {
		uses = append(uses, In(in))
	}
	if err := Sweep(ctx, f, uses...); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// Gaussian returns standard normal numbers that depend on the seed and the shape alone.
func Gaussian(ctx context.Context, s *Workspace, rows, cols int, seed uint64) (*Tall, error) {
	const chunk = 256 // rows to a generator; divides every panel
	return Generate(ctx, s, rows, cols, func(lo int, p []linalg.Mat) error {
		return parallel.Each(ctx, s.Threads(), (p[0].Rows+chunk-1)/chunk, func(_, c int) error {
			rng := rand.New(rand.NewPCG(seed, rand.NewPCG(uint64(lo/chunk+c), seed).Uint64()))
			for i := c * chunk; i < min((c+1)*chunk, p[0].Rows); i++ {
				row := p[0].Row(i)
				for j := range row {
					row[j] = rng.NormFloat64()
				}
			}
			return nil
		})
	})
}

// Join returns the matrices side by side. With one, it is a copy.
func Join(ctx context.Context, parts ...*Tall) (*Tall, error) {
	cols := 0
	for _, p := range parts {
		cols += p.cols
	}
	return Generate(ctx, parts[0].space, parts[0].rows, cols, func(_ int, p []linalg.Mat) error {
		j := 0
		for _, part := range p[1:] {
			p[0].ColRange(j, j+part.Cols).CopyFrom(part)
			j += part.Cols
		}
		return nil
	}, parts...)
}

// Gram returns mᵀ·m.
func Gram(ctx context.Context, m *Tall) (linalg.Mat, error) {
	g := linalg.New(m.cols, m.cols)
	err := Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.GemmLower(m.space.Threads(), g, 1, p[0], linalg.T, p[0], linalg.N, 1)
		return nil
	}, In(m))
	g.MirrorLower()
	return g, err
}

// Cross returns mᵀ·b.
func Cross(ctx context.Context, m *Tall, b *Tall) (linalg.Mat, error) {
	if m.implicit != nil {
		return m.implicit.Cross(ctx, b)
	}
	c := linalg.New(m.cols, b.cols)
	return c, Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(m.space.Threads(), c, 1, p[0], linalg.T, p[1], linalg.N, 1)
		return nil
	}, In(m), In(b))
}

// Times returns m·b.
func Times(ctx context.Context, m *Tall, b linalg.Mat) (*Tall, error) {
	return Generate(ctx, m.space, m.rows, b.Cols, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(m.space.Threads(), p[0], 1, p[1], linalg.N, b, linalg.N, 0)
		return nil
	}, m)
}

// Transform replaces m by m·b, which has no more columns, in place.
func Transform(ctx context.Context, m *Tall, b linalg.Mat) error {
	var buf []float64
	err := Sweep(ctx, func(_ int, p []linalg.Mat) error {
		buf = linalg.Grow(buf, p[0].Rows*b.Cols)
		out := linalg.Shape(buf, p[0].Rows, b.Cols)
		parts := min(m.space.Threads(), (out.Rows+63)/64)
		return parallel.Each(ctx, parts, parts, func(_, i int) error {
			lo, hi := out.Rows*i/parts, out.Rows*(i+1)/parts
			linalg.Gemm(1, out.RowRange(lo, hi), 1, p[0].RowRange(lo, hi), linalg.N, b, linalg.N, 0)
			p[0].Slice(lo, hi, 0, b.Cols).CopyFrom(out.RowRange(lo, hi))
			return nil
		})
	}, InOut(m))
	m.cols = b.Cols
	return err
}

// AddSpectral sets y to scale·y + V·diag(weights)·Vᵀ·x, V being m. x may be y.
func AddSpectral(ctx context.Context, m *Tall, y *Tall, scale float64, weights []float64, x *Tall) error {
	c, err := Cross(ctx, m, x)
	if err != nil {
		return err
	}
	for i, w := range weights {
		linalg.Affine(c.Row(i), w, 0)
	}
	return AddProduct(ctx, y, scale, 1, m, c)
}

// AddProduct sets m to scale·m + alpha·a·b.
func AddProduct(ctx context.Context, m *Tall, scale, alpha float64, a *Tall, b linalg.Mat) error {
	if a.implicit != nil {
		return a.implicit.AddTo(ctx, m, scale, alpha, b)
	}
	return Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(m.space.Threads(), p[0], alpha, p[1], linalg.N, b, linalg.N, scale)
		return nil
	}, InOut(m), In(a))
}

// Add adds alpha·b to m.
func Add(ctx context.Context, m *Tall, alpha float64, b *Tall) error {
	return Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.Add(p[0], alpha, p[1])
		return nil
	}, InOut(m), In(b))
}

// Gather returns a copy of the listed rows.
func Gather(m *Tall, index []int) (linalg.Mat, error) {
	defer Pin(m)()
	out := linalg.New(len(index), m.cols)
	var buf []float64
	for i, row := range index {
		panel, err := Read(m, row, row+1, &buf)
		if err != nil {
			return out, err
		}
		copy(out.Row(i), panel.Row(0))
	}
	return out, nil
}

// AddAt adds v to the entries (index[j], j).
func AddAt(m *Tall, index []int, v float64) error {
	return editRows(m, index, func(j int, row []float64) { row[j] += v })
}

// AddRows adds alpha times row j of a to row index[j].
func AddRows(m *Tall, index []int, alpha float64, a linalg.Mat) error {
	return editRows(m, index, func(j int, row []float64) { linalg.Axpy(alpha, a.Row(j), row) })
}

func editRows(m *Tall, index []int, edit func(j int, row []float64)) error {
	defer Pin(m)()
	var buf []float64
	for j, row := range index {
		panel, err := Read(m, row, row+1, &buf)
		if err != nil {
			return err
		}
		edit(j, panel.Row(0))
		if err := Write(m, row, panel); err != nil {
			return err
		}
	}
	return nil
}

// Dense returns a copy of all of m in memory.
func Dense(ctx context.Context, m *Tall) (linalg.Mat, error) {
	out := linalg.New(m.Dims())
	return out, Sweep(ctx, func(lo int, p []linalg.Mat) error {
		out.RowRange(lo, lo+p[0].Rows).CopyFrom(p[0])
		return nil
	}, In(m))
}

// Encode writes the rows one after another, as little-endian float64.
func Encode(ctx context.Context, m *Tall, w io.Writer) error {
	var buf []float64
	return Sweep(ctx, func(_ int, p []linalg.Mat) error {
		_, err := w.Write(Bytes(Compact(p[0], &buf)))
		return err
	}, In(m))
}

// Decode reads what Encode wrote into a new matrix.
func Decode(ctx context.Context, s *Workspace, r io.Reader, rows, cols int) (*Tall, error) {
	return Generate(ctx, s, rows, cols, func(_ int, p []linalg.Mat) error {
		_, err := io.ReadFull(r, Bytes(p[0].Data))
		return err
	})
}

// Compact returns a's entries without gaps between the rows, copied to *buf if it has any.
func Compact(a linalg.Mat, buf *[]float64) []float64 {
	if a.Stride == a.Cols {
		return a.Data[:a.Rows*a.Cols]
	}
	*buf = linalg.Grow(*buf, a.Rows*a.Cols)
	linalg.Shape(*buf, a.Rows, a.Cols).CopyFrom(a)
	return *buf
}
