package main

import (
	"cmp"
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

// fillJobs leaves out the columns that no job has a figure for.
func fillJobs(t *table, jobs []jobRow) {
	header := []string{
		"Work", "Rows", "Time", "Dry run's estimate", "Passes", "Memory", "Memory limit", "Disk", "Scratch", "Error",
		"Result", "Growth",
	}
	var rows [][]string
	for _, j := range jobs {
		passes := noFigure
		if j.Passes > 0 {
			passes = strconv.Itoa(j.Passes)
		}
		rows = append(rows, []string{
			j.Work, countCell(j.Rows), timeCell(j.Seconds), timeCell(j.Estimate), passes, memoryCell(j.Peak),
			memoryCell(j.allowed), diskCell(j.Disk), diskCell(j.Scratch), cmp.Or(j.Error, noFigure),
			cmp.Or(j.Result, noFigure), cmp.Or(strings.Join(j.growth, ", "), noFigure),
		})
	}
	t.rows = make([][]string, len(rows))
	for column, name := range header {
		if slices.ContainsFunc(rows, func(row []string) bool { return row[column] != noFigure }) {
			t.header = append(t.header, name)
			for i, row := range rows {
				t.rows[i] = append(t.rows[i], row[column])
			}
		}
	}
}
