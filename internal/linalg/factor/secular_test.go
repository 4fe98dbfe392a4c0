package factor

import (
	"math"
	"testing"

	"github.com/nysstream/nysstream/internal/linalg"
)

// Gaps and weights span all that deflation lets through, so roots hug poles and poles hide behind heavier ones.
func TestSecularEigenpairs(t *testing.T) {
	eachLevel(t, func(t *testing.T) {
		for trial := range 600 {
			rng, k := seeded(trial), 1+trial%29
			s := secular{make([]float64, k), make([]float64, k), make([]float64, k), make([]float64, k)}
			u, pole := make([]float64, k), -rng.Float64()
			gapDigits, weightDigits := 15*rng.Float64(), 15*rng.Float64()
			for i := range k {
				pole += max(4*epsilon, math.Pow(10, -gapDigits*rng.Float64())/float64(k))
				u[i] = math.Pow(10, -weightDigits*rng.Float64()) / math.Sqrt(float64(k))
				s.poles[i], s.weights[i] = pole, u[i]*u[i]
			}
			values, coupling, x := make([]float64, k), make([]float64, k), linalg.New(k, k)
			for j := range k {
				s.solve(j)
				values[j] = s.origins[j] + s.offsets[j]
			}
			for i := range k {
				coupling[i] = s.coupling(i)
			}
			for j := range k {
				s.eigenvector(x.Row(j), j, s.poles, coupling)
			}

			a, scaled := symmetric(k, func(i, j int) float64 { return u[i] * u[j] }), x.Transposed()
			for i, p := range s.poles {
				a.Set(i, i, a.At(i, i)+p)
			}
			scaled.ScaleColumns(values)
			atMost(t, "residual", distance(product(a, linalg.N, x, linalg.T), scaled), 8*epsilon)
			gram := product(x, linalg.N, x, linalg.T)
			atMost(t, "loss of orthogonality", distance(gram, linalg.Identity(k)), 8*epsilon)
		}
	})
}
