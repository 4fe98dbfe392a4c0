package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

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
		{name: "letter", file: "letter.scale", scale: dataset.ScaleUnit},
		{name: "wine", file: "winequality-white.csv", scale: dataset.ScaleUnit},
		{name: "satimage", file: "satimage.scale", scale: dataset.ScaleUnit},
		{name: "segment", file: "segment.scale", scale: dataset.ScaleUnit},
		{name: "dna", file: "dna.scale", scale: dataset.ScaleUnit},
		{name: "german", file: "german.numer_scale", scale: dataset.ScaleUnit},
		{name: "splice", file: "splice_scale", scale: dataset.ScaleUnit},
		{name: "breast-cancer", file: "breast-cancer_scale", scale: dataset.ScaleUnit},
	}
	storedSets = []paperSet{{name: "mnist", file: "mnist.libsvm", kernel: kernelgen.Kernel{Alpha: 5}}}

	// The fixed-rank paper takes the files as they are, and the default α.
	fixedRankSets = []paperSet{
		{name: "pendigits", file: "pendigits"}, {name: "satimage", file: "satimage.scale"},
		{name: "w8a", file: "w8a"}, {name: "news20", file: "news20"},
	}

	// From the slowest decay of the spectrum to the fastest.
	choiceSets = []paperSet{
		{name: "german", file: "german.numer_scale", scale: dataset.ScaleUnit, kernel: narrowRBF},
		{name: "dna", file: "dna.scale", scale: dataset.ScaleUnit},
		{name: "letter", file: "letter.scale", scale: dataset.ScaleUnit, kernel: narrowRBF},
		{name: "satimage", file: "satimage.scale", scale: dataset.ScaleUnit, kernel: narrowRBF},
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

// paperMatrix is the open kernel matrix of a set.
type paperMatrix struct {
	kernelgen.Source
	name string
	m    int
}

func (r *accuracyRun) read(ctx context.Context, set paperSet) (*kernelgen.Computed, error) {
	path, err := r.locate(set)
	if err != nil {
		return nil, err
	}
	options := kernelgen.Options{Kernel: set.kernel, Scale: set.scale, Tolerance: kernelgen.DefaultTolerance}
	return kernelgen.ReadFile(ctx, r.workspace, path, dataset.Options{}, options)
}

// each calls use with each set's matrix, computed as needed.
func (r *accuracyRun) each(ctx context.Context, sets []paperSet, use func(paperMatrix) error) error {
	for _, set := range sets {
		k, err := r.read(ctx, set)
		if err != nil {
			return err
		}
		r.app.note(fmt.Sprintf("%s: %s, %d × %d, %s",
			r.section, set.name, k.Points().Len(), k.Points().Features(), k.Points().Kernel()))
		if err := errors.Join(use(paperMatrix{k, set.name, k.Info().Size}), k.Close()); err != nil {
			return fmt.Errorf("%s: %w", set.file, err)
		}
	}
	return nil
}

// withStore calls use with a store of the set's matrix, which it then removes.
func (r *accuracyRun) withStore(ctx context.Context, set paperSet, use func(paperMatrix) error) (err error) {
	dir, err := os.MkdirTemp(r.scratch, "nysbench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	computed, err := r.read(ctx, set)
	if err != nil {
		return err
	}
	path := filepath.Join(dir, set.name+".kernel")
	r.app.note(r.section + ": building " + path)
	_, err = kernelgen.Build(ctx, computed, path, kernelgen.BuildOptions{})
	if err = errors.Join(err, computed.Close()); err != nil {
		return err
	}
	store, err := kernelgen.Open(ctx, r.workspace, path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	return use(paperMatrix{store, set.name, store.Info().Size})
}
