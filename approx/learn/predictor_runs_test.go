package learn

import (
	"slices"
	"strconv"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// What a caller makes of a run, such as its text, is not reserved. So a run must stay small with many classes.
func TestManyClassesComeInSmallRuns(t *testing.T) {
	const rows, classes, mostBytes = 900, 300, 256 << 10
	x, labels := mat.NewDense(rows, 1, nil), make([]string, rows)
	for i := range rows {
		x.Set(i, 0, float64(i%classes))
		labels[i] = "class " + strconv.Itoa(i%classes)
	}
	ctx, w := t.Context(), pass.NewWorkspace(pass.Resources{})
	k := oracle.Must(kernelgen.Read(ctx, w, kernelgen.MatrixRows(x, labels), kernelgen.Options{Kernel: kernelgen.Kernel{Gamma: 2}}))
	defer k.Close() //nolint:errcheck // only memory
	o := LandmarkOptions{Options: Options{Ridge: 0.01}, Model: approx.Options{Columns: classes, Landmarks: make([]int, classes)}}
	for i := range classes {
		o.Model.Landmarks[i] = i
	}
	p := oracle.Must(FitLandmarks(ctx, pass.NewEngine(k, w), oracle.Must(ReadTargets(k.Points(), Classify)), o))
	defer p.Close() //nolint:errcheck // only memory

	var predicted, likeliest, own []string
	oracle.Must(p.Predict(ctx, kernelgen.MatrixRows(x, labels), func(run Predictions) error {
		n, _ := run.Probabilities.Dims()
		if bytes := 8 * n * classes; bytes > mostBytes {
			t.Errorf("a run has %d bytes of probabilities", bytes)
		}
		for i := range n {
			likeliest = append(likeliest, p.Classes[floats.MaxIdx(run.Probabilities.RawRowView(i))])
		}
		predicted, own = append(predicted, run.Classes...), append(own, run.Labels...)
		return nil
	}))
	if !slices.Equal(predicted, labels) || !slices.Equal(likeliest, labels) || !slices.Equal(own, labels) {
		t.Error("the classes, the probabilities and the labels of the runs are not those of the rows, in order")
	}
}
