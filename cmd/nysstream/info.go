package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

type infoFlags struct {
	plot  string
	force bool
}

func infoCommand(a *app) *cobra.Command {
	var f infoFlags
	cmd := &cobra.Command{
		Use:     "info [PATH]",
		GroupID: groupInspect,
		Short:   "Describe a store, a model or a predictor",
		Long:    "Describe a store, a model or a predictor. Without PATH, it is the only *.kernel in the current folder.",
		Example: `  nysstream info mnist.kernel
  nysstream info mnist.ss.model --plot spectrum.png`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := folderPath(args)
			switch {
			case err != nil:
				return err
			case folder.Model.Holds(path):
				return a.modelInfo(cmd, &f, path)
			case f.plot != "":
				return usage("--plot draws the spectrum of a model, and " + path + " is none")
			case folder.Predictor.Holds(path):
				return a.predictorInfo(cmd.Context(), path)
			}
			return a.storeInfo(path)
		},
	}
	cmd.Flags().StringVar(&f.plot, "plot", "", "draw a model's spectrum and shift to this .png or .svg `file`")
	cmd.Flags().BoolVar(&f.force, "force", false, "replace the plot if it exists")
	return cmd
}

// folderPath is sourcePath for commands that take no data file.
func folderPath(args []string) (string, error) {
	path, err := sourcePath(args)
	if err != nil || isFolder(path) {
		return path, err
	}
	if _, err := os.Stat(path); err != nil {
		return "", fmt.Errorf("%w: name the folder of a store, a model or a predictor", err)
	}
	return "", fmt.Errorf("%s is a file, and stores, models and predictors are folders: "+
		"`nysstream build-kernel` makes a store from a data file", path)
}

// storeReport describes a store.
type storeReport struct {
	Type          string `json:"type"`
	Path          string `json:"store"`
	FormatVersion int    `json:"format_version"`
	ID            string `json:"id"`
	Size          int    `json:"m"`
	BlockColumns  int    `json:"block_columns"`
	Blocks        int    `json:"blocks"`
	kernelgen.Meta
	Order     kernelgen.Order `json:"order"`
	Kept      float64         `json:"tiles_kept"`
	Tolerance float64         `json:"tolerance"`
	Trace     float64         `json:"trace"`
	Norm      float64         `json:"frobenius_norm"`
	Bytes     int64           `json:"bytes"`
	RawBytes  int64           `json:"raw_bytes"`
}

func describeStore(path string) (storeReport, error) {
	store, err := block.Open(path)
	if err != nil {
		return storeReport{}, err
	}
	m := store.Manifest()
	r := storeReport{
		Type: "store", Path: path, FormatVersion: m.FormatVersion, ID: m.ID, Size: m.Size, BlockColumns: m.BlockColumns,
		Blocks: tiling.Count(m.Size, m.BlockColumns), Tolerance: m.Tolerance, Trace: m.Trace,
		Norm: math.Sqrt(m.SquaredNorm), RawBytes: 8 * int64(m.Size) * int64(m.Size),
	}
	r.Order, r.Kept = kernelgen.OrderNone, pass.FromStore(store).Info().Kept()
	if m.Sparse {
		r.Order = kernelgen.OrderLocality
	}
	_ = json.Unmarshal(m.Meta, &r.Meta) // another program's store has a meta of its own, and is described without it
	r.Bytes, err = store.Bytes()
	return r, err
}

func (a *app) storeInfo(path string) error {
	r, err := describeStore(path)
	if err != nil {
		return err
	}
	if a.json {
		return printJSON(a, r)
	}
	var t table
	t.add("store", fmt.Sprintf("%s (format version %d)", path, r.FormatVersion))
	t.add("matrix", fmt.Sprintf("%s × %[1]s in %s of %d columns", count(r.Size), several(r.Blocks, "block"),
		r.BlockColumns))
	t.add("kernel", r.Kernel.String())
	t.add("features", fmt.Sprintf("%d, scale %s", r.Features, r.Scale))
	addDistance(&t, r.LonLat, r.Metric)
	t.add("order", fmt.Sprintf("%s; %s", r.Order, keptText(r.Kept)))
	t.add("tolerance", fmt.Sprintf("%g", r.Tolerance))
	t.add("trace", fmt.Sprintf("%.8g", r.Trace))
	t.add("‖K‖_F", fmt.Sprintf("%.8g", r.Norm))
	t.add("size", fmt.Sprintf("%s (%s as float64)", diskSize(r.Bytes), diskSize(r.RawBytes)))
	t.add("input hash", r.InputHash)
	return t.print(a.stdout)
}

type modelInfoReport struct {
	Type string `json:"type"`
	Size int    `json:"m"`
	modelReport
	Kernel *kernelgen.Kernel `json:"kernel,omitempty"`
	Values []float64         `json:"values"`
}

func (a *app) modelInfo(cmd *cobra.Command, f *infoFlags, path string) (err error) {
	m, err := approx.Load(cmd.Context(), a.workspace, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, m)
	if f.plot != "" {
		if err := a.plotSpectrum(cmd.Context(), m, path, f.plot, f.force); err != nil {
			return err
		}
	}
	r := modelInfoReport{Type: "model", modelReport: describeModel(m, path), Values: m.Values}
	r.Size, _ = m.Dims()
	if m.Extension != nil {
		r.Kernel = new(m.Extension.Points.Kernel())
	}
	if a.json {
		return printJSON(a, r)
	}
	var t table
	t.add("model", path)
	t.add("matrix", fmt.Sprintf("%s × %[1]s", count(r.Size)))
	if r.Kernel != nil {
		t.add("kernel", r.Kernel.String())
	}
	t.add("method", string(r.Method))
	if r.Sampler != "" {
		t.add("sampler", string(r.Sampler))
	}
	t.add("columns", r.columnsText())
	t.add("rank", strconv.Itoa(r.Rank))
	t.add("values", fmt.Sprintf("%.6g down to %.6g", r.Values[0], r.Values[r.Rank-1]))
	t.add("delta", fmt.Sprintf("%.6g", r.Delta))
	t.add("error", r.errorText())
	if r.Trace != nil {
		t.add("trace error", optional(r.Trace))
	}
	if r.Spectral != nil {
		t.add("spectral error", optional(r.Spectral))
	}
	return t.print(a.stdout)
}
