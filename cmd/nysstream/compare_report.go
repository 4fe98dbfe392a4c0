package main

import (
	"context"
	"encoding/csv"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/cmd/internal/sheet"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/kernelgen"
)

// compareReport is what compare prints.
type compareReport struct {
	Size      int              `json:"m"`
	Kernel    kernelgen.Kernel `json:"kernel"`
	Results   []compareRow     `json:"results"`
	Skipped   []skippedReport  `json:"skipped,omitempty"`
	Reference *referenceReport `json:"reference,omitempty"`
	// The passes of the reference are in neither count.
	totalsReport
}

// compareRow describes a combination by its draw of least error, except that Seconds is the mean of all draws.
type compareRow struct {
	resultReport
	Refine    int       `json:"refine"`
	Krylov    bool      `json:"krylov,omitempty"`
	Seed      uint64    `json:"seed"` // with which approximate makes that draw
	Errors    []float64 `json:"frobenius_errors"`
	Mean      float64   `json:"mean_error"`
	Deviation float64   `json:"error_deviation"`
	Best      *float64  `json:"best_rank_error"`
}

func (r *compareRow) add(draw *approx.Result, seed uint64) {
	mean, e := r.Seconds, draw.Model.Errors.Frobenius
	r.Errors = append(r.Errors, e)
	if r.Frobenius == nil || e < *r.Frobenius {
		r.Seed, r.resultReport = seed, describeResult(draw, "")
	}
	r.Repeats = len(r.Errors)
	r.Mean, r.Seconds = e, mean+(draw.Seconds-mean)/float64(r.Repeats)
	if r.Repeats > 1 {
		r.Mean, r.Deviation = stat.MeanStdDev(r.Errors, nil)
	}
}

func (r compareRow) methodText() string {
	if r.Krylov {
		return fmt.Sprintf("%s (refine %d, krylov)", r.Method, r.Refine)
	}
	if r.Refine > 0 {
		return fmt.Sprintf("%s (refine %d)", r.Method, r.Refine)
	}
	return string(r.Method)
}

type skippedReport struct {
	Method  approx.Method  `json:"method"`
	Sampler approx.Sampler `json:"sampler"`
	Columns int            `json:"columns"`
	Reason  string         `json:"reason"`
}

func (s skippedReport) String() string {
	return fmt.Sprintf("%s with %d %s columns", s.Method, s.Columns, s.Sampler)
}

// briefTime is seconds, for times that are often too short for it.
func briefTime(s float64) string {
	if s < 0.9995 {
		return fmt.Sprintf("%.3g ms", 1000*s)
	}
	return seconds(s)
}

func (r compareReport) print(w io.Writer) error {
	repeated := r.Results[0].Repeats > 1
	hasBest := slices.ContainsFunc(r.Results, func(r compareRow) bool { return r.Best != nil })
	var t table
	add := func(cells []string, mean, deviation, best, time string) {
		if repeated {
			cells = append(cells, mean, deviation)
		}
		if hasBest {
			cells = append(cells, best)
		}
		t.add(append(cells, time)...)
	}
	errorName := "error"
	if repeated {
		errorName = "least error"
	}
	add([]string{"method", "sampler", "columns", "rank", "delta", "passes", errorName},
		"mean", "std dev", "reference", "time")
	for _, m := range r.Results {
		add([]string{
			m.methodText(), string(m.Sampler), m.columnsText(), strconv.Itoa(m.Rank), fmt.Sprintf("%.5g", m.Delta),
			strconv.Itoa(m.Passes), m.errorText(),
		}, optional(&m.Mean), fmt.Sprintf("%.2g", m.Deviation), roughly(m.Best), briefTime(m.Seconds))
	}
	if err := t.print(w); err != nil {
		return err
	}
	fmt.Fprintln(w)
	reasons, skipped := []string{}, map[string][]string{}
	for _, s := range r.Skipped {
		if skipped[s.Reason] == nil {
			reasons = append(reasons, s.Reason)
		}
		skipped[s.Reason] = append(skipped[s.Reason], s.String())
	}
	for _, reason := range reasons {
		fmt.Fprintf(w, "skipped %s:\n  %s\n", strings.Join(skipped[reason], ", "), reason)
	}
	if hasBest {
		fmt.Fprintf(w, "reference: the least error at that rank without a shift; it took %d passes of its own and %s\n",
			r.Reference.Passes, briefTime(r.Reference.Seconds))
	}
	if r.Reference != nil && r.Reference.Omitted != "" {
		fmt.Fprintf(w, "reference left out: %s\n", r.Reference.Omitted)
	}
	_, err := fmt.Fprintln(w, r.text())
	return err
}

// roughly prints no more digits than the reference has.
func roughly(v *float64) string {
	if v == nil {
		return "-"
	}
	return fmt.Sprintf("%.3g", *v)
}

// writeCSV writes a line for each result, under its JSON keys.
func (r compareReport) writeCSV(ctx context.Context, path, source string) error {
	number := func(v *float64) string {
		if v == nil {
			return ""
		}
		return strconv.FormatFloat(*v, 'g', -1, 64)
	}
	lines := [][]string{{
		"source", "m", "method", "sampler", "columns", "rank", "refine", "repeats", "seed", "delta", "passes",
		"evaluation_passes", "frobenius_error", "mean_error", "error_deviation", "error_estimated", "trace_error",
		"best_rank_error", "seconds", "krylov", "parts", "model_bytes",
	}}
	for _, m := range r.Results {
		lines = append(lines, []string{
			sheet.Text(source), strconv.Itoa(r.Size), string(m.Method), string(m.Sampler), strconv.Itoa(m.Columns),
			strconv.Itoa(m.Rank), strconv.Itoa(m.Refine), strconv.Itoa(m.Repeats), strconv.FormatUint(m.Seed, 10),
			number(&m.Delta), strconv.Itoa(m.Passes), strconv.Itoa(m.EvaluationPasses), number(m.Frobenius), number(&m.Mean),
			number(&m.Deviation), strconv.FormatBool(m.Estimated), number(m.Trace), number(m.Best), number(&m.Seconds),
			strconv.FormatBool(m.Krylov), strconv.Itoa(m.Parts), strconv.FormatInt(m.Bytes, 10),
		})
	}
	_, err := disk.WriteFile(ctx, path, func(w io.Writer) error { return csv.NewWriter(w).WriteAll(lines) })
	return err
}
