package main

import (
	"context"
	"errors"
	"os"
	"strconv"
)

// This file times ss-qr, and holds the error that it reports against a dense oracle.

const wideWork = "read + ss-qr"

func (s *speedBench) wide(ctx context.Context) (r *sectionResult, err error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	model, rank := s.path("wide.model"), s.sized(30, 300)
	defer func() { err = errors.Join(err, os.RemoveAll(model)) }()
	ours := func(errorMode string) (childRun, childReport, error) {
		if err := os.RemoveAll(model); err != nil {
			return childRun{}, childReport{}, err
		}
		return s.produce(ctx, withinMemory(1<<30), model, "approximate", in.path, in.alphaFlag(),
			"--method", "ss-qr", "--rank", strconv.Itoa(rank), "--error", errorMode)
	}
	p, err := s.python.start(ctx, "wide", peerSettings{Data: in.path, Dir: model, Alpha: in.alpha})
	if err != nil {
		return nil, err
	}
	defer p.stop()

	checks, err := s.reportedErrors(p, ours)
	if err != nil {
		return nil, err
	}
	exact := checks[0].Theirs[0].Answer // the seed is fixed, so every run saves this model
	timedRun := func() (trial, error) {
		run, _, err := ours("estimate")
		run.Answer = exact
		return run.trial, err
	}
	numpy := &comparison{Work: wideWork, Peer: "NumPy, float32", AtLeast: 2.5, Rule: closeError}
	err = s.alternate(ctx, numpy, s.runs, timedRun, func() (trial, error) {
		if len(numpy.Theirs) == 0 {
			return p.fastest("run check")
		}
		return p.fastest("run")
	})
	if err != nil {
		return nil, err
	}
	paper := &comparison{Work: wideWork, Peer: "nysstream, " + wholeRecipe, AtLeast: 6, Rule: answerRule{Name: "error"}}
	note := in.String() + ", rank " + strconv.Itoa(rank) + ". Our runs keep within 1 GiB, estimate their error and save " +
		"their model. NumPy has the same landmarks, and does neither. The errors in the first two rows are over all of K."
	r = &sectionResult{Comparisons: append([]*comparison{numpy, paper}, checks...), Notes: []string{note}}
	return r, s.alternate(ctx, paper, s.runs, timedRun, s.ourWhole(ctx, in, withinMemory(1<<30)))
}

// reportedErrors compares both ways to find the error with the oracle's error of the saved model.
func (s *speedBench) reportedErrors(p *peer, ours func(errorMode string) (childRun, childReport, error),
) (checks []*comparison, err error) {
	var oracle trial
	for _, mode := range []string{"exact", "estimate"} {
		run, report, err := ours(mode)
		if err != nil {
			return nil, err
		}
		if oracle.Answer == nil {
			if oracle, err = p.fastest("check"); err != nil {
				return nil, err
			}
		}
		c := &comparison{Work: "the pass of `--error " + mode + "`", Peer: "every entry in NumPy, float64"}
		c.Rule = answerRule{Name: "error", Differ: 1e-6}
		if result := report.Results[0]; result.Estimated {
			c.Work += ", ± " + strconv.FormatFloat(result.StandardError, 'g', 2, 64)
			c.Rule.Differ = 3 * result.StandardError / *oracle.Answer
		}
		c.add(trial{Seconds: report.Ledger[len(report.Ledger)-1].Seconds, Answer: run.Answer}, oracle)
		checks = append(checks, c)
	}
	return checks, nil
}
