package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

type buildFlags struct {
	kernelFlags
	out           string
	force, dryRun bool
}

func buildCommand(a *app) *cobra.Command {
	var f buildFlags
	cmd := &cobra.Command{
		Use:     "build-kernel DATA",
		GroupID: groupApproximate,
		Short:   "Write a data file's kernel matrix to disk, in compressed blocks",
		Long: `Compute the kernel matrix of DATA and write it to a store: a folder of compressed column blocks, with the points.

DATA is LIBSVM text, a table, a .npy array or an IDX file, plain or compressed, or - for standard input.
After an interruption, the same command goes on from the finished blocks. On a finished store it does nothing.

For chemical fingerprints, --kernel tanimoto is ⟨x,y⟩/(‖x‖² + ‖y‖² − ⟨x,y⟩), and 1 between two empty rows. For bits that
is RDKit's similarity. Counts get the same formula, and not RDKit's Σmin/Σmax. It takes no --scale.`,
		Example: `  nysstream build-kernel mnist.libsvm
  nysstream build-kernel wine.csv --label-column quality --scale standard --gamma 0.1 --out wine.kernel
  nysstream build-kernel big.npy --dry-run`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.buildKernel(cmd, &f, args[0]) },
	}
	f.add(cmd)
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "the store's `folder` (default NAME.kernel in the current one)")
	cmd.Flags().BoolVar(&f.force, "force", false, "replace a store that is there, once the new one is whole")
	cmd.Flags().BoolVar(&f.dryRun, "dry-run", false, "print the size and the time to expect, and write nothing")
	return cmd
}

type buildReport struct {
	storeReport
	// Built is false if the store was there already. BlocksBuilt is less than Blocks after resuming.
	Built       bool    `json:"built"`
	BlocksBuilt int     `json:"blocks_built"`
	Seconds     float64 `json:"seconds"`
	PeakMemory  int64   `json:"peak_memory_bytes"`
}

func (a *app) buildKernel(cmd *cobra.Command, f *buildFlags, path string) (err error) {
	k, err := a.readData(cmd, &f.kernelFlags, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, k)
	dir := cmp.Or(f.out, baseName(path)+".kernel")
	if f.dryRun {
		return a.dryRun(cmd.Context(), k, dir, nil)
	}
	entry, err := a.build(cmd, k, dir, f.force)
	if err != nil && !errors.Is(err, block.ErrFinished) {
		return err
	}
	r := buildReport{Built: err == nil, BlocksBuilt: entry.Blocks}
	if r.storeReport, err = describeStore(dir); err != nil {
		return err
	}
	r.Seconds, r.PeakMemory = time.Since(a.started).Seconds(), peakMemory()
	switch {
	case !r.Built:
		a.progress.println(dir + " is finished already and holds this matrix, so there is nothing to do")
	case r.BlocksBuilt < r.Blocks:
		a.note(fmt.Sprintf("resumed: %d of %d blocks were there already", r.Blocks-r.BlocksBuilt, r.Blocks))
	}
	if a.json {
		return printJSON(a, r)
	}
	_, err = fmt.Fprintf(a.stdout, "%s: %s × %[2]s in %s, %s (%s as float64), ‖K‖_F = %.6g, %s\n",
		dir, count(r.Size), several(r.Blocks, "block"), diskSize(r.Bytes), diskSize(r.RawBytes), r.Norm, seconds(r.Seconds))
	return err
}

func (a *app) build(cmd *cobra.Command, k *kernelgen.Computed, dir string, force bool) (pass.Entry, error) {
	options := kernelgen.BuildOptions{Force: force}
	if err := a.cluster.distributeBuild(a, &options, dir); err != nil {
		return pass.Entry{}, err
	}
	hint := a.resumeHint
	a.resumeHint = "; the same command goes on from the finished blocks"
	entry, err := kernelgen.Build(cmd.Context(), k, dir, options)
	if cmd.Context().Err() == nil {
		a.resumeHint = hint
	}
	return entry, err
}
