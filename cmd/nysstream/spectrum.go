package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/pass"
)

type spectrumFlags struct {
	matrixFlags
	exact.SpectrumOptions
	vectors, plot string
	ids           rowIDs
}

func spectrumCommand(a *app) *cobra.Command {
	var f spectrumFlags
	cmd := &cobra.Command{
		Use:     "spectrum [SOURCE]",
		GroupID: groupExact,
		Short:   "Find the matrix's leading eigenpairs and its log determinant",
		Long: `Print the largest eigenvalues of K, each with its measured residual ‖K·v − λ·v‖/|λ|.

With --ridge R, the same passes also estimate log det(K + R·I), the effective dimension tr K·(K + R·I)⁻¹ and the
Vendi score. Each has a standard error, which covers the random probes, the stopping and the rounding.

` + matrixSourceHelp,
		Example: `  nysstream spectrum mnist.kernel --top 20 --vectors V.npy
  nysstream spectrum mnist.kernel --ridge 0.01 --plot spectrum.png
  nysstream spectrum cohort.grm.bin --kernel precomputed --vectors components.csv`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.spectrum(cmd, &f, args) },
	}
	f.add(cmd)
	flags := cmd.Flags()
	flags.IntVar(&f.Top, "top", exact.DefaultTop, "the number of eigenpairs; it may be 0 with --ridge or --plot")
	flags.StringVar(&f.vectors, "vectors", "", "write the eigenvectors to this .npy, .csv or .libsvm `file`")
	flags.Float64Var(&f.Ridge, "ridge", 0, "also estimate the log determinant with this added to K's diagonal")
	flags.StringVar(&f.plot, "plot", "", "draw the eigenvalues and their estimated density to this .png or .svg `file`")
	flags.IntVar(&f.Probes, "probes", 0, "the number of random vectors behind the estimates (default 64, or 96 for many rows)")
	flags.Float64Var(&f.Accuracy, "accuracy", exact.DefaultAccuracy, "the share of the log determinant that stopping may leave in doubt")
	addIterationFlags(cmd, &f.Residual, &f.MaxPasses, "")
	flags.Uint64Var(&f.Seed, "seed", 1, "the seed of every random choice")
	return cmd
}

func (f *spectrumFlags) check(cmd *cobra.Command) error {
	if err := positive(cmd, "ridge", "probes", "accuracy", "residual", "max-passes"); err != nil {
		return err
	}
	f.Accuracy, f.Distribution = ifGiven(cmd, "accuracy", f.Accuracy), f.plot != ""
	switch {
	case f.Top == 0 && f.Ridge == 0 && f.plot == "":
		return usage("--top 0 leaves nothing to find: add --ridge or --plot")
	case f.Top == 0 && firstGiven(cmd, "vectors", "residual") != "":
		return usage("--vectors and --residual are for eigenpairs, and --top 0 asks for none")
	}
	return cmp.Or(f.Validate(), checkMatrixOutput("vectors", f.vectors, f.source.force), checkScatter(f.plot, f.source.force))
}

type spectrumReport struct {
	Size               int              `json:"m"`
	Values             []float64        `json:"eigenvalues"`
	Residuals          []float64        `json:"residuals"`
	Converged          bool             `json:"converged"`
	Ridge              float64          `json:"ridge,omitempty"`
	LogDet             *exact.Estimate  `json:"log_det,omitempty"`
	EffectiveDimension *exact.Estimate  `json:"effective_dimension,omitempty"`
	VendiScore         *exact.Estimate  `json:"vendi_score,omitempty"`
	Distribution       []exact.Quantile `json:"distribution,omitempty"`
	Vectors            string           `json:"vectors,omitempty"`
	Plot               string           `json:"plot,omitempty"`
	costReport
}

func (a *app) spectrum(cmd *cobra.Command, f *spectrumFlags, args []string) (err error) {
	ctx := cmd.Context()
	if err := f.check(cmd); err != nil {
		return err
	}
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	if featureFormat(f.vectors) == ".csv" {
		f.source.input.OnID = f.ids.add
	}
	s, err := a.openMatrix(cmd, &f.source, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	size := s.Info().Size
	if f.Top > size && cmd.Flags().Changed("top") {
		return usage(fmt.Sprintf("--top %d is more than the %d rows", f.Top, size))
	}
	f.Top = min(f.Top, size)
	var found *exact.Spectrum
	cost, err := a.runOnMatrix(cmd, &f.matrixFlags, s, matrixJob{
		plan: planSpectrum(ctx, f.SpectrumOptions),
		run: func(e *pass.Engine) (err error) {
			if found, err = exact.FindSpectrum(ctx, e, f.SpectrumOptions); err != nil {
				return err
			}
			defer found.Vectors.Close()
			return a.writeSpectrum(ctx, f, s, found)
		},
	})
	if err != nil || cost == nil {
		return err
	}
	r := spectrumReport{
		Size: size, Values: append([]float64{}, found.Values...), Residuals: append([]float64{}, found.Residuals...),
		Converged: found.Converged, Ridge: f.Ridge, LogDet: found.LogDet, EffectiveDimension: found.EffectiveDimension,
		VendiScore: found.VendiScore, Distribution: found.Distribution, Vectors: f.vectors, Plot: f.plot, costReport: *cost,
	}
	if a.json {
		return printJSON(a, r)
	}
	if err := r.print(a); err != nil {
		return err
	}
	return a.printPasses(f.passesReport, r.costReport)
}

func (a *app) writeSpectrum(ctx context.Context, f *spectrumFlags, s *source, found *exact.Spectrum) error {
	if f.vectors != "" {
		describe := func(w *featureWriter) { w.columnName, w.ids = "vector_", f.ids.orColumnNames(s.Points()) }
		if err := a.writeMatrix(ctx, f.vectors, found.Vectors, describe); err != nil {
			return err
		}
	}
	if f.plot == "" {
		return nil
	}
	return plotDistribution(ctx, f.plot, fmt.Sprintf("%s: the spectrum of %s rows", s.name, count(s.Info().Size)), found)
}

func (r spectrumReport) print(a *app) error {
	var pairs, sums table
	if len(r.Values) > 0 {
		pairs.add("", "eigenvalue", "residual")
	}
	for i, value := range r.Values {
		pairs.add(strconv.Itoa(i+1), fmt.Sprintf("%.7g", value), fmt.Sprintf("%.1e", r.Residuals[i]))
	}
	if r.LogDet != nil {
		sums.add(fmt.Sprintf("log det(K + %g·I)", r.Ridge), estimateText(r.LogDet))
		sums.add("effective dimension", estimateText(r.EffectiveDimension))
	}
	if r.VendiScore != nil {
		sums.add("Vendi score", estimateText(r.VendiScore))
	}
	for _, t := range []table{pairs, sums} {
		if len(t.rows) == 0 {
			continue
		}
		t.add()
		if err := t.print(a.stdout); err != nil {
			return err
		}
	}
	return printLines(a.stdout, []string{r.passesText()})
}

// estimateText rounds an estimate to the second digit of its standard error.
func estimateText(e *exact.Estimate) string {
	const mostDecimals = 9
	decimals := int(min(max(1-math.Floor(math.Log10(e.StandardError)), 0), mostDecimals))
	return fmt.Sprintf("%.*f ± %.*f", decimals, e.Value, decimals, e.StandardError)
}
