package main

import (
	"bufio"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
)

// tuningFlags are the options of an approximation other than its method, sampler and columns.
type tuningFlags struct {
	approx.Options
	shift   string
	noError bool
}

func (t *tuningFlags) add(cmd *cobra.Command) {
	f := cmd.Flags()
	f.IntVar(&t.Rank, "rank", 0, "cut the model to this many eigenpairs (default all; 300 for ss-qr)")
	f.IntVar(&t.Refine, "refine", 0, "improve the basis of modified, ss-joint or meka this many times, a pass each")
	f.BoolVar(&t.Krylov, "krylov", false, "keep every basis of --refine, for a lower error in the same passes")
	f.IntVar(&t.Parts, "parts", 0, "the clusters of meka, or the members of ensemble; each gets --columns (default 10)")
	f.BoolVar(&t.UniformWeights, "uniform-weights", false, "give the members of ensemble equal weights, not fitted ones")
	f.IntVar(&t.ShiftRank, "shift-rank", 0, "ss shifts by the mean eigenvalue after this many (default ⌈columns/3⌉)")
	f.IntVar(&t.Sketch, "sketch", 0, "random vectors from which ss estimates its shift (default 4 × shift rank)")
	f.StringVar(&t.shift, "shift", "", "for ss, a number, or exact for converged eigenvalues (default estimated)")
	f.IntVar(&t.Repeats, "repeats", 1, "draw the columns this many times")
	f.Uint64Var(&t.Seed, "seed", 1, "the seed of every random choice")
	f.StringVar((*string)(&t.Error), "error", string(approx.ErrorAuto),
		"how to find the error: exact, estimate (from sampled columns), none, or auto")
	offer(cmd, "error", approx.ErrorAuto, approx.ErrorExact, approx.ErrorEstimate, approx.ErrorNone)
	offer(cmd, "shift", "exact")
}

// forMethods returns the options of each method. A flag that only some of them know goes to those.
func (t *tuningFlags) forMethods(cmd *cobra.Command, methods []string) ([]approx.Options, error) {
	if err := positive(cmd, "rank", "parts", "shift-rank", "sketch", "repeats", "target-error", "max-columns"); err != nil {
		return nil, err
	}
	base := t.Options
	if t.noError {
		base.Error = approx.ErrorNone
	}
	base.ExactShift = t.shift == "exact"
	if !base.ExactShift && t.shift != "" {
		delta, err := strconv.ParseFloat(t.shift, 64)
		if err != nil {
			return nil, usage(fmt.Sprintf("--shift %q is neither a number nor the word exact", t.shift))
		}
		base.Shift = &delta
	}
	if len(methods) == 0 || slices.Contains(methods, "") {
		return nil, usage(fmt.Sprintf("--method has an empty name: choose from %v", approx.Methods()))
	}
	var names []approx.Method
	for _, name := range methods {
		if slices.Contains(names, approx.Method(name)) {
			return nil, usage(fmt.Sprintf("--method lists %s twice", name))
		}
		names = append(names, approx.Method(name))
	}
	return base.ForMethods(names...), nil
}

// choice is a method or a sampler.
type choice interface {
	~string
	Summary() string
}

func listed[C choice](all []C) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(all), "[]"), " ", ", ")
}

// summaries is a paragraph of help with a line for each choice.
func summaries[C choice](title string, all []C) string {
	text := title + ":\n"
	for _, c := range all {
		text += fmt.Sprintf("  %-13s %s\n", c, c.Summary())
	}
	return text + "\n"
}

// methodFlags are the flags of approximate that the learning commands have too.
type methodFlags struct {
	tuningFlags
	methods    []string
	landmarks  string
	checkpoint string
	listed     []landmark // the content of landmarks
}

var (
	everyMethodFlagNames = []string{
		"method", "columns", "sampler", "landmarks", "rank", "repeats", "target-error", "max-columns", "error", "no-error",
	}
	someMethodFlagNames = []string{"refine", "krylov", "parts", "uniform-weights", "shift-rank", "sketch", "shift"}
	methodFlagNames     = slices.Concat(everyMethodFlagNames, someMethodFlagNames)
)

