package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func init() { subcommands = append(subcommands, serveCommand) }

// serveBench makes its predictors once, for all its sections.
type serveBench struct {
	bench
	satellite, covtype string // the folders of predictors that are fitted already
	cases              []*servedCase
}

// servedCase is a predictor, some new rows, and its outputs for them in one batch.
type servedCase struct {
	name, dir   string
	size        int
	mostSeconds float64 // for one row
	rows, want  *mat.Dense
}

// servedTolerance bounds the difference from a batch, as a share of the largest output. A batch may go through the far field.
const servedTolerance = 1e-5

func serveCommand(a *app) *cobra.Command {
	s := &serveBench{bench: bench{app: a}}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Time single predictions, concurrent calls and predict --stream",
		Long: `Predict new rows a few at a time, and hold every answer against that of one large batch.

  one-row     the median time of a call with one row, in Go
  goroutines  64 goroutines that share a predictor within 256 MiB
  stream      the round trip of one line through predict --stream, and its rate for lines that are waiting

One predictor has 10,000 generated rows. --data adds those of satellite.csv and covtype.csv, and holds them and their
.t.csv files, plain or as .xz. Fitting those two takes most of the time.`,
		Example: `  nysbench serve --data tables --update docs/benchmarks.md
  nysbench serve --size quick`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var files []string
			if s.data != "" || s.satellite != "" || s.covtype != "" {
				files = []string{satellite.train, satellite.test, covtype.train, covtype.test}
			}
			return s.runSections(cmd, []benchSection{
				{name: "one-row", files: files, run: s.forEachCase(s.oneRow, "First call", "One row", "With its variance")},
				{name: "goroutines", files: files, run: s.forEachCase(s.goroutines, "Calls", "Failed", "Time")},
				{name: "stream", files: files, run: s.forEachCase(s.stream, "Round trip", "Rows a second")},
			}, nil)
		},
	}
	s.addFlags(cmd, "full")
	cmd.Flags().StringVar(&s.data, "data", "", "`folder` of the satellite and covtype tables")
	cmd.Flags().StringVar(&s.satellite, "satellite", "", "a satellite predictor's `folder`, in place of fitting one")
	cmd.Flags().StringVar(&s.covtype, "covtype", "", "a covtype predictor's `folder`, in place of fitting one")
	return cmd
}

// A measurement fills in a case's job, and returns its cells of the table and the outputs that it got for the case's rows.
type measurement func(context.Context, *servedCase, *jobRow) (cells []string, got *mat.Dense, err error)

// forEachCase returns a section with a row for each predictor. It fails if the answers are not those of the batch.
func (s *serveBench) forEachCase(measure measurement, header ...string) func(context.Context) (*sectionResult, error) {
	return func(ctx context.Context) (*sectionResult, error) {
		if err := s.makeCases(ctx); err != nil {
			return nil, err
		}
		t := &table{header: slices.Concat([]string{"Predictor", "Training rows"}, header, []string{"Difference from a batch"})}
		result := &sectionResult{layout: t}
		for _, c := range s.cases {
			j := jobRow{Work: c.name, Rows: c.size}
			cells, got, err := measure(ctx, c, &j)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
			want := c.want.RawMatrix().Data
			difference := floats.Distance(got.RawMatrix().Data, want, math.Inf(1)) / floats.Norm(want, math.Inf(1))
			if !(difference <= servedTolerance) || floats.HasNaN(got.RawMatrix().Data) {
				return nil, fmt.Errorf("%s: the answers differ from those of a batch by %.2g of the largest", c.name, difference)
			}
			j.Answer, result.Jobs = &difference, append(result.Jobs, j)
			t.add(slices.Concat([]string{c.name, countCell(c.size)}, cells, []string{fmt.Sprintf("%.1g", difference)})...)
			s.note(fmt.Sprint(c.name, ": ", cells))
		}
		return result, nil
	}
}

