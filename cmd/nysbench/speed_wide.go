package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
)

// This file times ss-qr.

func (s *speedBench) wide(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	model, rank := s.path("wide.model"), s.sized(30, 300)
	p, err := s.python.start(ctx, "wide", peerSettings{Data: in.path, Dir: model, Alpha: in.alpha})
	if err != nil {
		return nil, err
	}
	defer p.stop()

	var checked trial // the seed is fixed, so every run saves the same model, and the peer checks only the first
	ours := func() (trial, error) {
		if err := os.RemoveAll(model); err != nil {
			return trial{}, err
		}
		run, _, err := s.produce(ctx, withinMemory(recipeMemory), model, "approximate", in.path, in.alphaFlag(),
			"--method", "ss-qr", "--rank", strconv.Itoa(rank), "--error", "estimate")
		if err != nil {
			return trial{}, err
		}
		if checked.Answer == nil {
			checked, err = p.fastest("check")
		}
		run.Answer = checked.Answer
		return run.trial, err
	}
	numpy := &comparison{Work: "read + ss-qr", Peer: "NumPy, float32", AtLeast: 2.5, Rule: closeError}
	err = s.alternate(ctx, numpy, s.runs, ours, func() (trial, error) {
		if len(numpy.Theirs) == 0 {
			return p.fastest("run check")
		}
		return p.fastest("run")
	})
	if err != nil {
		return nil, err
	}
	note := fmt.Sprintf("%s, rank %d. Our runs estimate their error and save their model. NumPy has the same landmarks, "+
		"and does neither. The errors are over all of K. Our memory limit is %s.", in, rank, memoryCell(recipeMemory))
	return &sectionResult{Comparisons: []*comparison{numpy}, Notes: []string{note}}, nil
}
