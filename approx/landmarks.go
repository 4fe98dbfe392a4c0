package approx

import (
	"context"
	"errors"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// This file finds the top eigenpairs of W, the kernel among the landmarks. W is a source of its own, with an engine of
// its own, so it is computed as needed and its products are no passes over K.

const (
	// denseLandmarks is the size of W up to which decomposing all of it takes only a moment.
	denseLandmarks = 1024
	// landmarkBlock is the width of W's blocks. It is small because a product keeps a block's rows for each thread.
	landmarkBlock = 512
	// The iteration's subspace is an eighth wider than wanted, and at least this much.
	leastOversampling = 32

	landmarksPass = "W"
)

// subspaceWidth returns the size of the subspace in which to look for the top n eigenpairs of an s×s matrix, which is
// s where iterating would save nothing.
func subspaceWidth(n, s int) int {
	width := linalg.Padded(n + max(n/8, leastOversampling))
	if s <= max(denseLandmarks, 2*width) {
		return s
	}
	return width
}

// landmarkRoot returns U·Λ^−½ for the top n eigenpairs of W, less those within the noise, and their condition number.
func (j *job) landmarkRoot(ctx context.Context, l landmarks, n int) (root linalg.Mat, condition float64, err error) {
	release, err := j.space.Reserve(ctx, "the kernel among the landmarks", j.heldLandmarkBytes())
	if err != nil {
		return root, 0, err
	}
	defer release()
	open, err := j.landmarkSource(ctx, l)
	if err != nil {
		return root, 0, err
	}
	// Try float32 first, which the default tolerance allows. An ill-conditioned W is done again in float64.
	if iterates := subspaceWidth(n, j.Columns) < j.Columns; iterates && j.info.Single() {
		root, condition, err = j.topRoot(ctx, open, kernelgen.DefaultTolerance, n)
		if err != nil || condition <= singleCondition {
			return root, condition, err
		}
	}
	return j.topRoot(ctx, open, 0, n)
}

// openLandmarks returns W as a source with the given tolerance. The caller calls done.
type openLandmarks func(tolerance float64) (w pass.Source, done func() error, err error)

// computesLandmarks reports whether W can come from the points. Otherwise it takes a pass.
func (s *kernelMatrix) computesLandmarks() bool {
	k := s.points.Kernel() // a store knows only the name of a caller's kernel
	return !s.bare() && (k.BuiltIn() || k.Func != nil || k.TileFunc != nil)
}

func (j *job) landmarkSource(ctx context.Context, l landmarks) (openLandmarks, error) {
	if !j.computesLandmarks() {
		return j.readLandmarks(ctx, l.index)
	}
	from := j.points
	if l.centroids != nil {
		from = l.centroids
	}
	return func(tolerance float64) (pass.Source, func() error, error) {
		points, err := from.Select(ctx, l.index)
		if err != nil {
			return nil, nil, err
		}
		w, err := kernelgen.New(ctx, points, landmarkBlock, tolerance)
		if err != nil {
			return nil, nil, errors.Join(err, points.Close())
		}
		return w, w.Close, nil
	}, nil
}

// readLandmarks gathers W from K, in a pass.
func (j *job) readLandmarks(ctx context.Context, index []int) (openLandmarks, error) {
	submatrix := pass.NewSubmatrix(landmarksPass, index)
	if err := j.run(ctx, (*pass.Engine).Run, submatrix); err != nil {
		return nil, err
	}
	w := submatrix.Result()
	fill := pass.FillFunc(func(dst *mat.Dense, row, col int) error {
		rows, cols := dst.Dims()
		dst.Copy(w.Slice(row, row+rows, col, col+cols))
		return nil
	})
	return func(tolerance float64) (pass.Source, func() error, error) {
		info := pass.Info{Size: len(index), BlockColumns: landmarkBlock, Tolerance: tolerance, Scale: j.info.Scale}
		return pass.FromFunc(info, fill), func() error { return nil }, nil
	}, nil
}

// topRoot is one try at landmarkRoot. A tolerance of 0 means float64, and the default one float32.
func (j *job) topRoot(ctx context.Context, open openLandmarks, tolerance float64, n int,
) (root linalg.Mat, condition float64, err error) {
	source, done, err := open(tolerance)
	if err != nil {
		return root, 0, err
	}
	defer func() { err = errors.Join(err, done()) }()
	w := j.fork(pass.NewEngine(source, tall.Unreported(j.space))) // a job on W, so w.m is the number of landmarks
	defer w.owned.free()
	var release func()
	if w.kernelMatrix, release, err = inspect(ctx, w.engine); err != nil {
		return root, 0, err
	}
	defer release()
	w.Seed, w.Error = j.rng.Uint64(), ErrorNone

	if subspaceWidth(n, w.m) == w.m {
		all, err := w.denseColumns(ctx, firstRows(w.m))
		if err != nil {
			return root, 0, err
		}
		root, condition, err = j.inverseRoot(ctx, all, min(n, w.m))
		return root.Clone(), condition, err // which lets go of the other eigenvectors
	}
	// Any basis Q gives a Nyström approximation, C·Q·(QᵀWQ)⁺·QᵀCᵀ, that never exceeds K. So Q need not converge.
	q, err := w.dominantSubspace(ctx, subspaceWidth(n, w.m), j.subspaceSteps())
	if err != nil {
		return root, 0, err
	}
	core, err := w.coreIn(ctx, pass.NewCore("QᵀWQ", q))
	if err != nil {
		return root, 0, err
	}
	if root, condition, err = j.inverseRoot(ctx, core, min(n, core.Rows)); err != nil {
		return root, 0, err
	}
	if err := tall.Transform(ctx, q, root); err != nil {
		return root, 0, err
	}
	root, err = tall.Dense(ctx, q)
	return root, condition, err
}

// denseColumns returns the listed columns in memory, in a pass.
func (j *job) denseColumns(ctx context.Context, index []int) (linalg.Mat, error) {
	c, err := j.gather(ctx, (*pass.Engine).Run, "columns", index, 0)
	if err != nil {
		return linalg.Mat{}, err
	}
	defer c.Close()
	return tall.Dense(ctx, c)
}

// subspaceSteps returns how often the subspace is multiplied by W. After three steps, the model's error is
// within about 1% of what exact eigenpairs would give. More are taken where they cost little beside the pass.
func (j *job) subspaceSteps() int {
	const least, most, rowsPerLandmarkAndStep = 3, 8, 10
	return min(most, max(least, j.m/j.Columns/rowsPerLandmarkAndStep))
}

// dominantSubspace returns an orthonormal basis near the top eigenvectors of the job's matrix, here W, by subspace
// iteration from a random sketch. The shifts are the zeros of a Chebyshev polynomial, which damps the slowly falling
// tail of a narrow kernel far faster than plain powers do.
func (j *job) dominantSubspace(ctx context.Context, width, steps int) (*pass.Tall, error) {
	q, _, err := j.sketchBasis(ctx, "W·Ω", width)
	if err != nil {
		return nil, err
	}
	for step := range steps {
		share := (1 - math.Cos(math.Pi*(float64(step)+0.5)/float64(steps))) / 2 // a zero of the polynomial on [0, 1]
		if q, err = j.shiftedPower(ctx, q, share); err != nil {
			return nil, err
		}
		if _, err := j.orthonormalise(ctx, q, 0); err != nil {
			return nil, err
		}
	}
	return q, nil
}

// shiftedPower returns (W − σI)·q for an orthonormal q, which it closes. σ is the given share of W's mean eigenvalue
// outside q, which lies below all the wanted ones.
func (j *job) shiftedPower(ctx context.Context, q *pass.Tall, share float64) (*pass.Tall, error) {
	defer q.Close()
	product, err := j.multiply(ctx, "W·Q", q)
	if err != nil {
		return nil, err
	}
	outside := j.trace
	err = tall.Sweep(ctx, func(_ int, p []linalg.Mat) error {
		outside -= linalg.Inner(p[0], p[1])
		return nil
	}, tall.In(q), tall.In(product))
	if err != nil {
		return nil, err
	}
	shift := share * max(outside, 0) / float64(j.m-q.Cols())
	return product, tall.Add(ctx, product, -shift, q)
}

// heldLandmarkBytes is the memory that landmarkRoot holds outside tall matrices and passes.
func (j *job) heldLandmarkBytes() int64 {
	s, width := int64(j.Columns), int64(subspaceWidth(j.features(), j.Columns))
	numbers := 4 * width * width // an eigenproblem
	if !j.computesLandmarks() {
		numbers += s * s
	}
	return 8 * numbers
}

// landmarkBytes is all the memory of landmarkRoot, but for the landmarks' points.
func (j *job) landmarkBytes() int64 {
	s, width := int64(j.Columns), subspaceWidth(j.features(), j.Columns)
	rows := landmarkBlock * (j.space.Threads() + 2) // that a pass over W holds
	if int64(width) < s {
		rows += landmarkBlock*j.space.Threads() + 2*width
	}
	product := 8 * int64(rows) * int64(width)
	if !j.computesLandmarks() {
		return j.heldLandmarkBytes() + max(product, 8*s*s)
	}
	return j.heldLandmarkBytes() + product
}

// landmarkFlops is about the arithmetic of landmarkRoot for n eigenpairs, as float64 operations.
func (j *job) landmarkFlops(n int) float64 {
	size, width := float64(j.Columns), float64(subspaceWidth(n, j.Columns))
	const eigenFlops = 8 // for each cube of the order, given how much of that work is no matrix product
	flops := eigenFlops * width * width * width
	if width < size {
		flops += float64(j.subspaceSteps()+1) * size * width * (size + 4*width)
	}
	return flops
}
