package main

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/cmd/internal/chart"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
)

type fitReport struct {
	predictorReport
	Solver learn.Solver `json:"solver"`
	// These three are what --auto chose. Flags repeat the fit without it.
	Flags         string    `json:"flags,omitempty"`
	FeatureScales []float64 `json:"feature_scales,omitempty"`
	ChooseSeconds float64   `json:"choose_seconds,omitempty"`
	workReport
}

func (a *app) newFitReport(cmd *cobra.Command, f *fitFlags, s *modelSource, plan *learn.Plan, p *learn.Predictor) fitReport {
	const mostNames = 1 << 16
	model, ledger, build := plan.Work()
	if s.matrix != nil {
		build = cmp.Or(build, s.matrix.built)
	}
	r := fitReport{predictorReport: describePredictor(p, f.out), Solver: plan.Solver, workReport: a.newWorkReport(ledger, build)}
	if model != nil {
		r.Model = describeModel(model, "")
	} else if plan.Approximation != nil {
		r.Model = modelReport{Method: p.Method, Sampler: s.options.Sampler, Columns: p.Columns, Rank: p.Rank}
	}
	if !f.auto {
		return r
	}
	r.Flags, r.FeatureScales = repeatFlags(cmd, s, plan, p), p.Points().FeatureScales()
	r.ChooseSeconds = plan.ChooseSeconds
	if r.FeatureScales == nil {
		r.FeatureScales = slices.Repeat([]float64{1}, max(1, len(p.Points().ColumnNames(mostNames))))
	}
	return r
}

func (a *app) printFit(r fitReport, passes bool) error {
	if a.json {
		return printJSON(a, r)
	}
	t := r.table()
	if r.Flags != "" {
		t.add("to repeat", r.Flags)
	}
	if r.FarField != nil && r.FarField.Used {
		t.add("far field", farFieldText(*r.FarField))
	}
	t.add("passes", fmt.Sprintf("%d, and %d more to measure errors", r.Passes, r.EvaluationPasses))
	t.add("time", seconds(r.Seconds))
	if r.PeakMemory > 0 {
		t.add("peak memory", memorySize(r.PeakMemory))
	}
	if err := t.print(a.stdout); err != nil || !passes {
		return err
	}
	fmt.Fprintln(a.stdout)
	return printLedger(a.stdout, r.Ledger)
}

// plotFit draws the rows that the fit left out. An empty path asks for no plot.
func plotFit(ctx context.Context, path string, p *learn.Predictor) error {
	truth, predicted := p.HeldOut()
	switch title := fmt.Sprintf("%s training rows, predicted by a fit without them", count(len(truth))); {
	case path == "":
		return nil
	case p.Task == learn.Classify:
		return chart.Confusion(ctx, path, title, p.Classes, truth, predicted)
	default:
		return chart.Scatter(ctx, path, title, "true", "predicted", truth, predicted, nil)
	}
}

// repeatFlags returns the flags that give an automatic fit again without --auto, quoted for a shell.
func repeatFlags(cmd *cobra.Command, s *modelSource, plan *learn.Plan, p *learn.Predictor) string {
	chosen, words := chosenValues(cmd, s, plan), []string(nil)
	names := slices.Concat(inputFlagNames, kernelFlagNames, methodFlagNames,
		[]string{"task", "weights", "groups", "class-weight", "seed", "residual", "max-passes", "preconditioner", "model", "validate", "validation-data"})
	for _, name := range names {
		flag := cmd.Flag(name)
		switch list, isList := flag.Value.(pflag.SliceValue); {
		case chosen[name] == "true":
			words = append(words, "--"+name)
		case chosen[name] != "":
			words = append(words, "--"+name, chosen[name])
		case !flag.Changed:
		case isList:
			words = append(words, "--"+name, strings.Join(list.GetSlice(), ","))
		case flag.Value.Type() == "bool":
			words = append(words, "--"+name+"="+flag.Value.String())
		default:
			words = append(words, "--"+name, flag.Value.String())
		}
	}
	if p.Variances != nil {
		words = append(words, "--reml")
	} else {
		words = append(words, "--ridge", fmt.Sprint(p.Ridge))
	}
	if p.Trend == learn.LinearTrend {
		words = append(words, "--trend", string(p.Trend))
	}
	calibrated := cmd.Flag("calibrate").Value.String() == "true" || !cmd.Flags().Changed("calibrate") && p.Variances == nil
	for i, on := range []bool{p.Bias, plan.Solver == learn.OnMatrix, calibrated, plan.TwinsOnce} {
		if on {
			words = append(words, []string{"--bias", "--exact", "--calibrate", "--twins-once"}[i])
		}
	}
	for i, word := range words {
		words[i] = shellWord(word)
	}
	return strings.Join(words, " ")
}

// chosenValues returns, by the name of its flag, each value that an automatic fit has settled.
func chosenValues(cmd *cobra.Command, s *modelSource, plan *learn.Plan) map[string]string {
	p, commas := s.training(), strings.NewReplacer("[", "", "]", "", " ", ",")
	chosen := map[string]string{"kernel": p.Kernel().Name, "scale": string(p.Scale()), "order": string(p.Order())}
	switch k := p.Kernel(); {
	case firstGiven(cmd, "alpha", "gamma") != "" || k.Gamma == 0:
	case kernels.Of(k.Name).Family == kernels.OfDistance:
		chosen["alpha"] = fmt.Sprint(k.Alpha)
	default:
		chosen["gamma"] = fmt.Sprint(k.Gamma)
	}
	if tolerance := s.matrix.Info().Tolerance; tolerance != kernelgen.DefaultTolerance {
		chosen["tolerance"] = fmt.Sprint(tolerance)
	}
	if p.FarField().Used {
		chosen["far-field"] = string(kernelgen.FarFieldOn)
	}
	chosen["feature-scales"] = commas.Replace(fmt.Sprint(p.FeatureScales()))
	chosen["metric-matrix"] = commas.Replace(fmt.Sprint(p.Metric()))
	if s.matrix.isData && p.Schema().Format != "libsvm" {
		chosen["missing"] = string(p.Schema().Missing)
		chosen["ignore-columns"] = commas.Replace(fmt.Sprint(p.Schema().IgnoredColumns))
	}
	for _, feature := range p.Describe() {
		chosen[map[kernelgen.FeatureKind]string{kernelgen.GapFeature: "gap-indicators", kernelgen.CalendarFeature: "calendar"}[feature.Kind]] = "true"
	}
	if plan.Solver == learn.OnMatrix {
		chosen["residual"] = fmt.Sprint(plan.Residual)
	} else if chosen["method"] = string(plan.Approximation.Method); plan.Approximation.Columns > 0 {
		chosen["columns"] = fmt.Sprint(plan.Approximation.Columns)
	}
	return chosen
}

var plainWord = regexp.MustCompile(`^[\w+,./:=@-]+$`)

// shellWord quotes a word so that any POSIX shell takes it as text. A word with control characters is written through
// printf, which keeps it on one line and keeps it from commanding the terminal.
func shellWord(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	if !strings.ContainsFunc(word, unicode.IsControl) {
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	var escaped strings.Builder
	for _, b := range []byte(word) {
		if b == '-' || !plainWord.MatchString(string(rune(b))) {
			fmt.Fprintf(&escaped, `\%03o`, b)
		} else {
			escaped.WriteByte(b)
		}
	}
	return `"$(printf '` + escaped.String() + `')"`
}
