package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"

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
func (r spectrumRun) job(work string, mostPasses int) jobRow {
	j := jobRow{Work: work, Rows: r.Size, trial: r.trial, Passes: len(r.Ledger), Scratch: r.scratch}
	j.limit("residual ≤ 1e-6", slices.Max(r.Residuals), exact.DefaultResidual)
	j.limit(fmt.Sprintf("passes ≤ %d", mostPasses), float64(j.Passes), float64(mostPasses))
	j.limitMemory(spectrumMemory)
	if r.LogDet != nil {
		j.limit("standard error ≤ 0.5%", r.LogDet.StandardError, 0.005*math.Abs(r.LogDet.Value))
	}
	return j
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
	sums, err := s.runSpectrum(ctx, store, spectrumRidge)
	if err != nil {
		return nil, err
	}
	if sums.LogDet == nil {
		return nil, errors.New("nysstream spectrum reported no log determinant")
	}
	c := &comparison{
		Work: "the top 10 eigenpairs", Peer: "SciPy's eigsh, float32 K in memory", AtLeast: 2,
		Rule: answerRule{Name: "10th eigenvalue", Differ: singleRounding},
	}
	var pairs spectrumRun
	settings := peerSettings{Data: in.path, Alpha: in.alpha, Columns: exact.DefaultTop}
	err = s.againstScript(ctx, c, s.runs, "eigsh", settings, func() (_ trial, err error) {
		if err := readIntoCache(ctx, store); err != nil { // the peer's K may have pushed the store out
			return trial{}, err
		}
		if pairs, err = s.runSpectrum(ctx, store); err != nil {
			return trial{}, err
		}
		pairs.Answer = new(slices.Min(pairs.Values))
		return pairs.trial, nil
	})
	if err != nil {
		return nil, err
	}
	notes := []string{
		fmt.Sprintf("%s. The store is in the page cache, and neither side is charged for making K. We make %d passes, "+
			"and reach a residual of %.1e.", in, len(pairs.Ledger), slices.Max(pairs.Residuals)),
		fmt.Sprintf("With `%s` we take %s, %d passes and %s, and also find the log determinant, %.0f ± %.0f.", spectrumRidge,
			timeCell(sums.Seconds), len(sums.Ledger), memoryCell(sums.Peak), sums.LogDet.Value, sums.LogDet.StandardError),
	}
	checked := []jobRow{pairs.job(c.Work, 12), sums.job("the same, and the log determinant", 20)}
	return &sectionResult{Comparisons: []*comparison{c}, Checked: checked, Notes: notes}, nil
}

// needMemoryForPeer refuses a machine that cannot hold the peer's float32 K beside our store in the page cache.
func needMemoryForPeer(in benchInput, storeBytes int64) error {
	need := 4*int64(in.rows)*int64(in.rows) + storeBytes + spectrumMemory
	if _, free := systemMemory(); free > 0 && free < need {
		return fmt.Errorf("the peer's K and our warm store need %s of memory, and %s is free", memoryCell(need), memoryCell(free))
	}
	return nil
}

// readIntoCache reads the blocks of a store, so that the page cache holds them.
func readIntoCache(ctx context.Context, store string) error {
	blocks, err := filepath.Glob(filepath.Join(store, "block-*"))
	if err != nil {
		return err
	}
	for _, path := range blocks {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, f)
		if err := errors.Join(err, f.Close(), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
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
	r := &sectionResult{Notes: []string{fmt.Sprintf("Each matrix has %s rows and is stored at the default tolerance, and "+
		"LAPACK has it in float64. The passes are those of a run without eigenpairs.", countCell(settings.Rows))}}
	r.layout = &table{header: []string{
		"Spectrum", "Passes", "Log determinant", "Effective dimension", "Vendi score", "Eigenvalue's error / its bound",
	}}
	for _, matrix := range []hardSpectrum{
		{"flat", 0.01}, {"steep", 0.01}, {"repeated eigenvalues", 0.01}, {"duplicate rows", 0.01}, {"indefinite", 0.3},
	} {
		if _, err := script.fastest(matrix.name); err != nil {
			return nil, err
		}
		j, err := s.checkSpectrum(ctx, r.layout, matrix, settings)
		if err != nil {
			return nil, err
		}
		s.note(j.Work + ": " + j.Error)
		r.Jobs = append(r.Jobs, j)
	}
	return r, nil
}

// checkSpectrum runs spectrum with many seeds on the matrix that the peer has left, and adds a row to t.
func (s *speedBench) checkSpectrum(ctx context.Context, t *table, matrix hardSpectrum, peer peerSettings) (j jobRow, err error) {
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
	shares := []string{noFigure, noFigure, noFigure}
	for i, count := range covered {
		shares[i] = shareCell(count, seeds)
	}
	t.add(slices.Concat([]string{j.Work, strconv.Itoa(j.Passes)}, shares, []string{fmt.Sprintf("%.1g", worst)})...)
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
