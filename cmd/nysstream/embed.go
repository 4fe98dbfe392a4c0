package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

type embedFlags struct {
	modelFlags
	learn.EmbedOptions
	data, dataLabels, out, plot, predictor string
	eigenFlags
	ids rowIDs // of the rows to embed
}

func embedCommand(a *app) *cobra.Command {
	var f embedFlags
	cmd := &cobra.Command{
		Use:     "embed [SOURCE] --out FILE",
		GroupID: groupLearn,
		Short:   "Give rows their kernel PCA coordinates, or features for a linear learner",
		Long: `Write the principal components of the rows in the kernel's feature space.
With --no-center, write the Nyström features, whose inner products approximate the kernel.
With --exact, use the eigenvectors of K itself, which takes about ten passes and needs a store or a data file.

` + modelSourceHelp + `

The extension of --out chooses the format: .npy (float64), or .csv or .libsvm, which keep the labels.
A .csv file also keeps the rows' IDs.`,
		Example: `  nysstream embed mnist.kernel --components 2 --out mnist.npy --plot mnist.png
  nysstream embed cohort.grm.bin --kernel precomputed --exact --components 10 --out components.csv
  nysstream embed mnist.standard.model --no-center --data mnist.t.libsvm --out features.t.libsvm`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.embed(cmd, &f, args) },
	}
	f.modelFlags.add(cmd)
	f.eigenFlags.add(cmd, "use the eigenvectors of K itself, and no model")
	flags := cmd.Flags()
	flags.IntVar(&f.Components, "components", 0, "the number of coordinates (default 2, or all with --no-center)")
	flags.BoolVar(&f.NoCenter, "no-center", false, "write the features themselves")
	flags.StringVar(&f.data, "data", "", "embed the rows of this `file`, in place of the training rows")
	flags.StringVar(&f.dataLabels, "data-labels", "", "a `file` of labels for --data")
	flags.StringVarP(&f.out, "out", "o", "", "the .npy, .csv or .libsvm `file` to write")
	flags.StringVar(&f.plot, "plot", "", "draw the first two components, coloured by label, to this .png or .svg `file`")
	flags.BoolVar(&f.Spectral, "spectral", false, "with --exact, write the Laplacian eigenmap, as scikit-learn's spectral embedding")
	flags.StringVar(&f.predictor, "predictor", "", "with --exact, also save this `folder`, with which predict embeds new rows")
	cmd.MarkFlagsOneRequired("out", "plot", "predictor", "dry-run")
	cmd.MarkFlagsMutuallyExclusive("spectral", "no-center")
	return cmd
}

func (f *embedFlags) check(cmd *cobra.Command, path string) error {
	if err := positive(cmd, "components"); err != nil {
		return err
	}
	if err := f.eigenFlags.check(cmd, path, f.method.Seed); err != nil {
		return err
	}
	if f.Components == 0 && (!f.NoCenter || f.exact) {
		f.Components = 2
	}
	switch {
	case !f.exact && (f.Spectral || f.predictor != ""):
		return usage("--spectral and --predictor belong with --exact: add that, or leave them out")
	case f.Spectral && (f.data != "" || f.predictor != ""):
		return usage("--spectral cannot place new rows: leave out --data and --predictor")
	case f.plot != "" && f.Components == 1:
		return usage("--plot draws two components: ask for --components 2 or more")
	case f.dryRun && (f.data != "" || folder.Model.Holds(path)):
		return usage("--dry-run forecasts a model and its own rows' coordinates: give it neither a model nor --data")
	case f.dataLabels != "" && f.data == "":
		return usage("--data-labels belongs with --data: the training rows' labels are given with --labels")
	case f.data == "-" && path == "-":
		return usage("SOURCE and --data cannot both be standard input")
	}
	if f.predictor != "" {
		if err := folder.Predictor.CheckTarget(f.predictor); err != nil {
			return err
		}
	}
	if err := checkMatrixOutput("out", f.out, f.source.force); err != nil {
		return err
	}
	return checkScatter(f.plot, f.source.force)
}

