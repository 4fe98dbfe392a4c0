package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// This file times `nysstream spectrum`, and holds its errors against LAPACK.

const (
	spectrumMemory = 1 << 30
	spectrumRidge  = "--ridge=0.01"
)

// spectrumRun is a finished `nysstream spectrum`.
type spectrumRun struct {
	childRun
	Size               int             `json:"m"`
	Values             []float64       `json:"eigenvalues"`
	Residuals          []float64       `json:"residuals"`
	LogDet             *exact.Estimate `json:"log_det"`
	EffectiveDimension *exact.Estimate `json:"effective_dimension"`
	VendiScore         *exact.Estimate `json:"vendi_score"`
	Ledger             []pass.Entry    `json:"ledger"`
}

func (s *speedBench) runSpectrum(ctx context.Context, store string, flags ...string) (r spectrumRun, err error) {
	args := append([]string{"spectrum", store, "--json"}, flags...)
	if r.childRun, err = s.invoke(ctx, withinMemory(spectrumMemory), args...); err != nil {
		return r, err
	}
	return r, json.Unmarshal(r.stdout, &r)
}

// job describes the run, and holds it against the most passes that it may take, the measuring ones included.
func (r spectrumRun) job(mostPasses int) jobRow {
	j := jobRow{Work: "the top 10 eigenpairs", Rows: r.Size, trial: r.trial, Passes: len(r.Ledger), Scratch: r.scratch}
	j.Error = fmt.Sprintf("residual %.1e", slices.Max(r.Residuals))
	j.limit("residual ≤ 1e-6", slices.Max(r.Residuals), exact.DefaultResidual)
	j.limit(fmt.Sprintf("passes ≤ %d", mostPasses), float64(j.Passes), float64(mostPasses))
	j.limitMemory(spectrumMemory)
	if r.LogDet != nil {
		j.Work = "the same, and log det(K + 0.01·I)"
		j.Error += fmt.Sprintf("; %.0f ± %.0f", r.LogDet.Value, r.LogDet.StandardError)
		j.limit("standard error ≤ 0.5%", r.LogDet.StandardError, 0.005*math.Abs(r.LogDet.Value))
	}
	return j
}

// spectrumJobs finds the eigenpairs of a store, and then the log determinant with them. prepare precedes each run.
func (s *speedBench) spectrumJobs(ctx context.Context, store string, prepare func() error) (runs []spectrumRun, jobs []jobRow, err error) {
	for _, job := range []struct {
		flags      []string
		mostPasses int
	}{{nil, 12}, {[]string{spectrumRidge}, 20}} {
		if err := prepare(); err != nil {
			return nil, nil, err
		}
		r, err := s.runSpectrum(ctx, store, job.flags...)
		if err != nil {
			return nil, nil, err
		}
		s.note(fmt.Sprintf("spectrum %v: %s, %d passes", job.flags, r.trial, len(r.Ledger)))
		runs, jobs = append(runs, r), append(jobs, r.job(job.mostPasses))
	}
	return runs, jobs, nil
}

func (s *speedBench) spectrum(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	store := s.path("store")
	built, _, err := s.produce(ctx, childOptions{}, store, "build-kernel", in.path, in.alphaFlag())
	if err != nil {
		return nil, err
	}
	if err := needMemoryForPeer(in, built.Disk); err != nil {
		return nil, err
	}
	_, jobs, err := s.spectrumJobs(ctx, store, func() error { return nil })
	if err != nil {
		return nil, err
	}
	c := &comparison{
		Work: jobs[0].Work, Peer: "SciPy's eigsh, float32 K in memory", AtLeast: 2,
		Rule: answerRule{Name: "10th eigenvalue", Differ: singleRounding},
	}
	r := &sectionResult{Comparisons: []*comparison{c}, Checked: jobs, Notes: []string{in.String() +
		". The store is in the page cache, and neither side is charged for making K."}}
	for _, j := range jobs {
		r.Notes = append(r.Notes, fmt.Sprintf("Ours for %s: %s in %d passes, with %s of memory; %s.",
			j.Work, timeCell(j.Seconds), j.Passes, memoryCell(j.Peak), j.Error))
	}
	files, _ := filepath.Glob(filepath.Join(store, "block-*"))
	settings := peerSettings{Data: in.path, Alpha: in.alpha, Columns: exact.DefaultTop}
	return r, s.againstScript(ctx, c, s.runs, "eigsh", settings, func() (trial, error) {
		if _, err := readThrough(ctx, files); err != nil { // the peer's K may have pushed the store out of the cache
			return trial{}, err
		}
		run, err := s.runSpectrum(ctx, store)
		if err != nil {
			return trial{}, err
		}
		run.Answer = new(slices.Min(run.Values))
		return run.trial, nil
	})
}

