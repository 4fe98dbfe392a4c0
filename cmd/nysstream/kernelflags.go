package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/dataset/parquet"
	"github.com/nysstream/nysstream/kernelgen/dataset/xlsx"
	"github.com/nysstream/nysstream/pass"
)

// inputFlags say how to read a data file.
type inputFlags struct {
	dataset.Options
	columnNamesFile string
}

var inputFlagNames = slices.Concat(readingFlagNames, covariateFlagNames, []string{"column-names"})

var covariateFlagNames = []string{"covariates", "covariates-file"}

var readingFlagNames = []string{
	"label-column", "ignore-columns", "categorical", "missing", "weight-column", "group-column", "labels",
	"format", "sheet", "header", "delimiter", "decimal", "date-order", "encoding",
}

func (in *inputFlags) add(cmd *cobra.Command) {
	f := cmd.Flags()
	in.Decoders = []dataset.Decoder{parquet.Decoder(), xlsx.Decoder()}
	formats := append(in.Formats(), "csv", "tsv")
	f.StringVar(&in.Format, "format", "", strings.Join(formats, ", ")+" (default by content)")
	f.StringVar(&in.Sheet, "sheet", "", "the `name` of a workbook's sheet, an .npz file's array or a .zip's file")
	f.StringVar(&in.LabelsFile, "labels", "", "`file` of labels, as IDX, .npy or a line for each row or ID")
	// The library splits these at commas, since it knows whether a name has one.
	f.StringArrayVar(&in.LabelColumns, "label-column", nil,
		"the `columns` of labels, by name or number from 1, or last or none")
	f.StringVar(&in.WeightColumn, "weight-column", "", "the `column` of row weights, which is no feature")
	f.StringVar(&in.GroupColumn, "group-column", "", "the `column` that names each row's group, which is no feature")
	f.StringSliceVar(&in.Covariates, "covariates", nil, "`columns` that enter the trend of a fit, and not the kernel")
	f.StringVar(&in.CovariatesFile, "covariates-file", "", "a `file` of covariates, with a line for each row or ID, as PLINK's")
	f.StringSliceVar(&in.Categorical, "categorical", nil, "`columns` whose numbers are categories; words always are")
	f.StringVar((*string)(&in.Missing), "missing", "",
		"what becomes of gaps, error or median (default error; for new rows, as in training)")
	f.StringVar(&in.DateOrder, "date-order", "", "how to read 01/02/2024, dmy or mdy (default by content)")
	f.StringSliceVar(&in.IgnoreColumns, "ignore-columns", nil, "`columns` to leave out, by name, number or range")
	f.StringVar(&in.Delimiter, "delimiter", "", "comma, semicolon, tab, pipe, space or a character (default by content)")
	f.StringVar(&in.Decimal, "decimal", "", "the decimal mark, point or comma (default by content)")
	f.StringVar(&in.Header, "header", "", "whether a table has a header, yes or no (default by content)")
	f.StringVar(&in.columnNamesFile, "column-names", "", "a `file` that names the columns of an array, between commas or one a line")
	f.StringVar(&in.Encoding, "encoding", "", "the character set of the text, such as windows-1251")
	offer(cmd, "format", formats...)
	offer(cmd, "delimiter", "comma", "semicolon", "tab", "pipe", "space")
	offer(cmd, "decimal", "point", "comma")
	offer(cmd, "missing", dataset.MissingError, dataset.MissingMedian)
	offer(cmd, "date-order", "dmy", "mdy")
	offer(cmd, "header", "yes", "no")
}

// options returns the flags together with the app's resources.
func (in *inputFlags) options(a *app) (dataset.Options, error) {
	o := in.Options
	o.Threads, o.Memory, o.Scratch, o.OnWarning = a.workspace.Threads(), a.memory, a.scratch, a.warning
	o.OnNotice = a.notice
	if err := o.Validate(); err != nil {
		return o, usageError{err}
	}
	if in.columnNamesFile == "" {
		return o, nil
	}
	var err error
	o.ColumnNames, err = readColumnNames(in.columnNamesFile)
	return o, err
}

// kernelFlags define the kernel matrix of a data file.
type kernelFlags struct {
	kernelgen.Options
	input       inputFlags
	provisional bool            // whether --auto will choose the kernel anew
	storeOrder  kernelgen.Order // that of a --store which is there already
	// adjust, if set, changes the options just before the data is read.
	adjust func(dataset.Options, kernelgen.Options) (dataset.Options, kernelgen.Options)
}

var (
	functionFlagNames = []string{"kernel", "alpha", "gamma", "degree", "coef0", "cutoff", "nu"}
	featureFlagNames  = []string{"scale", "feature-scales", "metric-matrix", "lonlat", "gap-indicators", "calendar"}
	layoutFlagNames   = []string{"order", "far-field", "tolerance", "block-columns"}
	kernelFlagNames   = slices.Concat(functionFlagNames, featureFlagNames, layoutFlagNames)
)

