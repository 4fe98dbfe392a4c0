package approx

import (
	"context"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

const (
	defaultRank = 300
	// columnsPerRank gives the default number of landmarks. They estimate the eigenfunctions of the data's
	// distribution, so their number follows the rank and not the rows.
	columnsPerRank = 10
	// featuresPerRank is how many eigenpairs of W are kept for each of the model's. More would hardly lower the error.
	featuresPerRank = 2
	// singleCondition is the condition number of W's kept part up to which float32 serves. The weakest feature then
	// keeps about three digits, and the model about six.
	singleCondition = 1e5
	// integerCondition is the same for 16-bit integers. The model then keeps about five digits.
	integerCondition = 200

	featuresPass = "G = C·U·Λ^−½"
)

// shiftedFixedRank cuts the Nyström approximation from many landmarks to a small rank, as Pourkamali-Anaraki and Becker
// do, and adds the spectral shift of Wang, Zhang, Qian and Zhang. It never holds the landmarks' columns C.
func (j *job) shiftedFixedRank(ctx context.Context) (*candidate, error) {
	return j.bestDraw(ctx, func(j *job) (*candidate, error) {
		l, err := j.sample(ctx, 0)
		if err != nil {
			return nil, err
		}
		root, condition, err := j.landmarkRoot(ctx, l, j.features()) // U·Λ^−½, from the top eigenpairs of W
		if err != nil {
			return nil, err
		}
		d := &candidate{Model: Model{Landmarks: l.index}, centroids: l.centroids, weights: j.padForSingle(root)}
		if d.Vectors, err = j.multiplyColumns(ctx, l, d.weights, condition); err != nil { // the pass
			return nil, err
		}
		if err := j.principalComponents(ctx, d); err != nil { // V and λ, from the top eigenpairs of GᵀG
			return nil, err
		}
		return d, j.addShift(d, root.Rows)
	})
}

// addShift spreads the trace that d misses over the shift δ and d's values.
func (j *job) addShift(d *candidate, landmarks int) error {
	missing, err := j.missingTrace(d)
	if err != nil || d.outside() == 0 {
		return err
	}
	share := shiftShare(landmarks, j.m)
	d.Delta = missing / (d.outside() + share*float64(len(d.Values)))
	floats.AddConst(share*d.Delta, d.Values)
	return nil
}

// shiftShare is the share of δ that the values gain. From few landmarks they lack all of it. From all the rows they
// are K's own eigenvalues, and lack none. The square in between does no harm on wide kernels, as a straight line does.
func shiftShare(landmarks, m int) float64 {
	sampled := float64(landmarks) / float64(m)
	return 1 - sampled*sampled
}

// features returns the most columns that G has.
func (j *job) features() int { return min(featuresPerRank*j.Rank, j.Columns) }

// storesSingle reports whether a G of that width is stored in float32. V then takes its place, number for number, so
// that the method needs no more space than its model. Rounding G changes the model by less than the tolerance.
func (j *job) storesSingle(width int) bool { return j.info.Single() && 2*width > 3*j.Rank }

// padForSingle adds zero columns to a root that is a little too narrow for V to take the place of G.
func (j *job) padForSingle(root linalg.Mat) linalg.Mat {
	if !j.storesSingle(root.Cols) || root.Cols == 2*j.Rank {
		return root
	}
	padded := linalg.New(root.Rows, 2*j.Rank)
	padded.ColRange(0, root.Cols).CopyFrom(root)
	return padded
}

// multiplyColumns returns C·root, in a pass that is as precise as the condition number of W needs.
func (j *job) multiplyColumns(ctx context.Context, l landmarks, root linalg.Mat, condition float64) (*pass.Tall, error) {
	x := tall.Wrap(j.space, root)
	product := pass.NewColumnProduct(featuresPass, l.index, x)
	if l.centroids != nil {
		product = pass.NewOuterColumnProduct(featuresPass, j.points.Against(l.centroids), x)
	}
	if condition > singleCondition {
		product.InFloat64()
	} else if condition <= integerCondition && j.mayRound() {
		product.In16Bits()
	}
	if j.storesSingle(root.Cols) {
		product.StoredInFloat32()
	}
	err := j.run(ctx, (*pass.Engine).Run, product)
	return j.keep(product.Result(), err)
}

// principalComponents replaces d's vectors G by the top eigenvectors of G·Gᵀ, and sets their values.
func (j *job) principalComponents(ctx context.Context, d *candidate) error {
	gram, err := tall.Gram(ctx, d.Vectors)
	if err != nil {
		return err
	}
	values, u, err := factor.Eigen(ctx, j.space.Threads(), gram)
	if err != nil {
		return err
	}
	rank := min(j.Rank, len(values))
	values, u = values[:rank], u.ColRange(0, rank)

	// The columns of G·u are orthogonal up to the rounding of the largest value. Unless that is small beside the least
	// value too, they need a factorisation of their own.
	orthogonal := values[0]*roundoff < values[rank-1]*j.loss()
	if orthogonal {
		u.ScaleColumns(inverseRoots(values))
	}
	d.Values, d.weights = values, j.product(d.weights, u)
	if err := tall.Transform(ctx, d.Vectors, u); err != nil || orthogonal {
		return err
	}
	qr, err := j.factor(ctx, d.Vectors, 0)
	if err != nil {
		return err
	}
	qr.Map = j.product(d.weights, qr.Map)
	return j.eigenpairsOfProduct(ctx, d, qr)
}

// widenForLandmarks plans for G and for W's eigenpairs, in the place of the c columns that other methods hold.
func widenForLandmarks(j *job, w *widths) {
	n, s := j.features(), int64(j.Columns)
	if j.storesSingle(n) {
		n = 2 * j.Rank
	}
	*w = widths{pass: j.Rank, square: n, tall: n, working: j.landmarkBytes()}
	w.small = 2 * 8 * s * int64(n) // the root, and the weights that come from it
	if j.storesSingle(n) {
		w.tall = j.Rank
	}
	threads := j.space.Threads()
	passBytes := 8 * (s + int64(3*threads*tiling.Side)) * int64(linalg.Padded(n)) // the root again, and strips of G
	if _, computes := j.engine.Source().(pass.ColumnSource); !computes {
		blockRows := min(j.m, max(j.info.BlockColumns, pass.DefaultBlockColumns))
		passBytes += 8 * (s + int64(n)) * int64(blockRows+threads*tiling.Side) // a block's rows of C and of G
	}
	w.working = max(w.working, passBytes) + j.points.WorkingBytes(j.Columns, false)
}
