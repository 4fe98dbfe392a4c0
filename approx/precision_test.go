package approx

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func TestIntegersAreUsedOnlyWhereTheyDoNoHarm(t *testing.T) {
	defer func(old int) { integerRows = old }(integerRows)
	const m = 1000
	x := oracle.Gaussian(oracle.Rand(1), m, 6)
	for alpha, rounds := range map[float64]bool{0.6: true, 30: false} {
		k := mat.DenseCopyOf(oracle.Kernel(x, x, oracle.RBF(alpha)))
		info := pass.Info{Size: m, Tolerance: 1e-7, Scale: 1, SquaredNorm: math.Pow(mat.Norm(k, 2), 2)}
		source := pass.FromFunc(info, func(dst *mat.Dense, row, col int) error {
			dst.Copy(k.Slice(row, m, col, m))
			return nil
		})
		run := func(method Method, from int) *Model {
			integerRows = from
			return oracle.Must(Run(t.Context(), pass.NewEngine(source, nil), Options{Method: method, Columns: 36})).Model
		}
		got, want := run(SS, 0).Delta, run(SS, m+1).Delta
		oracle.Near(t, "δ", got, want, shiftSlack*want)
		gotError, wantError := run(Modified, 0).Errors.Frobenius, run(Modified, m+1).Errors.Frobenius
		oracle.Near(t, "the error", gotError, wantError, errorSlack*wantError)
		if rounds = rounds && linalg.FastIntegers(); (got != want) != rounds || (gotError != wantError) != rounds {
			t.Errorf("α = %g: δ went from %g to %g, and the error from %g to %g", alpha, want, got, wantError, gotError)
		}
	}
}

func TestAPlanForeseesTheIntegersOfALargerJob(t *testing.T) {
	const m = 8200
	x := oracle.Gaussian(oracle.Rand(1), m, 6)
	for alpha, bits := range map[float64]int{0.6: 8, 30: 0} {
		k := oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil),
			kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: alpha}, Tolerance: kernelgen.DefaultTolerance}))
		e, o := pass.NewEngine(k, nil), Options{Columns: 36}
		planned, made := oracle.Must(Plan(t.Context(), e, o)).Passes[1], oracle.Must(Run(t.Context(), e, o)).Ledger[1]
		if planned.IntegerBits != made.IntegerBits || linalg.FastIntegers() && made.IntegerBits != bits {
			t.Errorf("α = %g: planned %+v, and made %+v", alpha, planned, made)
		}
	}
}