func (m *methodFlags) add(cmd *cobra.Command) {
	m.tuningFlags.add(cmd)
	f := cmd.Flags()
	f.StringSliceVar(&m.methods, "method", []string{string(approx.SS)},
		"`names` between commas, from "+listed(approx.Methods()))
	f.IntVar(&m.Columns, "columns", 0,
		"the number of columns c (default 300, or 100 a part, up to half of the rows; 10 × rank for ss-qr)")
	f.StringVar((*string)(&m.Sampler), "sampler", string(approx.Uniform),
		"how to choose the columns: "+listed(approx.Samplers()))
	f.StringVar(&m.landmarks, "landmarks", "", "a `file` of the columns to use: row numbers from 0, one a line")
	f.Float64Var(&m.TargetError, "target-error", 0, "add columns until the relative error is at most this")
	f.IntVar(&m.MaxColumns, "max-columns", 0, "the most columns that --target-error may use")
	f.BoolVar(&m.noError, "no-error", false, "do not measure the error; the same as --error none")
	f.StringVar(&m.checkpoint, "checkpoint", "", "save each pass in this `folder`, so that the same command can resume")
	offer(cmd, "method", approx.Methods()...)
	offer(cmd, "sampler", approx.Samplers()...)
	cmd.MarkFlagsMutuallyExclusive("error", "no-error")
}

// options checks the flags before any data is read, and returns the options of each method.
func (m *methodFlags) options(cmd *cobra.Command) ([]approx.Options, error) {
	if err := positive(cmd, "columns"); err != nil {
		return nil, err
	}
	all, err := m.forMethods(cmd, m.methods)
	if err != nil {
		return nil, err
	}
	if err := m.setLandmarks(all, math.MaxInt); err != nil {
		return nil, err
	}
	for _, o := range all {
		if err := o.Validate(); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// setLandmarks reads --landmarks, if it was given, for a matrix of size m.
func (m *methodFlags) setLandmarks(all []approx.Options, size int) error {
	if m.landmarks == "" {
		return nil
	}
	if m.listed == nil {
		if err := m.readLandmarks(); err != nil {
			return err
		}
	}
	index := make([]int, len(m.listed))
	for i, l := range m.listed {
		index[i] = l.row
		if l.row >= size {
			return fmt.Errorf("%s: line %d: there is no row %d: the %d rows are numbered from 0 to %d",
				m.landmarks, l.line, l.row, size, size-1)
		}
	}
	for i := range all {
		all[i].Landmarks = index
	}
	return nil
}

type landmark struct{ row, line int }

func (m *methodFlags) readLandmarks() (err error) {
	f, err := os.Open(m.landmarks)
	if err != nil {
		return fmt.Errorf("--landmarks: %w", err)
	}
	defer closeInto(&err, f)
	seen := map[int]int{}
	lines := bufio.NewScanner(f)
	for line := 1; lines.Scan(); line++ {
		text, _, _ := strings.Cut(strings.TrimPrefix(lines.Text(), "\ufeff"), "#")
		if text = strings.TrimSpace(text); text == "" {
			continue
		}
		v, err := strconv.ParseFloat(text, 64) // numpy.savetxt writes integers as floats
		if err != nil || !(v >= 0 && v < 1<<53) || v != math.Trunc(v) {
			return fmt.Errorf("%s: line %d: %.40q is no row number: write one a line, counted from 0",
				m.landmarks, line, text)
		}
		if first, repeated := seen[int(v)]; repeated {
			return fmt.Errorf("%s: line %d: row %d is on line %d already: list it once", m.landmarks, line, int(v), first)
		}
		seen[int(v)], m.listed = line, append(m.listed, landmark{int(v), line})
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("%s: %w: write one row number a line", m.landmarks, err)
	}
	if len(m.listed) == 0 {
		return errors.New(m.landmarks + " lists no rows: write one row number a line, counted from 0")
	}
	return nil
}
