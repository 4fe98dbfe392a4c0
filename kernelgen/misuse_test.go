package kernelgen_test

import (
	"errors"
	"io"
	"math"
	"reflect"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// oneBatch is a caller's own Rows.
type oneBatch struct {
	batch *dataset.Batch
	done  bool
}

func (*oneBatch) Name() string           { return "mine" }
func (*oneBatch) Schema() dataset.Schema { return dataset.Schema{} }

func (o *oneBatch) Next() (*dataset.Batch, error) {
	if o.done {
		return nil, io.EOF
	}
	o.done = true
	return o.batch, nil
}

func errorOf[T any](_ T, err error) error { return err }

func TestMisuseIsAnError(t *testing.T) {
	ctx, x := t.Context(), oracle.Gaussian(oracle.Rand(1), 4, 2)
	k, closed := computed(t, x, kernelgen.Options{}), computed(t, x, kernelgen.Options{})
	square := computed(t, mat.NewDiagDense(2, []float64{1, 1}), named("precomputed"))
	p, rows, w := k.Points(), kernelgen.MatrixRows(x, nil), pass.NewWorkspace(pass.Resources{})
	weights, freed, used := w.Tall(x), w.Tall(x), text(t, "1 1:1\n")
	oracle.Must(kernelgen.Read(ctx, nil, used, kernelgen.Options{}))
	_ = closed.Close()
	freed.Close()
	emit := func(kernelgen.Mapped) error { return nil }
	block, tile := oracle.Must(k.Open(ctx, 0, 2, 1)), mat.NewDense(2, 2, nil)
	calls := map[string]error{
		"nil emit":              p.Map(ctx, rows, weights, 0, nil),
		"nil weights":           p.Map(ctx, rows, nil, 0, emit),
		"zero weights":          p.Map(ctx, rows, &pass.Tall{}, 0, emit),
		"closed weights":        p.Map(ctx, rows, freed, 0, emit),
		"NaN shift":             p.Map(ctx, rows, weights, math.NaN(), emit),
		"nil writer":            p.Encode(ctx, nil),
		"nil rng":               errorOf(p.KMeans(ctx, 2, 1, nil)),
		"no such row":           errorOf(p.Select(ctx, []int{4})),
		"nil file":              errorOf(kernelgen.DecodePoints(ctx, nil, nil)),
		"nil reader":            errorOf(dataset.NewReader(ctx, nil, "in", dataset.Options{})),
		"columns out of range":  errorOf(k.Open(ctx, 2, 5, 1)),
		"no workers":            errorOf(k.Open(ctx, 0, 2, 0)),
		"no precomputed column": errorOf(square.OpenColumns(ctx, []int{2}, 1)),
		"no precomputed tile":   oracle.Must(square.Open(ctx, 0, 2, 1)).Fill(0, tile, 1, 0),
		"nil tile":              block.Fill(0, nil, 0, 0),
		"no such tile":          block.Fill(0, tile, 3, 0),
		"no such worker":        block.Fill(5000, tile, 0, 0),
		"zero Stored":           errorOf(new(kernelgen.Stored).Open(ctx, 0, 1, 1)),
	}
	batch := func(start []int, index []uint64, value ...float64) kernelgen.Rows {
		return &oneBatch{batch: &dataset.Batch{Start: start, Index: index, Value: value}}
	}
	badRows := func() map[string]kernelgen.Rows {
		return map[string]kernelgen.Rows{
			"nil Rows": nil, "a nil Reader": (*dataset.Reader)(nil), "a zero Reader": new(dataset.Reader),
			"a used Reader": used, "used Rows": &oneBatch{done: true}, "a nil Batch": &oneBatch{},
			"a nil matrix":    kernelgen.MatrixRows(nil, nil),
			"a nil Dense":     kernelgen.MatrixRows((*mat.Dense)(nil), nil),
			"too few labels":  kernelgen.MatrixRows(x, []string{"a"}),
			"too many Lines":  &oneBatch{batch: &dataset.Batch{Start: []int{0, 0}, Lines: []int{1, 2}}},
			"a long Start":    batch([]int{0, 2}, []uint64{1}, 1),
			"too few values":  batch([]int{0, 2}, []uint64{1, 2}, 1),
			"falling indices": batch([]int{0, 2}, []uint64{2, 1}, 1, 1),
			"NaN":             batch([]int{0, 1}, []uint64{1}, math.NaN()),
		}
	}
	for name, in := range badRows() {
		calls["Read of "+name] = errorOf(kernelgen.Read(ctx, nil, in, kernelgen.Options{}))
	}
	for name, in := range badRows() {
		calls["Map of "+name] = p.Map(ctx, in, weights, 0, emit)
	}
	for name, q := range map[string]*kernelgen.Points{
		"nil": nil, "zero": {}, "closed": closed.Points(), "labels": p.LabelsOnly(),
		"none": oracle.Must(p.Select(ctx, []int{})),
	} {
		calls["Map on "+name] = q.Map(ctx, rows, weights, 0, emit)
		calls["New on "+name] = errorOf(kernelgen.New(ctx, q, 0, 0))
		calls["Select on "+name] = errorOf(q.Select(ctx, nil))
		calls["KMeans on "+name] = errorOf(q.KMeans(ctx, 1, 1, oracle.Rand(1)))
		calls["Against on "+name] = errorOf(q.Against(p)(ctx, 1))
		calls["Against "+name] = errorOf(p.Against(q)(ctx, 1))
	}
	for name, c := range map[string]*kernelgen.Computed{"nil": nil, "zero": {}, "closed": closed} {
		calls["Build of "+name] = errorOf(kernelgen.Build(ctx, c, t.TempDir()+"/k", kernelgen.BuildOptions{}))
		calls["StoreBytes of "+name] = errorOf(c.StoreBytes(ctx))
		calls["Open of "+name] = errorOf(c.Open(ctx, 0, 1, 1))
		calls["OpenColumns of "+name] = errorOf(c.OpenColumns(ctx, []int{0}, 1))
		calls["Encode of "+name] = c.Points().Encode(ctx, io.Discard)
	}
	for name, err := range calls {
		if err == nil || errors.Is(err, io.EOF) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

// Reflection reaches the methods that are yet to be added, too.
func TestNoMethodOfNilOrZeroPanics(t *testing.T) {
	for _, zero := range []any{
		new(kernelgen.Points), new(kernelgen.Computed), new(kernelgen.Stored), new(dataset.Reader), new(dataset.Batch),
	} {
		for _, v := range []reflect.Value{reflect.ValueOf(zero), reflect.Zero(reflect.TypeOf(zero))} {
			for m, method := range v.Methods() {
				var args []reflect.Value
				for in := range method.Type().Ins() {
					args = append(args, reflect.Zero(in))
				}
				if len(args) > 0 && args[0].Type().String() == "context.Context" {
					args[0] = reflect.ValueOf(t.Context())
				}
				for _, out := range method.Call(args) {
					if out.Type() == reflect.TypeFor[error]() && out.IsNil() && m.Name != "Close" {
						t.Errorf("%T.%s gave no error", zero, m.Name)
					}
				}
			}
		}
	}
}

func TestMatrixRowsServeAgain(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(2), 6, 2)
	rows := kernelgen.MatrixRows(x, nil)
	p := oracle.Must(kernelgen.Read(t.Context(), nil, rows, named("linear"))).Points()
	for range 2 {
		got, _ := mapped(t, p, rows, x)
		oracle.Agree(t, "new rows", got, oracle.Mul(oracle.Mul(x, x.T()), x), 1e-13)
	}
}

func TestFuncSeesFeaturesThatTrainingLacks(t *testing.T) {
	rbf := func(x, y []float64) float64 { return math.Exp(-math.Pow(floats.Distance(x, y, 2), 2)) }
	x, y := mat.NewDense(2, 4, []float64{0, 1, 0, 0, 0, 2, 1, 0}), mat.NewDense(1, 4, []float64{0.5, 1, 0, 0.7})
	w, said := listener()
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Name: "own", Func: rbf}}
	p := oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil), o)).Points()
	got, _ := mapped(t, p, kernelgen.MatrixRows(y, nil), mat.NewDiagDense(2, []float64{1, 1}))
	oracle.Agree(t, "the new row", got, oracle.Kernel(y, x, rbf), 1e-15)
	expect(t, "features within the training rows", said.String(), "")
	mapped(t, p, text(t, "1 2:1 9:1\n"), x)
	if !strings.Contains(said.String(), "cannot see them") {
		t.Errorf("a feature beyond the training rows gave %q", said)
	}
}
