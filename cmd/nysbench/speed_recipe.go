package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/nysstream/nysstream/pass"
)

// This file times the whole recipe: read the data, build the store, run a method.

const (
	recipeColumns = 300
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
type recipeRun struct {
	steps  map[string]trial
	ledger []pass.Entry // of the last method
}

func (r recipeRun) whole() trial { return r.steps["build"].then(r.steps["ss"]) }

// ourRecipe builds a store, runs the methods on it and removes it all, so that the peer has the page cache to itself.
func (s *speedBench) ourRecipe(ctx context.Context, in benchInput, o childOptions, tolerance string, methods ...string,
) (r recipeRun, err error) {
	store, model, landmarks := s.path("store"), s.path("model"), s.path("landmarks")
	defer func() { err = errors.Join(err, os.RemoveAll(store), os.RemoveAll(model)) }()
	if err := writeLandmarks(landmarks, in.rows, s.sized(60, recipeColumns)); err != nil {
		return r, err
	}
	args := []string{"build-kernel", in.path, in.alphaFlag()}
	if tolerance != "" {
		args = append(args, "--tolerance", tolerance)
	}
	built, _, err := s.produce(ctx, o, store, args...)
	if err != nil {
		return r, err
	}
	s.note("  nysstream build: " + built.String())
	r.steps = map[string]trial{"build": built.trial}
	for _, method := range methods {
		run, report, err := s.produce(ctx, o, model, "approximate", store, "--method", method, "--landmarks", landmarks)
		if err = errors.Join(err, os.RemoveAll(model)); err != nil {
			return r, err
		}
		s.note("  nysstream " + method + ": " + run.String())
		r.steps[method], r.ledger = run.trial, report.Ledger
	}
	return r, nil
}

// ourWhole returns a side of a comparison that runs the whole recipe.
func (s *speedBench) ourWhole(ctx context.Context, in benchInput, o childOptions) func() (trial, error) {
	return func() (trial, error) {
		r, err := s.ourRecipe(ctx, in, o, "", "ss")
		return r.whole(), err
	}
}

// numpyRecipe uses the landmarks of the last ourRecipe. Its answers repeat, so only the first run needs to check them.
func (s *speedBench) numpyRecipe(ctx context.Context, in benchInput, dtype string, check bool, methods ...string,
) (r recipeRun, err error) {
	p, err := s.python.start(ctx, "blocks", peerSettings{
		Data: in.path, Dir: s.dir, Landmarks: s.path("landmarks"), Dtype: dtype, Alpha: in.alpha,
	})
	if err != nil {
		return r, err
	}
	defer p.stop()
	request := strings.Join(methods, " ")
	if check {
		request += " errors"
	}
	if r.steps, err = askPeer[map[string]trial](p, request); err != nil {
		return r, err
	}
	for _, step := range append([]string{"read", "build"}, methods...) {
		s.note(fmt.Sprintf("  NumPy %s %s: %s", dtype, step, r.steps[step]))
	}
	r.steps["build"] = r.steps["read"].then(r.steps["build"])
	return r, nil
}

func (s *speedBench) recipeNote(in benchInput) string {
	return fmt.Sprintf("%s, c = %d.", in, s.sized(60, recipeColumns))
}

func (s *speedBench) againstFloat32(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	const name = "NumPy, float32"
	whole := &comparison{Work: wholeRecipe, Peer: name, AtLeast: 4, Rule: closeError}
	build := &comparison{Work: "read + build", Peer: name, AtLeast: 3, Rule: sameNorm}
	modified := &comparison{Work: "modified", Peer: name, AtLeast: 2.2, Rule: sameError}
	ss := &comparison{Work: "ss", Peer: name, AtLeast: 2.8, Rule: closeError}
	var ledgers [][]pass.Entry
	for run := range s.runs {
		ours, err := s.ourRecipe(ctx, in, withinMemory(1<<30), "", "modified", "ss")
		if err != nil {
			return nil, err
		}
		theirs, err := s.numpyRecipe(ctx, in, "float32", run == 0, "modified", "ss")
		if err != nil {
			return nil, err
		}
		whole.add(ours.whole(), theirs.whole())
		for step, c := range map[string]*comparison{"build": build, "modified": modified, "ss": ss} {
			c.add(ours.steps[step], theirs.steps[step])
		}
		ledgers = append(ledgers, ours.ledger)
	}
	return &sectionResult{
		Comparisons: []*comparison{whole, build, modified, ss},
		Notes:       []string{s.recipeNote(in) + " We keep within 1 GiB. " + passRates(ledgers, s.peak.single)},
	}, nil
}

// passRates describes the median rate of each pass that multiplies, over the runs' ledgers.
func passRates(ledgers [][]pass.Entry, peak float64) string {
	var rates []string
	for i, entry := range ledgers[0] {
		var trials []trial
		for _, ledger := range ledgers {
			trials = append(trials, trial{Seconds: ledger[i].Seconds})
		}
		if entry.Flops > 0 {
			rates = append(rates, entry.Name+" "+rateCell(entry.Flops/medianTrial(trials).Seconds, peak))
		}
	}
	return "The passes of ss, decoding included, against the float32 peak: " + strings.Join(rates, "; ") + "."
}

func (s *speedBench) againstFloat64(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	const name = "NumPy, float64"
	usual := &comparison{Work: wholeRecipe, Peer: name, AtLeast: 4.5, Rule: closeError}
	exact := &comparison{Work: wholeRecipe + " at `--tolerance 0`", Peer: name, AtLeast: 1.3, Rule: closeError}
	for run := range s.longRuns {
		ours, err := s.ourRecipe(ctx, in, childOptions{}, "", "ss")
		if err != nil {
			return nil, err
		}
		lossless, err := s.ourRecipe(ctx, in, childOptions{}, "0", "ss")
		if err != nil {
			return nil, err
		}
		theirs, err := s.numpyRecipe(ctx, in, "float64", run == 0, "ss")
		if err != nil {
			return nil, err
		}
		usual.add(ours.whole(), theirs.whole())
		exact.add(lossless.whole(), theirs.whole())
	}
	return &sectionResult{Comparisons: []*comparison{usual, exact}, Notes: []string{s.recipeNote(in)}}, nil
}

func (s *speedBench) standard(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	columns, model, landmarks := s.sized(200, 2000), s.path("model"), s.path("landmarks")
	p, err := s.python.start(ctx, "nystroem", peerSettings{
		Data: in.path, Dir: model, Landmarks: landmarks, Alpha: in.alpha, Rows: in.rows, Columns: columns,
	})
	if err != nil {
		return nil, err
	}
	defer p.stop()
	r := &sectionResult{Notes: []string{in.String() + ". We also orthonormalise the factor and save it; the peer " +
		"leaves its features in memory. Both errors are taken on the same 100 exact columns, outside the timing."}}
	dtypes := []string{"float64", "float32"}
	for _, dtype := range dtypes {
		r.Comparisons = append(r.Comparisons, &comparison{
			Work: "read + standard, c = " + countCell(columns), Peer: "scikit-learn's Nystroem, " + dtype, AtLeast: 2,
			Rule: answerRule{Name: "sampled error", Differ: 1e-2},
		})
	}
	for range s.runs {
		ours, _, err := s.produce(ctx, childOptions{}, model,
			"approximate", in.path, in.alphaFlag(), "--method", "standard", "--landmarks", landmarks, "--no-error")
		if err != nil {
			return nil, err
		}
		checked, err := p.fastest("check")
		if err = errors.Join(err, os.RemoveAll(model)); err != nil {
			return nil, err
		}
		ours.Answer = checked.Answer
		s.note("  nysstream standard: " + ours.String())
		for i, dtype := range dtypes {
			theirs, err := p.fastest(dtype)
			if err != nil {
				return nil, err
			}
			s.note(fmt.Sprintf("  Nystroem %s: %s", dtype, theirs))
			r.Comparisons[i].add(ours.trial, theirs)
		}
	}
	return r, nil
}

func (s *speedBench) features(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	columns, out, landmarks := s.sized(200, 2000), s.path("features.npy"), s.path("landmarks")
	p, err := s.python.start(ctx, "nystroem", peerSettings{
		Data: in.path, Out: out, Landmarks: landmarks, Alpha: in.alpha, Rows: in.rows, Columns: columns,
	})
	if err != nil {
		return nil, err
	}
	defer p.stop()
	c := &comparison{
		Work: "file to " + countCell(columns) + " saved features", Peer: "scikit-learn's Nystroem, float32", AtLeast: 1.5,
		Rule: answerRule{Name: "sampled error", Differ: 1e-2},
	}
	r := &sectionResult{Comparisons: []*comparison{c}, Notes: []string{in.String() + ". Both sides write a .npy file " +
		"and sync it. Both errors are taken on the same 100 exact columns, outside the timing."}}
	return r, s.alternate(ctx, c, s.runs, func() (trial, error) {
		ours, err := s.invoke(ctx, childOptions{}, // without --json, which would ask for the eigenvalues too
			"embed", in.path, in.alphaFlag(), "--no-center", "--method", "standard", "--landmarks", landmarks, "--out", out)
		if err == nil {
			ours.Disk, err = treeBytes(out)
		}
		if err != nil {
			return trial{}, err
		}
		checked, err := p.fastest("check")
		ours.Answer = checked.Answer
		return ours.trial, err
	}, func() (trial, error) { return p.fastest("float32") })
}
