package learn

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/approx/learn/internal/reml"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A Process is a Gaussian process of mean 0 whose parameters are all given. Its covariance is Signal·K, plus
// Noise/weight + RowNoises on the diagonal.
type Process struct {
	Signal, Noise float64
	// RowNoises is nil, or has a known variance for each row.
	RowNoises []float64
	// Lengths divide the columns before K is evaluated. There are none, one for all columns, or one for each. Neighbours
	// are found before that, so the likelihood is smooth in the lengths. It is not in the points' own FeatureScales.
	Lengths []float64
	// Seed decides the order in which many rows are conditioned on each other.
	Seed uint64
}

// Marginal is the log marginal likelihood of a Process, with its derivatives by the logarithms of the parameters.
type Marginal struct {
	LogLikelihood float64    `json:"log_likelihood"`
	Likelihood    Likelihood `json:"likelihood"`
	BySignal      float64    `json:"by_log_signal_variance"`
	ByNoise       float64    `json:"by_log_noise_variance"`
	// ByLengths has one entry if the process has no Lengths.
	ByLengths []float64 `json:"by_log_length_scales"`
}

// Marginal returns the likelihood of numeric targets under the engine's kernel, which is RBF or a Matérn kernel. Several
// targets are independent. It makes no pass. It is exact up to 5,000 rows if 24·m² bytes fit the memory, and otherwise
// Vecchia's, in which clusters of 32 rows are conditioned on 128 neighbours.
func (g Process) Marginal(ctx context.Context, e *pass.Engine, t *Targets) (*Marginal, error) {
	return g.marginal(ctx, e, t, policy.Default())
}

func (g Process) marginal(ctx context.Context, e *pass.Engine, t *Targets, rule *policy.Policy) (*Marginal, error) {
	const valueBytes = 32 // for the sparse rows, and for two dense copies
	points, err := pointsOf(e)
	if err != nil {
		return nil, err
	}
	targets, err := t.prepare(e.Workspace(), points.Len())
	if err != nil {
		return nil, err
	}
	if err := g.check(points, targets); err != nil {
		return nil, err
	}
	rowBytes := valueBytes*len(points.Describe()) + 8*(targets.Outputs+3)
	release, err := e.Workspace().Reserve(ctx, "the rows of the likelihood", int64(points.Len())*int64(rowBytes))
	if err != nil {
		return nil, err
	}
	defer release()
	rows := slices.DeleteFunc(everyRow(points.Len()), func(row int) bool { return targets.Weights.Of(row) == 0 })
	x, columns, err := points.Dense(rows)
	if err != nil {
		return nil, err
	}
	process := reml.Process{
		Points: linalg.FromGonum(x), Y: linalg.New(len(rows), targets.Outputs), Kernel: tune.UnitKernel(points.Kernel().Name),
		Signal: g.Signal, DenseRows: rule.FactorRows, Seed: cmp.Or(g.Seed, defaultSeed),
	}
	lengths, places, err := g.lengthsOf(columns, process.Points.Cols)
	if err != nil {
		return nil, err
	}
	for _, place := range places {
		process.Lengths = append(process.Lengths, lengths[place]*math.Sqrt(points.Kernel().Alpha))
	}
	ownNoise := func(row int) float64 { return g.Noise / (targets.Weights.Of(row) * targets.WeightUnit) }
	for i, row := range rows {
		targets.Fill(row, process.Y.RowRange(i, i+1))
		if process.Noises = append(process.Noises, ownNoise(row)); g.RowNoises != nil {
			process.Noises[i] += g.RowNoises[row]
		}
	}

	found, err := process.Marginal(ctx, e.Workspace())
	if err != nil {
		return nil, err
	}
	if !isFinite(found.Value) || !isFinite(found.BySignal) {
		return nil, errSingularCovariance(problem.NoiseVariance)
	}
	m := &Marginal{LogLikelihood: found.Value, Likelihood: ExactLikelihood, BySignal: found.BySignal, ByLengths: make([]float64, len(lengths))}
	if found.Approximate {
		m.Likelihood = NeighbourLikelihood
	}
	for i, row := range rows {
		m.ByNoise += found.ByNoises[i] * ownNoise(row)
	}
	for f, place := range places {
		m.ByLengths[place] += found.ByLengths[f]
	}
	return m, nil
}

func errSingularCovariance(noise problem.Option) error {
	return problem.New("singular_covariance", "the covariance of the rows is not positive definite to within rounding: raise %s", noise)
}

func (g Process) check(points *kernelgen.Points, targets *target.Set) error {
	isNoVariance := func(v float64) bool { return !(v >= 0 && isFinite(v)) }
	switch {
	case !reml.HasMarginal(points.Kernel().Name):
		return refuse("the likelihood is not made for the %s kernel: use rbf or a Matérn kernel, such as %s",
			points.Kernel().Name, problem.Kernel.To(kernelgen.Matern32))
	case targets.Classes > 0:
		return refuse("the likelihood needs numbers for labels")
	case g.Signal == 0 || isNoVariance(g.Signal):
		return refuse("%s must be positive and finite", problem.ProcessSignal)
	case isNoVariance(g.Noise):
		return refuse("%s must be finite, and not negative", problem.NoiseVariance)
	case g.RowNoises != nil && len(g.RowNoises) != points.Len() || slices.ContainsFunc(g.RowNoises, isNoVariance):
		return refuse("%s needs a variance from 0 up for each of the %d rows", problem.RowNoises, points.Len())
	case slices.Contains(g.Lengths, 0) || slices.ContainsFunc(g.Lengths, isNoVariance):
		return refuse("%s must be positive and finite", problem.Lengths)
	}
	return nil
}

// lengthsOf returns the lengths, and the place of each feature's among them. columns has the features' columns.
func (g Process) lengthsOf(columns []int, features int) (lengths []float64, places []int, err error) {
	places = make([]int, features)
	if len(g.Lengths) == 0 {
		return []float64{1}, places, nil
	}
	if len(g.Lengths) == 1 {
		return g.Lengths, places, nil
	}
	if len(columns) > 0 && slices.Max(columns) >= len(g.Lengths) {
		return nil, nil, refuse("%s has %d numbers, and there are at least %d columns: give one for all, or one for each",
			problem.Lengths, len(g.Lengths), slices.Max(columns)+1)
	}
	copy(places, columns)
	return g.Lengths, places, nil
}
