package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func init() { subcommands = append(subcommands, farCommand) }

const (
	farMemory = 4 << 30
	// exactRows is the number of rows on which a result is held against exact sums.
	exactRows = 200
)

var satellite = autoSet{train: "satellite.csv", test: "satellite.t.csv", label: "target"}

func farCommand(a *app) *cobra.Command {
	b := &bench{app: a}
	cmd := &cobra.Command{
		Use:   "far",
		Short: "Time exact fits and products that use the far field",
		Long: `Run nysstream on spatial points with a wide kernel, and hold its results against exact sums.

  field         fit --auto and predict on 100,000 and 1,000,000 points of a simulated field, beside kriging with its
                true parameters and one pass over all of K
  five-million  the same on 5,000,000 points
  satellite     a fit to land temperatures with the far field and without, and a grid of a million cells
  cube          one product on 200,000 points in three dimensions

--data holds satellite.csv and satellite.t.csv, plain or as .xz. Without it, that section is left out.`,
		Example: `  nysbench far --size quick
  nysbench far --data tables --update docs/benchmarks.md`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return b.runSections(cmd, []benchSection{
				{name: "field", run: b.farGrowth},
				{name: "five-million", disk: 6e9, run: b.farMillions},
				{name: "satellite", files: []string{satellite.train, satellite.test}, optional: b.data == "", run: b.farSatellite},
				{name: "cube", run: b.farCube},
			}, nil)
		},
	}
	b.addFlags(cmd, "full")
	cmd.Flags().StringVar(&b.data, "data", "", "`folder` of the satellite table")
	return cmd
}

// farRun is a run of fit or multiply, with what the benchmarks read of its JSON.
type farRun struct {
	jobRow
	ledger []pass.Entry
	fit    struct {
		Ridge    float64                  `json:"ridge"`
		Goal     float64                  `json:"residual_goal"`
		Flags    string                   `json:"flags"`
		FarField kernelgen.FarFieldReport `json:"far_field"`
	}
}

func (b *bench) runFar(ctx context.Context, work, out string, args ...string) (r farRun, err error) {
	if err := os.RemoveAll(out); err != nil {
		return r, err
	}
	run, report, err := b.produce(ctx, withinMemory(farMemory), out, args...)
	if err != nil {
		return r, err
	}
	r.jobRow = jobRow{Work: work, Rows: report.Size, trial: run.trial, Scratch: run.scratch, Passes: report.Passes}
	r.ledger, r.Disk = report.Ledger, 0
	r.limitMemory(farMemory)
	b.note(fmt.Sprintf("%s, %s rows: %s", work, countCell(r.Rows), r.trial))
	return r, json.Unmarshal(run.stdout, &r.fit)
}

// passSeconds returns the median time of the run's passes.
func (r farRun) passSeconds() float64 {
	var seconds []float64
	for _, entry := range r.ledger {
		seconds = append(seconds, entry.Seconds)
	}
	slices.Sort(seconds)
	return seconds[len(seconds)/2]
}

// predictNumbers returns the predictions of the section's predictor.
func (b *bench) predictNumbers(ctx context.Context, data string, rows int, flags ...string) (numbers []float64, _ trial, err error) {
	run, err := b.invoke(ctx, withinMemory(farMemory), append([]string{"predict", b.path("predictor"), data}, flags...)...)
	if err != nil {
		return nil, trial{}, err
	}
	if numbers, err = parseNumbers(strings.Fields(string(run.stdout))); err != nil {
		return nil, trial{}, err
	}
	if len(numbers) != rows {
		return nil, trial{}, fmt.Errorf("nysstream predict gave %d predictions for %d rows", len(numbers), rows)
	}
	return numbers, run.trial, nil
}

func parseNumbers(words []string) (numbers []float64, err error) {
	numbers = make([]float64, len(words))
	for i, word := range words {
		if numbers[i], err = strconv.ParseFloat(word, 64); err != nil {
			return nil, err
		}
	}
	return numbers, nil
}

// readVector returns the numbers of a .npy file that has that many.
func readVector(path string, count int) ([]float64, error) {
	file, err := os.ReadFile(path)
	if err != nil || len(file) < 8*count {
		return nil, errors.Join(err, fmt.Errorf("%s does not hold %d numbers", path, count))
	}
	numbers := make([]float64, count)
	copy(tall.Bytes(numbers), file[len(file)-8*count:])
	return numbers, nil
}

func rootMeanSquare(a, b []float64) float64 {
	return floats.Distance(a, b, 2) / math.Sqrt(float64(len(a)))
}

