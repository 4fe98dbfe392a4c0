package approx

import (
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/pass"
)

// dualSetByTheBook is Algorithm 2 of Boutsidis, Drineas and Magdon-Ismail, taking the row with the widest interval of
// admissible weights. It returns the rows in the order of their first use, and all the rows' weights.
func dualSetByTheBook(t *testing.T, v *mat.Dense, outside []float64, r int) (index []int, weights []float64) {
	m, k := v.Dims()
	share := 1 - math.Sqrt(float64(k)/float64(r))
	weights = make([]float64, m)
	for step := range r {
		gram, barrier := oracle.Mul(v.T(), mat.NewDiagDense(m, weights), v), float64(step)-math.Sqrt(float64(r*k))
		var now, next mat.Dense
		if now.Inverse(oracle.Shift(gram, -barrier)) != nil || next.Inverse(oracle.Shift(gram, -barrier-1)) != nil {
			t.Fatalf("step %d meets the barrier", step)
		}
		square, widths, middles := oracle.Mul(&next, &next), make([]float64, m), make([]float64, m)
		for i := range m {
			row := v.RowView(i)
			lower := mat.Inner(row, square, row)/(mat.Trace(&next)-mat.Trace(&now)) - mat.Inner(row, &next, row)
			upper := outside[i] * share / floats.Sum(outside)
			widths[i], middles[i] = lower-upper, (lower+upper)/2
		}
		best := floats.MaxIdx(widths)
		if weights[best] == 0 {
			index = append(index, best)
		}
		weights[best] += 1 / middles[best]
	}
	floats.Scale(share/float64(r), weights)
	return index, weights
}

func TestSparsifiedRowsHaveTheGuaranteesOfTheDualSetLemma(t *testing.T) {
	const m = 120
	for _, k := range []int{1, 3, 8, 15} {
		rng := oracle.Rand(uint64(k))
		v, outside := oracle.Orth(oracle.Gaussian(rng, m, k)), make([]float64, m)
		for i := range outside {
			outside[i] = math.Exp(rng.NormFloat64())
		}
		index, weights := dualSetByTheBook(t, v, outside, 2*k)
		got := oracle.Must(sparsify(t.Context(), new(pass.Workspace).Tall(v), slices.Clone(outside), 2*k))
		if !slices.Equal(got, index) {
			t.Errorf("rank %d: the rows are %v, want %v", k, got, index)
		}
		values := oracle.Eigenvalues(oracle.Mul(v.T(), mat.NewDiagDense(m, weights), v))
		if least := math.Pow(1-math.Sqrt(0.5), 2); values[k-1] < least {
			t.Errorf("rank %d: the weighted rows have the eigenvalue %g, below %g", k, values[k-1], least)
		}
		if kept, all := floats.Dot(weights, outside), floats.Sum(outside); kept > all {
			t.Errorf("rank %d: the weighted residual is %g, above the whole %g", k, kept, all)
		}
	}
}