// embedder gives rows their coordinates.
type embedder interface {
	Training(ctx context.Context, emit func(row int, panel *mat.Dense) error) error
	Project(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error
}

type embedReport struct {
	Size       int       `json:"m"`
	Rows       int       `json:"rows"`
	Components int       `json:"components"`
	Centred    bool      `json:"centered"`
	Values     []float64 `json:"values"`
	Residuals  []float64 `json:"residuals,omitempty"`
	Out        string    `json:"out,omitempty"`
	Plot       string    `json:"plot,omitempty"`
	Predictor  string    `json:"predictor,omitempty"`
	workReport
}

func (a *app) embed(cmd *cobra.Command, f *embedFlags, args []string) (err error) {
	ctx := cmd.Context()
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	if err := f.check(cmd, path); err != nil {
		return err
	}
	format, err := f.source.input.options(a)
	if err != nil {
		return err
	}
	if keepsIDs := featureFormat(f.out) == ".csv"; keepsIDs && f.data != "" {
		format.OnID = f.ids.add
	} else if keepsIDs {
		f.source.input.OnID = f.ids.add
	}
	var own []string
	if f.data != "" && folder.Model.Holds(path) {
		own = inputFlagNames // there is no other file that they could describe
	}
	if own == nil || f.dataLabels != "" {
		format.LabelsFile = f.dataLabels
	}
	s, err := a.openModelSource(cmd, &f.modelFlags, path, own...)
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	var rows *dataset.Reader
	if f.data != "" {
		if s.training() == nil {
			return approx.ErrNoPoints
		}
		if rows, err = openNewRows(ctx, f.data, format, s.training()); err != nil {
			return err
		}
		defer closeInto(&err, rows)
	}
	if f.exact && f.Components > s.size() {
		return usage(fmt.Sprintf("--components %d is more than the %d rows", f.Components, s.size()))
	}
	f.widenModel(cmd, s)
	streamed := f.NoCenter && f.Components == 0 && f.plot == "" && a.streams(s) // which needs no eigenvectors
	if f.dryRun && f.exact {
		form := map[bool]exact.Form{false: exact.Centred, true: exact.Plain}[f.NoCenter]
		if f.Spectral {
			form = exact.Affinities
		}
		return a.dryRunOnMatrix(ctx, s.matrix, f.source.store, planSpectrum(ctx, f.spectrum(form, f.Components)))
	}
	if f.dryRun {
		return a.dryRunEmbed(ctx, f, s, streamed)
	}
	r := embedReport{Size: s.size(), Centred: !f.NoCenter && !f.Spectral, Out: f.out, Plot: f.plot, Predictor: f.predictor}
	var e embedder
	if streamed {
		s.engine = pass.NewEngine(s.matrix.Source, a.workspace)
		features, err := learn.NewFeatures(ctx, s.engine, s.options)
		if err != nil {
			return err
		}
		defer features.Close() //nolint:errcheck // only scratch files
		e, r.Components, features.NeedValues = features, features.Len(), a.json
	} else {
		embedding, err := a.newEmbedding(cmd, f, s)
		if err != nil {
			return err
		}
		defer embedding.Close() //nolint:errcheck // only scratch files
		e, r.Components, r.Values, r.Residuals = embedding, len(embedding.Values), embedding.Values, embedding.Residuals
		if f.predictor != "" {
			if err := embedding.SavePredictor(ctx, f.predictor); err != nil {
				return err
			}
		}
	}
	if r.Rows, err = a.writeEmbedding(ctx, f, s, e, r.Components, rows); err != nil {
		return err
	}
	if features, ok := e.(*learn.Features); ok && a.json {
		if r.Values, err = features.Values(ctx); err != nil {
			return err
		}
	}
	if err := s.succeeded(ctx); err != nil {
		return err
	}
	r.workReport = a.describeWork(s)
	if a.json {
		return printJSON(a, r)
	}
	var lines []string
	for _, file := range []string{f.out, f.plot, f.predictor} {
		if file != "" {
			lines = append(lines, fmt.Sprintf("%s: %s rows, %s", file, count(r.Rows), several(r.Components, "component")))
		}
	}
	if err := printLines(a.stdout, lines); err != nil {
		return err
	}
	return a.printPasses(f.passesReport, r.costReport)
}

// widenModel gives the model enough eigenpairs for the components, where its default would have too few.
func (f *embedFlags) widenModel(cmd *cobra.Command, s *modelSource) {
	if firstGiven(cmd, "columns", "landmarks", "rank", "max-columns") != "" || f.Components <= min(300, s.size()/2) {
		return
	}
	size := &s.options.Columns
	if s.options.Method == approx.SSQR {
		size = &s.options.Rank
	}
	*size = min(f.Components, s.size())
}

func (a *app) newEmbedding(cmd *cobra.Command, f *embedFlags, s *modelSource) (*learn.Embedding, error) {
	if f.exact {
		if err := a.startExact(cmd, s); err != nil {
			return nil, err
		}
		return learn.EmbedExact(cmd.Context(), s.engine, f.EmbedOptions, f.EigenOptions)
	}
	if err := a.makeModel(cmd, s); err != nil {
		return nil, err
	}
	return learn.NewEmbedding(cmd.Context(), s.model, f.EmbedOptions)
}

// writeEmbedding writes the file and the plot of the new rows, or else of the training rows, and counts them.
func (a *app) writeEmbedding(ctx context.Context, f *embedFlags, s *modelSource, e embedder, components int,
	rows *dataset.Reader,
) (n int, err error) {
	var out *featureWriter
	if f.out != "" {
		buffer := 8 * 1024 * int64(components) // a panel, so that the next is computed while it is written
		if !a.workspace.Fits(16 * buffer) {    // the buffers are not reserved, so they must be a small part
			buffer = 1 << 19
		}
		if out, err = newFeatureWriter(ctx, f.out, components, int(buffer)); err != nil {
			return 0, err
		}
		if rows != nil {
			out.labelNames, out.ids = rows.Schema().LabelNames, &f.ids
		} else {
			out.labelNames, out.ids = s.training().Schema().LabelNames, f.ids.orColumnNames(s.training())
		}
		defer func() { err = out.finish(a, err) }()
	}
	var plot scatter
	emit := func(panel *mat.Dense, labels []string) error {
		n += len(labels)
		if f.plot != "" {
			plot.add(panel, func(i int) string { return strings.ReplaceAll(labels[i], labelSeparator, ", ") })
		}
		if out == nil {
			return nil
		}
		return out.add(panel, labels)
	}
	if rows != nil {
		err = e.Project(ctx, rows, func(m kernelgen.Mapped) error { return emit(m.Values, m.Labels) })
	} else {
		labels := s.labels()
		err = e.Training(ctx, func(row int, panel *mat.Dense) error {
			return emit(panel, labels[row:row+panel.RawMatrix().Rows])
		})
	}
	if err != nil || f.plot == "" {
		return n, err
	}
	title := map[bool]string{false: "Kernel PCA", true: "Nyström features"}[f.NoCenter]
	if f.Spectral {
		title = "Laplacian eigenmap"
	}
	return n, plot.draw(ctx, f.plot, title)
}
