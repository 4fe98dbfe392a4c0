package learn

import (
	"context"
	"errors"
	"fmt"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// landmarkMap gives a row x the Nyström features F·k(landmarks, x), where F is the inverse of the Cholesky factor of
// the landmarks' own kernel. They are computed as they are needed, so no m×c matrix is kept.
type landmarkMap struct {
	engine            *pass.Engine
	points, landmarks *kernelgen.Points
	whiten            linalg.Mat // F, which is lower triangular
	panelRows         int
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
	l.panelRows = 1024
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

func landmarkBytes(c, squares int) int64 {
	return 8 * int64(c) * (int64(squares)*int64(c) + 1024 + 256)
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
		addToDiagonal(l.whiten, max(jitter*linalg.SpectralNorm(l.whiten), 1e-300))
		if factor.Cholesky(threads, l.whiten) {
			factor.InvertLower(threads, l.whiten)
			return nil
		}
	}
	return fmt.Errorf("%w, and the method standard relies on that: use Options.Method=modified", approx.ErrIndefinite)
}

// scan shows visit the features of all rows in order, in one pass.
func (l *landmarkMap) scan(ctx context.Context, visit func(row int, features linalg.Mat) error) error {
	const step = 240 // whole panels of the micro-kernels
	var buffer []float64
	c := l.landmarks.Len()
	return l.engine.Run(ctx, pass.NewScan("C", l.points.Len(), c, l.panelRows, l.points.Against(l.landmarks),
		func(row int, panel *mat.Dense) error {
			a := linalg.FromGonum(panel)
			for hi := c; hi > 0; hi -= step { // from the right, for a feature needs only the columns up to its own
				lo := max(0, hi-step)
				out := scratch(&buffer, a.Rows, hi-lo)
				linalg.Gemm(l.engine.Workers(), out, 1, a.ColRange(0, hi), linalg.N, l.whiten.Slice(lo, hi, 0, hi),
					linalg.T, 0)
				a.ColRange(lo, hi).CopyFrom(out)
			}
			return visit(row, a)
		}))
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
			out := scratch(&buffer, panel.RawMatrix().Rows, weights.Cols)
			linalg.Gemm(l.engine.Workers(), out, 1, linalg.FromGonum(panel), linalg.N, weights, linalg.N, 0)
			for i := range out.Rows {
				visit(first+i, out.Row(i))
			}
			return nil
		})
	return pass.NewEngine(l.engine.Source(), l.engine.Workspace()).Run(ctx, scan)
}

// Features are Nyström features that are computed as they are needed. They differ from those of NewEmbedding with
// NoCenter by a rotation. The caller closes them.
type Features struct{ *landmarkMap }

// NewFeatures returns the features of the landmarks that o chooses from the engine's matrix. It makes no model.
func NewFeatures(ctx context.Context, e *pass.Engine, o approx.Options) (*Features, error) {
	l, err := newLandmarkMap(ctx, e, o, 2, 0)
	if err != nil {
		return nil, err
	}
	return &Features{l}, nil
}

// Len returns the number of features.
func (f *Features) Len() int { return f.landmarks.Len() }

// Close gives back their memory.
func (f *Features) Close() error { return f.close() }

// Training shows emit the features of the matrix's own rows in order, in one pass. It must not keep the panel.
func (f *Features) Training(ctx context.Context, emit func(row int, panel *mat.Dense) error) error {
	if emit == nil {
		return errors.New("there is no function to take the features")
	}
	return f.scan(ctx, func(row int, a linalg.Mat) error { return emit(row, linalg.ToGonum(a)) })
}

// Project streams new rows, and hands emit their features as Values.
func (f *Features) Project(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
	return f.landmarks.Map(ctx, in, tall.Wrap(f.engine.Workspace(), f.whiten.Transposed()), 0, emit)
}

// Values returns the eigenvalues of the kernel that the features give, in a pass.
func (f *Features) Values(ctx context.Context) ([]float64, error) {
	gram, threads := linalg.New(f.Len(), f.Len()), f.engine.Workers()
	err := f.scan(ctx, func(_ int, a linalg.Mat) error {
		linalg.GemmLower(threads, gram, 1, a, linalg.T, a, linalg.N, 1)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return factor.Values(ctx, threads, gram)
}
