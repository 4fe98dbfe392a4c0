package learn

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

// Trial is a ridge that was tried, and the root mean square of the model's leave-one-out residuals with it.
type Trial struct {
	Ridge float64 `json:"ridge"`
	RMSE  float64 `json:"leave_one_out_rmse"`
}

// judgedRows is about how many rows are left out in turn. More would hardly move the mean.
const judgedRows = 100_000

// chooseRidge takes the largest ridge of a grid whose leave-one-out error is within 0.1% of the least. The error is
// often flat towards 0, where a larger ridge costs nothing and conditions the system better.
func (f *fitting) chooseRidge(ctx context.Context, floor float64) (err error) {
	mean := (floats.Norm(f.values, 1) + f.outside()*math.Abs(f.delta)) / float64(f.Size)
	if !(mean > 1e-200 && mean < 1e200) {
		return fmt.Errorf("the model's diagonal is about %g, so no ridge suits it: check the kernel and --scale", mean)
	}
	floor = max(floor, 1e-6*mean, 1e-13*f.values[0], -2*f.least())
	if f.Trials, err = f.leaveOneOut(ctx, grid(floor, 100*max(mean, floor))); err != nil {
		return err
	}
	if len(f.Trials) == 0 {
		return errors.New("leaving a row out leaves too little to choose a ridge by: give one with --ridge")
	}
	best := math.Inf(1)
	for _, t := range f.Trials {
		if best = min(best, t.RMSE); t.RMSE <= 1.001*best {
			f.Ridge = t.Ridge
		}
	}
	return nil
}

// grid returns the numbers 1 and 3 times a power of ten from lo to hi, as they would be typed.
func grid(lo, hi float64) (ridges []float64) {
	for e := int(math.Floor(math.Log10(lo))); e <= int(math.Ceil(math.Log10(hi))); e++ {
		for _, digit := range []int{1, 3} {
			if v, err := strconv.ParseFloat(fmt.Sprintf("%de%d", digit, e), 64); err == nil && v >= lo && v <= hi {
				ridges = append(ridges, v)
			}
		}
	}
	return ridges
}

// leaveOneOut tries all the ridges in one sweep. If B = G·Y solves the system, then row i's residual in a fit without
// it is B[i]/G[i,i].
func (f *fitting) leaveOneOut(ctx context.Context, ridges []float64) ([]Trial, error) {
	space, n, k := f.v.Workspace(), len(ridges), f.y.Cols()
	release, err := space.Reserve(ctx, "choosing the ridge",
		8*int64(f.Rank)*int64(n)*int64(k+2)+tall.SweepBytes(space, f.Size, f.Rank+k+2*n))
	if err != nil {
		return nil, err
	}
	defer release()
	inverses, solvers := make([]inverse, n), make([]func(b, v, y linalg.Mat), n)
	gains, onesGains, onesNorms := linalg.New(f.Rank, n), linalg.New(f.Rank, n), make([]float64, n)
	for g, ridge := range ridges {
		inv, err := f.invert(ridge, f.Bias)
		if err != nil {
			return nil, err
		}
		inverses[g], solvers[g], onesNorms[g] = inv, inv.solver(f.projection), inv.onesNorm(f.ones)
		for j, u := range f.ones {
			gains.Set(j, g, inv.inner[j]-inv.outer)
			onesGains.Set(j, g, (inv.inner[j]-inv.outer)*u)
		}
	}

	squares, judged, rng := make([]float64, n), 0, rand.New(rand.NewPCG(1, 1))
	var vBuf, vvBuf, yBuf, bBuf, onesBuf, diagonalBuf []float64
	err = tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		space.Report("choosing the ridge", int64(lo)*int64(f.Rank), int64(f.Size)*int64(f.Rank))
		v, y, rows := scratch(&vBuf, p[0].Rows, f.Rank), scratch(&yBuf, p[0].Rows, k), 0
		for i := range p[0].Rows {
			if rng.IntN(f.Size) < judgedRows {
				copy(v.Row(rows), p[0].Row(i))
				copy(y.Row(rows), p[1].Row(i))
				rows++
			}
		}
		if rows == 0 {
			return nil
		}
		v, y, judged = v.RowRange(0, rows), y.RowRange(0, rows), judged+rows
		b, ones, diagonal := scratch(&bBuf, rows, k), scratch(&onesBuf, rows, n), scratch(&diagonalBuf, rows, n)
		linalg.Gemm(space.Threads(), ones, 1, v, linalg.N, onesGains, linalg.N, 0)
		vv := scratch(&vvBuf, rows, f.Rank)
		floats.MulTo(vv.Data[:rows*f.Rank], v.Data[:rows*f.Rank], v.Data[:rows*f.Rank])
		linalg.Gemm(space.Threads(), diagonal, 1, vv, linalg.N, gains, linalg.N, 0)
		for g, inv := range inverses {
			solvers[g](b, v, y)
			for i := range rows {
				d := inv.outer + diagonal.At(i, g)
				if u := inv.outer + ones.At(i, g); f.Bias {
					d -= u * u / onesNorms[g]
				}
				squares[g] += linalg.Dot(b.Row(i), b.Row(i)) / (d * d)
			}
		}
		return nil
	}, tall.In(f.v), tall.In(f.y))
	if err != nil {
		return nil, err
	}
	space.Report("choosing the ridge", 1, 1)
	var trials []Trial
	for g, ridge := range ridges {
		if rmse := math.Sqrt(squares[g] / float64(judged*k)); isFinite(rmse) {
			trials = append(trials, Trial{ridge, rmse})
		}
	}
	return trials, nil
}
