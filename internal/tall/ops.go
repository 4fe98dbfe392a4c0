package tall

import (
	"context"
	"io"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// Generate returns a new matrix whose panels f writes. f gets that panel first, then those of the inputs.
func Generate[S AnySpace, M AnyMatrix, W Maker[S, M]](ctx context.Context, w W, rows, cols int,
	f func(lo int, panels []linalg.Mat) error, inputs ...*M,
) (*M, error) {
	return generate(ctx, spaceOf(w), rows, cols, f, inputs...)
}

func generate[M AnyMatrix](ctx context.Context, s *space, rows, cols int, f func(int, []linalg.Mat) error, inputs ...*M,
) (*M, error) {
	m, err := s.newMatrix(ctx, rows, cols)
	if err != nil {
		return nil, err
	}
	out := &M{m}
	uses := []Use{Out(out)}
	for _, in := range inputs {
		uses = append(uses, In(in))
	}
	if err := Sweep(ctx, f, uses...); err != nil {
		Close(out)
		return nil, err
	}
	return out, nil
}

// Gaussian returns standard normal numbers that depend on the seed and the shape alone.
func Gaussian[S AnySpace, M AnyMatrix, W Maker[S, M]](ctx context.Context, s W, rows, cols int, seed uint64) (*M, error) {
	const chunk = 256 // rows to a generator; divides every panel
	return Generate(ctx, s, rows, cols, func(lo int, p []linalg.Mat) error {
		return parallel.Each(ctx, spaceOf(s).Threads(), (p[0].Rows+chunk-1)/chunk, func(_, c int) error {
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
func Join[M AnyMatrix](ctx context.Context, parts ...*M) (*M, error) {
	cols := 0
	for _, p := range parts {
		cols += own(p).cols
	}
	return generate(ctx, own(parts[0]).space, own(parts[0]).rows, cols, func(_ int, p []linalg.Mat) error {
		j := 0
		for _, part := range p[1:] {
			p[0].ColRange(j, j+part.Cols).CopyFrom(part)
			j += part.Cols
		}
		return nil
	}, parts...)
}

// Gram returns mᵀ·m.
func Gram[M AnyMatrix](ctx context.Context, m *M) (linalg.Mat, error) {
	g := linalg.New(own(m).cols, own(m).cols)
	err := Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.GemmLower(own(m).space.Threads(), g, 1, p[0], linalg.T, p[0], linalg.N, 1)
		return nil
	}, In(m))
	g.MirrorLower()
	return g, err
}

// Cross returns mᵀ·b.
func Cross[M AnyMatrix](ctx context.Context, m, b *M) (linalg.Mat, error) {
	if implicit, ok := own(m).implicit.(Implicit[M]); ok {
		return implicit.Cross(ctx, b)
	}
	c := linalg.New(own(m).cols, own(b).cols)
	return c, Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(own(m).space.Threads(), c, 1, p[0], linalg.T, p[1], linalg.N, 1)
		return nil
	}, In(m), In(b))
}

// Times returns m·b.
func Times[M AnyMatrix](ctx context.Context, m *M, b linalg.Mat) (*M, error) {
	return generate(ctx, own(m).space, own(m).rows, b.Cols, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(own(m).space.Threads(), p[0], 1, p[1], linalg.N, b, linalg.N, 0)
		return nil
	}, m)
}

// Transform replaces m by m·b, which has no more columns, in place.
func Transform[M AnyMatrix](ctx context.Context, m *M, b linalg.Mat) error {
	if own(m).single {
		return own(m).transformSingle(ctx, b)
	}
	var buf []float64
	err := Sweep(ctx, func(_ int, p []linalg.Mat) error {
		out := linalg.Scratch(&buf, p[0].Rows, b.Cols)
		parts := min(own(m).space.Threads(), (out.Rows+63)/64)
		return parallel.Each(ctx, parts, parts, func(_, i int) error {
			lo, hi := out.Rows*i/parts, out.Rows*(i+1)/parts
			linalg.Gemm(1, out.RowRange(lo, hi), 1, p[0].RowRange(lo, hi), linalg.N, b, linalg.N, 0)
			p[0].Slice(lo, hi, 0, b.Cols).CopyFrom(out.RowRange(lo, hi))
			return nil
		})
	}, InOut(m))
	own(m).cols = b.Cols
	return err
}

// AddSpectral sets y to scale·y + V·diag(weights)·Vᵀ·x, V being m. x may be y.
func AddSpectral[M AnyMatrix](ctx context.Context, m, y *M, scale float64, weights []float64, x *M) error {
	c, err := Cross(ctx, m, x)
	if err != nil {
		return err
	}
	linalg.ScaleRows(c, weights)
	return AddProduct(ctx, y, scale, 1, m, c)
}

// AddProduct sets m to scale·m + alpha·a·b.
func AddProduct[M AnyMatrix](ctx context.Context, m *M, scale, alpha float64, a *M, b linalg.Mat) error {
	if implicit, ok := own(a).implicit.(Implicit[M]); ok {
		return implicit.AddTo(ctx, m, scale, alpha, b)
	}
	return Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.Gemm(own(m).space.Threads(), p[0], alpha, p[1], linalg.N, b, linalg.N, scale)
		return nil
	}, InOut(m), In(a))
}

