package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
)

// This file times the main job: read the data, build the store, run a method.

const (
	recipeColumns = 300
	recipeMemory  = 1 << 30
	mnistAlpha    = 5
	wholeRecipe   = "read + build + ss"
)

var (
	sameNorm  = answerRule{Name: "‖K‖_F", Differ: 1e-4}
	sameError = answerRule{Name: "error", Differ: 1e-3}
	// NumPy draws another sketch than we do, so its shift is a little different.
	closeError = answerRule{Name: "error", Differ: 2e-2}
)

// recipeRun holds the steps of one run by name: "build", which includes reading, and the methods.
type recipeRun map[string]trial

func (r recipeRun) whole() trial { return r["build"].then(r["ss"]) }

// ourRecipe builds a store, runs the methods on it and removes it all, so that the peer has the page cache to itself.
func (s *speedBench) ourRecipe(ctx context.Context, in benchInput, methods ...string) (r recipeRun, err error) {
	store, model, landmarks, limit := s.path("store"), s.path("model"), s.path("landmarks"), withinMemory(recipeMemory)
	defer func() { err = errors.Join(err, os.RemoveAll(store), os.RemoveAll(model)) }()
	if err := writeLandmarks(landmarks, in.rows, s.sized(60, recipeColumns)); err != nil {
		return nil, err
	}
	built, _, err := s.produce(ctx, limit, store, "build-kernel", in.path, in.alphaFlag())
	if err != nil {
		return nil, err
	}
	s.note("  nysstream build: " + built.String())
	r = recipeRun{"build": built.trial}
	for _, method := range methods {
		run, _, err := s.produce(ctx, limit, model, "approximate", store, "--method", method, "--landmarks", landmarks)
		if err = errors.Join(err, os.RemoveAll(model)); err != nil {
			return nil, err
		}
		s.note("  nysstream " + method + ": " + run.String())
		r[method] = run.trial
	}
	return r, nil
}

// numpyRecipe uses the landmarks of the last ourRecipe. Its answers repeat, so only the first run needs to check them.
func (s *speedBench) numpyRecipe(ctx context.Context, in benchInput, check bool, methods ...string) (recipeRun, error) {
	p, err := s.python.start(ctx, "blocks", peerSettings{Data: in.path, Dir: s.dir, Landmarks: s.path("landmarks"), Alpha: in.alpha})
	if err != nil {
		return nil, err
	}
	defer p.stop()
	request := strings.Join(methods, " ")
	if check {
		request += " errors"
	}
	r, err := askPeer[recipeRun](p, request)
	if err != nil {
		return nil, err
	}
	for _, step := range append([]string{"read", "build"}, methods...) {
		s.note(fmt.Sprintf("  NumPy %s: %s", step, r[step]))
	}
	r["build"] = r["read"].then(r["build"])
	return r, nil
}

func (s *speedBench) mainJob(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	const name = "NumPy, float32"
	whole := &comparison{Work: wholeRecipe, Peer: name, AtLeast: 4, Rule: closeError}
	build := &comparison{Work: "read + build", Peer: name, AtLeast: 3, Rule: sameNorm}
	modified := &comparison{Work: "modified", Peer: name, AtLeast: 2.2, Rule: sameError}
	ss := &comparison{Work: "ss", Peer: name, AtLeast: 2.8, Rule: closeError}
	for run := range s.runs {
		ours, err := s.ourRecipe(ctx, in, "modified", "ss")
		if err != nil {
			return nil, err
		}
		theirs, err := s.numpyRecipe(ctx, in, run == 0, "modified", "ss")
		if err != nil {
			return nil, err
		}
		whole.add(ours.whole(), theirs.whole())
		for step, c := range map[string]*comparison{"build": build, "modified": modified, "ss": ss} {
			c.add(ours[step], theirs[step])
		}
	}
	note := fmt.Sprintf("%s, %d columns. Our memory limit is %s.", in, s.sized(60, recipeColumns), memoryCell(recipeMemory))
	return &sectionResult{Comparisons: []*comparison{whole, build, modified, ss}, Notes: []string{note}}, nil
}
