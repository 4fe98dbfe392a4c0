package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// This file opens the kernel matrices of public data sets, for the sections that call the library.

// paperSet is a public data set, and the kernel that an experiment puts on it.
type paperSet struct {
	name, file string
	scale      dataset.Scale
	kernel     kernelgen.Kernel
}

var (
	narrowRBF = kernelgen.Kernel{Name: kernelgen.RBF, Alpha: 0.2}
	sparseRBF = kernelgen.Kernel{Name: kernelgen.SparseRBF, Alpha: 2}

	// The spectral-shifting paper scales each feature to [0, 1]. The wine file has no label column, so its quality is
	// the twelfth feature, as there.
	smallSets = []paperSet{
		{name: "letter", file: letterFile, scale: dataset.ScaleUnit},
		{name: "wine", file: "winequality-white.csv", scale: dataset.ScaleUnit},
		{name: "satimage", file: "satimage.scale", scale: dataset.ScaleUnit},
		{name: "segment", file: "segment.scale", scale: dataset.ScaleUnit},
		{name: "dna", file: "dna.scale", scale: dataset.ScaleUnit},
		{name: "german", file: "german.numer_scale", scale: dataset.ScaleUnit},
		{name: "splice", file: "splice_scale", scale: dataset.ScaleUnit},
		{name: "breast-cancer", file: "breast-cancer_scale", scale: dataset.ScaleUnit},
	}
	storedSet = paperSet{name: "mnist", file: mnistFile, kernel: kernelgen.Kernel{Alpha: mnistAlpha}}

	// The fixed-rank paper takes the files as they are, and the default α.
	fixedRankSets = []paperSet{
		{name: "pendigits", file: "pendigits"}, {name: "satimage", file: "satimage.scale"},
		{name: "w8a", file: "w8a"}, {name: "news20", file: "news20"},
	}

	// From the slowest decay of the spectrum to the fastest.
	choiceSets = []paperSet{
		{name: "dna", file: "dna.scale", scale: dataset.ScaleUnit},
		{name: "satimage", file: "satimage.scale", scale: dataset.ScaleUnit, kernel: narrowRBF},
		{name: "letter", file: letterFile, scale: dataset.ScaleUnit, kernel: narrowRBF},
		{name: "cpusmall", file: "cpusmall", scale: dataset.ScaleUnit},
	}
)

func withKernel(sets []paperSet, kernel kernelgen.Kernel) []paperSet {
	sets = slices.Clone(sets)
	for i := range sets {
		sets[i].kernel = kernel
	}
	return sets
}

// accuracyRun is the run of a section that calls the library. It keeps every draw, for --json.
type accuracyRun struct {
	*bench
	workspace *pass.Workspace
	records   []accuracyRecord
}

// experiment makes the table of a section from the matrices of the sets.
type experiment func(*accuracyRun, context.Context, []paperSet) (*table, error)

func (b *bench) librarySection(name string, run experiment, sets ...paperSet) benchSection {
	const memory, disk = 4 << 30, 5e9 // the disk is for MNIST's store
	section := benchSection{name: name, disk: disk}
	for _, set := range sets {
		section.files = append(section.files, set.file)
	}
	section.run = func(ctx context.Context) (*sectionResult, error) {
		warn := func(message string) { fmt.Fprintln(b.stderr, "warning:", message) }
		r := &accuracyRun{bench: b, workspace: pass.NewWorkspace(pass.Resources{Memory: memory, Scratch: b.dir, Warn: warn})}
		t, err := run(r, ctx, sets)
		if err != nil {
			return nil, err
		}
		return &sectionResult{Draws: r.records, Notes: t.notes, layout: t}, nil
	}
	return section
}

// paperMatrix is the open kernel matrix of a set.
type paperMatrix struct {
	kernelgen.Source
	name string
	m    int
}

func (r *accuracyRun) read(ctx context.Context, set paperSet) (*kernelgen.Computed, error) {
	in, err := r.input(ctx, set.file, set.kernel.Alpha)
	if err != nil {
		return nil, err
	}
	options := kernelgen.Options{Kernel: set.kernel, Scale: set.scale, Tolerance: kernelgen.DefaultTolerance}
	return kernelgen.ReadFile(ctx, r.workspace, in.path, dataset.Options{}, options)
}

// each calls use with each set's matrix, computed as needed.
func (r *accuracyRun) each(ctx context.Context, sets []paperSet, use func(paperMatrix) error) error {
	for _, set := range sets {
		k, err := r.read(ctx, set)
		if err != nil {
			return err
		}
		r.note(fmt.Sprintf("%s, %d × %d, %s", set.name, k.Points().Len(), k.Points().Features(), k.Points().Kernel()))
		if err := errors.Join(use(paperMatrix{k, set.name, k.Info().Size}), k.Close()); err != nil {
			return fmt.Errorf("%s: %w", set.file, err)
		}
	}
	return nil
}

// store writes the set's matrix into the section's folder, and opens it.
func (r *accuracyRun) store(ctx context.Context, set paperSet) (paperMatrix, error) {
	computed, err := r.read(ctx, set)
	if err != nil {
		return paperMatrix{}, err
	}
	path := r.path(set.name + ".kernel")
	_, err = kernelgen.Build(ctx, computed, path, kernelgen.BuildOptions{})
	if err = errors.Join(err, computed.Close()); err != nil {
		return paperMatrix{}, err
	}
	store, err := kernelgen.Open(ctx, r.workspace, path)
	if err != nil {
		return paperMatrix{}, err
	}
	return paperMatrix{store, set.name, store.Info().Size}, nil
}
