package learn

import (
	"path/filepath"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func tileRBF(dst, x, y *mat.Dense) error {
	if err := kernelgen.SquaredDistances(dst, x, y); err != nil {
		return err
	}
	kernelgen.Exp(dst, -0.5)
	return nil
}

func TestATileFuncFitsAsItsFuncDoesAndIsGivenAgain(t *testing.T) {
	ctx, rng := t.Context(), oracle.Rand(1)
	x, fresh := oracle.Gaussian(rng, 90, 3), oracle.Gaussian(rng, 20, 3)
	y, o := Numbers(mat.Col(nil, 0, x)), Options{Ridge: 0.1}
	type fitter func(*pass.Engine) (*Predictor, error)
	fits := map[string]fitter{
		"exact": func(e *pass.Engine) (*Predictor, error) {
			return FitExact(ctx, e, nil, y, ExactOptions{Options: o, Residual: 1e-9})
		},
		"centroids": func(e *pass.Engine) (*Predictor, error) {
			return FitLandmarks(ctx, e, y, LandmarkOptions{Options: o, Model: approx.Options{Columns: 20, Sampler: approx.KMeans}})
		},
		"automatic": func(e *pass.Engine) (*Predictor, error) {
			k := e.Source().(kernelgen.Source).Points().Kernel()
			return Train(ctx, x, y, TrainOptions{Options: kernelgen.Options{Kernel: k}, Ridge: o.Ridge})
		},
	}
	for _, method := range approx.Methods() {
		fits[string(method)] = func(e *pass.Engine) (*Predictor, error) {
			return Fit(ctx, closeLater(t, oracle.Must(approx.Run(ctx, e, approx.Options{Method: method, Columns: 20})).Model), y, o)
		}
	}
	for name, fit := range fits {
		with := func(k kernelgen.Kernel) *Predictor {
			source := oracle.Must(kernelgen.Read(ctx, nil, kernelgen.MatrixRows(x, nil), kernelgen.Options{Kernel: k}))
			return closeLater(t, oracle.Must(fit(pass.NewEngine(closeLater(t, source), nil))))
		}
		want, wantVariances := predictAll(t, with(kernelgen.Kernel{Name: "own", Func: oracle.RBF(1)}), fresh)
		fitted, dir := with(kernelgen.Kernel{Name: "own", TileFunc: tileRBF}), filepath.Join(t.TempDir(), "p")
		if err := fitted.Save(ctx, dir); err != nil {
			t.Fatal(err)
		}
		loaded := closeLater(t, oracle.Must(Load(ctx, nil, dir)))
		if _, err := loaded.PredictMatrix(ctx, fresh); err == nil {
			t.Errorf("%s predicts without its kernel", name)
		}
		if err := loaded.UseTileFunc(tileRBF); err != nil {
			t.Fatal(err)
		}
		for _, p := range []*Predictor{fitted, loaded} {
			got, variances := predictAll(t, p, fresh)
			oracle.Agree(t, name, got, want, 1e-5)
			oracle.Agree(t, name+": the variances", variances, wantVariances, 1e-5)
		}
	}
}
