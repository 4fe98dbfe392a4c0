package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// This file sets `fit --auto` beside an exact fit to MNIST whose settings are given.

var mnistFlags = []string{"--alpha=25", "--ridge=0.01", "--exact", "--residual=1e-2"}

func (b *bench) autoOnMNIST(ctx context.Context) (*sectionResult, error) {
	set, store := autoSet{train: mnistFile, test: mnistTestFile}, b.path("store")
	byHand, err := b.fitAndPredict(ctx, "fit, set by hand", set, slices.Concat(mnistFlags, []string{"--store", store})...)
	if err != nil {
		return nil, err
	}
	if err := os.RemoveAll(store); err != nil {
		return nil, err
	}
	chosen, err := b.fitAndPredict(ctx, "fit --auto", set, "--auto")
	if err != nil {
		return nil, err
	}
	chosen.limit("time ≤ twice that by hand", chosen.Seconds, 2*byHand.Seconds)
	chosen.limit("test error ≤ 1.3%", *chosen.Answer, 0.013)
	byHand.Disk, chosen.Disk = 0, 0 // the stores are gone
	note := fmt.Sprintf("The fit set by hand is `%s --store STORE`.", strings.Join(mnistFlags, " "))
	return &sectionResult{Jobs: []jobRow{byHand, chosen}, Notes: []string{note}}, nil
}

// fitAndPredict times a classifier from file to predictions.
func (b *bench) fitAndPredict(ctx context.Context, work string, set autoSet, flags ...string) (j jobRow, err error) {
	train, test, err := b.parts(ctx, set)
	if err != nil {
		return j, err
	}
	var truth []string
	err = eachBatch(ctx, test.path, set.label, func(batch *dataset.Batch) { truth = append(truth, batch.Labels...) })
	if err != nil {
		return j, err
	}
	args, predictor := append([]string{"fit", train.path}, flags...), b.path("predictor")
	if set.label != "" {
		args = append(args, "--label-column", set.label)
	}
	if j, err = b.runJob(ctx, jobRow{Work: work, Rows: train.rows}, fitMemory, predictor, args...); err != nil {
		return j, err
	}
	predicted, err := b.predict(ctx, fitMemory, predictor, test.path, truth)
	j.trial, j.Error = j.then(predicted.trial), predicted.Error
	return j, err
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
