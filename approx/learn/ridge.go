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
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Trial is a ridge that was tried, and the root mean square of its residuals on rows left out.
type Trial struct {
	Ridge float64 `json:"ridge"`
	RMSE  float64 `json:"leave_one_out_rmse"`
}

// judgedRows is about how many rows are left out in turn. More would hardly move the mean.
const judgedRows = 100_000

// ridges returns the ridges worth trying, none below floor.
func (r *regression) ridges(floor float64, kernel kernelgen.Kernel) ([]float64, error) {
	mean := floats.Norm(r.values, 1) / r.total
	if !(mean > 1e-200 && mean < 1e200) {
		return nil, fmt.Errorf("the model's diagonal is about %g, so no ridge suits it: check the kernel and Options.Scale", mean)
	}
	least, last := 1e-6*mean, r.values[len(r.values)-1]
	if kernel.Name == kernelgen.Linear || kernel.Name == kernelgen.Polynomial {
		least = min(least, 1e-4*math.Abs(last)) // one feature in large units makes the mean, and says nothing of the others
	}
	floor = max(floor, least, 1e-13*r.values[0], -2*last)
	return grid(floor, 100*max(mean, floor)), nil
}

// settleRidge chooses among the ridges unless one is given, and returns the loss with it. It warns of a fit without a
// bias whose targets lie far from 0, to which its predictions fall away from the training rows.
func (s *Summary) settleRidge(w *pass.Workspace, t *Targets, candidates func() ([]float64, error),
	losses func(ridges []float64, bias bool) ([]loss, error),
) (l loss, err error) {
	ridges := []float64{s.Ridge}
	if s.Ridge == 0 {
		if ridges, err = candidates(); err != nil {
			return l, err
		}
	}
	all, err := losses(ridges, s.Bias)
	if err != nil {
		return l, err
	}
	if s.Ridge != 0 {
		l = all[0]
	} else if l, err = s.pickRidge(ridges, all); err != nil {
		return l, err
	}
	far, spread := floats.Norm(t.means, math.Inf(1)), math.Sqrt(l.baseline/l.weight)
	if s.Bias || t.Task == Classify || !(far > spread) {
		return l, nil
	}
	with, err := losses([]float64{s.Ridge}, true)
	if err == nil && (far > 10*spread || with[0].rmse() < 0.9*l.rmse()) {
		w.Warn(fmt.Sprintf("the targets lie about %.6g from 0 and vary by only %.3g, and without an intercept "+
			"predictions are pulled towards 0: add Options.Bias", far, spread))
	}
	return l, err
}

// pickRidge takes the largest of the ridges whose leave-one-out error is within 0.1% of the least. The error is
// often flat towards 0, where a larger ridge costs nothing and conditions the system better.
func (s *Summary) pickRidge(ridges []float64, losses []loss) (chosen loss, err error) {
	best := math.Inf(1)
	s.Trials = nil
	for i, l := range losses {
		if rmse := l.rmse(); isFinite(rmse) {
			s.Trials, best = append(s.Trials, Trial{ridges[i], rmse}), min(best, rmse)
			if rmse <= 1.001*best {
				s.Ridge, chosen = ridges[i], l
			}
		}
	}
	if len(s.Trials) == 0 {
		return chosen, errors.New("leaving a row out leaves too little to choose a ridge by: give one with Options.Ridge")
	}
	return chosen, nil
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

// leaveOneOut shows visit what each ridge predicts for about so many rows, each in a fit without it. That takes one
// sweep, for such a residual is that of the whole fit over 1 less the row's leverage.
func (r *regression) leaveOneOut(ctx context.Context, ridges []float64, bias bool, judged int,
	visit func(ridge, row int, outputs []float64),
) error {
	space, rank, n, k := r.features.Workspace(), len(r.values), len(ridges), r.targets.outputs()
	release, err := space.Reserve(ctx, "leaving rows out",
		8*int64(rank)*int64(n)*int64(k+2)+8*chunkRows*int64(3*rank+2*k+2*n))
	if err != nil {
		return err
	}
	defer release()
	l := leverages{regression: r, bias: bias, gains: linalg.New(rank, n), ones: linalg.New(rank, n), visit: visit}
	for g, ridge := range ridges {
		s, err := r.solve(Options{Ridge: ridge, Bias: bias})
		if err != nil {
			return err
		}
		l.solutions = append(l.solutions, s)
		for j, gain := range s.gains {
			l.gains.Set(j, g, gain)
			l.ones.Set(j, g, gain*r.ones[j])
		}
	}
	rng, size := rand.New(rand.NewPCG(1, 1)), r.targets.rows()
	v, rows := linalg.New(chunkRows, r.features.Cols()), make([]int, 0, chunkRows)
	return tall.Sweep(ctx, func(lo int, p []linalg.Mat) error {
		if n > 1 {
			space.Report("choosing the ridge", int64(lo+p[0].Rows)*int64(rank), int64(size)*int64(rank))
		}
		for i := range p[0].Rows {
			if rng.IntN(size) < judged && r.targets.weight(lo+i) > 0 {
				copy(v.Row(len(rows)), p[0].Row(i))
				rows = append(rows, lo+i)
			}
			if len(rows) == chunkRows || lo+i+1 == size {
				l.add(v.RowRange(0, len(rows)), rows)
				rows = rows[:0]
			}
		}
		return nil
	}, tall.In(r.features))
}

// leverages finds the leave-one-out predictions of several solutions.
type leverages struct {
	*regression
	bias        bool
	solutions   []solution
	gains, ones linalg.Mat // a column for each solution: its gains, and those times ΦᵀΩ1
	visit       func(ridge, row int, outputs []float64)
	buffers     [5][]float64
}

// add takes the features of the listed rows.
func (l *leverages) add(v linalg.Mat, rows []int) {
	threads := l.features.Workspace().Threads()
	times := func(buffer int, a, b linalg.Mat) linalg.Mat {
		c := linalg.Scratch(&l.buffers[buffer], a.Rows, b.Cols)
		linalg.Gemm(threads, c, 1, a, linalg.N, b, linalg.N, 0)
		return c
	}
	if l.rotation.Rows > 0 {
		v = times(0, v, l.rotation)
	}
	squares := linalg.Scratch(&l.buffers[1], v.Rows, v.Cols)
	squares.CopyFrom(v)
	linalg.Times(squares.Data, squares.Data)
	own, ones, y := times(2, squares, l.gains), times(3, v, l.ones), make([]float64, l.targets.outputs())
	for g, s := range l.solutions {
		fitted := times(4, v, s.coefficients)
		linalg.AddToRows(fitted, 1, s.offsets)
		for i, row := range rows {
			leverage := own.At(i, g)
			if u := 1 - ones.At(i, g); l.bias {
				leverage += u * u / s.unexplained
			}
			l.targets.fill(row, linalg.Shape(y, 1, len(y)))
			for j, f := range fitted.Row(i) {
				y[j] -= (y[j] - f) / (1 - l.targets.weight(row)*leverage)
			}
			l.visit(g, row, y)
		}
	}
}