func (k *kernelFlags) add(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar(&k.Kernel.Name, "kernel", kernelgen.RBF, "one of "+strings.Join(kernelgen.Names(), ", "))
	f.Float64Var(&k.Kernel.Alpha, "alpha", 0,
		"α in exp(−‖x−y‖²/(2α)) (default half the mean squared distance to the mean)")
	f.Float64Var(&k.Kernel.Gamma, "gamma", 0,
		"γ = 1/(2α), as in scikit-learn (default 1/features for laplacian, polynomial and sigmoid)")
	f.IntVar(&k.Kernel.Degree, "degree", 0, "the degree of polynomial (default 3)")
	f.Float64Var(&k.Kernel.Coef0, "coef0", 0, "the constant of polynomial and sigmoid (default 1)")
	f.Float64Var(&k.Kernel.Cutoff, "cutoff", 0, "the distance beyond which sparse-rbf is 0 (default 3α)")
	f.Float64Var(&k.Kernel.Nu, "nu", 0, "the exponent ν of sparse-rbf (default ⌈(features+1)/2⌉)")
	f.StringVar((*string)(&k.Scale), "scale", string(dataset.ScaleNone),
		"scale each feature first: none, unit (0 to 1), symmetric (−1 to 1), standard, rank for skewed ones, or learned by fit")
	f.Float64SliceVar(&k.FeatureScales, "feature-scales", nil,
		"then multiply each column of features by one of these `numbers`")
	f.Float64SliceVar(&k.Metric, "metric-matrix", nil,
		"then multiply the columns by the lower triangular matrix whose rows are these `numbers`")
	f.StringSliceVar(&k.LonLat, "lonlat", nil, "the `columns` of longitude and latitude, to measure distance on the globe in km")
	f.BoolVar(&k.GapIndicators, "gap-indicators", false, "add a 0/1 feature for each numeric column that has gaps")
	f.BoolVar(&k.Calendar, "calendar", false, "add the hour, weekday and season of each column of times, where they vary")
	f.StringVar((*string)(&k.Order), "order", string(kernelgen.OrderNone),
		"none; locality to skip the tiles between far rows; or auto where that pays, as fit --exact does")
	offer(cmd, "order", kernelgen.OrderNone, kernelgen.OrderLocality, kernelgen.OrderAuto)
	addFarFieldFlag(cmd, &k.FarField,
		"on or auto, to multiply by a wide kernel of few features in linear time (default off; auto under fit --auto)")
	f.IntVar(&k.BlockColumns, "block-columns", pass.DefaultBlockColumns, "columns in a block")
	f.Float64Var(&k.Tolerance, "tolerance", kernelgen.DefaultTolerance,
		"error allowed in each entry, as a share of the largest; 0 is lossless float64")
	offer(cmd, "kernel", kernelgen.Names()...)
	offer(cmd, "scale", dataset.ScaleNone, dataset.ScaleUnit, dataset.ScaleSymmetric, dataset.ScaleStandard,
		dataset.ScaleRank, dataset.ScaleLearned)
	cmd.MarkFlagsMutuallyExclusive("alpha", "gamma")
	k.input.add(cmd)
}

func (k *kernelFlags) checkRanges(cmd *cobra.Command) error {
	return positive(cmd, "alpha", "gamma", "degree", "cutoff", "nu", "block-columns")
}

func (k *kernelFlags) options(cmd *cobra.Command) (kernelgen.Options, error) {
	o := k.Options
	entry := kernels.Of(o.Kernel.Name)
	k.input.Precomputed = entry.Precomputed
	if err := k.checkRanges(cmd); err != nil {
		return o, err
	}
	if !cmd.Flags().Changed("coef0") && entry.Takes(kernels.Coef0) {
		o.Kernel.Coef0 = 1
	}
	if err := o.Validate(); err != nil {
		return o, usageError{err}
	}
	return o, nil
}

// checkAgainst refuses flags that contradict a store, whose matrix is fixed.
func (k *kernelFlags) checkAgainst(cmd *cobra.Command, path string, s kernelgen.Source) error {
	if name := firstGiven(cmd, append(inputFlagNames, "gap-indicators", "calendar", "lonlat")...); name != "" {
		return usage(fmt.Sprintf("--%s says how to read a data file, and %s is a store: give it to build-kernel",
			name, path))
	}
	if asksForFarField(k.FarField) {
		return misuse("%s computes from the rows, and %s is a store: name the data file, or leave it out", problem.FarField, path)
	}
	has, info := s.Points().Kernel(), s.Info()
	near := func(a, b float64) bool { return math.Abs(a-b) <= 1e-9*math.Abs(b) }
	same := map[string]bool{
		"kernel": k.Kernel.Name == has.Name, "scale": k.Scale == s.Points().Scale(),
		"alpha": near(k.Kernel.Alpha, has.Alpha), "gamma": near(k.Kernel.Gamma, has.Gamma),
		"degree": k.Kernel.Degree == has.Degree, "coef0": k.Kernel.Coef0 == has.Coef0,
		"cutoff": near(k.Kernel.Cutoff, has.Cutoff), "nu": k.Kernel.Nu == has.Nu,
		"far-field":      k.FarField == kernelgen.FarFieldOff,
		"feature-scales": slices.Equal(k.FeatureScales, s.Points().FeatureScales()),
		"metric-matrix":  slices.Equal(k.Metric, s.Points().Metric()),
		"order":          k.Order == s.Points().Order() || k.Order == kernelgen.OrderAuto,
		"block-columns": info.Ordering != nil && (k.BlockColumns-1)/tiling.Side == (info.BlockColumns-1)/tiling.Side ||
			min(k.BlockColumns, info.Size) == info.BlockColumns, "tolerance": k.Tolerance == info.Tolerance,
	}
	for _, name := range kernelFlagNames {
		if f := cmd.Flag(name); f.Changed && !same[name] {
			return usage(fmt.Sprintf("--%s %s differs from the store %s (%s; scale %s, order %s, blocks of %d, tolerance %g): "+
				"leave it out, or build another store", name, f.Value, path, has, s.Points().Scale(), s.Points().Order(),
				info.BlockColumns,
				info.Tolerance))
		}
	}
	return nil
}
