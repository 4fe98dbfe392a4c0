package learn

import (
	"context"
	"errors"
	"fmt"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// landmarkMap gives a row x the Nyström features F·k(landmarks, x), where F is the inverse of the Cholesky factor of
// the landmarks' own kernel. They are computed as they are needed, so no m×c matrix is kept.
type landmarkMap struct {
	engine            *pass.Engine
	points, landmarks *kernelgen.Points
	whiten            linalg.Mat // F, which is lower triangular
	squaredNorm       float64    // of the landmarks' kernel
	release           func()
}

// Streams reports whether FitLandmarks and NewFeatures can stand in for a model made with these options, and whether
// the model would be large enough for that to matter.
func Streams(e *pass.Engine, o approx.Options) bool {
	k, computed := e.Source().(*kernelgen.Computed)
	plain := (o.Method == approx.Standard || o.Method == approx.QR) && o.Rank == 0 && o.Repeats <= 1 && o.TargetError == 0
	m := e.Source().Info().Size
	model := o.ModelBytes(m)
	columns := model / 8 / int64(max(m, 1))
	return computed && k.Points().Kernel().Name != kernelgen.Precomputed && e.Executor == nil && plain &&
		o.Error == approx.ErrorNone && model+88*columns*columns > 128<<20
}

// newLandmarkMap reserves so many matrices of c + extra rows and columns, of which it takes one.
func newLandmarkMap(ctx context.Context, e *pass.Engine, o approx.Options, squares, extra int) (l *landmarkMap, err error) {
	l = &landmarkMap{engine: e, release: func() {}}
	if l.points, err = pointsBehind(e, nil); err != nil {
		return nil, err
	}
	if l.landmarks, err = approx.ChooseLandmarks(ctx, e, o); err != nil {
		return nil, err
	}
	c := l.landmarks.Len()
	release, err := e.Workspace().Reserve(ctx, fmt.Sprintf("%d landmarks", c), landmarkBytes(c+extra, squares))
	if err == nil {
		l.release = release
		err = l.factor(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

// Features are computed so many rows at a time, and in steps of so many columns: whole panels of the micro-kernels.
const panelRows, stepColumns = 1024, 240

func landmarkBytes(c, squares int) int64 {
	return 8 * int64(c) * (int64(squares)*int64(c) + panelRows + chunkRows)
}

func (l *landmarkMap) close() error {
	l.release()
	return l.landmarks.Close()
}

// factor adds to the diagonal what rounding has left uncertain, and more if that is not enough.
func (l *landmarkMap) factor(ctx context.Context) error {
	threads := l.engine.Workers()
	for jitter := 0x1p-52 * float64(l.landmarks.Len()); jitter < 1e-5; jitter *= 100 {
		k, err := l.landmarks.Matrix(ctx, nil)
		if err != nil {
			return err
		}
		l.whiten = linalg.FromGonum(k)
		l.squaredNorm = linalg.Inner(l.whiten, l.whiten)
		linalg.AddToDiagonal(l.whiten, max(jitter*linalg.SpectralNorm(l.whiten), 1e-300))
		if factor.Cholesky(threads, l.whiten) {
			factor.InvertLower(threads, l.whiten)
			return nil
		}
	}
	return fmt.Errorf("%w, and the method standard relies on that: use Options.Method=modified", approx.ErrIndefinite)
}

// scan shows visit the features of all rows in order, in one pass. whiten makes them of a panel of C, in its place.
func (l *landmarkMap) scan(ctx context.Context, whiten func(linalg.Mat), visit func(row int, features linalg.Mat) error,
) error {
	return l.engine.Run(ctx, pass.NewScan("C", l.points.Len(), l.landmarks.Len(), panelRows, l.points.Against(l.landmarks),
		func(row int, panel *mat.Dense) error {
			whiten(linalg.FromGonum(panel))
			return visit(row, linalg.FromGonum(panel))
		}))
}

// inFloat64 returns a whiten for scan.
func (l *landmarkMap) inFloat64() func(linalg.Mat) {
	var buffer []float64
	return func(a linalg.Mat) {
		for hi := a.Cols; hi > 0; hi -= stepColumns { // from the right, for a feature needs only the columns up to its own
			lo := max(0, hi-stepColumns)
			out, f := linalg.Scratch(&buffer, a.Rows, hi-lo), l.whiten.Slice(lo, hi, 0, hi)
			linalg.Gemm(l.engine.Workers(), out, 1, a.ColRange(0, hi), linalg.N, f, linalg.T, 0)
			a.ColRange(lo, hi).CopyFrom(out)
		}
	}
}

// apply shows visit k(x, landmarks)·weights for each of the listed rows. Like a prediction, it is no pass.
func (l *landmarkMap) apply(ctx context.Context, rows []int, weights linalg.Mat, visit func(i int, values []float64),
) (err error) {
	some, err := l.points.Select(ctx, rows)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, some.Close()) }()
	var buffer []float64
	scan := pass.NewScan("rows left out", len(rows), l.landmarks.Len(), chunkRows*l.engine.Workers(),
		some.Against(l.landmarks),
		func(first int, panel *mat.Dense) error {
			out := linalg.Scratch(&buffer, panel.RawMatrix().Rows, weights.Cols)
			linalg.Gemm(l.engine.Workers(), out, 1, linalg.FromGonum(panel), linalg.N, weights, linalg.N, 0)
			for i := range out.Rows {
				visit(first+i, out.Row(i))
			}
			return nil
		})
	return pass.NewEngine(l.engine.Source(), l.engine.Workspace()).Run(ctx, scan)
}