func (b *bench) farGrowth(ctx context.Context) (*sectionResult, error) {
	const mostTime, mostMemory = 13, 11 // for ten times the rows
	rows := b.sized(20_000, 1_000_000)
	all := observeField(b.testRows() + rows)
	small, _, err := b.fitField(ctx, all.part(0, b.testRows()+rows/10))
	if err != nil {
		return nil, err
	}
	large, note, err := b.fitField(ctx, all)
	if err != nil {
		return nil, err
	}
	full, err := b.fullPass(ctx, all.x.RowRange(b.testRows(), all.x.Rows))
	large.limit("time ≤ half of a full pass", large.Seconds, full.Seconds/2)
	large.limitGrowth("time", small.Seconds, large.Seconds, mostTime)
	large.limitGrowth("memory", float64(small.Peak), float64(large.Peak), mostMemory)
	return &sectionResult{Jobs: []jobRow{small, large, full}, Notes: []string{fieldNote, note}}, err
}

func (b *bench) farMillions(ctx context.Context) (*sectionResult, error) {
	job, note, err := b.fitField(ctx, observeField(b.testRows()+b.sized(30_000, 5_000_000)), "--time-limit=1h")
	return &sectionResult{Jobs: []jobRow{job}, Notes: []string{note}}, err
}

const fieldNote = "Random points of the unit square, from a field with the covariance exp(−r/0.05) and noise of 0.05. Kriging has " +
	"the true parameters. The residual is measured on sampled rows, against exact sums."

func (b *bench) testRows() int { return b.sized(500, 10_000) }

// fitField times fit --auto from the file to the predictions. The first observations are the test rows.
func (b *bench) fitField(ctx context.Context, all observations, flags ...string) (j jobRow, note string, err error) {
	test, train := all.part(0, b.testRows()), all.part(b.testRows(), len(all.y))
	if err := errors.Join(train.write(ctx, b.path("train.csv")), test.write(ctx, b.path("test.csv"))); err != nil {
		return j, "", err
	}
	run, err := b.runFar(ctx, "fit --auto, and predict", b.path("predictor"),
		append([]string{"fit", b.path("train.csv"), "--label-column=target", "--auto"}, flags...)...)
	if err != nil {
		return j, "", err
	}
	predicted, predicting, err := b.predictNumbers(ctx, b.path("test.csv"), len(test.y))
	if err != nil {
		return j, "", err
	}
	kriged, err := train.krige(test.x)
	if err != nil {
		return j, "", err
	}
	residual, err := b.sampledResidual(ctx, train, run.fit.Ridge)
	ours, best := rootMeanSquare(predicted, test.y), rootMeanSquare(kriged, test.y)
	j = run.jobRow
	j.trial, j.Error = j.then(predicting), fmt.Sprintf("RMSE %.4f, kriging %.4f; residual %.1e", ours, best, residual)
	j.limit("RMSE within 2% of kriging's", ours, 1.02*best)
	j.limit("sampled residual ≤ 1.5 times its goal", residual, 1.5*run.fit.Goal)
	return j, fmt.Sprintf("On %s rows the fit chose `%s`.", countCell(j.Rows), run.fit.Flags), err
}

// sampledResidual returns the relative residual of the section's predictor on its first training rows, which lie at random.
func (b *bench) sampledResidual(ctx context.Context, train observations, ridge float64) (float64, error) {
	sample := train.part(0, exactRows)
	if err := sample.write(ctx, b.path("sample.csv")); err != nil {
		return 0, err
	}
	fitted, _, err := b.predictNumbers(ctx, b.path("sample.csv"), exactRows, "--far-field=off")
	if err != nil {
		return 0, err
	}
	weights, err := readVector(filepath.Join(b.path("predictor"), "weights.npy"), len(train.y))
	if err != nil {
		return 0, err
	}
	floats.AddScaled(fitted, ridge, weights[:exactRows])
	return rootMeanSquare(fitted, sample.y) / stat.StdDev(train.y, nil), nil
}

// multiplyField multiplies the field's covariance at the points by v, and leaves the result in product.npy.
func (b *bench) multiplyField(ctx context.Context, work string, x, v linalg.Mat, farField string) (farRun, error) {
	if err := errors.Join(writeMatrix(b.path("x.npy"), x), writeMatrix(b.path("v.npy"), v)); err != nil {
		return farRun{}, err
	}
	return b.runFar(ctx, work, b.path("product.npy"),
		append([]string{"multiply", b.path("x.npy"), "--by", b.path("v.npy"), "--far-field", farField}, fieldKernel...)...)
}

// fullPass times a pass over all the tiles on a part of the points, and scales it to all of them.
func (b *bench) fullPass(ctx context.Context, x linalg.Mat) (jobRow, error) {
	part := min(x.Rows, b.sized(4000, 60_000))
	j := jobRow{Work: "one full pass, scaled from " + countCell(part) + " rows", Rows: x.Rows, Passes: 1}
	run, err := b.multiplyField(ctx, "a full pass", x.RowRange(0, part), uniformMatrix[float64](part, 1), "off")
	if err != nil {
		return j, err
	}
	j.Seconds = run.passSeconds() * math.Pow(float64(x.Rows)/float64(part), 2)
	return j, nil
}

