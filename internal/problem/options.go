package problem

// Option is a setting that a message names.
type Option struct {
	// Field is its Go name, such as "approx.Options.Columns". It is empty if only the command has it.
	Field string
	// Flag is its name on the command line, without the hyphens.
	Flag string
	// Value is the value that the message suggests, if it suggests one.
	Value string
}

// To returns the option with a suggested value.
func (o Option) To(value string) Option {
	o.Value = value
	return o
}

// String spells the option for a Go program, as in "kernelgen.Options.Scale=standard".
func (o Option) String() string {
	switch {
	case o.Field == "":
		return o.AsFlag()
	case o.Value == "":
		return o.Field
	}
	return o.Field + "=" + o.Value
}

// AsFlag spells the option for the command line, as in "--scale standard".
func (o Option) AsFlag() string {
	if o.Value == "" {
		return "--" + o.Flag
	}
	if o.Value == "false" { // a switch takes its value only so
		return "--" + o.Flag + "=false"
	}
	return "--" + o.Flag + " " + o.Value
}

// The options for reading a data file.
var (
	Format         = Option{Field: "dataset.Options.Format", Flag: "format"}
	Sheet          = Option{Field: "dataset.Options.Sheet", Flag: "sheet"}
	LabelColumn    = Option{Field: "dataset.Options.LabelColumn", Flag: "label-column"}
	LabelsFile     = Option{Field: "dataset.Options.LabelsFile", Flag: "labels"}
	WeightColumn   = Option{Field: "dataset.Options.WeightColumn", Flag: "weight-column"}
	GroupColumn    = Option{Field: "dataset.Options.GroupColumn", Flag: "group-column"}
	Covariates     = Option{Field: "dataset.Options.Covariates", Flag: "covariates"}
	CovariatesFile = Option{Field: "dataset.Options.CovariatesFile", Flag: "covariates-file"}
	DiagonalFile   = Option{Field: "dataset.Options.DiagonalFile", Flag: "diagonal"}
	IgnoreColumns  = Option{Field: "dataset.Options.IgnoreColumns", Flag: "ignore-columns"}
	Categorical    = Option{Field: "dataset.Options.Categorical", Flag: "categorical"}
	Missing        = Option{Field: "dataset.Options.Missing", Flag: "missing"}
	Header         = Option{Field: "dataset.Options.Header", Flag: "header"}
	ColumnNames    = Option{Field: "dataset.Options.ColumnNames", Flag: "column-names"}
	Delimiter      = Option{Field: "dataset.Options.Delimiter", Flag: "delimiter"}
	Decimal        = Option{Field: "dataset.Options.Decimal", Flag: "decimal"}
	DateOrder      = Option{Field: "dataset.Options.DateOrder", Flag: "date-order"}
	Encoding       = Option{Field: "dataset.Options.Encoding", Flag: "encoding"}
	ReadMemory     = Option{Field: "dataset.Options.Memory", Flag: "memory"}
	ReadScratch    = Option{Field: "dataset.Options.Scratch", Flag: "scratch"}
)

// The options of the kernel matrix.
var (
	Scale         = Option{Field: "kernelgen.Options.Scale", Flag: "scale"}
	FeatureScales = Option{Field: "kernelgen.Options.FeatureScales", Flag: "feature-scales"}
	MetricMatrix  = Option{Field: "kernelgen.Options.Metric", Flag: "metric-matrix"}
	LonLat        = Option{Field: "kernelgen.Options.LonLat", Flag: "lonlat"}
	GapIndicators = Option{Field: "kernelgen.Options.GapIndicators", Flag: "gap-indicators"}
	Calendar      = Option{Field: "kernelgen.Options.Calendar", Flag: "calendar"}
	Order         = Option{Field: "kernelgen.Options.Order", Flag: "order"}
	FarField      = Option{Field: "kernelgen.Options.FarField", Flag: "far-field"}
	Tolerance     = Option{Field: "kernelgen.Options.Tolerance", Flag: "tolerance"}
	BlockColumns  = Option{Field: "kernelgen.Options.BlockColumns", Flag: "block-columns"}
	Kernel        = Option{Field: "kernelgen.Kernel.Name", Flag: "kernel"}
	Alpha         = Option{Field: "kernelgen.Kernel.Alpha", Flag: "alpha"}
	Gamma         = Option{Field: "kernelgen.Kernel.Gamma", Flag: "gamma"}
	Coef0         = Option{Field: "kernelgen.Kernel.Coef0", Flag: "coef0"}
	Cutoff        = Option{Field: "kernelgen.Kernel.Cutoff", Flag: "cutoff"}
	Force         = Option{Field: "kernelgen.BuildOptions.Force", Flag: "force"}
)

// The options of a model.
var (
	Method         = Option{Field: "approx.Options.Method", Flag: "method"}
	Columns        = Option{Field: "approx.Options.Columns", Flag: "columns"}
	Sampler        = Option{Field: "approx.Options.Sampler", Flag: "sampler"}
	Rank           = Option{Field: "approx.Options.Rank", Flag: "rank"}
	Parts          = Option{Field: "approx.Options.Parts", Flag: "parts"}
	Refine         = Option{Field: "approx.Options.Refine", Flag: "refine"}
	Krylov         = Option{Field: "approx.Options.Krylov", Flag: "krylov"}
	Sketch         = Option{Field: "approx.Options.Sketch", Flag: "sketch"}
	Repeats        = Option{Field: "approx.Options.Repeats", Flag: "repeats"}
	MaxColumns     = Option{Field: "approx.Options.MaxColumns", Flag: "max-columns"}
	UniformWeights = Option{Field: "approx.Options.UniformWeights", Flag: "uniform-weights"}
)

