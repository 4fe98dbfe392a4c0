package approx

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat/combin"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Sample draws a diverse set of n rows, numbered from 0 and in order. The probability of a set is proportional to the
// determinant of the model's entries within it, δ included: a k-DPP (Kulesza and Taskar, ICML 2011). It makes no pass.
func (m *Model) Sample(ctx context.Context, n int, seed uint64) ([]int, error) {
	if err := m.check(); err != nil {
		return nil, err
	}
	size, rank := m.Dims()
	if n < 1 || n > size {
		return nil, optionError{problem.New("rank_too_low", "%d rows are asked for, and the model has %d: ask for 1 to %[2]d", n, size)}
	}
	if err := m.needSemidefinite(); err != nil {
		return nil, fmt.Errorf("%w, so its determinants are no probabilities: use another kernel", err)
	}
	need := 8 * (int64(n+1)*int64(6*n+4*rank) + 2*int64(size))
	release, err := m.Vectors.Workspace().Reserve(ctx, fmt.Sprintf("drawing %d rows", n), need)
	if err != nil {
		return nil, err
	}
	defer release()
	rng := rand.New(rand.NewPCG(seed, 0))
	chosen, err := m.chooseVectors(rng, n)
	if err != nil {
		return nil, err
	}
	basis, err := tall.Gaussian(ctx, m.Vectors.Workspace(), size, n, rng.Uint64())
	if err != nil {
		return nil, err
	}
	defer basis.Close()
	if err := m.spanChosen(ctx, basis, chosen); err != nil {
		return nil, err
	}
	return drawFromBasis(ctx, basis, rng)
}

// chooseVectors draws n of the model's eigenvectors, in proportion to the product of their values. It returns those
// that are columns of V. The others have the value δ.
func (m *Model) chooseVectors(rng *rand.Rand, n int) (chosen []int, err error) {
	// Entry (i, k) is the logarithm of the sum of all products of k values, from the δs and the first i of V's.
	sums := linalg.New(len(m.Values)+1, n+1)
	for k := 1; k <= n; k++ {
		sums.Set(0, k, math.Inf(-1))
		if float64(k) <= m.outside() && m.Delta > 0 {
			sums.Set(0, k, combin.LogGeneralizedBinomial(m.outside(), float64(k))+float64(k)*math.Log(m.Delta))
		}
	}
	with := func(i, k int) float64 { return math.Log(max(m.Values[i], 0)) + sums.At(i, k-1) }
	for i := range m.Values {
		for k := 1; k <= n; k++ {
			sums.Set(i+1, k, floats.LogSumExp([]float64{sums.At(i, k), with(i, k)}))
		}
	}
	if most := slices.Index(sums.Row(len(m.Values)), math.Inf(-1)) - 1; most >= 0 {
		return nil, fmt.Errorf("%d rows are asked for, and the model has only %d positive eigenvalues: "+
			"ask for fewer, or make it with more %s or a shift", n, most, problem.Columns)
	}
	for i := len(m.Values) - 1; i >= 0 && n > 0; i-- {
		if rng.Float64() < math.Exp(with(i, n)-sums.At(i+1, n)) {
			chosen, n = append(chosen, i), n-1
		}
	}
	return chosen, nil
}

// spanChosen turns the random x into an orthonormal basis of the chosen columns of V and of directions outside V. Every
// basis of that outside is one of eigenvectors, so a random one will do, and only the part that is drawn is formed.
func (m *Model) spanChosen(ctx context.Context, x *pass.Tall, chosen []int) error {
	n := x.Cols()
	err := tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		p[0].ColRange(0, len(chosen)).Zero()
		return nil
	}, tall.InOut(x))
	if err != nil {
		return err
	}
	overlap, err := tall.Cross(ctx, m.Vectors, x)
	if err != nil {
		return err
	}
	for k, i := range chosen {
		overlap.Set(i, k, -1)
	}
	if err := tall.AddProduct(ctx, x, 1, -1, m.Vectors, overlap); err != nil {
		return err
	}
	qr, err := tall.Factor(ctx, x, 0, 1e-9)
	if err != nil {
		return err
	}
	if qr.Rank() < n {
		return errors.New("the model's vectors are not orthonormal: make it again")
	}
	return tall.Transform(ctx, x, qr.Pending)
}

// drawFromBasis draws as many rows as the orthonormal basis has columns, each in proportion to its squared distance from
// the span of those before. It proposes rows by their squared lengths and rejects, so it needs only one sweep
// (Barthelmé, Tremblay and Amblard, AISTATS 2023).
func drawFromBasis(ctx context.Context, basis *pass.Tall, rng *rand.Rand) (rows []int, err error) {
	n, lengths := basis.Cols(), make([]float64, basis.Rows())
	err = tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		for i := range p[0].Rows {
			lengths[lo+i] = linalg.Dot(p[0].Row(i), p[0].Row(i))
		}
		return nil
	}, tall.In(basis))
	if err != nil {
		return nil, err
	}
	span := linalg.New(n, n)
	for len(rows) < n {
		proposed := draw.Independent(rng, lengths, n)
		candidates, err := tall.Gather(basis, proposed)
		if err != nil {
			return nil, err
		}
		for i := 0; i < n && len(rows) < n; i++ {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			v, bar := candidates.Row(i), (1-rng.Float64())*lengths[proposed[i]]
			rest := linalg.Dot(v, v)
			for k := 0; k < len(rows) && rest >= bar; k++ {
				along := linalg.Dot(span.Row(k), v)
				linalg.Axpy(-along, span.Row(k), v)
				rest -= along * along
			}
			if rest >= bar && !slices.Contains(rows, proposed[i]) {
				floats.ScaleTo(span.Row(len(rows)), 1/floats.Norm(v, 2), v)
				rows = append(rows, proposed[i])
			}
		}
	}
	slices.Sort(rows)
	return rows, nil
}
