package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
)

// shift is section 7.2 of the spectral-shifting paper.
func (r *accuracyRun) shift(ctx context.Context, sets []paperSet, tables []*table) error {
	t := tables[0]
	t.header = []string{"set", "m", "α", "δ_opt", "mean estimate", "mean error", "worst error"}
	t.notes = []string{fmt.Sprintf("k = %d, l = %d, %d draws.", r.shiftRank, 4*r.shiftRank, r.shiftDraws)}
	var both []paperSet
	for _, set := range sets {
		for _, set.kernel.Alpha = range []float64{0.1, 1} {
			both = append(both, set)
		}
	}
	return r.each(ctx, both, func(k paperMatrix) error {
		exact, err := r.best(ctx, k, r.shiftRank, 1e-6)
		if err != nil {
			return err
		}
		// δ does not depend on the columns, so one will do.
		o := approx.Options{Method: approx.SS, Columns: 1, ShiftRank: r.shiftRank, Error: approx.ErrorNone}
		estimates, err := r.together(ctx, k, []approx.Options{o}, r.shiftDraws)
		if err != nil {
			return err
		}
		var percent []float64
		for _, delta := range estimates[0].Delta {
			percent = append(percent, 100*math.Abs(delta/exact.Delta[0]-1))
		}
		t.add(k.name, strconv.Itoa(k.m), fmt.Sprint(k.Points().Kernel().Alpha),
			fmt.Sprintf("%#.4g", exact.Delta[0]), fmt.Sprintf("%#.4g", stat.Mean(estimates[0].Delta, nil)),
			fmt.Sprintf("%.2f%%", stat.Mean(percent, nil)), fmt.Sprintf("%.2f%%", slices.Max(percent)))
		return nil
	})
}

// threeMethods is section 7.3 of that paper.
func (r *accuracyRun) threeMethods(ctx context.Context, sets []paperSet, tables []*table) error {
	errs, times := tables[0], tables[1]
	header := []string{"set", "c"}
	var options []approx.Options
	for _, sampler := range []approx.Sampler{approx.Uniform, approx.Adaptive} {
		for _, method := range []approx.Method{approx.Standard, approx.Modified, approx.SS} {
			o := approx.Options{Method: method, Sampler: sampler}
			if method == approx.SS {
				o.ShiftRank = r.shiftRank
			}
			options, header = append(options, o), append(header, fmt.Sprintf("%s %s", sampler, method))
		}
	}
	errs.header, times.header = slices.Concat(header, []string{"δ of ss"}), header
	draws := fmt.Sprintf("%d draws (%d above %d rows)", r.draws, r.largeDraws, r.largeRows)
	errs.notes = []string{fmt.Sprintf("Least relative Frobenius error of %s, k = %d.", draws, r.shiftRank)}
	times.notes = []string{"Milliseconds, mean of " + draws + "."}
	return r.each(ctx, sets, func(k paperMatrix) error {
		for _, c := range r.columns {
			errorRow, timeRow := []string{k.name, strconv.Itoa(c)}, []string{k.name, strconv.Itoa(c)}
			var delta float64
			for _, o := range options {
				o.Columns = c
				d, err := r.alone(ctx, k, o, r.drawsFor(k))
				if err != nil {
					return err
				}
				errorRow, timeRow = append(errorRow, d.leastError()), append(timeRow, d.meanTime())
				if o.Method == approx.SS {
					delta = stat.Mean(d.Delta, nil)
				}
			}
			errs.add(append(errorRow, threeDigits(delta))...)
			times.add(timeRow...)
		}
		return nil
	})
}

// stored is section 7.4 of that paper, with the refined ss-joint, which makes as many passes as ss, beside it.
func (r *accuracyRun) stored(ctx context.Context, sets []paperSet, tables []*table) error {
	return r.withStore(ctx, sets[0], func(k paperMatrix) error { return r.storedMethods(ctx, k, tables[0]) })
}

func (r *accuracyRun) storedMethods(ctx context.Context, k paperMatrix, t *table) error {
	t.header = []string{"c", "method", "passes", "draws", "δ", "least error"}
	t.notes = []string{fmt.Sprintf("m = %d, uniform columns, k = c/3.", k.m)}
	for _, c := range r.storeColumns {
		r.app.note(fmt.Sprintf("%s: %d columns", r.section, c))
		records, err := r.together(ctx, k, []approx.Options{
			{Method: approx.Standard, Columns: c, Repeats: r.storeDraws},
			{Method: approx.Modified, Columns: c, Repeats: r.storeDraws},
			{Method: approx.SS, Columns: c, Repeats: r.storeDraws},
			{Method: approx.SSJoint, Columns: c, Repeats: 1, Refine: 2},
		}, 1)
		if err != nil {
			return err
		}
		for _, d := range records {
			t.add(strconv.Itoa(c), d.label(), strconv.Itoa(d.Passes), strconv.Itoa(d.Repeats),
				fmt.Sprintf("%.3g", d.Delta[0]), d.leastError())
		}
	}
	return nil
}

