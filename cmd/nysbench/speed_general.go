package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/nysstream/nysstream/internal/cpu"
	"github.com/nysstream/nysstream/internal/disk"
)

// This file shows that the speed does not depend on one data set, thread count, instruction set or size.

// wholeAgainstNumPy compares the whole recipe on one data set.
func (s *speedBench) wholeAgainstNumPy(ctx context.Context, in benchInput, runs int, atLeast float64,
) (*sectionResult, error) {
	c := &comparison{Work: in.String() + ": " + wholeRecipe, Peer: "NumPy, float32", AtLeast: atLeast, Rule: closeError}
	ours := s.ourWhole(ctx, in, withinMemory(1<<30))
	return &sectionResult{Comparisons: []*comparison{c}}, s.alternate(ctx, c, runs, ours, func() (trial, error) {
		run, err := s.numpyRecipe(ctx, in, "float32", len(c.Theirs) == 0, "ss")
		return run.whole(), err
	})
}

func (s *speedBench) fashionMNIST(ctx context.Context) (*sectionResult, error) {
	if _, err := os.Stat(s.fashion); os.IsNotExist(err) {
		return &sectionResult{Notes: []string{"Not measured: the file of `--fashion` is missing."}}, nil
	}
	in, err := s.fashionInput(ctx)
	if err != nil {
		return nil, err
	}
	return s.wholeAgainstNumPy(ctx, in, s.runs, 3)
}

func (s *speedBench) datasets(ctx context.Context) (*sectionResult, error) {
	letter, err := s.input(ctx, letterFile, 0.25)
	if err != nil {
		return nil, err
	}
	r, err := s.wholeAgainstNumPy(ctx, letter, s.longRuns, 0)
	if err != nil {
		return nil, err
	}

	news, err := s.input(ctx, newsFile, 250)
	if err != nil {
		return nil, err
	}
	c := &comparison{
		Work: news.String() + ": read + build", Peer: "scikit-learn's rbf_kernel", AtLeast: 1, Rule: sameNorm,
	}
	r.Comparisons = append(r.Comparisons, c)
	r.Notes = append(r.Notes, "rbf_kernel gets sparse rows, is not charged for reading them, and writes nothing.")
	settings := peerSettings{Data: news.path, Alpha: news.alpha}
	return r, s.againstScript(ctx, c, s.longRuns, "sparse", settings, func() (trial, error) {
		run, err := s.ourRecipe(ctx, news, childOptions{}, "")
		return run.steps["build"], err
	})
}

// fashionInput leaves the pixels as bytes, and scales MNIST's bandwidth to match.
func (s *speedBench) fashionInput(ctx context.Context) (benchInput, error) {
	in := benchInput{"Fashion-MNIST", s.path("fashion-idx3-ubyte.gz"), s.sized(2500, 60000), mnistAlpha * 255 * 255}
	_, err := disk.WriteFile(ctx, in.path, func(w io.Writer) error { return copyImages(w, s.fashion, in.rows) })
	return in, err
}

// againstOurselves compares two ways to run the whole recipe.
func (s *speedBench) againstOurselves(ctx context.Context, work, other string, ours, theirs childOptions,
) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	c := &comparison{Work: wholeRecipe + ", " + work, Peer: "nysstream, " + other, Rule: sameError}
	r := &sectionResult{Comparisons: []*comparison{c}, Notes: []string{s.recipeNote(in)}}
	return r, s.alternate(ctx, c, s.longRuns, s.ourWhole(ctx, in, ours), s.ourWhole(ctx, in, theirs))
}

func (s *speedBench) threads(ctx context.Context) (*sectionResult, error) {
	return s.againstOurselves(ctx, "two threads", "one thread",
		childOptions{flags: []string{"--threads=2"}}, childOptions{flags: []string{"--threads=1"}})
}

func (s *speedBench) avx2(ctx context.Context) (*sectionResult, error) {
	if !slices.Contains(cpu.Supported(), cpu.AVX512) {
		return &sectionResult{Notes: []string{"Not measured: it takes a processor with both AVX2 and AVX-512."}}, nil
	}
	level := func(l cpu.Level) childOptions { return childOptions{env: []string{"NYSSTREAM_SIMD=" + string(l)}} }
	return s.againstOurselves(ctx, "AVX2", "AVX-512", level(cpu.AVX2), level(cpu.AVX512))
}

func (s *speedBench) growth(ctx context.Context) (*sectionResult, error) {
	large, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	small, err := s.inputHead(ctx, mnistFile, mnistAlpha, large.rows/10)
	if err != nil {
		return nil, err
	}
	c := &comparison{Work: wholeRecipe, Peer: "ten times the rows"}
	var usual childOptions
	err = s.alternate(ctx, c, s.longRuns, s.ourWhole(ctx, small, usual), s.ourWhole(ctx, large, usual))
	if err != nil {
		return nil, err
	}
	from := jobRow{Work: wholeRecipe, Rows: small.rows, trial: medianTrial(c.Ours)}
	to := jobRow{Work: wholeRecipe, Rows: large.rows, trial: medianTrial(c.Theirs)}
	from.Error, to.Error = sameError.cell(from.Answer), sameError.cell(to.Answer)
	to.limitGrowth("time", from.Seconds, to.Seconds, 100)
	to.limitGrowth("memory", float64(from.Peak), float64(to.Peak), 10)
	note := fmt.Sprintf("%s Runs of each: %d.", s.recipeNote(large), s.longRuns)
	return &sectionResult{Jobs: []jobRow{from, to}, Notes: []string{note}}, nil
}
