// Package tune chooses a scaling of the features, a kernel and a ridge from the training rows.
//
// For each fold of held-out rows, the scales come from the marginal likelihood of a few blocks of the other rows. The
// candidates then compete in predicting the held-out rows from their neighbours: first the ways to scale the features,
// then the kernels, for which the cost of an exact fit counts too, and last a full metric. Nothing here makes a pass, or
// grows faster than m·log m.
package tune

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/policy"
	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// Request says what to tune.
type Request struct {
	// Matrix is reset to each candidate in turn, and is left in no particular state.
	Matrix *kernelgen.Computed
	Space  *pass.Workspace
	Policy *policy.Policy
	// Table is a sample of the rows, or nil if they are too wide for one.
	Table *columns.Table
	// Targets has the weights of a fit, and Judged those by which a row counts in an error.
	Targets, Judged *target.Set
	// Folds are the rows to predict. There is at least one, but it may be empty.
	Folds []validate.Rows
	// Groups are the rows whose errors depend on each other. Two of the reasons for that are Twins, which are copies
	// or nearly so, and Subjects, which are the user's own groups.
	Groups, Twins, Subjects split.Groups

	// Extrapolates says that new rows will lie in gaps between the training rows, or beyond them.
	Extrapolates bool
	// TwinsRecur says that some new rows may well be twins of training rows.
	TwinsRecur bool

	// Given and Ridge are what the user has settled. Their zero fields are chosen, unless OnlyCurves is set: then only
	// the curves of a learned scale are.
	Given      kernelgen.Options
	Ridge      float64
	OnlyCurves bool
	Shape      Shape
	Seed       uint64
	// Deadline ends the search. Budget is the cost above which an exact fit is out of reach.
	Deadline time.Time
	Budget   float64
	// ForLandmarks asks for a kernel that is wide enough for a fit on landmarks, whatever an exact fit would cost.
	ForLandmarks bool
	// AtAnyCost says that the caller has settled the solver and the tolerance, so that only a candidate's error counts.
	AtAnyCost bool
}

// A Setting is a matrix and its ridge, which is 0 if it is still to be chosen.
type Setting struct {
	Options kernelgen.Options
	Ridge   float64
}

// Result is what Run has chosen.
type Result struct {
	// Setting is for the final fit. If there is only one in ByFold, this is it. Otherwise it was found from all the rows.
	Setting
	// ByFold holds what was found without each fold, for as many folds as there was time for.
	ByFold []Setting
	// RelativeError is about the mean squared error at a row among known ones, as a share of the targets' variance.
	// It is 0 if no bandwidth was searched for.
	RelativeError float64
	// Seconds is the cost of an exact fit. ByFarField says that it counts on the far field, with which the passes are a
	// small part of the whole.
	Seconds    float64
	ByFarField bool
	// Important ranks the columns. It is nil if they are too many to have names.
	Important []Importance
}

// tuner is one call of Run.
type tuner struct {
	Request
	columns        []string // the names of the columns that may get a scale each; nil if all must share one
	coarsen        bool     // whether the tolerance may rise
	mayUseFarField bool
	folds          []*fold
	sample         sample // the blocks that were read last
	ignored        *fold  // whose errors count in no comparison, or nil
}

// Run returns the candidate that best trades its error against its time, within the budget, or else the cheapest.
func Run(ctx context.Context, r Request) (Result, error) {
	rows, info := r.Policy.BlockRows, r.Matrix.Info()
	blocks, buffers := 2*r.Policy.Blocks*(rows+r.Targets.Outputs), r.Space.Threads()*(4*rows+r.Targets.Outputs)
	release, err := r.Space.Reserve(ctx, "choosing the kernel", 8*int64(rows)*int64(blocks+buffers))
	if err != nil {
		return Result{}, err
	}
	defer release()
	t := &tuner{Request: r, coarsen: r.Given.Tolerance == 0 && info.Tolerance > 0 && info.Size > r.Policy.CoarsenAboveRows}
	t.mayUseFarField = r.Given.FarField == kernelgen.FarFieldOn || r.Given.FarField == kernelgen.FarFieldAuto
	t.Given.FarField = kernelgen.FarFieldOff // a candidate needs only its cost
	t.coarsen = t.coarsen && !r.AtAnyCost
	t.Given.Order, t.Given.Tolerance = kernelgen.OrderNone, info.Tolerance
	for _, rows := range r.Folds {
		t.folds = append(t.folds, t.newFold(rows))
	}
	if r.OnlyCurves || !HasBandwidthToFind(r.Given.Kernel) {
		return t.asGiven(ctx)
	}
	if r.Given.FeatureScales == nil && r.Given.Metric == nil {
		t.columns = r.Matrix.Points().ColumnNames(r.Policy.TableFeatures)
	}
	var finalists finalists
	if finalists.scalings, err = t.compareScalings(ctx); err != nil {
		return Result{}, err
	}
	if finalists.kernels, err = t.compareKernels(ctx, t.winner(finalists.scalings)); err != nil {
		return Result{}, err
	}
	if finalists.kernels, err = t.tryFullMetric(ctx, finalists.kernels); err != nil {
		return Result{}, err
	}
	return t.conclude(ctx, finalists)
}

