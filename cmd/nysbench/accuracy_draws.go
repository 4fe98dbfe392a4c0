package main

import (
	"context"
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/pass"
)

// accuracyRecord is what the draws of one set of options gave. The method "best" stands for the exact eigenvalues.
type accuracyRecord struct {
	Set       string         `json:"set"`
	Size      int            `json:"m"`
	Kernel    string         `json:"kernel"`
	Method    approx.Method  `json:"method"`
	Sampler   approx.Sampler `json:"sampler,omitempty"`
	Columns   int            `json:"columns,omitempty"`
	Rank      int            `json:"rank,omitempty"`
	Refine    int            `json:"refine,omitempty"`
	Krylov    bool           `json:"krylov,omitempty"`
	Parts     int            `json:"parts,omitempty"`
	Bytes     int64          `json:"model_bytes,omitempty"`
	Repeats   int            `json:"repeats,omitempty"` // each number below is the best of this many draws
	Passes    int            `json:"passes,omitempty"`
	Frobenius []float64      `json:"frobenius_errors,omitempty"`
	Shifted   float64        `json:"shifted_error,omitempty"` // of "best", with its δ
	Trace     []float64      `json:"trace_errors,omitempty"`
	Delta     []float64      `json:"deltas,omitempty"`
	Seconds   []float64      `json:"seconds,omitempty"`
}

func newRecord(k paperMatrix, o approx.Options) accuracyRecord {
	return accuracyRecord{
		Set: k.name, Size: k.m, Kernel: k.Points().Kernel().String(),
		Method: o.Method, Sampler: o.Sampler, Columns: o.Columns, Rank: o.Rank, Refine: o.Refine, Repeats: o.Repeats,
		Krylov: o.Krylov, Parts: o.Parts,
	}
}

// add takes a draw's numbers, and closes its model.
func (d *accuracyRecord) add(result *approx.Result) error {
	m := result.Model
	d.Passes, d.Delta = max(d.Passes, len(result.Ledger)), append(d.Delta, m.Delta)
	d.Bytes = max(d.Bytes, m.Bytes())
	if m.Errors.Measured {
		d.Frobenius = append(d.Frobenius, m.Errors.Frobenius)
	}
	if m.Errors.Trace != nil {
		d.Trace = append(d.Trace, *m.Errors.Trace)
	}
	return m.Close()
}

// alone runs each draw by itself, so that its time is its own.
func (r *accuracyRun) alone(ctx context.Context, k paperMatrix, o approx.Options, draws int) (accuracyRecord, error) {
	d := newRecord(k, o)
	for i := range draws {
		o.Seed = uint64(i + 1)
		result, err := approx.Run(ctx, pass.NewEngine(k.Source, r.workspace), o)
		if err != nil {
			return d, err
		}
		if err := d.add(result); err != nil {
			return d, err
		}
		d.Seconds = append(d.Seconds, result.Seconds)
	}
	r.records = append(r.records, d)
	return d, nil
}

// together runs all draws of all options in shared passes, which leaves them no time of their own.
func (r *accuracyRun) together(ctx context.Context, k paperMatrix, options []approx.Options, draws int,
) ([]accuracyRecord, error) {
	var records []accuracyRecord
	var jobs []approx.Options
	for _, o := range options {
		records = append(records, newRecord(k, o))
		for i := range draws {
			o.Seed = uint64(i + 1)
			jobs = append(jobs, o)
		}
	}
	results, err := approx.RunAll(ctx, pass.NewEngine(k.Source, r.workspace), jobs...)
	for i, result := range results {
		err = errors.Join(err, records[i/draws].add(result))
	}
	r.records = append(r.records, records...)
	return records, err
}

// best finds, from the top eigenvalues, the least errors of any matrix of that rank, and the paper's δ_opt.
func (r *accuracyRun) best(ctx context.Context, k paperMatrix, rank int) (accuracyRecord, error) {
	const tolerance = 1e-5
	d := newRecord(k, approx.Options{Method: "best", Rank: rank})
	if rank >= k.m {
		return d, fmt.Errorf("rank %d needs more than %d rows: use --size quick", rank, k.m)
	}
	diagonal, err := k.Diagonal(ctx)
	if err != nil {
		return d, err
	}
	values, best, err := approx.BestErrors(ctx, pass.NewEngine(k.Source, r.workspace), rank, tolerance)
	if err != nil {
		return d, err
	}
	trace := floats.Sum(diagonal)
	tail := trace - floats.Sum(values)
	d.Frobenius = best[rank-1:]
	rest := best[rank-1] * best[rank-1]
	d.Shifted = math.Sqrt(max(0, rest-tail*tail/float64(k.m-rank)*(1-rest)/floats.Dot(values, values)))
	d.Trace, d.Delta = []float64{tail / trace}, []float64{tail / float64(k.m-rank)}
	r.records = append(r.records, d)
	return d, nil
}

func threeDigits(v float64) string { return fmt.Sprintf("%#.3g", v) }
