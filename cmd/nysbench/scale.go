package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

func init() { subcommands = append(subcommands, scaleCommand) }

const (
	scaleFeatures = 50
	heldOutRows   = 5000
	// linearGrowth is what ten times the rows may cost and still be called linear.
	linearGrowth = 12.5
)

func scaleCommand(a *app) *cobra.Command {
	b := &bench{app: a}
	cmd := &cobra.Command{
		Use:   "scale",
		Short: "Run jobs that are far larger than their memory limit",
		Long: `Generate clustered points with 50 features, run nysstream on them within a memory limit, and print
the time beside --dry-run's estimate, the peak resident size that the kernel saw, disk and error.

  ss-qr       200,000 and 2,000,000 rows: ss-qr at rank 300, within 1 GiB (12 GB of disk)
  ten-million 10,000,000 rows: ss-qr at rank 100, within 1 GiB (27 GB of disk)
  uniform     200,000 and 2,000,000 rows: standard with 1,000 columns, then fit, within 1 GiB (35 GB of disk)
  rpcholesky  the same with that sampler
  store       150,000 rows: build-kernel and ss-joint, within 2 GiB (25 GB of disk)

For --update, the markers are scale-hardware and scale-SECTION.`,
		Example: `  nysbench scale
  nysbench scale --size full --only store --update docs/scaling.md`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			sections := []benchSection{
				{name: "ss-qr", disk: 13e9, run: b.linearTime}, {name: "ten-million", disk: 28e9, run: b.tenMillion},
			}
			for _, sampler := range []string{"uniform", "rpcholesky"} {
				run := func(ctx context.Context) (*sectionResult, error) { return b.tallFactor(ctx, sampler) }
				sections = append(sections, benchSection{name: sampler, disk: 36e9, run: run})
			}
			return b.runSections(cmd, append(sections, benchSection{name: "store", disk: 26e9, run: b.largeStore}), nil)
		},
	}
	b.addFlags(cmd, "quick")
	cmd.Flags().StringSliceVar(&b.only, "only", nil, "run only these `sections`, between commas")
	return cmd
}

func withinMemory(bytes int64) childOptions {
	return childOptions{flags: []string{"--memory", strconv.FormatInt(bytes, 10)}}
}

// runJob runs a subcommand within a memory limit, and describes it.
func (b *bench) runJob(ctx context.Context, j jobRow, memory int64, out string, args ...string) (jobRow, error) {
	run, report, err := b.produce(ctx, withinMemory(memory), out, args...)
	if err != nil {
		return j, err
	}
	j.trial, j.Scratch, j.Passes, j.Rows = run.trial, run.scratch, report.Passes, cmp.Or(report.Size, j.Rows)
	if len(report.Results) > 0 {
		result := report.Results[0]
		j.Passes, j.Error = result.Passes, sameError.cell(result.Error)
		if result.Estimated {
			j.Error += fmt.Sprintf(" ± %.2g (estimate)", result.StandardError)
		}
	}
	j.limitMemory(memory)
	b.note(fmt.Sprintf("%s, %s rows: %s", j.Work, countCell(j.Rows), j.trial))
	return j, nil
}

// runPlannedJob is runJob after a dry run.
func (b *bench) runPlannedJob(ctx context.Context, j jobRow, memory int64, out string, args ...string) (jobRow, error) {
	_, plan, err := b.produce(ctx, withinMemory(memory), out, slices.Concat(args, []string{"--dry-run"})...)
	if err == nil && args[0] == "build-kernel" {
		b.note("the store will take about " + diskCell(plan.StoreBytes))
		err = b.needDisk(plan.StoreBytes + plan.StoreBytes/10)
	}
	if err != nil {
		return j, err
	}
	j.Estimate = plan.Estimate
	b.note(fmt.Sprintf("%s, %s rows: expecting %s", j.Work, countCell(j.Rows), timeCell(j.Estimate)))
	return b.runJob(ctx, j, memory, out, args...)
}

func (b *bench) linearTime(ctx context.Context) (*sectionResult, error) {
	const mostGrowth = 12
	rows, rank := b.sized(6000, 200_000), b.sized(100, 300)
	small, err := b.wideJob(ctx, rows, rank)
	if err != nil {
		return nil, err
	}
	large, err := b.wideJob(ctx, 10*rows, rank)
	large.limitGrowth("time", small.Seconds, large.Seconds, mostGrowth)
	return &sectionResult{Jobs: []jobRow{small, large}, Notes: []string{wideNote}}, err
}

func (b *bench) tenMillion(ctx context.Context) (*sectionResult, error) {
	job, err := b.wideJob(ctx, b.sized(100_000, 10_000_000), b.sized(30, 100))
	return &sectionResult{Jobs: []jobRow{job}, Notes: []string{wideNote}}, err
}

