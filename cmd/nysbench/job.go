package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// jobRow is a row of a table without a peer: one job of ours, held against limits.
type jobRow struct {
	Work string `json:"work"`
	Rows int    `json:"m"`
	trial
	Estimate float64    `json:"estimated_seconds,omitempty"` // by --dry-run
	Scratch  int64      `json:"scratch_bytes,omitempty"`
	Passes   int        `json:"passes,omitempty"`
	Error    string     `json:"error,omitempty"`
	Result   string     `json:"result,omitempty"`
	Limits   []jobLimit `json:"limits,omitempty"`

	allowed int64    // the --memory that it ran with
	growth  []string // ratios to a smaller job
}

// jobLimit is a target that a figure must not exceed. Only --json shows it.
type jobLimit struct {
	Target  string `json:"target"`
	Verdict string `json:"verdict"`
}

func (j *jobRow) limit(target string, value, most float64) {
	j.Limits = append(j.Limits, jobLimit{target, verdictOf(value <= most)})
}

// limitMemory gives no verdict on a system that reports no peak.
func (j *jobRow) limitMemory(bytes int64) {
	j.allowed = bytes
	if j.Peak > 0 {
		j.limit("memory ≤ "+memoryCell(bytes), float64(j.Peak), float64(bytes))
	}
}

func (j *jobRow) limitGrowth(what string, from, to, most float64) {
	if from > 0 {
		j.growth = append(j.growth, fmt.Sprintf("%s %.1f×", what, to/from))
		j.limit(fmt.Sprintf("%s grew %.1f× ≤ %g×", what, to/from, most), to/from, most)
	}
}

// fillJobs puts the memory limit into a note if all jobs that have one have the same.
func fillJobs(t *table, jobs []jobRow) {
	t.header = []string{
		"Work", "Rows", "Time", "Dry run's estimate", "Passes", "Memory", "Memory limit", "Disk", "Scratch", "Error",
		"Result", "Growth",
	}
	var limits []int64
	for _, j := range jobs {
		passes := noFigure
		if j.Passes > 0 {
			passes = strconv.Itoa(j.Passes)
		}
		t.add(j.Work, countCell(j.Rows), timeCell(j.Seconds), timeCell(j.Estimate), passes, memoryCell(j.Peak),
			memoryCell(j.allowed), diskCell(j.Disk), diskCell(j.Scratch), cmp.Or(j.Error, noFigure),
			cmp.Or(j.Result, noFigure), cmp.Or(strings.Join(j.growth, ", "), noFigure))
		if j.allowed > 0 {
			limits = append(limits, j.allowed)
		}
	}
	if limits = slices.Compact(limits); len(limits) == 1 {
		t.dropColumn(slices.Index(t.header, "Memory limit"))
		t.notes = append(t.notes, "Our memory limit is "+memoryCell(limits[0])+".")
	}
	t.dropEmptyColumns()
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