// ProjectOut takes from m its part within the span of the orthonormal q, and returns that part's coefficients, qᵀ·m.
func ProjectOut[M AnyMatrix](ctx context.Context, m, q *M) (linalg.Mat, error) {
	overlap, err := Cross(ctx, q, m)
	if err != nil {
		return overlap, err
	}
	return overlap, AddProduct(ctx, m, 1, -1, q, overlap)
}

// Add adds alpha·b to m.
func Add[M AnyMatrix](ctx context.Context, m *M, alpha float64, b *M) error {
	return Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.Add(p[0], alpha, p[1])
		return nil
	}, InOut(m), In(b))
}

// Gather returns a copy of the listed rows.
func Gather[M AnyMatrix](m *M, index []int) (linalg.Mat, error) {
	defer Pin(m)()
	out := linalg.New(len(index), own(m).cols)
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
func AddAt[M AnyMatrix](m *M, index []int, v float64) error {
	return EditRows(m, index, func(j int, row []float64) { row[j] += v })
}

// AddRows adds alpha times row j of a to row index[j].
func AddRows[M AnyMatrix](m *M, index []int, alpha float64, a linalg.Mat) error {
	return EditRows(m, index, func(j int, row []float64) { linalg.Axpy(alpha, a.Row(j), row) })
}

// EditRows lets edit change row index[j], for each j.
func EditRows[M AnyMatrix](m *M, index []int, edit func(j int, row []float64)) error {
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
func Dense[M AnyMatrix](ctx context.Context, m *M) (linalg.Mat, error) {
	out := linalg.New(Dims(m))
	return out, Sweep(ctx, func(lo int, p []linalg.Mat) error {
		out.RowRange(lo, lo+p[0].Rows).CopyFrom(p[0])
		return nil
	}, In(m))
}

// Encode writes the rows one after another, as little-endian float64.
func Encode[M AnyMatrix](ctx context.Context, m *M, w io.Writer) error {
	var buf []float64
	return Sweep(ctx, func(_ int, p []linalg.Mat) error {
		_, err := w.Write(Bytes(Compact(p[0], &buf)))
		return err
	}, In(m))
}

// Decode reads what Encode wrote into a new matrix.
func Decode[S AnySpace, M AnyMatrix, W Maker[S, M]](ctx context.Context, s W, r io.Reader, rows, cols int) (*M, error) {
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
	linalg.Scratch(buf, a.Rows, a.Cols).CopyFrom(a)
	return *buf
}

// Permute returns the matrix whose row i is row order[i] of m.
func Permute[M AnyMatrix](ctx context.Context, m *M, order []int32) (*M, error) {
	s := own(m).space
	buffers := make([][]float64, s.Threads())
	return generate[M](ctx, s, len(order), own(m).cols, func(lo int, p []linalg.Mat) error {
		defer Pin(m)()
		return parallel.Each(ctx, len(buffers), len(buffers), func(worker, part int) error {
			for i := p[0].Rows * part / len(buffers); i < p[0].Rows*(part+1)/len(buffers); i++ {
				row, err := Read(m, int(order[lo+i]), int(order[lo+i])+1, &buffers[worker])
				if err != nil {
					return err
				}
				copy(p[0].Row(i), row.Data)
			}
			return nil
		})
	})
}

// Invert returns the inverse of a permutation of 0 to n−1, or nil if order is none.
func Invert(order []int32) []int32 {
	inverse := slices.Repeat([]int32{-1}, len(order))
	for i, v := range order {
		if uint(v) >= uint(len(order)) || inverse[v] >= 0 {
			return nil
		}
		inverse[v] = int32(i)
	}
	return inverse
}

// ColumnMeans returns the mean of each column.
func ColumnMeans[M AnyMatrix](ctx context.Context, m *M) ([]float64, error) {
	rows, cols := Dims(m)
	means := make([]float64, cols)
	err := Sweep(ctx, func(_ int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			linalg.Axpy(1, p[0].Row(i), means)
		}
		return nil
	}, In(m))
	linalg.Affine(means, 1/float64(rows), 0)
	return means, err
}

// ColumnNorms returns the Euclidean length of each column.
func ColumnNorms[M AnyMatrix](ctx context.Context, m *M) ([]float64, error) {
	_, cols := Dims(m)
	norms := make([]float64, cols)
	err := Sweep(ctx, func(_ int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			for j, v := range p[0].Row(i) {
				norms[j] += v * v
			}
		}
		return nil
	}, In(m))
	linalg.Sqrt(norms)
	return norms, err
}

// Centre takes the mean off each column.
func Centre[M AnyMatrix](ctx context.Context, m *M) error {
	means, err := ColumnMeans(ctx, m)
	if err != nil {
		return err
	}
	return Sweep(ctx, func(_ int, p []linalg.Mat) error {
		linalg.AddToRows(p[0], -1, means)
		return nil
	}, InOut(m))
}