func (b *bench) farCube(ctx context.Context) (*sectionResult, error) {
	const leastGain = 5
	x := uniformMatrix[float64](b.sized(20_000, 200_000), 3)
	v := uniformMatrix[float64](x.Rows, 1)
	linalg.Affine(v.Data, 1, -0.5)
	run, err := b.multiplyField(ctx, "multiply --far-field on", x, v, "on")
	if err != nil {
		return nil, err
	}
	product, err := readVector(b.path("product.npy"), x.Rows)
	if err != nil {
		return nil, err
	}
	exact := make([]float64, exactRows)
	for i := range exact {
		for j, weight := range v.Data {
			exact[i] += fieldCovariance(x.Row(i), x.Row(j)) * weight
		}
	}
	entryError := rootMeanSquare(product[:exactRows], exact) / floats.Norm(v.Data, 2)
	full, err := b.fullPass(ctx, x)
	alone := jobRow{Work: "its pass alone", Rows: x.Rows, Passes: 1, trial: trial{Seconds: run.passSeconds()}}
	alone.Error = fmt.Sprintf("%.1e in an entry; it reports %.1e", entryError, run.fit.FarField.Error)
	alone.limit("error ≤ the tolerance", entryError, kernelgen.DefaultTolerance)
	alone.limit("5 times as fast as a full pass", alone.Seconds, full.Seconds/leastGain)
	return &sectionResult{Jobs: []jobRow{run.jobRow, alone, full}, Notes: []string{
		"Random points of the unit cube, with the kernel exp(−r/0.05). The error is a root mean square, against exact sums.",
	}}, err
}

var satelliteFlags = []string{"--kernel=matern12", "--alpha=0.1", "--ridge=0.003", "--bias", "--exact", "--residual=1e-5"}

func (b *bench) farSatellite(ctx context.Context) (*sectionResult, error) {
	const leastGain, mostDifference = 15, 1e-3
	train, test, err := b.parts(ctx, satellite)
	if err != nil {
		return nil, err
	}
	var labels []string
	err = eachBatch(ctx, test.path, satellite.label, func(batch *dataset.Batch) { labels = append(labels, batch.Labels...) })
	truth, parseErr := parseNumbers(labels)
	if err = errors.Join(err, parseErr); err != nil {
		return nil, err
	}
	var fits, passes [2]jobRow
	var predicted [2][]float64
	for i, choice := range []string{"off", "on"} {
		run, err := b.runFar(ctx, "fit --far-field "+choice, b.path("predictor"),
			append([]string{"fit", train.path, "--label-column", satellite.label, "--far-field", choice}, satelliteFlags...)...)
		if err != nil {
			return nil, err
		}
		if predicted[i], _, err = b.predictNumbers(ctx, test.path, len(truth)); err != nil {
			return nil, err
		}
		fits[i], passes[i] = run.jobRow, jobRow{Work: "a pass of it", Rows: run.Rows, trial: trial{Seconds: run.passSeconds()}}
		fits[i].Error = fmt.Sprintf("RMSE %.4f", rootMeanSquare(predicted[i], truth))
	}
	difference := floats.Distance(predicted[0], predicted[1], math.Inf(1)) / stat.StdDev(truth, nil)
	fits[1].Error += fmt.Sprintf("; no prediction differs by over %.1e of the spread", difference)
	fits[1].limit("predictions agree to 1e-3 of the spread", difference, mostDifference)
	passes[1].limit("15 times as fast", passes[1].Seconds, passes[0].Seconds/leastGain)
	grid, err := b.predictGrid(ctx, train.path)
	return &sectionResult{Jobs: []jobRow{fits[0], passes[0], fits[1], passes[1], grid}, Notes: []string{
		fmt.Sprintf("Land temperatures from MODIS Terra (Heaton and others, 2019). The fit is `%s`.", strings.Join(satelliteFlags, " ")),
	}}, err
}

// predictGrid times the predictions for a square grid over the two features of the training file.
func (b *bench) predictGrid(ctx context.Context, train string) (j jobRow, err error) {
	var coordinates [2][]float64
	err = eachBatch(ctx, train, satellite.label, func(batch *dataset.Batch) {
		for e, index := range batch.Index {
			coordinates[(index+1)%2] = append(coordinates[(index+1)%2], batch.Value[e])
		}
	})
	if err != nil {
		return j, err
	}
	side := b.sized(50, 1000)
	axis := func(values []float64) []float64 {
		return floats.Span(make([]float64, side), floats.Min(values), floats.Max(values))
	}
	text, longitudes := []byte("Lon,Lat\n"), axis(coordinates[0])
	for _, latitude := range axis(coordinates[1]) {
		for _, longitude := range longitudes {
			text = fmt.Appendf(text, "%.6f,%.6f\n", longitude, latitude)
		}
	}
	if err := os.WriteFile(b.path("grid.csv"), text, 0o600); err != nil {
		return j, err
	}
	j = jobRow{Work: "predict a grid", Rows: side * side}
	_, j.trial, err = b.predictNumbers(ctx, b.path("grid.csv"), j.Rows)
	j.limit("time ≤ 10 s", j.Seconds, 10)
	return j, err
}
