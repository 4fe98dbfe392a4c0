package main

import (
	"context"
	"fmt"
)

// estimatorCase is a job of peers/estimators.py.
type estimatorCase struct {
	name, work string
	// difference and check name the answers beside scikit-learn and on many rows. Each must be within its limit.
	difference, check           string
	differenceLimit, checkLimit float64
}

var estimatorCases = []estimatorCase{
	{"pca", "KernelPCA, 5 components", "components", "residual of the eigenpairs on sampled rows", 1e-6, 1e-6},
	{"clusters", "SpectralClustering, two moons", "labels", "share of rows in the wrong moon", 0, 1e-3},
	{"process", "GaussianProcessRegressor, optimised", "means and deviations", "residual of the weights on sampled rows", 1e-4, 1e-4},
	{"matrix", "KernelMatrix.solve", "solution", "residual on sampled rows", 1e-6, 1e-5},
}

// estimators holds each estimator against scikit-learn's on few rows, and then runs it on more than that one could.
func (p *pythonBench) estimators(ctx context.Context) (*sectionResult, error) {
	const memoryLimit = 2 << 30
	few, many := p.sized(500, 2000), p.sized(20_000, 100_000)
	result := &sectionResult{Notes: []string{
		"The rows have two features. KernelPCA and the Gaussian process also predict 1,000 new rows. Differences and residuals are relative.",
	}}
	for _, c := range estimatorCases {
		s := peerSettings{Rows: few, Out: p.path(c.name + ".npy")}
		theirs, err := p.runEstimator(ctx, c.name+" sklearn", s)
		if err != nil {
			return nil, err
		}
		j := jobRow{Work: c.work, Rows: few, Result: "scikit-learn takes " + timeCell(theirs.Seconds)}
		if j.trial, err = p.runEstimator(ctx, c.name+" nysstream", s); err != nil {
			return nil, err
		}
		j.checkAnswer("difference from scikit-learn's "+c.difference, c.differenceLimit)
		result.Jobs = append(result.Jobs, j)
	}
	for _, c := range estimatorCases {
		t, err := p.runEstimator(ctx, c.name+" nysstream", peerSettings{Rows: many})
		if err != nil {
			return nil, err
		}
		j := jobRow{Work: c.work, Rows: many, trial: t}
		j.checkAnswer(c.check, c.checkLimit)
		j.limitMemory(memoryLimit)
		result.Jobs = append(result.Jobs, j)
	}
	return result, nil
}

// runEstimator gives each job a process of its own, so that none inherits another's memory.
func (p *pythonBench) runEstimator(ctx context.Context, request string, s peerSettings) (trial, error) {
	script, err := p.python.start(ctx, "estimators", s)
	if err != nil {
		return trial{}, err
	}
	defer script.stop()
	t, err := script.fastest(request)
	if err != nil {
		return t, err
	}
	p.note(fmt.Sprintf("%s rows: %s: %s", countCell(s.Rows), request, t))
	return t, nil
}

// checkAnswer shows the job's answer as its error, and says so if that is above the limit.
func (j *jobRow) checkAnswer(name string, limit float64) {
	j.Error = fmt.Sprintf("%s %.1e", name, *j.Answer)
	j.limit(fmt.Sprintf("%s ≤ %g", name, limit), *j.Answer, limit)
	if !j.within(limit) {
		j.Error = verdictWrong + ": " + j.Error
	}
}
