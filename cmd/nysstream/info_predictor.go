package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// predictorReport describes a predictor.
type predictorReport struct {
	Type string `json:"type"`
	Path string `json:"predictor"`
	learn.Summary
	Exact  bool             `json:"exact"`
	Kernel kernelgen.Kernel `json:"kernel"`
	Scale  dataset.Scale    `json:"scale"`
	Order  kernelgen.Order  `json:"order"`
	Metric []float64        `json:"metric,omitempty"`
	LonLat []string         `json:"lonlat,omitempty"`
	// Covariates names those of the trend.
	Covariates []string `json:"covariates,omitempty"`
}

func describePredictor(p *learn.Predictor, path string) predictorReport {
	var covariates []string
	for _, c := range p.Points().Schema().Covariates {
		covariates = append(covariates, c.Name)
	}
	return predictorReport{"predictor", path, p.Summary, p.Convergence != nil, p.Points().Kernel(), p.Points().Scale(),
		p.Points().Order(), p.Points().Metric(), p.Points().LonLat(), covariates}
}

// oneLine quotes a label that would break a line, or command a terminal.
func oneLine(label string) string {
	if strings.ContainsFunc(label, unicode.IsControl) {
		return strconv.Quote(label)
	}
	return label
}

// addDistance says how distances are measured, if that is not along the columns.
func addDistance(t *table, lonLat []string, metric []float64) {
	if lonLat != nil {
		t.add("globe", fmt.Sprintf("longitude %s and latitude %s, in km", oneLine(lonLat[0]), oneLine(lonLat[1])))
	}
	var rows []string
	for n := 1; n <= len(metric); n++ {
		rows, metric = append(rows, fmt.Sprintf("%.4g", metric[:n])), metric[n:]
	}
	if rows != nil {
		t.add("metric", strings.Join(rows, " "))
	}
}

func taskText(task learn.Task, classes []string) string {
	if task == learn.Regress {
		return "regression"
	}
	const most = 10
	var shown []string
	for _, class := range classes[:min(most, len(classes))] {
		shown = append(shown, oneLine(class))
	}
	if len(classes) > most {
		shown = append(shown, "…")
	}
	return fmt.Sprintf("classification into %d classes (%s)", len(classes), strings.Join(shown, ", "))
}

func (r predictorReport) table() *table {
	t := new(table)
	t.add("predictor", r.Path)
	task := taskText(r.Task, r.Classes)
	if r.Eigenvalues != nil {
		task = "embedding in " + several(len(r.Eigenvalues), "component")
	}
	t.add("task", task)
	t.add("rows", count(r.Size))
	t.add("kernel", fmt.Sprintf("%s; scale %s", r.Kernel, r.Scale))
	addDistance(t, r.LonLat, r.Metric)
	if r.Eigenvalues != nil {
		return t
	}
	ridge := fmt.Sprintf("%g", r.Ridge)
	for _, trial := range r.Trials {
		if trial.Ridge == r.Ridge {
			ridge += fmt.Sprintf(", chosen on rows left out (RMSE %.4g)", trial.RMSE)
		}
	}
	t.add("ridge", ridge)
	t.add("bias", map[bool]string{true: "yes", false: "no"}[r.Bias])
	r.addTrend(t)
	r.addVariances(t)
	r.addValidation(t)
	if r.Signal > 0 {
		t.add("noise", fmt.Sprintf("%.5g, to add to predict --variance for an observation", r.Noise))
	}
	var important []string
	for _, column := range r.Important[:min(6, len(r.Important))] {
		important = append(important, fmt.Sprintf("%s %.0f%%", oneLine(column.Column), 100*column.Share))
	}
	if important != nil {
		t.add("matter most", strings.Join(important, ", "))
	}
	model := fmt.Sprintf("%s, %d columns, rank %d", r.Method, r.Columns, r.Rank)
	if !r.Exact {
		t.add("model", model)
		return t
	}
	switch r.Preconditioner {
	case learn.ByNeighbours:
		model = several(r.Neighbours, "neighbour")
	case learn.ByBoth:
		model = fmt.Sprintf("both: %s, and the model %s", several(r.Neighbours, "neighbour"), model)
	case learn.ByModel:
		model = "the model " + model
	default:
		if r.Method == "" {
			model = "none, for the matrix was factored"
		}
	}
	t.add("preconditioner", model)
	t.add("exact", fmt.Sprintf("%s: residual %.3g after %s (goal %g)",
		map[bool]string{true: "converged", false: "not converged"}[r.Converged], r.Residual, several(r.Iterations, "iteration"), r.Goal))
	return t
}

// addTrend lists the first coefficients. The JSON has them all.
func (r predictorReport) addTrend(t *table) {
	const most = 30
	var parts []string
	if r.Trend == learn.LinearTrend {
		parts = append(parts, "linear in the features")
	}
	if r.Covariates != nil {
		parts = append(parts, several(len(r.Covariates), "covariate"))
	}
	if parts != nil {
		t.add("trend", strings.Join(parts, ", and "))
	}
	title := "coefficients"
	for _, name := range r.CoefficientNames[:min(most, len(r.CoefficientNames))] {
		t.add(title, fmt.Sprintf("%s %.6g ± %.3g", oneLine(name), r.Coefficients[name].Value, r.Coefficients[name].StandardError))
		title = ""
	}
	if more := len(r.CoefficientNames) - most; more > 0 {
		t.add("", fmt.Sprintf("and %d more, which --json lists", more))
	}
}

func (r predictorReport) addValidation(t *table) {
	if r.ValidationError == nil {
		return
	}
	v := cmp.Or(r.Validation, &learn.Validation{}) // which a predictor of an earlier release lacks
	estimate := func(format string, value, standardError float64) string {
		if r.Validation == nil {
			return fmt.Sprintf(format, value)
		}
		return fmt.Sprintf(format+" ± %.2g", value, standardError)
	}
	rows := "rows left out"
	if v.Rows > 0 {
		rows = count(v.Rows) + " " + cmp.Or(map[learn.Split]string{
			learn.Blocks: "rows left out in blocks", learn.LastRows: "rows at the end", learn.OtherFile: "validation rows",
		}[v.Split], rows)
	}
	if r.Task == learn.Classify {
		t.add("validation", fmt.Sprintf("%s%% wrong on %s; the commonest class gives %.2f%%",
			estimate("%.2f", 100**r.ValidationError, 100*v.StandardError), rows, 100**r.BaselineError))
	} else {
		t.add("validation", fmt.Sprintf("RMSE %s on %s; the mean gives %.5g",
			estimate("%.5g", *r.ValidationError, v.StandardError), rows, *r.BaselineError))
	}
	if r.LogLoss != nil {
		t.add("log loss", estimate("%.4g", r.LogLoss.Value, r.LogLoss.StandardError))
	}
	if v.Groups > 0 {
		t.add("groups", count(v.Groups)+", each left out whole")
	}
	if v.Twins > 0 {
		t.add("twins", count(v.Twins)+" rows repeat another, or nearly; each is left out with it")
	}
}

func (a *app) predictorInfo(ctx context.Context, path string) (err error) {
	p, err := learn.Load(ctx, a.workspace, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, p)
	r := describePredictor(p, path)
	if a.json {
		return printJSON(a, r)
	}
	return r.table().print(a.stdout)
}
