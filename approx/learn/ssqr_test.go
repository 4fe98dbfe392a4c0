package learn_test

import (
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

// With at most twice the rank in columns, ss-qr is qr with a shift, and the shift must enter no prediction.
func TestSSQRPredictsAndEmbedsAsQRDoes(t *testing.T) {
	ctx, rng := t.Context(), oracle.Rand(1)
	x, fresh, y := oracle.Gaussian(rng, 150, 4), oracle.Gaussian(rng, 20, 4), oracle.Gaussian(rng, 150, 1)
	var predictions, values []mat.Matrix
	for _, method := range []approx.Method{approx.SSQR, approx.QR} {
		model := oracle.Must(approx.Approximate(ctx, x, approx.MatrixOptions{
			Options: approx.Options{Method: method, Columns: 40, Rank: 20}, Kernel: kernelgen.Kernel{Alpha: 0.5},
		}))
		p := oracle.Must(learn.Fit(ctx, model, learn.Numbers(y.RawMatrix().Data), learn.Options{Ridge: 0.1}))
		predictions = append(predictions, oracle.Must(p.PredictMatrix(ctx, fresh)).Values)
		values = append(values, mat.NewVecDense(3, oracle.Must(learn.NewEmbedding(ctx, model, learn.EmbedOptions{Components: 3})).Values))
	}
	oracle.Agree(t, "the predictions", predictions[0], predictions[1], 1e-5)
	oracle.Agree(t, "the components' values", values[0], values[1], 1e-5)
}