var wideNote = fmt.Sprintf("Generated clusters, %d features, the default bandwidth and columns. Disk is the model, "+
	"and scratch includes the points.", scaleFeatures)

// wideJob runs ss-qr on generated points.
func (b *bench) wideJob(ctx context.Context, rows, rank int) (j jobRow, err error) {
	points, model := b.path("points.npy"), b.path("model")
	defer func() { err = errors.Join(err, os.RemoveAll(model), os.RemoveAll(points)) }()
	if _, err := writeClusters(ctx, points, rows, scaleFeatures, 0); err != nil {
		return j, err
	}
	j = jobRow{Work: fmt.Sprintf("ss-qr, rank %d", rank), Rows: rows}
	j, err = b.runPlannedJob(ctx, j, int64(b.sized(192<<20, 1<<30)), model,
		"approximate", points, "--method", "ss-qr", "--rank", strconv.Itoa(rank), "--error", "estimate")
	j.limit("scratch ≤ twice the model", float64(j.Scratch), 2*float64(j.Disk))
	return j, err
}

func (b *bench) tallFactor(ctx context.Context, sampler string) (*sectionResult, error) {
	rows, columns := b.sized(6000, 200_000), b.sized(200, 1000)
	small, err := b.approximateAndFit(ctx, sampler, rows, columns)
	if err != nil {
		return nil, err
	}
	large, err := b.approximateAndFit(ctx, sampler, 10*rows, columns)
	if err != nil {
		return nil, err
	}
	for i := range large {
		large[i].limitGrowth("time", small[i].Seconds, large[i].Seconds, linearGrowth)
	}
	return &sectionResult{Jobs: append(small, large...), Notes: []string{fmt.Sprintf(
		"Generated clusters, %d features, the default bandwidth, c = %s. The test error is that of %s other rows. "+
			"Growth compares a job with the same one on a tenth of the rows.",
		scaleFeatures, countCell(columns), countCell(heldOutRows))}}, nil
}

func (b *bench) approximateAndFit(ctx context.Context, sampler string, rows, columns int) (_ []jobRow, err error) {
	points, labels, test := b.path("points.npy"), b.path("labels.txt"), b.path("test.npy")
	model, predictor, memory := b.path("model"), b.path("predictor"), int64(b.sized(96<<20, 1<<30))
	defer func() { err = errors.Join(err, os.RemoveAll(model), os.RemoveAll(predictor)) }()
	classes, err := writeClusters(ctx, points, rows, scaleFeatures, 0)
	if err != nil {
		return nil, err
	}
	truth, err := writeClusters(ctx, test, heldOutRows, scaleFeatures, 1)
	if err = errors.Join(err, os.WriteFile(labels, classes, 0o600)); err != nil {
		return nil, err
	}
	approximated, err := b.runPlannedJob(ctx, jobRow{Work: "standard, " + sampler, Rows: rows}, memory, model,
		"approximate", points, "--labels", labels, "--method", "standard", "--sampler", sampler,
		"--columns", strconv.Itoa(columns), "--error", "estimate") // at both sizes, or their times would not compare
	if err != nil {
		return nil, err
	}
	fitted, err := b.runJob(ctx, jobRow{Work: "fit", Rows: rows}, memory, predictor, "fit", model)
	if err != nil {
		return nil, err
	}
	predicted, err := b.predict(ctx, memory, predictor, test, strings.Fields(string(truth)))
	fitted.Answer, fitted.Error = predicted.Answer, predicted.Error
	return []jobRow{approximated, fitted}, err
}

func (b *bench) largeStore(ctx context.Context) (*sectionResult, error) {
	const alpha = "0.7" // narrow enough that the full store stays below 25 GB at the default tolerance
	rows, memory := b.sized(6000, 150_000), int64(b.sized(128<<20, 2<<30))
	points, store := b.path("points.npy"), b.path("store")
	if _, err := writeClusters(ctx, points, rows, scaleFeatures, 0); err != nil {
		return nil, err
	}
	built, err := b.runPlannedJob(ctx, jobRow{Work: "build-kernel", Rows: rows}, memory, store,
		"build-kernel", points, "--alpha", alpha)
	if err != nil {
		return nil, err
	}
	approximated, err := b.runPlannedJob(ctx, jobRow{Work: "ss-joint", Rows: rows}, memory, b.path("model"),
		"approximate", store, "--method", "ss-joint")
	return &sectionResult{Jobs: []jobRow{built, approximated}, Notes: []string{fmt.Sprintf(
		"Generated clusters, %d features, α = %s, the default tolerance and columns. K is %s as raw float64.",
		scaleFeatures, alpha, diskCell(8*int64(rows)*int64(rows)))}}, err
}
