package approx

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// proposals is the number of columns that a round of pivotedCholesky gathers.
func proposals(c int) int { return max((c+3)/4, min(2*c, 64)) }

// widenForPivots allows for the proposals beside the factor. With few columns, they are the wider of the two.
func widenForPivots(j *job, w *widths) {
	widenForRounds(j, w)
	n := proposals(j.Columns)
	w.raise(widths{pass: n, square: n, tall: j.Columns + n})
}

// pivotedCholesky draws each column in proportion to the diagonal of what the earlier ones leave of K. A pass gathers a
// block of proposals, which rejection then thins to what drawing one at a time would give (Epperly, Tropp and
// Webber, 2024). K − δI is indefinite, so for SS too it works on K.
func (j *job) pivotedCholesky(ctx context.Context, _ float64) (l landmarks, err error) {
	const patientRounds = 12 // later ones take every independent column, which bounds the passes
	residual, largest := slices.Clone(j.diagonal), slices.Max(j.diagonal)
	floor := max(100*j.info.Noise, 1e-11*largest)
	var factors []*pass.Tall // side by side, F with K ≈ F·Fᵀ
	for round := 1; ; round++ {
		// The residual carries the entries' noise, magnified by small pivots, so only a clear excess over fine
		// entries is evidence.
		err := j.needSemidefinite("a Cholesky pivot is", slices.Min(residual), 1e4*largest)
		if err != nil && j.info.Noise <= 1e-6*largest {
			return l, err
		}
		for i, d := range residual {
			if d <= floor {
				residual[i] = 0
			}
		}
		propose := draw.Independent
		if round > patientRounds {
			propose = draw.Weighted
		}
		proposed := propose(j.rng, residual, proposals(j.Columns))
		if len(proposed) == 0 {
			return l, nil
		}
		g, err := j.gather(ctx, (*pass.Engine).Run, "pivots", proposed, 0)
		if err != nil {
			return l, err
		}
		h, rows, err := j.residualBlock(g, factors, proposed)
		if err != nil {
			return l, err
		}
		accepted, toFactor := thin(h, j.Columns-len(l.index), func(s int, pivot float64) bool {
			return pivot > floor && (round > patientRounds || pivot > j.rng.Float64()*residual[proposed[s]])
		})
		for _, s := range accepted {
			l.index = append(l.index, proposed[s])
		}
		if len(l.index) == j.Columns || len(accepted) == 0 {
			g.Close()
			return l, nil
		}
		f, err := j.nextFactor(ctx, g, factors, rows, toFactor, residual)
		if err != nil {
			return l, err
		}
		g.Close()
		defer f.Close()
		factors = append(factors, f)
		for _, i := range l.index {
			residual[i] = 0
		}
	}
}

// residualBlock returns K − F·Fᵀ among the proposed columns g, and their rows of each factor.
func (j *job) residualBlock(g *pass.Tall, factors []*pass.Tall, proposed []int) (linalg.Mat, []linalg.Mat, error) {
	h, err := tall.Gather(g, proposed)
	if err != nil {
		return h, nil, err
	}
	rows := make([]linalg.Mat, len(factors))
	for i, f := range factors {
		if rows[i], err = tall.Gather(f, proposed); err != nil {
			return h, nil, err
		}
		linalg.Gemm(j.space.Threads(), h, -1, rows[i], linalg.N, rows[i], linalg.T, 1)
	}
	return h, rows, nil
}

// thin eliminates in h the pivots that accept takes, at most limit of them. It returns them, and the matrix that turns
// the proposals' residual columns into the new columns of the factor.
func thin(h linalg.Mat, limit int, accept func(s int, pivot float64) bool) (accepted []int, toFactor linalg.Mat) {
	for s := 0; s < h.Rows && len(accepted) < limit; s++ {
		if !accept(s, h.At(s, s)) {
			continue
		}
		accepted = append(accepted, s)
		row := h.Row(s)
		linalg.Affine(row[s:], 1/math.Sqrt(row[s]), 0)
		for t := s + 1; t < h.Rows; t++ {
			linalg.Axpy(-row[t], row[t:], h.Row(t)[t:])
		}
	}
	n := len(accepted)
	l := linalg.New(n, n)
	for a, s := range accepted {
		for b := a; b < n; b++ {
			l.Set(b, a, h.At(s, accepted[b]))
		}
	}
	factor.InvertLower(1, l)
	inverse, toFactor := l.Transposed(), linalg.New(h.Rows, n)
	for a, s := range accepted {
		copy(toFactor.Row(s), inverse.Row(a))
	}
	return accepted, toFactor
}

// nextFactor returns (g − F·rowsᵀ)·toFactor, and takes its rows' squared norms off the residual diagonal.
func (j *job) nextFactor(ctx context.Context, g *pass.Tall, factors []*pass.Tall, rows []linalg.Mat,
	toFactor linalg.Mat, residual []float64,
) (*pass.Tall, error) {
	threads := j.space.Threads()
	for i := range rows {
		rows[i] = linalg.Product(threads, rows[i], linalg.T, toFactor, linalg.N)
	}
	return j.keep(tall.Generate(ctx, j.space, j.m, toFactor.Cols, func(lo int, p []linalg.Mat) error {
		linalg.Gemm(threads, p[0], 1, p[1], linalg.N, toFactor, linalg.N, 0)
		for i, f := range p[2:] {
			linalg.Gemm(threads, p[0], -1, f, linalg.N, rows[i], linalg.N, 1)
		}
		for i := range p[0].Rows {
			residual[lo+i] -= linalg.Dot(p[0].Row(i), p[0].Row(i))
		}
		return nil
	}, append([]*pass.Tall{g}, factors...)...))
}
