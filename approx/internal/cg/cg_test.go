package cg

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

type fixture struct {
	System
	k, y   *mat.Dense
	search *kernelgen.Neighbours
}

func newFixture(t *testing.T, size int) *fixture {
	x, y := oracle.Gaussian(oracle.Rand(1), size, 3), oracle.Gaussian(oracle.Rand(2), size, 2)
	y.SetCol(0, mat.Col(nil, 0, oracle.Kernel(x, oracle.Pick(x, []int{0}, nil), oracle.RBF(3))))
	source := oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil), kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 1}}))
	f := &fixture{k: oracle.Kernel(x, x, oracle.RBF(1)), y: y, search: oracle.Must(source.Points().Neighbours(t.Context()))}
	f.System = System{Engine: pass.NewEngine(source, nil), Ridge: 0.05, Uncertainty: true, Columns: 2, Fill: func(first int, panel linalg.Mat) {
		panel.CopyFrom(linalg.FromGonum(y).RowRange(first, first+panel.Rows))
	}}
	for row := range size {
		f.Weights = append(f.Weights, math.Exp(x.At(row, 1)))
		if row%7 == 3 {
			f.HeldOut = append(f.HeldOut, row)
		}
	}
	return f
}

func (f *fixture) preconditioners(t *testing.T, columns, neighbours int) map[string]Preconditioner {
	o := approx.Options{Method: approx.Standard, Columns: columns, Error: approx.ErrorNone}
	m := oracle.Must(approx.Run(t.Context(), f.Engine, o)).Model
	return map[string]Preconditioner{
		"model":      oracle.Must(LowRank(t.Context(), f.System, m, 0)),
		"neighbours": oracle.Must(Vecchia(t.Context(), f.System, f.search, neighbours, nil)),
		"both":       oracle.Must(Vecchia(t.Context(), f.System, f.search, neighbours, m)),
	}
}

// predictions returns those for all rows, by the textbook's bordered system on the listed ones.
func (f *fixture) predictions(t *testing.T, rows []int) *mat.Dense {
	n, size := len(rows), f.size()
	columns := linalg.New(size, 0)
	if f.Trend != nil {
		columns = f.Trend.Gather(oracle.Range(size))
	}
	a := mat.DenseCopyOf(oracle.Pick(f.k, rows, rows).Grow(columns.Cols, columns.Cols))
	cross := mat.DenseCopyOf(oracle.Pick(f.k, nil, rows).Grow(0, columns.Cols))
	for j := range columns.Cols {
		cross.SetCol(n+j, columns.Transposed().Row(j))
	}
	for i, row := range rows {
		a.Set(i, i, a.At(i, i)+f.Ridge/f.Weights.Of(row))
		for j := range columns.Cols {
			a.Set(i, n+j, columns.At(row, j))
			a.Set(n+j, i, columns.At(row, j))
		}
	}
	var b mat.Dense
	if err := b.Solve(a, oracle.Pick(f.y, rows, nil).Grow(columns.Cols, 0)); err != nil {
		t.Fatal(err)
	}
	return oracle.Mul(cross, &b)
}

// fitted returns what a solution predicts for all rows.
func (f *fixture) fitted(t *testing.T, s Solution) *mat.Dense {
	fitted := oracle.Mul(f.k, oracle.Must(s.B.Dense(t.Context())))
	if f.Trend != nil {
		fitted.Add(fitted, oracle.Mul(linalg.ToGonum(f.Trend.Gather(oracle.Range(f.size()))), linalg.ToGonum(s.Coefficients)))
	}
	return fitted
}

func TestBothSystemsAreSolvedInTheSamePasses(t *testing.T) {
	f := newFixture(t, 150)
	rest := slices.DeleteFunc(oracle.Range(150), func(row int) bool { return slices.Contains(f.HeldOut, row) })
	for _, f.Weights = range [][]float64{f.Weights, nil} {
		for _, f.Trend = range []*trend.Columns{nil, {}, {Others: linalg.FromGonum(oracle.Gaussian(oracle.Rand(3), 150, 2))}} {
			for name, pre := range f.preconditioners(t, 20, 10) {
				what, before := fmt.Sprint(name, f.Trend != nil, f.Weights == nil), len(f.Engine.Ledger())
				got := oracle.Must(Solve(t.Context(), f.System, pre, Options{Goal: 1e-10, MaxPasses: 200, Float64: true}))
				oracle.Agree(t, what, f.fitted(t, got), f.predictions(t, oracle.Range(150)), 1e-8)
				oracle.Agree(t, what+" held out", linalg.ToGonum(got.HeldOut), oracle.Pick(f.predictions(t, rest), f.HeldOut, nil), 0.05)
				if passes := len(f.Engine.Ledger()) - before; passes != got.Iterations+1 || got.Residual > 1e-10 {
					t.Errorf("%s: %d passes for %+v", what, passes, got)
				}
			}
		}
	}
}

// With every column, or every earlier row as a neighbour, a preconditioner is the inverse of both systems.
func TestACompletePreconditionerTakesOneIteration(t *testing.T) {
	f := newFixture(t, 40)
	f.Trend = new(trend.Columns)
	for name, pre := range f.preconditioners(t, 40, 39) {
		if got := oracle.Must(Solve(t.Context(), f.System, pre, Options{Goal: 1e-4, MaxPasses: 9})); got.Iterations != 1 {
			t.Errorf("%s takes %d iterations", name, got.Iterations)
		}
	}
}

func TestTheDeadlineAndThePassesEndTheIteration(t *testing.T) {
	f := newFixture(t, 150)
	pre := f.preconditioners(t, 2, 2)["model"]
	late := oracle.Must(Solve(t.Context(), f.System, pre, Options{Goal: 1e-9, MaxPasses: 99, Deadline: time.Now()}))
	short := oracle.Must(Solve(t.Context(), f.System, pre, Options{Goal: 1e-9, MaxPasses: 3, Deadline: time.Now().Add(time.Hour)}))
	if !late.OutOfTime || late.Iterations != 1 || short.OutOfTime || short.Iterations != 3 || short.Residual < 1e-3 {
		t.Errorf("past the deadline: %+v; with three passes: %+v", late, short)
	}
}

// The source's tolerance alone would make every product float64.
func TestATightGoalIsReachedInFloat32WithAFewCorrections(t *testing.T) {
	defer func(usual float64) { leastRowEntries = usual }(leastRowEntries)
	leastRowEntries = 0
	f := newFixture(t, 1500)
	f.Trend = new(trend.Columns)
	pre := f.preconditioners(t, 100, 2)["model"]
	exact := oracle.Must(Solve(t.Context(), f.System, pre, Options{Goal: 1e-11, MaxPasses: 200, Float64: true}))
	before := len(f.Engine.Ledger())
	mixed := oracle.Must(Solve(t.Context(), f.System, pre, Options{Goal: 1e-11, MaxPasses: 200}))
	inFloat64 := slices.DeleteFunc(f.Engine.Ledger()[before:], func(e pass.Entry) bool { return e.Single })
	if mixed.Residual > 1e-11 || len(inFloat64) > 4 || mixed.Iterations > exact.Iterations+3 {
		t.Errorf("%d iterations and %d passes in float64 reach %g, where float64 alone takes %d iterations",
			mixed.Iterations, len(inFloat64), mixed.Residual, exact.Iterations)
	}
	oracle.Agree(t, "predictions", f.fitted(t, mixed), f.predictions(t, oracle.Range(1500)), 1e-9)
}
