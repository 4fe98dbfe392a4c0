package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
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
		Short: "Time kernel ridge regression, from file to predictions",
		Long: `Run fit and predict within a memory limit, and print the times, passes, peak resident size, disk, and the
test error as counted from the predictions.

  mnist     an exact fit with a store, and the size of an ordered store
  covtype   an exact fit that skips far tiles, beside one pass that skips none, and the ordered store
  letter    a narrow kernel to a residual of 1e-6, with each preconditioner
  millions  exact fits to 500,000 and 5,000,000 generated rows of the same density
  streamed  standard fits with many columns, to covtype and to 2,000,000 generated rows

--data holds the sets, plain or as .xz. A section whose set is absent is left out; the quick size generates MNIST.
For --update, the markers are krr-hardware and krr-SECTION.`,
		Example: `  nysbench krr --data data
  nysbench krr --size quick`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if columns < 0 {
				return usage("--columns must not be negative")
			}
			sections := []benchSection{
				{
					name: "mnist", disk: 8e9, files: []string{mnistFile, mnistTestFile},
					run: func(ctx context.Context) (*sectionResult, error) { return b.exactRidge(ctx, columns) },
				},
				{name: "letter", files: []string{letterFile}, run: b.narrowKernel},
				{name: "millions", disk: 4e9, run: b.millions},
				{name: "covtype", disk: 4e9, files: []string{covtype.train, covtype.test}, run: b.skipping},
				{name: "streamed", disk: 2e9, files: []string{covtype.train, covtype.test}, run: b.streamed},
			}
			// A folder that holds MNIST alone still serves the sections that need no more.
			sections = slices.DeleteFunc(sections, func(s benchSection) bool {
				return b.only == nil && s.name != "mnist" && slices.ContainsFunc(s.files, func(name string) bool {
					path, _ := b.locate(name)
					return path == ""
				})
			})
			return b.runSections(cmd, sections, nil)
		},
	}
	b.addFlags(cmd, "full")
	cmd.Flags().StringVar(&b.data, "data", "", "`folder` of the data sets")
	cmd.Flags().StringSliceVar(&b.only, "only", nil, "run only these `sections`, between commas")
	cmd.Flags().IntVar(&columns, "columns", 0, "columns of MNIST's preconditioner (default fit's own)")
	return cmd
}

var mnistFlags = []string{"--alpha=25", "--ridge=0.01", "--exact", "--residual=1e-2"}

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

func (b *bench) exactRidge(ctx context.Context, columns int) (*sectionResult, error) {
	flags, store := slices.Clone(mnistFlags), b.path("store")
	if columns > 0 {
		flags = append(flags, "--columns="+strconv.Itoa(columns))
	}
	note := fmt.Sprintf("The fit is `%s --store STORE`. The other store is at α = 5.", strings.Join(flags, " "))
	set := autoSet{train: mnistFile, test: mnistTestFile}
	whole, err := b.fitAndPredict(ctx, "file to predictions", set, append(flags, "--store", store)...)
	if err != nil {
		return nil, err
	}
	stored, err := treeBytes(store)
	if err = errors.Join(err, os.RemoveAll(store)); err != nil {
		return nil, err
	}
	whole.Disk += stored
	whole.limit("time ≤ 300 s", whole.Seconds, 300)
	whole.limit("test error ≤ 1.3%", *whole.Answer, 0.013)
	train, err := b.input(ctx, mnistFile, 5)
	if err != nil {
		return nil, err
	}
	ordered, err := b.orderedStore(ctx, train, 2.8e9, train.alphaFlag())
	return &sectionResult{Jobs: []jobRow{whole, ordered}, Notes: []string{note}}, err
}

func (b *bench) orderedStore(ctx context.Context, in benchInput, most float64, flags ...string) (jobRow, error) {
	j, err := b.runJob(ctx, jobRow{Work: "build-kernel --order locality", Rows: in.rows}, fitMemory, b.path("ordered"),
		append([]string{"build-kernel", in.path, "--order=locality"}, flags...)...)
	j.limit("store ≤ "+diskCell(int64(most)), float64(j.Disk), most)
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
