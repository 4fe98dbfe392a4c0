package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/gonum/floats"
)

// Relative errors that rounding alone stays below, with room to spare.
const (
	singleRounding = 1e-4
	doubleRounding = 1e-11
)

// relativeDistance compares the start of got with want. It is finite, so that JSON can hold it.
func relativeDistance(got, want []float64) float64 {
	if d := floats.Distance(got[:len(want)], want, 2) / floats.Norm(want, 2); d <= math.MaxFloat64 {
		return d
	}
	return math.MaxFloat64
}

// trial is one timed run of one side.
type trial struct {
	Seconds float64 `json:"seconds"`
	Peak    int64   `json:"peak_memory_bytes,omitempty"`
	Disk    int64   `json:"disk_bytes,omitempty"`
	// Answer is the figure that shows whether the work was right, if it was checked in this run.
	Answer *float64 `json:"answer,omitempty"`
	Way    string   `json:"way,omitempty"` // the fastest of several that a peer tried
}

// then returns t followed by the next step of the same job.
func (t trial) then(next trial) trial {
	next.Seconds, next.Peak, next.Disk = t.Seconds+next.Seconds, max(t.Peak, next.Peak), t.Disk+next.Disk
	return next
}

func (t trial) within(limit float64) bool { return t.Answer != nil && *t.Answer <= limit }

func (t trial) String() string {
	s := timeCell(t.Seconds)
	if t.Way != "" {
		s += " (" + t.Way + ")"
	}
	if t.Peak > 0 {
		s += ", memory " + memoryCell(t.Peak)
	}
	if t.Disk > 0 {
		s += ", disk " + diskCell(t.Disk)
	}
	if t.Answer != nil {
		s += fmt.Sprintf(", answer %.7g", *t.Answer)
	}
	return s
}

// medianTrial returns the median time, the most memory and disk, and the first answer.
func medianTrial(trials []trial) (m trial) {
	for _, t := range trials {
		m.Peak, m.Disk, m.Answer = max(m.Peak, t.Peak), max(m.Disk, t.Disk), cmp.Or(m.Answer, t.Answer)
	}
	sorted := slices.Clone(trials)
	slices.SortFunc(sorted, func(a, b trial) int { return cmp.Compare(a.Seconds, b.Seconds) })
	low, high := sorted[(len(sorted)-1)/2], sorted[len(sorted)/2]
	m.Seconds, m.Way = (low.Seconds+high.Seconds)/2, low.Way
	return m
}

// answerRule says what the answers of a comparison are, and when they are right.
type answerRule struct {
	Name   string  `json:"name"`
	Limit  float64 `json:"limit,omitempty"`      // on each answer of both sides
	Differ float64 `json:"difference,omitempty"` // the most, relative, between the sides
}

func (r answerRule) holds(ours, theirs []trial) bool {
	want := medianTrial(theirs).Answer
	if want == nil || medianTrial(ours).Answer == nil {
		return false
	}
	for _, t := range slices.Concat(ours, theirs) {
		if t.Answer == nil {
			continue
		}
		agrees := math.Abs(*t.Answer-*want) <= r.Differ*math.Abs(*want)
		if math.IsNaN(*t.Answer) || r.Limit > 0 && !t.within(r.Limit) || r.Differ > 0 && !agrees {
			return false
		}
	}
	return true
}

// comparison is a row of a table: the same work done by us and by a peer. Its ratio is the peer's time over ours.
type comparison struct {
	Work    string     `json:"work"`
	Peer    string     `json:"peer"`
	AtLeast float64    `json:"ratio_at_least,omitempty"`
	Rule    answerRule `json:"check"`
	Ours    []trial    `json:"our_runs"`
	Theirs  []trial    `json:"peer_runs"`
	Ratio   float64    `json:"ratio"`
	Verdict string     `json:"verdict"`
}

// Verdicts are for --json. Tables show only a wrong answer.
const (
	verdictMet    = "met"
	verdictMissed = "MISSED"
	verdictWrong  = "WRONG ANSWER"
	noFigure      = "-"
)

func verdictOf(met bool) string {
	if met {
		return verdictMet
	}
	return verdictMissed
}

func (c *comparison) add(ours, theirs trial) {
	c.Ours, c.Theirs = append(c.Ours, ours), append(c.Theirs, theirs)
}

