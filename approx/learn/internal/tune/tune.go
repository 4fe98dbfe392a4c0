// Package tune chooses a kernel, the scales of the features and a ridge from the training rows.
//
// Scales come from the marginal likelihood of a few blocks of rows. The resulting candidates then compete in predicting
// rows from their neighbours, and in what an exact fit would cost. Nothing here makes a pass, or grows faster than m·log m.
package tune

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// Request says what to tune.
type Request struct {
	// Matrix is reset to each candidate in turn, and is left in no particular state.
	Matrix  *kernelgen.Computed
	Space   *pass.Workspace
	Targets *target.Set
	Policy  *policy.Policy
	// Given and Ridge are what the user has settled. Their zero fields are chosen.
	Given kernelgen.Options
	Ridge float64
	Seed  uint64
	// Deadline ends the search. Budget is the cost above which an exact fit is out of reach.
	Deadline time.Time
	Budget   float64
	// ForLandmarks asks for a kernel that is wide enough for a fit on landmarks, whatever an exact fit would cost.
	ForLandmarks bool
}

// Result is an evaluated candidate.
type Result struct {
	Options kernelgen.Options
	// Ridge is 0 if it is still to be chosen.
	Ridge float64
	// RelativeError is the mean squared error as a share of the targets' variance. It is 0 if it is not known.
	RelativeError float64
	// Seconds is the cost of an exact fit.
	Seconds float64
	// Important ranks the columns. It is nil if they are too many to have names.
	Important []Importance

	candidate candidate
}

// tuner is one call of Run.
type tuner struct {
	Request
	rng     *rand.Rand
	columns []string          // the names of the columns that get a scale each; nil if all share one
	base    kernelgen.Options // the scaling that a candidate's scales multiply
	coarsen bool              // whether the tolerance may rise
	sample  sample            // the blocks, under base
}

// Run returns the best candidate whose cost is within the budget, or else the cheapest.
func Run(ctx context.Context, r Request) (Result, error) {
	rows, info := r.Policy.BlockRows, r.Matrix.Info()
	blocks, buffers := 2*r.Policy.Blocks*(rows+r.Targets.Outputs), r.Space.Threads()*(4*rows+r.Targets.Outputs)
	release, err := r.Space.Reserve(ctx, "choosing the kernel", 8*int64(rows)*int64(blocks+buffers))
	if err != nil {
		return Result{}, err
	}
	defer release()
	t := &tuner{Request: r, rng: rand.New(rand.NewPCG(r.Seed, 2)), base: r.Given}
	t.base.Order, t.base.Tolerance = kernelgen.OrderNone, info.Tolerance
	t.coarsen = r.Given.Tolerance == 0 && info.Tolerance > 0 && info.Size > r.Policy.CoarsenAboveRows
	if !hasBandwidthToFind(r.Given.Kernel) {
		return t.asGiven(ctx)
	}
	if r.Given.FeatureScales == nil {
		t.columns = r.Matrix.Points().ColumnNames(r.Policy.MostScales)
	}
	candidates, err := t.search(ctx)
	if err != nil {
		return Result{}, err
	}
	results, err := t.evaluateAll(ctx, candidates)
	if err != nil {
		return Result{}, err
	}
	best := t.pick(results)
	if t.suggestsManhattan(best.candidate, candidates[0]) {
		manhattan, err := t.evaluate(ctx, t.inManhattan(ctx, best.candidate))
		if err != nil {
			return Result{}, err
		}
		best = t.pick([]Result{best, manhattan})
	}
	best.Important = t.importance(best)
	return best, ctx.Err()
}

func hasBandwidthToFind(k kernelgen.Kernel) bool {
	return kernels.Of(k.Name).Tunable && k.Alpha == 0 && k.Gamma == 0
}

// DefaultScale returns the scaling for a kernel when none is given or found. A caller's own kernel gets its rows as
// they are, since only the caller knows what they mean.
func DefaultScale(k kernelgen.Kernel) dataset.Scale {
	if entry := kernels.Of(k.Name); entry.Precomputed || entry.Family == kernels.OfVectors || k.Func != nil {
		return dataset.ScaleNone
	}
	return dataset.ScaleStandard
}

// asGiven returns the user's own kernel, with its cost.
func (t *tuner) asGiven(ctx context.Context) (r Result, err error) {
	r = Result{Options: t.base, Ridge: t.Ridge}
	r.Options.Scale = cmp.Or(t.Given.Scale, DefaultScale(t.Given.Kernel))
	if err := t.Matrix.Reset(ctx, r.Options); err != nil {
		return r, err
	}
	r.Seconds, err = t.exactSeconds(ctx)
	return r, err
}

func (t *tuner) timeIsUp() bool { return time.Now().After(t.Deadline) }

// suggestsManhattan reports whether to try the Laplacian kernel, which is Matérn-1/2 with the L1 distance. That is
// worth the time if Matérn-1/2 has won, and its likelihood is near that of the first candidate.
func (t *tuner) suggestsManhattan(winner, first candidate) bool {
	isOpen := t.Given.Kernel.Name == "" && !t.ForLandmarks && !t.timeIsUp()
	return isOpen && winner.kernel == kernelgen.Matern12 && len(winner.scales) > 1 && winner.cost < first.cost+t.Policy.ManhattanMargin
}

// pick returns the best of the results whose cost is within the budget, or else the cheapest.
func (t *tuner) pick(results []Result) Result {
	affordable := slices.DeleteFunc(slices.Clone(results), func(r Result) bool { return r.Seconds > t.Budget })
	if len(affordable) == 0 {
		return slices.MinFunc(results, func(a, b Result) int { return cmp.Compare(a.Seconds, b.Seconds) })
	}
	return slices.MinFunc(affordable, func(a, b Result) int { return cmp.Compare(t.score(a), t.score(b)) })
}

// score is the logarithm of the squared error, plus the price of the time. Lower is better.
func (t *tuner) score(r Result) float64 {
	const leastError = 1e-12 // so that exact predictions compare by their cost
	p := t.Policy
	return math.Log(r.RelativeError+leastError) +
		p.DoublingPrice*math.Log2(max(r.Seconds, p.NegligibleSeconds)) + p.SlowDoublingPrice*math.Log2(max(r.Seconds, p.SlowSeconds))
}