func (s *serveBench) makeCases(ctx context.Context) error {
	if s.cases != nil {
		return nil
	}
	generated, err := s.generatedCase(ctx)
	if err != nil {
		return err
	}
	cases := []*servedCase{generated}
	if s.data != "" {
		onMap, err := s.tableCase(ctx, "satellite", satellite, s.satellite, "--kernel=matern12", "--metric=full", "--trend=linear", "--reml")
		if err != nil {
			return err
		}
		ofClasses, err := s.tableCase(ctx, "covtype", covtype, s.covtype, "--auto")
		if err != nil {
			return err
		}
		cases = append(cases, onMap, ofClasses)
	}
	s.cases = cases
	return nil
}

func (s *serveBench) generatedCase(ctx context.Context) (*servedCase, error) {
	const features = 15
	c := &servedCase{name: "generated, 15 features", dir: filepath.Join(s.root, "generated"), mostSeconds: 0.2e-3}
	train, test, labelsFile := s.path("train.npy"), s.path("test.npy"), s.path("labels.txt")
	labels, err := writeClusters(ctx, train, s.sized(1000, 10_000), features, 0)
	if err != nil {
		return nil, err
	}
	if _, err := writeClusters(ctx, test, s.newRows(), features, 1); err != nil {
		return nil, err
	}
	if err := os.WriteFile(labelsFile, labels, 0o600); err != nil {
		return nil, err
	}
	_, _, err = s.produce(ctx, childOptions{}, c.dir, "fit", train, "--labels", labelsFile, "--task=regress", "--exact", "--ridge=0.1", "--bias")
	if err != nil {
		return nil, err
	}
	return c, c.load(ctx, test, s.newRows(), s.newRows())
}

// newRows are enough for the batch to be computed in another way than single rows are.
func (s *serveBench) newRows() int { return s.sized(1400, 2000) }

func (s *serveBench) tableCase(ctx context.Context, name string, set autoSet, fitted string, flags ...string) (*servedCase, error) {
	c := &servedCase{name: name, dir: fitted, mostSeconds: 1e-3}
	train, test, err := s.parts(ctx, set)
	if err != nil {
		return nil, err
	}
	if fitted == "" {
		c.dir = filepath.Join(s.root, name)
		args := append([]string{"fit", train.path, "--label-column", set.label}, flags...)
		if _, _, err := s.produce(ctx, withinMemory(fitMemory), c.dir, args...); err != nil {
			return nil, err
		}
	}
	return c, c.load(ctx, test.path, test.rows, s.newRows())
}

