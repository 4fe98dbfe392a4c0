package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/pass"
)

// approximateReport is what approximate prints.
type approximateReport struct {
	Size    int            `json:"m"`
	Norm    float64        `json:"frobenius_norm,omitempty"`
	Results []resultReport `json:"results"`
	// Made lists the passes really made. Methods and repeats that shared one each count it in their own ledger.
	Made []pass.Entry `json:"ledger"`
	totalsReport
}

// totalsReport is what a whole run of approximate or compare took.
type totalsReport struct {
	PassesMade           int         `json:"passes_made"`
	EvaluationPassesMade int         `json:"evaluation_passes_made"`
	Build                *pass.Entry `json:"build,omitempty"`
	Seconds              float64     `json:"seconds"`
	PeakMemory           int64       `json:"peak_memory_bytes"`
}

func (a *app) describeTotals(s *source, e *pass.Engine) totalsReport {
	r := totalsReport{Build: s.built, Seconds: time.Since(a.started).Seconds(), PeakMemory: peakMemory()}
	for _, entry := range e.Ledger() {
		if entry.Evaluation {
			r.EvaluationPassesMade++
		} else {
			r.PassesMade++
		}
	}
	return r
}

func (r totalsReport) text() string {
	return fmt.Sprintf("passes made: %d, and %d more to measure errors; %s in all",
		r.PassesMade, r.EvaluationPassesMade, seconds(r.Seconds))
}

type resultReport struct {
	modelReport
	Repeats          int          `json:"repeats"`
	Passes           int          `json:"passes"`
	EvaluationPasses int          `json:"evaluation_passes"`
	Seconds          float64      `json:"seconds"`
	Ledger           []pass.Entry `json:"ledger"`
	Evaluation       []pass.Entry `json:"evaluation_ledger"`
	TargetReached    *bool        `json:"target_reached,omitempty"`
	Limit            string       `json:"target_limit,omitempty"`
}

func describeResult(r *approx.Result, path string) resultReport {
	return resultReport{
		modelReport: describeModel(r.Model, path), Passes: len(r.Ledger), EvaluationPasses: len(r.Evaluation),
		Seconds: r.Seconds, Ledger: r.Ledger, Evaluation: append([]pass.Entry{}, r.Evaluation...),
	}
}

// modelReport describes a model.
type modelReport struct {
	Path    string         `json:"model,omitempty"`
	Method  approx.Method  `json:"method"`
	Sampler approx.Sampler `json:"sampler,omitempty"`
	Columns int            `json:"columns"`
	Parts   int            `json:"parts,omitempty"`
	Bytes   int64          `json:"model_bytes"`
	Rank    int            `json:"rank"`
	Delta   float64        `json:"delta"`
	// Frobenius is null if it was not measured.
	Frobenius     *float64 `json:"frobenius_error"`
	Estimated     bool     `json:"error_estimated"`
	StandardError float64  `json:"standard_error,omitempty"`
	Trace         *float64 `json:"trace_error,omitempty"`
	Spectral      *float64 `json:"spectral_error,omitempty"`
}

func describeModel(m *approx.Model, path string) modelReport {
	e := m.Errors
	r := modelReport{
		Path: path, Method: m.Method, Sampler: m.Sampler, Columns: m.Columns, Rank: len(m.Values), Delta: m.Delta,
		Estimated: e.Estimated, StandardError: e.StandardError, Trace: e.Trace, Spectral: e.Spectral,
		Parts: m.Parts, Bytes: m.Bytes(),
	}
	if e.Measured {
		r.Frobenius = &e.Frobenius
	}
	return r
}

func optional(v *float64) string {
	if v == nil {
		return "-"
	}
	return fmt.Sprintf("%.5g", *v)
}

func (r modelReport) columnsText() string {
	if r.Parts > 0 {
		return fmt.Sprintf("%d×%d", r.Parts, r.Columns)
	}
	return strconv.Itoa(r.Columns)
}

func (r modelReport) errorText() string {
	if r.Estimated {
		return fmt.Sprintf("%s ± %.2g (estimate)", optional(r.Frobenius), r.StandardError)
	}
	return optional(r.Frobenius)
}

func (a *app) newApproximateReport(s *source, e *pass.Engine, options []approx.Options, results []*approx.Result,
	dirs []string,
) approximateReport {
	r := approximateReport{Size: s.Info().Size, Norm: math.Sqrt(s.Info().SquaredNorm), Made: e.Ledger()}
	r.totalsReport = a.describeTotals(s, e)
	for i, result := range results {
		one := describeResult(result, dirs[i])
		one.Repeats = options[i].Repeats
		if options[i].TargetError > 0 {
			one.TargetReached = new(result.Limit == "")
		}
		if result.LimitErr != nil {
			one.Limit = a.spell(result.LimitErr)
		}
		r.Results = append(r.Results, one)
	}
	return r
}

func (r approximateReport) print(w io.Writer, passes bool) error {
	hasTrace := slices.ContainsFunc(r.Results, func(r resultReport) bool { return r.Trace != nil })
	var t table
	add := func(before []string, trace, spectral string, after ...string) {
		if hasTrace {
			before = append(before, trace)
		}
		if r.Results[0].Spectral != nil {
			before = append(before, spectral)
		}
		t.add(append(before, after...)...)
	}
	add([]string{"method", "columns", "rank", "delta", "passes", "error"}, "trace error", "spectral error", "time", "model")
	for _, m := range r.Results {
		add([]string{
			string(m.Method), m.columnsText(), strconv.Itoa(m.Rank), fmt.Sprintf("%.5g", m.Delta),
			strconv.Itoa(m.Passes), m.errorText(),
		}, optional(m.Trace), optional(m.Spectral), seconds(m.Seconds), m.Path)
	}
	if err := t.print(w); err != nil {
		return err
	}
	if passes {
		fmt.Fprintln(w)
		if err := printLedger(w, r.Made); err != nil {
			return err
		}
	} else if len(r.Results) == 1 && r.Results[0].Repeats == 1 {
		return nil
	}
	fmt.Fprint(w, "\n"+r.text())
	if r.PeakMemory > 0 {
		fmt.Fprintf(w, "; peak memory %s", memorySize(r.PeakMemory))
	}
	_, err := fmt.Fprintln(w)
	return err
}

// printLedger prints a row for each pass, and their totals.
func printLedger(w io.Writer, ledger []pass.Entry) error {
	var t table
	t.add("pass", "accumulated", "blocks", "bytes read", "seconds", "GFLOP/s")
	add := func(number string, e pass.Entry) {
		rate := "-"
		if e.Flops > 0 && e.Seconds > 0 {
			rate = fmt.Sprintf("%.1f", e.Flops/e.Seconds/1e9)
		}
		t.add(number, e.Name, strconv.Itoa(e.Blocks), diskSize(e.BytesRead), fmt.Sprintf("%.2f", e.Seconds), rate)
	}
	var total pass.Entry
	for i, e := range ledger {
		if e.Evaluation {
			e.Name += " (evaluation)"
		}
		if e.Restored {
			e.Name += " (restored)"
		}
		add(strconv.Itoa(i+1), e)
		total.Blocks, total.BytesRead = total.Blocks+e.Blocks, total.BytesRead+e.BytesRead
		total.Seconds, total.Flops, total.Kept = total.Seconds+e.Seconds, total.Flops+e.Flops, max(total.Kept, e.Kept)
	}
	add("total", total)
	if err := t.print(w); err != nil || total.Kept == 0 {
		return err
	}
	_, err := fmt.Fprintln(w, keptText(total.Kept))
	return err
}
