package learn

import (
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// manyRows are mapped in chunks, and not from the prepared points.
const manyRows = 1025

// answers returns each row's outputs, probabilities and variance side by side.
func answers(t *testing.T, p *Predictor, x mat.Matrix) (*mat.Dense, error) {
	rows, _ := x.Dims()
	in := kernelgen.MatrixRows(x, nil)
	if covariates := p.Points().Schema().Covariates; covariates != nil {
		in = withOnes{in, len(covariates)}
	}
	var all []float64
	_, err := p.PredictVariance(t.Context(), in, func(run Predictions) error {
		runtime.Gosched() // so that calls overlap on any machine
		for i, variance := range run.Variances {
			if all = append(append(all, run.Values.RawRowView(i)...), variance); run.Probabilities != nil {
				all = append(all, run.Probabilities.RawRowView(i)...)
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return mat.NewDense(rows, len(all)/rows, all), nil
}

// withOnes gives rows covariates that are all 1.
type withOnes struct {
	kernelgen.Rows
	covariates int
}

func (w withOnes) Next() (*dataset.Batch, error) {
	b, err := w.Rows.Next()
	if err != nil {
		return nil, err
	}
	b.Covariates = ones(b.Rows() * w.covariates).RawMatrix().Data
	return b, nil
}

func TestOneRowOfASavedPredictorIsAsInABatch(t *testing.T) {
	dirs := oracle.Must(filepath.Glob("../../testdata/golden/predictor-*"))
	if len(dirs) == 0 {
		t.Fatal("there are no golden predictors")
	}
	for _, dir := range dirs {
		p := closeLater(t, oracle.Must(Load(t.Context(), nil, dir)))
		features := int(p.Points().Features())
		if own := p.Points().Schema().Features; own > 0 {
			features = own
		}
		x := oracle.Gaussian(oracle.Rand(1), manyRows, features)
		want := oracle.Must(answers(t, p, x))
		for i := range 4 {
			got := oracle.Must(answers(t, p, x.Slice(i, i+1, 0, features)))
			oracle.Agree(t, dir, got, want.RowView(i).T(), 1e-8)
		}
	}
}

func TestConcurrentCallsWaitForMemory(t *testing.T) {
	ordered, wide := narrowProblem(t, 1000, kernelgen.OrderLocality), newProblem(t, 150, 0)
	o := ExactOptions{Options: Options{Ridge: 0.1}, Residual: 0.1, Trend: LinearTrend}
	for _, problem := range []*fixture{ordered, wide} {
		dir := filepath.Join(t.TempDir(), "p")
		fitted := closeLater(t, oracle.Must(FitExact(t.Context(), problem.engine, nil, Numbers(problem.y), o)))
		if err := fitted.Save(t.Context(), dir); err != nil {
			t.Fatal(err)
		}
		_, features := problem.x.Dims()
		x := oracle.Gaussian(oracle.Rand(1), 34, features)
		want := oracle.Must(answers(t, fitted, x))
		_, columns := want.Dims()
		many := oracle.Gaussian(oracle.Rand(2), manyRows, features)
		wantOfMany := oracle.Must(fitted.PredictMatrix(t.Context(), many)).Values

		w := pass.NewWorkspace(pass.Resources{Memory: 128 << 20, Threads: 2}) // for three calls of many rows
		empty, p := tall.Total(w, 0), oracle.Must(Load(t.Context(), w, dir))
		var all sync.WaitGroup
		for range 16 {
			all.Go(func() {
				if got, err := p.PredictMatrix(t.Context(), many); err != nil {
					t.Error(err)
				} else {
					oracle.Agree(t, "many rows", got.Values, wantOfMany, 1e-7)
				}
			})
		}
		for g := range 48 {
			all.Go(func() {
				rows := []int{34, 1, 1, 1, 1, 3}[g%6]
				if got, err := answers(t, p, x.Slice(0, rows, 0, features)); err != nil {
					t.Error(err)
				} else {
					oracle.Agree(t, fmt.Sprint(rows, " rows"), got, want.Slice(0, rows, 0, columns), 1e-7)
				}
			})
		}
		all.Wait()
		if err := p.Close(); err != nil || tall.Total(w, 0) != empty {
			t.Errorf("%d bytes stay reserved: %v", tall.Total(w, 0)-empty, err)
		}
		if _, err := answers(t, p, x.Slice(0, 1, 0, features)); err == nil {
			t.Error("a closed predictor predicts")
		}

		small := closeLater(t, oracle.Must(Load(t.Context(), pass.NewWorkspace(pass.Resources{Memory: 68 << 20, Threads: 2}), dir)))
		if _, short := errors.AsType[*pass.MemoryError](failure(small.PredictMatrix(t.Context(), many))); !short {
			t.Error("a call that can never fit gets no MemoryError")
		}
	}
}
