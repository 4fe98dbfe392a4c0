package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

func verifyCommand(a *app) *cobra.Command {
	var repair bool
	cmd := &cobra.Command{
		Use:     "verify [PATH]",
		GroupID: groupInspect,
		Short:   "Check every byte of a store, a model or a predictor",
		Long: `Check every byte of a store, a model or a predictor against its checksums, and name the damaged files.
The exit code is 1 if any are left. Without PATH, it is the only *.kernel in the current folder.`,
		Example: `  nysstream verify mnist.ss.model
  nysstream verify mnist.kernel --repair`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := folderPath(args)
			if err != nil {
				return err
			}
			return a.verify(cmd.Context(), path, repair)
		},
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "recompute a store's damaged blocks from its points")
	return cmd
}

type verifyReport struct {
	Path     string   `json:"path"`
	Type     string   `json:"type"`
	OK       bool     `json:"ok"`
	Damaged  []damage `json:"damaged"`
	Repaired []damage `json:"repaired,omitempty"`
}

type damage struct {
	File  string `json:"file"`
	Error string `json:"error"`
}

func (a *app) verify(ctx context.Context, path string, repair bool) (err error) {
	r := verifyReport{Path: path, Type: "store"}
	switch kind, ok := folder.KindOf(path); {
	case !ok:
		r.Damaged, err = a.verifyStore(ctx, path)
	case repair:
		return usage(fmt.Sprintf("only a store can be repaired: run `nysstream %s` again for this %s",
			kind.Maker, kind.Name))
	default:
		r.Type = kind.Name
		r.Damaged, err = verifyFolder(ctx, kind, path)
	}
	if err != nil {
		return err
	}
	if repair && len(r.Damaged) > 0 {
		if _, err := kernelgen.Repair(ctx, a.workspace, path); err != nil {
			return err
		}
		r.Repaired = r.Damaged
		if r.Damaged, err = a.verifyStore(ctx, path); err != nil {
			return err
		}
	}
	r.OK = len(r.Damaged) == 0
	if a.json {
		err = printJSON(a, r)
	} else if r.OK {
		for _, d := range r.Repaired {
			fmt.Fprintln(a.stdout, "repaired", d.File)
		}
		_, err = fmt.Fprintf(a.stdout, "%s: the %s is whole\n", path, r.Type)
	}
	for _, d := range r.Damaged {
		err = errors.Join(err, errors.New(d.Error))
	}
	return err
}

func (a *app) verifyStore(ctx context.Context, path string) ([]damage, error) {
	store, err := block.Open(path)
	if err != nil {
		return nil, err
	}
	m := int64(store.Manifest().Size)
	total := m * (m + 1) / 2
	found, err := store.Verify(ctx, a.workspace.Threads(), func(done float64) {
		a.progress.report(pass.Progress{Name: "verify", Done: min(int64(done*float64(total)), total-1), Total: total})
	})
	a.progress.stop()
	damaged := []damage{}
	for _, d := range found {
		damaged = append(damaged, damage{d.File, d.Err.Error()})
	}
	return damaged, err
}

func verifyFolder(ctx context.Context, kind folder.Kind, path string) ([]damage, error) {
	r, err := kind.Open(path, new(folder.Header))
	if err != nil {
		return nil, err
	}
	damaged := []damage{}
	for _, name := range r.Names() {
		f, err := r.File(ctx, name)
		if err == nil {
			err = f.Close()
		}
		if err != nil {
			damaged = append(damaged, damage{filepath.Join(path, name), err.Error()})
		}
	}
	return damaged, ctx.Err()
}
