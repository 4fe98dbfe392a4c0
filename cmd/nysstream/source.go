package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// sourceFlags turn the argument SOURCE into a matrix.
type sourceFlags struct {
	kernelFlags
	store string
	force bool
}

func (f *sourceFlags) add(cmd *cobra.Command) {
	f.kernelFlags.add(cmd)
	cmd.Flags().StringVar(&f.store, "store", "", "build the data file's store in this `folder` first, unless it is there")
	cmd.Flags().BoolVar(&f.force, "force", false, "replace an output file, or a --store of other data or parameters")
}

// source is an open matrix and where it came from.
type source struct {
	kernelgen.Source
	path   string      // the store, or else the data file
	isData bool        // whether SOURCE is a data file
	name   string      // for naming outputs
	built  *pass.Entry // the pass that built the store just now, if any
}

// sourcePath returns the argument, or else the only store in the current folder.
func sourcePath(args []string) (string, error) {
	if len(args) > 0 {
		return args[0], nil
	}
	stores, _ := filepath.Glob("*.kernel") // the pattern is well formed
	stores = slices.DeleteFunc(stores, func(path string) bool { return !isFolder(path) })
	switch len(stores) {
	case 0:
		return "", usage("there is no *.kernel store in this folder: name a store or a data file, " +
			"or run `nysstream build-kernel DATA` first")
	case 1:
		return stores[0], nil
	}
	return "", usage("there are several stores in this folder, so name one: " + strings.Join(stores, ", "))
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// holdsParts reports whether a folder is a table in several Parquet files, and so is no store.
func holdsParts(folder string) bool {
	entries, _ := os.ReadDir(folder) // opening it as a store tells of any error
	isPart := func(e os.DirEntry) bool {
		name := e.Name()
		return strings.HasSuffix(name, ".parquet") || strings.HasPrefix(name, "part") || e.IsDir() && strings.Contains(name, "=")
	}
	isManifest := func(e os.DirEntry) bool { return e.Name() == "manifest.json" }
	return slices.ContainsFunc(entries, isPart) && !slices.ContainsFunc(entries, isManifest)
}

// baseName turns mnist.libsvm.xz and mnist.kernel/ into mnist.
func baseName(path string) string {
	if path == "-" {
		return "stdin"
	}
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	name := filepath.Base(path)
	for _, compression := range []string{".gz", ".bz2", ".xz", ".zst", ".zip"} {
		name = strings.TrimSuffix(name, compression)
	}
	if strings.HasSuffix(name, ".grm.bin") || strings.HasSuffix(name, ".rel.bin") {
		name = strings.TrimSuffix(name, ".bin")
	}
	if stem := strings.TrimSuffix(name, filepath.Ext(name)); stem != "" {
		return stem
	}
	return name
}

// openMatrix opens a store or reads a data file. The caller checks the job against it, calls moveToStore, and closes it.
func (a *app) openMatrix(cmd *cobra.Command, f *sourceFlags, path string) (*source, error) {
	if isFolder(path) && !holdsParts(path) {
		return a.openStore(cmd, f, path)
	}
	if store, err := block.Open(f.store); f.store != "" && err == nil && !cmd.Flags().Changed("order") {
		f.storeOrder = kernelgen.OrderNone // no result depends on the order, so the store that is there serves in its own
		if store.Manifest().Sparse {
			f.storeOrder = kernelgen.OrderLocality
		}
	}
	computed, err := a.readData(cmd, &f.kernelFlags, path)
	if err != nil {
		return nil, err
	}
	return &source{Source: computed, isData: true, path: path, name: baseName(path)}, nil
}

// Close closes the matrix that s holds by then.
func (s *source) Close() error { return s.Source.Close() }

// moveToStore replaces a computed source by its store at --store, which it builds if need be.
func (a *app) moveToStore(cmd *cobra.Command, f *sourceFlags, s *source) error {
	computed, ok := s.Source.(*kernelgen.Computed)
	if !ok || f.store == "" {
		return nil
	}
	entry, err := a.build(cmd, computed, f.store, false)
	if errors.Is(err, block.ErrDiffers) && f.force {
		entry, err = a.build(cmd, computed, f.store, true)
	}
	switch {
	case errors.Is(err, block.ErrFinished):
		a.note(f.store + " holds this matrix already")
	case err != nil:
		return err
	default:
		s.built = &entry
	}
	if err := computed.Close(); err != nil {
		return err
	}
	stored, err := kernelgen.Open(cmd.Context(), a.workspace, f.store)
	if err != nil {
		return err
	}
	s.Source, s.path = stored, f.store
	return nil
}

func (a *app) openStore(cmd *cobra.Command, f *sourceFlags, path string) (*source, error) {
	if folder.Model.Holds(path) {
		return nil, fmt.Errorf("%s is a model, and %s needs the matrix itself: name a store or a data file",
			path, cmd.Name())
	}
	if f.store != "" {
		return nil, usage(fmt.Sprintf("--store builds a store from a data file, and %s is a folder: leave it out", path))
	}
	stored, err := kernelgen.Open(cmd.Context(), a.workspace, path)
	if err != nil {
		return nil, err
	}
	if err := f.checkAgainst(cmd, path, stored); err != nil {
		return nil, errors.Join(err, stored.Close())
	}
	return &source{Source: stored, path: path, name: baseName(path)}, nil
}

func (a *app) readData(cmd *cobra.Command, f *kernelFlags, path string) (*kernelgen.Computed, error) {
	if err := a.settleFarField(cmd, f); err != nil {
		return nil, err
	}
	options, err := f.options(cmd)
	if err != nil {
		return nil, err
	}
	format, err := f.input.options(a)
	if err != nil {
		return nil, err
	}
	if f.adjust != nil {
		format, options = f.adjust(format, options)
	}
	if f.storeOrder != "" && !f.provisional {
		options.Order = f.storeOrder
	}
	start := time.Now()
	k, err := kernelgen.ReadFile(cmd.Context(), a.workspace, path, format, options)
	if err != nil {
		return nil, err
	}
	p := k.Points()
	read := fmt.Sprintf("%s: %s rows, %d features, read in %s",
		p.Name(), count(p.Len()), p.Features(), seconds(time.Since(start).Seconds()))
	if !f.provisional {
		read += fmt.Sprintf("; kernel %s", p.Kernel())
	}
	a.note(read)
	a.noteFarField(p, f.FarField)
	if k.Info().Ordering != nil && k.Info().Far == nil {
		a.note("ordered by locality: " + keptText(k.Info().Kept()))
	}
	return k, nil
}