// fixedRank is section 7.1 of the fixed-rank paper.
func (r *accuracyRun) fixedRank(ctx context.Context, sets []paperSet, tables []*table) error {
	const rank = 2
	header := []string{"set", "c", "best"}
	var row, options []approx.Options
	for _, sampler := range []approx.Sampler{approx.Uniform, approx.KMeans} {
		for _, method := range []approx.Method{approx.Standard, approx.QR} {
			row = append(row, approx.Options{Method: method, Sampler: sampler, Rank: rank, Error: approx.ErrorExact})
			header = append(header, fmt.Sprintf("%s %s", sampler, method))
		}
	}
	for _, c := range r.rankColumns {
		for _, o := range row {
			o.Columns = c
			options = append(options, o)
		}
	}
	for _, t := range tables {
		t.header, t.notes = header, []string{fmt.Sprintf("Rank %d. Mean ± standard deviation of %d draws (%d above %d rows).",
			rank, r.rankDraws, r.largeRankDraws, r.largeRows)}
	}
	return r.each(ctx, sets, func(k paperMatrix) error {
		best, err := r.best(ctx, k, rank, 1e-6)
		if err != nil {
			return err
		}
		draws := r.rankDraws
		if k.m > r.largeRows {
			draws = r.largeRankDraws
		}
		records, err := r.together(ctx, k, options, draws)
		if err != nil {
			return err
		}
		for same := range slices.Chunk(records, len(row)) {
			trace := []string{k.name, strconv.Itoa(same[0].Columns)}
			frobenius := slices.Clone(trace)
			for _, d := range append([]accuracyRecord{best}, same...) {
				trace, frobenius = append(trace, meanAndDeviation(d.Trace)), append(frobenius,
					meanAndDeviation(d.Frobenius))
			}
			tables[0].add(trace...)
			tables[1].add(frobenius...)
		}
		return nil
	})
}

// choice goes beyond the papers: a table of the methods, and one of the samplers under each of two methods.
func (r *accuracyRun) choice(ctx context.Context, sets []paperSet, tables []*table) error {
	options := [][]approx.Options{{
		{Method: approx.Standard}, {Method: approx.Modified}, {Method: approx.SS}, {Method: approx.SSJoint},
		{Method: approx.SSJoint, Refine: 1}, {Method: approx.SSJoint, Refine: 2}, {Method: approx.Modified, Refine: 2},
	}, nil, nil}
	for _, sampler := range approx.Samplers() {
		options[1] = append(options[1], approx.Options{Method: approx.Standard, Sampler: sampler})
		options[2] = append(options[2], approx.Options{Method: approx.SSJoint, Sampler: sampler})
	}
	mostPasses := make([][]int, len(tables))
	for i, t := range tables {
		t.header, mostPasses[i] = []string{"sampler", "passes"}, make([]int, len(options[i]))
		t.notes = []string{fmt.Sprintf("c = %d. Mean relative Frobenius error (and milliseconds) of %d draws "+
			"(%d above %d rows), and the most passes of any.", r.choiceColumns, r.draws, r.largeDraws, r.largeRows)}
		for _, o := range options[i] {
			t.add(cmp.Or(string(o.Sampler), accuracyRecord{Method: o.Method, Refine: o.Refine}.label()), "")
		}
	}
	tables[0].header[0] = "method"
	bestRow := []string{"best rank c, no shift", ""}
	err := r.each(ctx, sets, func(k paperMatrix) error {
		for i, t := range tables {
			t.header = append(t.header, fmt.Sprintf("%s, α = %.3g", k.name, k.Points().Kernel().Alpha))
			for j, o := range options[i] {
				o.Columns = r.choiceColumns
				d, err := r.alone(ctx, k, o, r.drawsFor(k))
				if err != nil {
					return err
				}
				mostPasses[i][j] = max(mostPasses[i][j], d.Passes)
				t.rows[j][1] = strconv.Itoa(mostPasses[i][j])
				t.rows[j] = append(t.rows[j], fmt.Sprintf("%s (%s)", threeDigits(stat.Mean(d.Frobenius, nil)),
					d.meanTime()))
			}
		}
		best, err := r.best(ctx, k, r.choiceColumns, 1e-6)
		if err == nil {
			bestRow = append(bestRow, best.leastError())
		}
		return err
	})
	tables[0].add(bestRow...)
	return err
}
