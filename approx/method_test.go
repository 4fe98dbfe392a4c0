package approx

import (
	"context"
	"errors"
	"math"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// powered is a toy method: modified, on the basis of K² times the columns.
func powered(j *job, ctx context.Context) (*candidate, error) { //nolint:revive // as a method of job would take them
	return j.bestDraw(ctx, func(j *job) (*candidate, error) {
		j.Refine = 2
		return j.project(ctx)
	})
}

func TestAMethodIsOneEntry(t *testing.T) {
	defer func(old []method) { methods = old }(methods)
	methods = append(methods, method{
		name: "toy", summary: "4 passes", run: powered, widen: func(j *job,
			w *widths) {
			w.raise(widths{tall: 50 * j.Columns})
		},
	})
	ctx, x := t.Context(), oracle.Gaussian(oracle.Rand(1), 100, 3)
	k := oracle.Symmetric(oracle.Kernel(x, x, oracle.RBF(1)))
	e, o := pass.NewEngine(pass.FromMatrix(k, 0), nil), Options{Method: "toy", Columns: 10}
	plan, plain := oracle.Must(Plan(ctx, e, o)), oracle.Must(Plan(ctx, e, Options{Method: Modified, Columns: 10}))
	r, flops := oracle.Must(Run(ctx, e, o)), 0.0
	if len(r.Ledger) != 4 || len(e.Ledger()) != 4 || len(plan.Passes) != 4 || plan.FullMemory <= plain.FullMemory {
		t.Fatalf("it made %d passes, and the plan is %+v", len(e.Ledger()), plan)
	}
	for i, entry := range r.Ledger {
		oracle.Near(t, "the planned flops", plan.Passes[i].Flops, entry.Flops, 0)
		flops += entry.Flops
	}
	identity := oracle.Shift(mat.NewDense(100, 100, nil), 1)
	oracle.Near(t, "the error", r.Model.Errors.Frobenius, oracle.Error(k, oracle.Must(r.Model.Apply(ctx, identity))), 1e-10)
	if o.Refine = 1; flops == 0 || Method("toy").Summary() == "" || !errors.Is(o.Validate(), ErrOptions) {
		t.Error("the entry gave it no cost, no help or no validation")
	}
}

func TestALargeJobIsCostedFromItsMiniature(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(1), 5200, 3)
	e := pass.NewEngine(oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil),
		kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 0.1}})), nil)
	o := Options{Columns: 12}
	plan := oracle.Must(Plan(t.Context(), e, o))
	for i, entry := range oracle.Must(Run(t.Context(), e, o)).Ledger {
		if p := plan.Passes[i]; !plan.Scaled || len(plan.Passes) != 4 || p.Name != entry.Name ||
			math.Abs(p.Flops-entry.Flops) > 0.01*entry.Flops {
			t.Errorf("planned %+v, and made %+v", p, entry)
		}
	}
}

// selection is the first columns of the identity, and stores nothing.
type selection struct{ cols int }

func (selection) Close() {}

func (s selection) Load(lo int, panel linalg.Mat) error {
	panel.Zero()
	for i := lo; i < min(s.cols, lo+panel.Rows); i++ {
		panel.Set(i-lo, i, 1)
	}
	return nil
}

func (s selection) Cross(_ context.Context, x *pass.Tall) (linalg.Mat, error) {
	return tall.Gather(x, oracle.Range(s.cols))
}

func (s selection) AddTo(ctx context.Context, y *pass.Tall, scale, alpha float64, b linalg.Mat) error {
	return errors.Join(tall.Add(ctx, y, scale-1, y), tall.AddRows(y, oracle.Range(s.cols), alpha, b))
}

func TestABasisNeedNotBeDense(t *testing.T) {
	ctx := t.Context()
	m := &Model{Vectors: tall.FromImplicit(new(pass.Workspace), selection{2}, 4, 2), Values: []float64{5, 3}, Delta: 1}
	got := oracle.Must(m.Solve(ctx, mat.NewVecDense(4, []float64{6, 8, 6, 8}), 1))
	oracle.Agree(t, "the solution", got, mat.NewVecDense(4, []float64{1, 2, 3, 4}), 1e-15)
	oracle.Near(t, "log det", oracle.Must(m.LogDet(1)), math.Log(6*4*2*2), 1e-14)
	oracle.Agree(t, "V", oracle.Must(m.Vectors.Dense(ctx)), mat.NewDense(4, 2, []float64{1, 0, 0, 1, 0, 0, 0, 0}), 0)
}