func (s *speedBench) coldSpectrum(ctx context.Context) (*sectionResult, error) {
	store, files, err := s.storeBeyondMemory(ctx)
	if err != nil || store == nil {
		return &sectionResult{Notes: []string{noColdStore}}, err
	}
	if err := evict(files); err != nil {
		return nil, err
	}
	start := time.Now()
	bytes, err := readThrough(ctx, files)
	if err != nil {
		return nil, err
	}
	reading := time.Since(start).Seconds()
	runs, jobs, err := s.spectrumJobs(ctx, store.Dir(), func() error { return evict(files) })
	if err != nil {
		return nil, err
	}
	const nearDisk = 1.25
	for i, run := range runs {
		var passes []trial
		for _, entry := range run.Ledger {
			passes = append(passes, trial{Seconds: entry.Seconds})
		}
		median := medianTrial(passes).Seconds
		jobs[i].Disk, jobs[i].Error = bytes, jobs[i].Error+"; the median pass takes "+timeCell(median)
		jobs[i].limit(fmt.Sprintf("a pass ≤ %g × reading the store", nearDisk), median, nearDisk*reading)
	}
	return &sectionResult{Jobs: jobs, Notes: []string{fmt.Sprintf("Generated clusters. Each job starts with none of the "+
		"store in the page cache. Reading its files in sequence takes %s.", timeCell(reading))}}, nil
}

// hardSpectrum is a matrix of peers/spectra.py, with a ridge that makes it positive definite.
type hardSpectrum struct {
	name  string
	ridge float64
}

func (s *speedBench) spectrumErrors(ctx context.Context) (*sectionResult, error) {
	settings := peerSettings{Rows: s.sized(900, 6000), Out: s.path("k.npy"), Operand: s.path("values")}
	script, err := s.python.start(ctx, "spectra", settings)
	if err != nil {
		return nil, err
	}
	defer script.stop()
	r := &sectionResult{Notes: []string{"Each matrix is stored at the default tolerance, and LAPACK has it in float64. " +
		"The counts are the runs in which the true log determinant, effective dimension and Vendi score are within two " +
		"standard errors. An eigenvalue's bound is its residual, plus what the tolerance allows. The passes are those " +
		"of a run without eigenpairs."}}
	for _, matrix := range []hardSpectrum{
		{"flat", 0.01}, {"steep", 0.01}, {"repeated eigenvalues", 0.01}, {"duplicate rows", 0.01}, {"indefinite", 0.3},
	} {
		if _, err := script.fastest(matrix.name); err != nil {
			return nil, err
		}
		j, err := s.checkSpectrum(ctx, matrix, settings)
		if err != nil {
			return nil, err
		}
		s.note(j.Work + ": " + j.Error)
		r.Jobs = append(r.Jobs, j)
	}
	return r, nil
}

// checkSpectrum runs spectrum with many seeds on the matrix that the peer has left.
func (s *speedBench) checkSpectrum(ctx context.Context, matrix hardSpectrum, peer peerSettings) (j jobRow, err error) {
	const runsWithPairs, leastCovered = 3, 0.9
	raw, err := os.ReadFile(peer.Operand)
	if err != nil {
		return j, err
	}
	values, store := make([]float64, peer.Rows), s.path("store")
	copy(tall.Bytes(values), raw)
	if _, _, err := s.produce(ctx, childOptions{}, store, "build-kernel", peer.Out, "--kernel=precomputed", "--force"); err != nil {
		return j, err
	}
	seeds, truths := s.sized(20, 100), trueSums(values, matrix.ridge)
	covered, worst := make([]int, len(truths)), 0.0
	for seed := range seeds {
		flags := []string{"--seed", strconv.Itoa(seed + 1), "--ridge", fmt.Sprint(matrix.ridge)}
		if seed >= runsWithPairs {
			flags = append(flags, "--top=0")
		}
		run, err := s.runSpectrum(ctx, store, flags...)
		if err != nil {
			return j, err
		}
		for i, e := range []*exact.Estimate{run.LogDet, run.EffectiveDimension, run.VendiScore}[:len(truths)] {
			if e != nil && math.Abs(e.Value-truths[i]) <= 2*e.StandardError {
				covered[i]++
			}
		}
		rounding := kernelgen.DefaultTolerance * math.Sqrt(float64(peer.Rows))
		for i, value := range run.Values {
			worst = max(worst, math.Abs(value-values[i])/(run.Residuals[i]*math.Abs(value)+rounding))
		}
		j = jobRow{Work: matrix.name, Rows: peer.Rows, Passes: len(run.Ledger)}
	}
	j.Error = fmt.Sprintf("%v of %d covered; eigenvalues within %.1g of their bound", covered, seeds, worst)
	j.limit("eigenvalues within their residuals", worst, 1)
	j.limit("at least 90% covered", leastCovered*float64(seeds), float64(slices.Min(covered)))
	return j, nil
}

// trueSums returns the log determinant, the effective dimension and, unless some values are negative, the Vendi score.
func trueSums(values []float64, ridge float64) []float64 {
	var logDet, dimension, entropy float64
	trace := floats.Sum(values)
	for _, value := range values {
		logDet, dimension = logDet+math.Log(value+ridge), dimension+value/(value+ridge)
		if value > 0 {
			entropy -= value / trace * math.Log(value/trace)
		}
	}
	if slices.Min(values) < -doubleRounding*values[0] {
		return []float64{logDet, dimension}
	}
	return []float64{logDet, dimension, math.Exp(entropy)}
}