// The options of a fit.
var (
	Ridge          = Option{Field: "learn.Options.Ridge", Flag: "ridge"}
	Bias           = Option{Field: "learn.Options.Bias", Flag: "bias"}
	Trend          = Option{Field: "learn.TrainOptions.Trend", Flag: "trend"}
	Residual       = Option{Field: "learn.ExactOptions.Residual", Flag: "residual"}
	MaxPasses      = Option{Field: "learn.ExactOptions.MaxPasses", Flag: "max-passes"}
	Preconditioner = Option{Field: "learn.ExactOptions.Preconditioner", Flag: "preconditioner"}
	Task           = Option{Field: "learn.TrainOptions.Task", Flag: "task"}
	Exact          = Option{Field: "learn.TrainOptions.Exact", Flag: "exact"}
	Auto           = Option{Field: "learn.Job.Auto", Flag: "auto"}
	Calibrate      = Option{Field: "learn.Job.Calibrate", Flag: "calibrate"}
	Store          = Option{Field: "learn.Job.Store", Flag: "store"}
	Checkpoint     = Option{Field: "learn.Job.Checkpoint", Flag: "checkpoint"}
	Executor       = Option{Field: "pass.Engine.Executor", Flag: "executor"}
	Validation     = Option{Field: "learn.TrainOptions.Validation", Flag: "validate"}
	ValidationData = Option{Field: "learn.TrainOptions.ValidationData", Flag: "validation-data"}
	TwinsOnce      = Option{Field: "learn.Job.TwinsOnce", Flag: "twins-once"}
	TimeLimit      = Option{Field: "learn.TrainOptions.TimeLimit", Flag: "time-limit"}
	REML           = Option{Field: "learn.TrainOptions.REML", Flag: "reml"}
	MetricShape    = Option{Field: "learn.TrainOptions.MetricShape", Flag: "metric"}
)

// The options of a Gaussian process whose parameters are given.
var (
	PreciseVariance = Option{Field: "learn.Job.PreciseVariance", Flag: "precise-variance"}
	Means           = Option{Field: "learn.Job.Means", Flag: "mean"}
	SignalVariance  = Option{Field: "learn.Job.SignalVariance", Flag: "signal-variance"}
	ProcessSignal   = Option{Field: "learn.Process.Signal", Flag: "signal-variance"}
	NoiseVariance   = Option{Field: "learn.Process.Noise", Flag: "noise-variance"}
	RowNoises       = Option{Field: "learn.Process.RowNoises", Flag: "row-noise"}
	Lengths         = Option{Field: "learn.Process.Lengths", Flag: "length-scales"}
)

// The options of a prediction.
var (
	Draws  = Option{Field: "learn.Posterior.Draws", Flag: "draws"}
	Grid   = Option{Field: "learn.Predictor.Grid", Flag: "grid"}
	Bounds = Option{Field: "learn.GridOptions.Bounds", Flag: "bounds"}
	At     = Option{Field: "learn.GridOptions.At", Flag: "at"}
)

// The options of a solve and of a spectrum.
var (
	SolveRidge          = Option{Field: "exact.SolveOptions.Ridge", Flag: "ridge"}
	SolveResidual       = Option{Field: "exact.SolveOptions.Residual", Flag: "residual"}
	SolveMaxPasses      = Option{Field: "exact.SolveOptions.MaxPasses", Flag: "max-passes"}
	SolvePreconditioner = Option{Field: "exact.SolveOptions.Preconditioner", Flag: "preconditioner"}
	Top                 = Option{Field: "exact.SpectrumOptions.Top", Flag: "top"}
	SpectrumRidge       = Option{Field: "exact.SpectrumOptions.Ridge", Flag: "ridge"}
	SpectrumResidual    = Option{Field: "exact.SpectrumOptions.Residual", Flag: "residual"}
	SpectrumMaxPasses   = Option{Field: "exact.SpectrumOptions.MaxPasses", Flag: "max-passes"}
	Probes              = Option{Field: "exact.SpectrumOptions.Probes", Flag: "probes"}
	Accuracy            = Option{Field: "exact.SpectrumOptions.Accuracy", Flag: "accuracy"}
	SpectralEmbedding   = Option{Field: "learn.EmbedOptions.Spectral", Flag: "spectral"}
	ExactEmbedding      = Option{Field: "learn.EmbedExact", Flag: "exact"}
)

// The options that bound a job's resources.
var (
	Memory  = Option{Field: "pass.Resources.Memory", Flag: "memory"}
	Threads = Option{Field: "pass.Resources.Threads", Flag: "threads"}
	Scratch = Option{Field: "pass.Resources.Scratch", Flag: "scratch"}
)

// The options of a cluster.
var (
	Shards    = Option{Field: "slurm.Options.Shards", Flag: "shards"}
	SlurmArgs = Option{Field: "slurm.Options.Args", Flag: "slurm-arg"}
	WorkDir   = Option{Field: "slurm.Options.Dir", Flag: "work-dir"}
)