// load takes the wanted number of rows, spread evenly over a file of fileRows, and predicts them in one batch.
func (c *servedCase) load(ctx context.Context, path string, fileRows, wanted int) (err error) {
	p, err := learn.Load(ctx, nil, c.dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
	r, err := dataset.Open(ctx, path, dataset.Options{Schema: new(p.Points().Schema())})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	wanted = min(wanted, fileRows)
	c.size, c.rows = p.Size, mat.NewDense(wanted, r.Schema().Features, nil)
	for row, taken := 0, 0; taken < wanted; {
		b, err := r.Next()
		if errors.Is(err, io.EOF) {
			return fmt.Errorf("%s has fewer than %d rows", path, fileRows)
		} else if err != nil {
			return err
		}
		for i := 0; i < b.Rows() && taken < wanted; i, row = i+1, row+1 {
			if row < taken*fileRows/wanted {
				continue
			}
			for e := b.Start[i]; e < b.Start[i+1]; e++ {
				c.rows.Set(taken, int(b.Index[e]-1), b.Value[e])
			}
			taken++
		}
	}
	all, err := p.PredictMatrix(ctx, c.rows)
	c.want = all.Values
	return err
}

func (c *servedCase) count() int { return c.rows.RawMatrix().Rows }

func (c *servedCase) slice(lo, hi int) mat.Matrix {
	return c.rows.Slice(lo, hi, 0, c.rows.RawMatrix().Cols)
}

func (c *servedCase) newOutputs() *mat.Dense {
	return mat.NewDense(c.count(), c.want.RawMatrix().Cols, nil)
}

// timeEach calls f for each number below n, and returns the seconds of the first call and the median of all.
func timeEach(n int, f func(i int) error) (first, median float64, err error) {
	seconds := make([]float64, n)
	for i := range seconds {
		start := time.Now()
		if err := f(i); err != nil {
			return 0, 0, err
		}
		seconds[i] = time.Since(start).Seconds()
	}
	first = seconds[0]
	slices.Sort(seconds)
	return first, seconds[n/2], nil
}

func millisecondsCell(seconds float64) string { return fmt.Sprintf("%#.2g ms", 1000*seconds) }

func (s *serveBench) oneRow(ctx context.Context, c *servedCase, j *jobRow) (cells []string, got *mat.Dense, err error) {
	p, err := learn.Load(ctx, nil, c.dir)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
	got = c.newOutputs()
	first, median, err := timeEach(c.count(), func(i int) error {
		one, err := p.PredictMatrix(ctx, c.slice(i, i+1))
		if err != nil {
			return err
		}
		got.SetRow(i, one.Values.RawRowView(0))
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	_, withVariance, err := timeEach(c.count(), func(i int) error {
		_, err := p.PredictVariance(ctx, kernelgen.MatrixRows(c.slice(i, i+1), nil), func(learn.Predictions) error { return nil })
		return err
	})
	j.Seconds = median
	j.limit("one row ≤ "+millisecondsCell(c.mostSeconds), median, c.mostSeconds)
	return []string{timeCell(first), millisecondsCell(median), millisecondsCell(withVariance)}, got, err
}

// goroutines has each make calls of one row and of many, starting on a predictor that has prepared nothing.
func (s *serveBench) goroutines(ctx context.Context, c *servedCase, j *jobRow) (cells []string, got *mat.Dense, err error) {
	const callers, memory = 64, 256 << 20
	p, err := learn.Load(ctx, pass.NewWorkspace(pass.Resources{Memory: memory, Scratch: s.dir}), c.dir)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
	sizes := []int{1, 50, 1, 50, 1}
	got = mat.DenseCopyOf(c.want) // each entry becomes the answer that is farthest from it
	var mu sync.Mutex
	var failures []error
	var all sync.WaitGroup
	start := time.Now()
	for g := range callers {
		all.Go(func() {
			for call := range sizes {
				rows := sizes[(g+call)%len(sizes)]
				if call == 0 && g%8 == 0 { // enough rows to need the memory of a batch
					rows = c.count() * 3 / 4
				}
				lo := (g*len(sizes) + call) * (c.count() - rows) / (callers * len(sizes))
				answer, err := p.PredictMatrix(ctx, c.slice(lo, lo+rows))
				mu.Lock()
				if err != nil {
					failures = append(failures, err)
				} else {
					keepFarthest(got, c.want, lo, answer.Values)
				}
				mu.Unlock()
			}
		})
	}
	all.Wait()
	j.Seconds = time.Since(start).Seconds()
	j.limit("no call fails", float64(len(failures)), 0)
	if len(failures) > 0 {
		s.note(fmt.Sprint(c.name, ": ", failures[0]))
	}
	return []string{countCell(callers * len(sizes)), countCell(len(failures)), timeCell(j.Seconds)}, got, nil
}

// keepFarthest puts each of the answers for the rows from lo on into got, if it is farther from want than what is there.
func keepFarthest(got, want *mat.Dense, lo int, answers *mat.Dense) {
	for i := range answers.RawMatrix().Rows {
		for k, v := range answers.RawRowView(i) {
			if right := want.At(lo+i, k); math.IsNaN(v) || math.Abs(v-right) > math.Abs(got.At(lo+i, k)-right) {
				got.Set(lo+i, k, v)
			}
		}
	}
}
