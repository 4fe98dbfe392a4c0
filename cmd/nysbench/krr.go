package main

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/kernelgen/dataset"
)

func init() { subcommands = append(subcommands, krrCommand) }

func krrCommand(a *app) *cobra.Command {
	b := &bench{app: a}
	var columns int
	cmd := &cobra.Command{
		Use:   "krr",
		Short: "Time exact kernel ridge regression on MNIST, from file to predictions",
		Long: `Run fit --alpha 25 --ridge 0.01 --exact --residual 1e-2 with a store and within 2 GiB, then predict.
Print the times, passes, peak resident size, disk, and the test error as counted from the predictions.

--data holds mnist.libsvm and mnist.t.libsvm, plain or as .xz. Without it the quick size generates its data.
For --update, the markers are krr-hardware and krr-mnist.`,
		Example: `  nysbench krr --data data
  nysbench krr --size quick`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if columns < 0 {
				return usage("--columns must not be negative")
			}
			return b.runSections(cmd, []benchSection{{
				name: "mnist", disk: 8e9, files: []string{mnistFile, mnistTestFile},
				run: func(ctx context.Context) (*sectionResult, error) { return b.exactRidge(ctx, columns) },
			}}, nil)
		},
	}
	b.addFlags(cmd, "full")
	cmd.Flags().StringVar(&b.data, "data", "", "`folder` of the data sets")
	cmd.Flags().IntVar(&columns, "columns", 0, "columns of the preconditioner (default fit's own)")
	return cmd
}

func (b *bench) exactRidge(ctx context.Context, columns int) (*sectionResult, error) {
	const memory = 2 << 30
	train, err := b.input(ctx, mnistFile, 25)
	if err != nil {
		return nil, err
	}
	test, err := b.inputHead(ctx, mnistTestFile, train.alpha, b.sized(500, math.MaxInt))
	if err != nil {
		return nil, err
	}
	var truth []string
	err = eachBatch(ctx, test.path, func(batch *dataset.Batch) { truth = append(truth, batch.Labels...) })
	if err != nil {
		return nil, err
	}
	flags := []string{train.alphaFlag(), "--ridge=0.01", "--exact", "--residual=1e-2"}
	if columns > 0 {
		flags = append(flags, "--columns="+strconv.Itoa(columns))
	}
	store, predictor := b.path("store"), b.path("predictor")
	fitted, err := b.runJob(ctx, jobRow{Work: "read + build + fit", Rows: train.rows}, memory, predictor,
		append([]string{"fit", train.path, "--store", store}, flags...)...)
	if err != nil {
		return nil, err
	}
	stored, err := treeBytes(store)
	if err != nil {
		return nil, err
	}
	fitted.Disk += stored
	predicted, err := b.predict(ctx, memory, predictor, test.path, truth)
	if err != nil {
		return nil, err
	}
	whole := jobRow{
		Work: "file to predictions", Rows: train.rows, trial: fitted.then(predicted.trial), Error: predicted.Error,
	}
	whole.limit("time ≤ 300 s", whole.Seconds, 300)
	whole.limit("test error ≤ 1.3%", *whole.Answer, 0.013)
	note := fmt.Sprintf("%s, with `fit %s --store STORE --memory 2GiB`.", train.name, strings.Join(flags, " "))
	return &sectionResult{Jobs: []jobRow{fitted, predicted, whole}, Notes: []string{note}}, nil
}

// predict counts the test error itself, so that it does not rest on nysstream's own score.
func (b *bench) predict(ctx context.Context, memory int64, predictor, data string, truth []string) (jobRow, error) {
	run, err := b.invoke(ctx, withinMemory(memory), "predict", predictor, data)
	if err != nil {
		return jobRow{}, err
	}
	share, err := wrongShare(strings.Fields(string(run.stdout)), truth)
	j := jobRow{Work: "predict", Rows: len(truth), trial: run.trial, Error: fmt.Sprintf("%.2f%% test error", 100*share)}
	j.Answer = &share
	j.limitMemory(memory)
	b.note("predict: " + j.String())
	return j, err
}

func wrongShare(predictions, truth []string) (float64, error) {
	if len(predictions) != len(truth) || len(truth) == 0 {
		return 0, fmt.Errorf("nysstream predict gave %d predictions for %d rows", len(predictions), len(truth))
	}
	wrong := 0
	for i, label := range truth {
		if predictions[i] != label {
			wrong++
		}
	}
	return float64(wrong) / float64(len(truth)), nil
}