func (c *comparison) judge() {
	c.Ratio = medianTrial(c.Theirs).Seconds / medianTrial(c.Ours).Seconds
	switch {
	case !c.Rule.holds(c.Ours, c.Theirs):
		c.Verdict = verdictWrong
	case c.AtLeast == 0:
		c.Verdict = noFigure
	default:
		c.Verdict = verdictOf(c.Ratio >= c.AtLeast)
	}
}

// sectionResult is a section's table, and the figures behind it for --json.
type sectionResult struct {
	Name        string           `json:"name"`
	Comparisons []*comparison    `json:"comparisons,omitempty"`
	Jobs        []jobRow         `json:"jobs,omitempty"`
	Losses      []lossRow        `json:"losses,omitempty"`
	Estimates   []estimateRow    `json:"estimates,omitempty"`
	Draws       []accuracyRecord `json:"draws,omitempty"`
	// Checked are jobs that the notes describe, beside a table of comparisons.
	Checked []jobRow `json:"checked_jobs,omitempty"`
	Notes   []string `json:"notes,omitempty"`

	// layout is the header and the rows of a section that lays its table out itself.
	layout *table
}

func (r *sectionResult) table() *table {
	t := &table{name: r.Name, notes: slices.Clone(r.Notes)}
	switch {
	case r.layout != nil:
		t.header, t.rows = r.layout.header, r.layout.rows
	case len(r.Jobs) > 0:
		fillJobs(t, r.Jobs)
	case len(r.Estimates) > 0:
		fillEstimates(t, r.Estimates)
	case len(r.Losses) > 0:
		fillLosses(t, r.Losses)
	default:
		fillComparisons(t, r.Comparisons)
	}
	return t
}

// fillComparisons judges the comparisons. The number of runs goes into a note if it is the same for all.
func fillComparisons(t *table, comparisons []*comparison) {
	t.header = []string{
		"Work", "Peer", "Runs", "Ours", "Peer's", "Speed-up", "Memory, ours / peer's", "Disk, ours / peer's",
		"Check, ours / peer's",
	}
	var runs []int
	for _, c := range comparisons {
		c.judge()
		ours, theirs, name := medianTrial(c.Ours), medianTrial(c.Theirs), c.Peer
		if theirs.Way != "" {
			name += " (" + theirs.Way + ")"
		}
		ratio := fmt.Sprintf("%.2f×", c.Ratio)
		if c.Verdict == verdictWrong {
			ratio = verdictWrong
		}
		t.add(c.Work, name, strconv.Itoa(len(c.Ours)), timeCell(ours.Seconds), timeCell(theirs.Seconds), ratio,
			pairCell(memoryCell(ours.Peak), memoryCell(theirs.Peak)), pairCell(diskCell(ours.Disk), diskCell(theirs.Disk)),
			c.Rule.Name+" "+pairCell(c.Rule.cell(ours.Answer), c.Rule.cell(theirs.Answer)))
		runs = append(runs, len(c.Ours))
	}
	if runs = slices.Compact(runs); len(runs) == 1 {
		t.dropColumn(slices.Index(t.header, "Runs"))
		if runs[0] > 1 {
			t.notes = append(t.notes, fmt.Sprintf("Each time is the median of %d runs.", runs[0]))
		}
	}
	t.dropEmptyColumns()
}

func (r answerRule) cell(answer *float64) string {
	switch {
	case answer == nil:
		return noFigure
	case r.Limit > 0:
		return fmt.Sprintf("%.1e", *answer)
	}
	return fmt.Sprintf("%.6g", *answer)
}

func timeCell(s float64) string {
	switch {
	case s == 0:
		return noFigure
	case s >= 100:
		return fmt.Sprintf("%.0f s", s)
	}
	return fmt.Sprintf("%#.3g s", s)
}

func memoryCell(bytes int64) string {
	if bytes == 0 {
		return noFigure
	}
	return humanize.IBytesN(uint64(bytes), 3)
}

func diskCell(bytes int64) string {
	if bytes == 0 {
		return noFigure
	}
	return humanize.BytesN(uint64(bytes), 3)
}

func countCell(n int) string { return humanize.Comma(int64(n)) }

func pairCell(ours, theirs string) string { return ours + " / " + theirs }

func shareCell(count, all int) string { return fmt.Sprintf("%d of %d", count, all) }
