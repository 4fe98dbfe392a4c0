package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"

	"github.com/spf13/cobra"
)

func init() { subcommands = append(subcommands, scaleCommand) }

const scaleFeatures = 50

func scaleCommand(a *app) *cobra.Command {
	b := &bench{app: a}
	cmd := &cobra.Command{
		Use:   "scale",
		Short: "Run jobs that are far larger than their memory limit",
		Long: `Generate clustered points with 50 features, run nysstream on them within a memory limit, and print
the time beside --dry-run's estimate, the peak resident size that the kernel saw, disk and error.

  ss-qr  200,000 and 2,000,000 rows: ss-qr at rank 300, within 1 GiB (13 GB of disk)`,
		Example: `  nysbench scale
  nysbench scale --size full --update docs/benchmarks.md`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return b.runSections(cmd, []benchSection{{name: "ss-qr", disk: 13e9, run: b.linearTime}}, nil)
		},
	}
	b.addFlags(cmd, "quick")
	return cmd
}

// runPlannedJob is runJob after a dry run.
func (b *bench) runPlannedJob(ctx context.Context, j jobRow, memory int64, out string, args ...string) (jobRow, error) {
	_, plan, err := b.produce(ctx, withinMemory(memory), out, slices.Concat(args, []string{"--dry-run"})...)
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
	note := fmt.Sprintf("Generated clusters, %d features, the default bandwidth and columns. Disk is the model, "+
		"and scratch includes the points.", scaleFeatures)
	return &sectionResult{Jobs: []jobRow{small, large}, Notes: []string{note}}, err
}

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
