package main

import (
	"context"
	"fmt"
	"os"
)

// This file sets standard Nyström, without a store, beside scikit-learn's.

func (s *speedBench) features(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	settings := peerSettings{
		Data: in.path, Landmarks: s.path("landmarks"), Alpha: in.alpha, Rows: in.rows, Columns: s.sized(200, 2000),
	}
	withFeatures, withModel := settings, settings
	withFeatures.Out, withModel.Dir = s.path("features.npy"), s.path("model")
	features, err := s.againstNystroem(ctx, "embed --no-center", withFeatures, withFeatures.Out,
		"embed", in.path, in.alphaFlag(), "--no-center") // without --json, which would ask for the eigenvalues too
	if err != nil {
		return nil, err
	}
	model, err := s.againstNystroem(ctx, "approximate --method standard", withModel, withModel.Dir,
		"approximate", in.path, in.alphaFlag(), "--no-error")
	note := fmt.Sprintf("%s, %s columns. In the first row both sides write a .npy file and sync it. In the second the peer leaves "+
		"its features in memory. The errors are taken on the same 100 exact columns, outside the timing.", in, countCell(settings.Columns))
	return &sectionResult{Comparisons: []*comparison{features, model}, Notes: []string{note}}, err
}

// againstNystroem times a command that writes to out, on the landmarks that the peer draws. The peer checks both results.
func (s *speedBench) againstNystroem(ctx context.Context, work string, settings peerSettings, out string, args ...string,
) (*comparison, error) {
	p, err := s.python.start(ctx, "nystroem", settings)
	if err != nil {
		return nil, err
	}
	defer p.stop()
	args = append(args, "--method", "standard", "--landmarks", settings.Landmarks, "--out", out)
	ours := func() (trial, error) {
		run, err := s.invoke(ctx, childOptions{}, args...)
		if err != nil {
			return trial{}, err
		}
		if run.Disk, err = treeBytes(out); err != nil {
			return trial{}, err
		}
		checked, err := p.fastest("check")
		if err != nil {
			return trial{}, err
		}
		run.Answer = checked.Answer
		return run.trial, os.RemoveAll(out)
	}
	c := &comparison{
		Work: work, Peer: "scikit-learn's Nystroem, float32", AtLeast: 1.5, Rule: answerRule{Name: "error", Differ: 1e-2},
	}
	return c, s.alternate(ctx, c, s.runs, ours, func() (trial, error) { return p.fastest("run") })
}
