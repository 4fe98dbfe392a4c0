package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// autoReport is what fit --auto chose.
type autoReport struct {
	// Flags repeat the fit without --auto.
	Flags         string             `json:"flags,omitempty"`
	FeatureScales []float64          `json:"feature_scales,omitempty"`
	Important     []learn.Importance `json:"important_features,omitempty"`
	ChooseSeconds float64            `json:"choose_seconds,omitempty"`

	words []string // of Flags
	store string   // made for this fit alone
}

// given returns what the user has settled for --auto, and sets the flags for reading the rows.
func (f *fitFlags) given(cmd *cobra.Command) learn.TrainOptions {
	o := learn.TrainOptions{Options: f.source.Options, Ridge: f.Ridge, TimeLimit: f.timeLimit}
	if !f.auto {
		return o
	}
	o.Exact = f.exact || firstGiven(cmd, "residual", "max-passes", "model", "preconditioner") != ""
	if settled, err := f.source.options(cmd); err == nil { // reading the rows meets any error again
		o.Kernel = settled.Kernel
	}
	unless := func(flag string, value *string) {
		if !cmd.Flags().Changed(flag) {
			*value = ""
		}
	}
	unless("kernel", &o.Kernel.Name)
	unless("scale", (*string)(&o.Scale))
	unless("order", (*string)(&o.Order))
	if !cmd.Flags().Changed("tolerance") {
		o.Tolerance = 0
	}
	o.Missing = f.source.input.Missing
	reading := o.Reading()
	f.source.Scale, f.source.input.Missing, f.source.input.DropIdentifiers = reading.Scale, reading.Missing, true
	f.source.provisional = true
	return o
}

// choose fills in the flags that the user has left open.
func (a *app) choose(cmd *cobra.Command, f *fitFlags, s *modelSource, t *learn.Targets, o learn.TrainOptions,
) (r autoReport, err error) {
	start := time.Now()
	f.Deadline, o.TimeLimit = a.started.Add(f.timeLimit), max(f.timeLimit-time.Since(a.started), time.Millisecond)
	modelled := firstGiven(cmd, methodFlagNames...) != "" && !o.Exact // the user has chosen the solver
	o.Exact = o.Exact || modelled
	c, err := learn.Choose(cmd.Context(), pass.NewEngine(s.matrix.Source, a.workspace), t, o)
	if err != nil {
		return r, err
	}
	r = autoReport{Important: c.Important, ChooseSeconds: time.Since(start).Seconds()}
	a.note(fmt.Sprintf("chose the kernel %s in %s", s.training().Kernel(), seconds(r.ChooseSeconds)))
	if !cmd.Flags().Changed("bias") {
		f.Bias = true
	}
	if !cmd.Flags().Changed("calibrate") {
		f.Calibrate = true
	}
	if !cmd.Flags().Changed("residual") {
		f.Residual = c.Residual
	}
	f.exact = !modelled && c.Columns == 0
	if f.exact {
		f.Ridge = c.Ridge
	} else if firstGiven(cmd, "method") == "" {
		s.options.Method, s.options.Columns = approx.Standard, cmp.Or(s.options.Columns, c.Columns)
	}
	if c.Store && f.exact && f.source.store == "" && !f.dryRun {
		r.store, err = os.MkdirTemp(a.scratch, "nysstream-")
		f.source.store = filepath.Join(r.store, "kernel")
	}
	r.words = chosenFlags(cmd, f, s)
	return r, err
}

// chosenFlags returns the words of the flags that say how the rows were read and fitted, but for the ridge.
func chosenFlags(cmd *cobra.Command, f *fitFlags, s *modelSource) (words []string) {
	p := s.training()
	chosen := map[string]string{"kernel": p.Kernel().Name, "scale": string(p.Scale()), "order": string(p.Order())}
	number := func(v float64) string { return strconv.FormatFloat(v, 'g', -1, 64) }
	if k := p.Kernel(); k.Alpha != 0 && !cmd.Flags().Changed("gamma") {
		chosen["alpha"] = number(k.Alpha)
	}
	if tolerance := s.matrix.Info().Tolerance; tolerance != kernelgen.DefaultTolerance {
		chosen["tolerance"] = number(tolerance)
	}
	if scales := p.FeatureScales(); scales != nil {
		chosen["feature-scales"] = strings.ReplaceAll(strings.Trim(fmt.Sprint(scales), "[]"), " ", ",")
	}
	if _, read := s.matrix.Source.(*kernelgen.Computed); read && p.Schema().Missing != "" && p.Schema().Format != "libsvm" {
		chosen["missing"] = string(p.Schema().Missing)
	}
	if ignored := p.Schema().IgnoredColumns; ignored != nil && !isFolder(s.matrix.path) {
		chosen["ignore-columns"] = strings.ReplaceAll(strings.Trim(fmt.Sprint(ignored), "[]"), " ", ",")
	}
	if f.exact {
		chosen["residual"] = number(f.Residual)
	} else {
		chosen["method"] = string(s.options.Method)
	}
	if !f.exact && s.options.Columns > 0 {
		chosen["columns"] = strconv.Itoa(s.options.Columns)
	}
	names := slices.Concat(inputFlagNames, kernelFlagNames, methodFlagNames,
		[]string{"task", "weights", "class-weight", "seed", "residual", "max-passes", "preconditioner", "model"})
	for _, name := range names {
		flag := cmd.Flag(name)
		switch list, isList := flag.Value.(pflag.SliceValue); {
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
	return words
}

var plainWord = regexp.MustCompile(`^[\w+,./:=@-]+$`)

// finish adds what only the fit has settled.
func (r *autoReport) finish(f *fitFlags, p *learn.Predictor) {
	words := append(r.words, "--ridge", strconv.FormatFloat(p.Ridge, 'g', -1, 64))
	for i, on := range []bool{p.Bias, f.exact, f.Calibrate && (f.exact || p.Method == approx.Standard)} {
		if on {
			words = append(words, []string{"--bias", "--exact", "--calibrate"}[i])
		}
	}
	for i, word := range words {
		if !plainWord.MatchString(word) { // so that a column's name stays text in a shell
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	r.Flags, r.FeatureScales = strings.Join(words, " "), p.Points().FeatureScales()
	if r.FeatureScales == nil {
		r.FeatureScales = slices.Repeat([]float64{1}, max(1, len(p.Points().ColumnNames(1<<16))))
	}
}

func (r *autoReport) addTo(t *table) {
	var most []string
	for _, column := range r.Important[:min(6, len(r.Important))] {
		most = append(most, fmt.Sprintf("%s %.0f%%", oneLine(column.Column), 100*column.Share))
	}
	if most != nil {
		t.add("matter most", strings.Join(most, ", "))
	}
	if r.Flags != "" {
		t.add("to repeat", oneLine(r.Flags))
	}
}

func (r *autoReport) removeStore(a *app) {
	if r == nil {
		return
	}
	if err := os.RemoveAll(r.store); err != nil { // which does nothing for ""
		a.warn("store_left_behind", "the temporary store is left behind: %w", err)
	}
}