// HasBandwidthToFind reports whether Run would search for the kernel's bandwidth.
func HasBandwidthToFind(k kernelgen.Kernel) bool {
	return kernels.Of(k.Name).Tunable && k.Alpha == 0 && k.Gamma == 0
}

// DefaultScale returns the scaling for a kernel when none is given or found. A caller's own kernel gets its rows as
// they are, since only the caller knows what they mean. So does a kernel of fingerprints.
func DefaultScale(k kernelgen.Kernel) dataset.Scale {
	if entry := kernels.Of(k.Name); entry.Precomputed || entry.OfFingerprints || !k.BuiltIn() {
		return dataset.ScaleNone
	}
	return dataset.ScaleStandard
}

func (t *tuner) timeIsUp() bool { return time.Now().After(t.Deadline) }

// asGiven returns the user's own kernel, with its cost. Only a learned scale differs from fold to fold.
func (t *tuner) asGiven(ctx context.Context) (r Result, err error) {
	setting := func(known *target.Set) Setting {
		return Setting{t.scaled(ctx, cmp.Or(t.Given.Scale, DefaultScale(t.Given.Kernel)), known), t.Ridge}
	}
	for _, f := range t.folds {
		r.ByFold = append(r.ByFold, setting(f.known))
	}
	if r.Setting = r.ByFold[0]; len(t.folds) > 1 {
		r.Setting = setting(t.newFold(validate.Rows{}).known)
	}
	if err := t.Matrix.Reset(ctx, r.Options); err != nil {
		return r, err
	}
	r.Seconds, r.ByFarField, err = t.exactSeconds(ctx)
	return r, err
}

// conclude returns the winner's settings. If it was tried on several folds, it is found once more from all the rows.
func (t *tuner) conclude(ctx context.Context, finalists finalists) (r Result, err error) {
	best := t.winner(finalists.kernels)
	rule := t.ridgeRules()[t.bestRidge(best)]
	for i := range best.byFold {
		r.ByFold = append(r.ByFold, t.settingWithout(i, finalists))
	}
	final := best.byFold[0]
	if len(best.byFold) > 1 {
		t.Deadline = t.Deadline.Add(time.Hour) // this is a small part of the search, and must not be cut short
		if final, err = t.fitOnAllRows(ctx, best.recipe); err != nil {
			return r, err
		}
		final = final.averagedWith(best.byFold)
	}
	r.Setting, r.Seconds, r.ByFarField = t.setting(final, rule), best.seconds, best.byFarField
	r.RelativeError = min(t.relativeError(best), math.Exp(final.cost))
	r.Important = t.importance(final, r.Ridge)
	return r, ctx.Err()
}

// finalists are the entries that were still in each competition at its end. The kernels all have the winning scaling.
type finalists struct{ scalings, kernels []*entry }

// settingWithout returns the setting with which to predict the i-th fold. On a small table the winner owes much to its
// luck on the folds, so there the finalists are compared again without that fold's errors. If another scaling wins
// then, it comes with the first kernel, which is the only one that it was tried with.
func (t *tuner) settingWithout(i int, f finalists) Setting {
	judge := *t
	if t.Targets.Counted <= t.Policy.LuckyWinnerRows && len(f.kernels[0].byFold) > 1 {
		judge.ignored = t.folds[i]
	}
	e := judge.winner(f.kernels)
	scalingsSawFold, scalingsSawOthers := i < len(f.scalings[0].byFold), len(f.scalings[0].byFold) > 1
	if scalingsSawFold && scalingsSawOthers && t.Shape != Full { // the other scalings have no full metric
		if other := judge.winner(f.scalings); other != t.winner(f.scalings) {
			e = other
		}
	}
	return t.setting(e.byFold[i], t.ridgeRules()[judge.bestRidge(e)])
}
