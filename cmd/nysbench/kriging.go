package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

func init() { subcommands = append(subcommands, krigingCommand) }

func krigingCommand(a *app) *cobra.Command {
	b := &bench{app: a}
	cmd := &cobra.Command{
		Use:   "kriging",
		Short: "Measure fit --reml on maps and on relationship matrices",
		Long: `Estimate variances by REML, and hold them against a peer, a test set or the truth.

  heritability  8,000 simulated people with two covariates, beside GEMMA's -vc 2; needs plink2 and gemma
  cohort        40,000 such people within 1 GiB; needs plink2, which takes 14 GB of memory for their matrix
  satellite     land temperatures under clouds
  field         simulated fields with a known range, sill and nugget, and the coverage of their intervals

--data holds satellite.csv and satellite.t.csv, plain or as .xz. Without it, that section is left out.`,
		Example: `  nysbench kriging --data tables --update docs/benchmarks.md
  nysbench kriging --size quick`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			sections := []benchSection{
				{name: "heritability", disk: 2e9, run: b.besideGEMMA},
				{name: "cohort", disk: 24e9, run: b.largeCohort},
				{name: "satellite", files: []string{satellite.train, satellite.test}, optional: b.data == "", run: b.underClouds},
				{name: "field", run: b.knownFields},
			}
			return b.runSections(cmd, sections, nil)
		},
	}
	b.addFlags(cmd, "full")
	cmd.Flags().StringVar(&b.data, "data", "", "`folder` of the satellite table")
	return cmd
}

// fitByREML runs fit --reml within a memory limit. The predictor is at b.path("predictor").
func (b *bench) fitByREML(ctx context.Context, work string, memory int64, args ...string) (jobRow, learn.Summary, error) {
	var summary learn.Summary
	run, report, err := b.produce(ctx, withinMemory(memory), b.path("predictor"), slices.Concat([]string{"fit", "--reml"}, args)...)
	if err != nil {
		return jobRow{}, summary, err
	}
	if err := json.Unmarshal(run.stdout, &summary); err != nil {
		return jobRow{}, summary, err
	}
	if summary.Variances == nil {
		return jobRow{}, summary, fmt.Errorf("%s: nysstream fit --reml reported no variances", work)
	}
	j := jobRow{Work: work, Rows: report.Size, trial: run.trial, Scratch: run.scratch, Passes: report.Passes}
	j.Disk = 0 // the predictor's, which is of no interest here
	j.limitMemory(memory)
	b.note(fmt.Sprintf("%s: %s", work, j.trial))
	return j, summary, nil
}

// testErrors are those of the predictions for the rows of a file.
type testErrors struct {
	trial
	errors, variances []float64
}

// predictWithVariance counts the errors itself, so that they do not rest on nysstream's own score.
func (b *bench) predictWithVariance(ctx context.Context, path, label string) (t testErrors, err error) {
	var truth []string
	if err := eachBatch(ctx, path, label, func(batch *dataset.Batch) { truth = append(truth, batch.Labels...) }); err != nil {
		return t, err
	}
	run, err := b.invoke(ctx, withinMemory(fitMemory), "predict", b.path("predictor"), path, "--variance", "--json")
	if err != nil {
		return t, err
	}
	var output struct{ Predictions, Variances []float64 }
	if err := json.Unmarshal(run.stdout, &output); err != nil {
		return t, err
	}
	if len(output.Predictions) != len(truth) || len(output.Variances) != len(truth) {
		return t, fmt.Errorf("nysstream predict gave %d predictions and %d variances for %d rows",
			len(output.Predictions), len(output.Variances), len(truth))
	}
	t = testErrors{trial: run.trial, variances: output.Variances}
	for i, text := range truth {
		value, err := strconv.ParseFloat(text, 64)
		if err != nil {
			return t, err
		}
		t.errors = append(t.errors, output.Predictions[i]-value)
	}
	return t, nil
}

// coverage returns the share of the observations that lie within their 95% intervals.
func (t testErrors) coverage(noise float64) (share float64) {
	const normalQuantile = 1.959964
	for i, e := range t.errors {
		if math.Abs(e) <= normalQuantile*math.Sqrt(t.variances[i]+noise) {
			share += 1 / float64(len(t.errors))
		}
	}
	return share
}

func (b *bench) underClouds(ctx context.Context) (*sectionResult, error) {
	train, test, err := b.parts(ctx, satellite)
	if err != nil {
		return nil, err
	}
	fit, summary, err := b.fitByREML(ctx, "fit", fitMemory, train.path, "--label-column", satellite.label,
		"--kernel", "matern12", "--metric", "full", "--trend", "linear")
	if err != nil {
		return nil, err
	}
	t, err := b.predictWithVariance(ctx, test.path, satellite.label)
	if err != nil {
		return nil, err
	}
	var squares, sizes float64
	for _, e := range t.errors {
		squares, sizes = squares+e*e, sizes+math.Abs(e)
	}
	rmse, mae := math.Sqrt(squares/float64(len(t.errors))), sizes/float64(len(t.errors))
	predict := jobRow{Work: "predict --variance", Rows: len(t.errors), trial: t.trial}
	predict.Answer = &rmse
	predict.Error = fmt.Sprintf("RMSE %.3f, MAE %.3f; the 95%% interval covers %.1f%%", rmse, mae, 100*t.coverage(summary.Noise))
	predict.limit("RMSE ≤ 1.40", rmse, 1.40)
	predict.limit("MAE ≤ 1.02", mae, 1.02)
	predict.limitMemory(fitMemory)
	note := "The fit is `--kernel matern12 --metric full --trend linear --reml`."
	return &sectionResult{Jobs: []jobRow{fit, predict}, Notes: []string{note}}, nil
}
