package learn

import (
	"context"
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/problem"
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

// newLandmarkMap reserves memory for its own matrix, and for two more that have extra more rows and columns.
func newLandmarkMap(ctx context.Context, e *pass.Engine, o approx.Options, extra int) (l *landmarkMap, err error) {
	l = &landmarkMap{engine: e}
	if l.points, err = pointsOf(e); err != nil {
		return nil, err
	}
	if l.landmarks, err = approx.ChooseLandmarks(ctx, e, o); err != nil {
		return nil, err
	}
	c := l.landmarks.Len()
	if l.release, err = e.Workspace().Reserve(ctx, fmt.Sprintf("%d landmarks", c), landmarkBytes(c+extra)); err != nil {
		return nil, errors.Join(err, l.landmarks.Close())
	}
	if err := l.factor(ctx); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

// Features are computed panelRows rows at a time, in steps of stepColumns columns. Both suit the micro-kernels.
const panelRows, stepColumns = 1024, 240

// landmarkBytes is the memory for three n×n matrices, and for the panels that go with them.
func landmarkBytes(n int) int64 { return 8 * int64(n) * (3*int64(n) + panelRows + 2*chunkRows) }

func (l *landmarkMap) close() error {
	l.release()
	return l.landmarks.Close()
}

// factor finds F. It adds to the diagonal as much as rounding has left uncertain, and more if that is not enough.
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
	return problem.New("indefinite", "%w, and the method standard relies on that: use %s",
		approx.ErrIndefinite, problem.Method.To(string(approx.Modified)))
}

// mayWhitenLate reports whether a fit may sum the products of the kernel's values themselves, and apply F to the sums.
// That halves the arithmetic. But it magnifies their rounding by 1/λ, for the least eigenvalue λ of the landmarks'
// kernel, in a direction where the sum is about λ·m/c. The estimate below is some tens of times the true error.
func (l *landmarkMap) mayWhitenLate() bool {
	const rounding, allowedError, rowsPerLandmark = 0x1p-56, 1e-3, 8 // with fewer rows, whitening the sums saves little
	m, c, inverse := float64(l.points.Len()), float64(l.landmarks.Len()), math.Pow(linalg.SpectralNorm(l.whiten), 2)
	relativeError := rounding * math.Sqrt(m/c) * l.squaredNorm * inverse * inverse
	return l.engine.Source().Info().Single() && m > rowsPerLandmark*c && relativeError < allowedError
}

// whitenSums multiplies the first rows and columns of a symmetric matrix by F. It reads only the lower triangle.
func (l *landmarkMap) whitenSums(sums linalg.Mat) {
	whiten, c := l.inFloat64(), l.landmarks.Len()
	sums.MirrorLower()
	for range 2 { // whiten the columns, and transpose in place
		for lo := 0; lo < sums.Rows; lo += panelRows {
			whiten(sums.Slice(lo, min(lo+panelRows, sums.Rows), 0, c))
		}
		for i := range sums.Rows {
			for j, v := range sums.Row(i)[:i] {
				sums.Set(i, j, sums.At(j, i))
				sums.Set(j, i, v)
			}
		}
	}
}

// scan calls visit with the features of all rows in order, in one pass. whiten turns a panel of the kernel's values
// into features, in place.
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
		for hi := a.Cols; hi > 0; hi -= stepColumns { // from the right, since a feature needs only the columns up to its own
			lo := max(0, hi-stepColumns)
			out, f := linalg.Scratch(&buffer, a.Rows, hi-lo), l.whiten.Slice(lo, hi, 0, hi)
			linalg.Gemm(l.engine.Workers(), out, 1, a.ColRange(0, hi), linalg.N, f, linalg.T, 0)
			a.ColRange(lo, hi).CopyFrom(out)
		}
	}
}

// apply calls visit with k(x, landmarks)·weights for each of the listed rows. Like a prediction, it counts as no pass.
func (l *landmarkMap) apply(ctx context.Context, rows []int, weights linalg.Mat, visit func(i int, values []float64),
) (err error) {
	some, err := l.points.Select(ctx, rows)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, some.Close()) }()
	var buffer []float64
	scan := pass.NewScan("rows left out", len(rows), l.landmarks.Len(), chunkRows*min(l.engine.Workers(), panelRows/chunkRows),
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
