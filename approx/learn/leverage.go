package learn

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

// leaveOneOut answers a trial on the wanted rows, each predicted by a fit without it. That needs no such fits: the
// residual of a row that is left out is its residual in the whole fit, divided by 1 minus its leverage.
func (r *regression) leaveOneOut(ctx context.Context, trial validate.Trial, wanted func(row int) bool) error {
	space, size := r.features.Workspace(), r.targets.Rows()
	rank, ridges, outputs := len(r.values), len(trial.Ridges), r.targets.Outputs+r.targets.Trend.Len()
	release, err := space.Reserve(ctx, "leaving rows out", 8*int64((rank+r.basis.Rows)*ridges*(outputs+1)+chunkRows*(3*rank+3*outputs+ridges)))
	if err != nil {
		return err
	}
	defer release()
	l := leverages{regression: r, trial: trial, gains: linalg.New(rank, ridges)}
	for i, ridge := range trial.Ridges {
		s, err := r.solve(ridge, trial.Bias)
		if err != nil {
			return err
		}
		l.solutions = append(l.solutions, s)
		for j, gain := range s.gains {
			l.gains.Set(j, i, gain)
		}
	}
	chunk, rows := linalg.New(chunkRows, r.features.Cols()), make([]int, 0, chunkRows)
	return tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		if ridges > 1 {
			space.Report("choosing the ridge", int64(first+panels[0].Rows)*int64(rank), int64(size)*int64(rank))
		}
		for i := range panels[0].Rows {
			if wanted(first + i) {
				copy(chunk.Row(len(rows)), panels[0].Row(i))
				rows = append(rows, first+i)
			}
			if len(rows) == chunkRows || first+i+1 == size {
				l.predict(chunk.RowRange(0, len(rows)), rows)
				rows = rows[:0]
			}
		}
		return nil
	}, tall.In(r.features))
}

// leftOutVariances returns the variance of each listed row given all the others, with what the features miss of K's diagonal.
func (r *regression) leftOutVariances(rows []int, diagonal []float64, ridge float64) (variances []float64, err error) {
	err = r.eachVariance(rows, ridge, func(row int, prior, _, leftOut float64) {
		variances = append(variances, max(0, diagonal[row]-prior)+leftOut)
	})
	return variances, err
}

// leftOutRises returns how much the variance of each listed row would rise if the fit had not seen that row.
func (r *regression) leftOutRises(rows []int, ridge float64) (rises []float64, err error) {
	err = r.eachVariance(rows, ridge, func(_ int, _, posterior, leftOut float64) { rises = append(rises, leftOut-posterior) })
	return rises, err
}

// eachVariance visits the variance of each listed row under the features alone: given no rows, all, and all the others.
func (r *regression) eachVariance(rows []int, ridge float64, visit func(row int, prior, posterior, leftOut float64)) error {
	const mostLeverage = 1 - 1e-12
	for chunk := range slices.Chunk(rows, chunkRows) {
		v, err := tall.Gather(r.features, chunk)
		if err != nil {
			return err
		}
		if r.rotation.Rows > 0 {
			v = linalg.Product(r.features.Workspace().Threads(), v, linalg.N, r.rotation, linalg.N)
		}
		for i, row := range chunk {
			prior, posterior := 0.0, 0.0
			for j, feature := range v.Row(i) {
				own := r.values[j] * feature * feature
				prior, posterior = prior+own, posterior+own*ridge/(r.values[j]+ridge)
			}
			leverage := min(r.targets.Weights.Of(row)*posterior/ridge, mostLeverage)
			visit(row, prior, posterior, posterior/(1-leverage))
		}
	}
	return nil
}

// leverages finds the leave-one-out predictions of several solutions.
type leverages struct {
	*regression
	trial     validate.Trial
	solutions []solution
	gains     linalg.Mat // a column for each solution
	buffers   struct{ rotated, squares, own, fitted, rest, scaled []float64 }
}

// predict takes the model's vectors at the listed rows.
func (l *leverages) predict(v linalg.Mat, rows []int) {
	times := func(buffer *[]float64, a, b linalg.Mat) linalg.Mat {
		c := linalg.Scratch(buffer, a.Rows, b.Cols)
		linalg.Gemm(l.features.Workspace().Threads(), c, 1, a, linalg.N, b, linalg.N, 0)
		return c
	}
	if l.rotation.Rows > 0 {
		v = times(&l.buffers.rotated, v, l.rotation)
	}
	squares := linalg.Scratch(&l.buffers.squares, v.Rows, v.Cols)
	squares.CopyFrom(v)
	linalg.Times(squares.Data, squares.Data)
	withoutTrend := times(&l.buffers.own, squares, l.gains) // the leverages of the features alone
	f := l.targets.Trend.Gather(rows)
	alone := l.aloneInTrend(f, rows)
	for ridge, s := range l.solutions {
		fitted := times(&l.buffers.fitted, v, s.coefficients)
		var rest, scaled linalg.Mat // what the features leave of the trend's columns, up to its sign
		if l.trial.Bias {
			linalg.Gemm(1, fitted, 1, f, linalg.N, s.slopes, linalg.N, 1)
			rest = times(&l.buffers.rest, v, s.fittedTrend)
			linalg.Add(rest, -1, f)
			scaled = times(&l.buffers.scaled, rest, s.leverages)
		}
		for i, row := range rows {
			if alone[i] {
				continue
			}
			leverage := withoutTrend.At(i, ridge)
			if l.trial.Bias {
				leverage += linalg.Dot(rest.Row(i), scaled.Row(i))
			}
			outputs := fitted.Row(i)
			for j, own := range outputs {
				y := l.targets.At(row, j)
				outputs[j] = y - (y-own)/(1-l.targets.Weights.Of(row)*leverage)
			}
			l.trial.Visit(ridge, row, outputs)
		}
	}
}

// aloneInTrend marks the rows that settle a coefficient by themselves, as the only row of a category does. A fit without
// such a row cannot predict it. f has the trend's columns at the rows.
func (l *leverages) aloneInTrend(f linalg.Mat, rows []int) []bool {
	const rounding = 1e-7
	alone := make([]bool, len(rows))
	if f.Cols == 1 {
		return alone
	}
	orthonormal := linalg.Product(1, f, linalg.N, l.basis, linalg.N)
	for i, row := range rows {
		alone[i] = l.targets.Weights.Of(row)*linalg.Dot(orthonormal.Row(i), orthonormal.Row(i)) > 1-rounding
	}
	return alone
}
