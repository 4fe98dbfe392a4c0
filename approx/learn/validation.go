package learn

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/split"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/tune"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// A Split says which training rows are held out to judge a fit. They should differ from the others as new rows will.
type Split string

// The splits. In each, a group of rows is held out whole, and so is a row with its copies and near twins.
const (
	RandomRows Split = "random"
	Blocks     Split = "blocks" // compact regions, for filling the gaps of a map
	LastRows   Split = "last"   // the end of the file, for a forecast
	// OtherFile is what a Validation says after a fit with ValidationData.
	OtherFile Split = "file"
)

// An Estimate is a number and its standard error.
type Estimate struct {
	Value         float64 `json:"value"`
	StandardError float64 `json:"standard_error"`
}

// Validation is a fit's error on rows that it did not see: the RMSE, or the share of classes that were wrong.
type Validation struct {
	Estimate
	Split Split `json:"split"`
	// Rows is how many were predicted.
	Rows int `json:"rows"`
	// Groups is the number of groups among the training rows, if they were given. Twins is the number of rows that repeat
	// an earlier one, or nearly. A row and its twins count as one row in the error.
	Groups int `json:"groups,omitempty"`
	Twins  int `json:"twins,omitempty"`
}

// validation is how a plan judges its fit.
type validation struct {
	scheme          split.Scheme
	twins, subjects split.Groups
	// twinsRecur says that the twins look natural, so that some new rows will be twins of training rows too.
	twinsRecur bool
	// judged has the weights by which the training rows count in an error.
	judged *target.Set
	data   *validate.Data // the rows of ValidationData
	// reserved is a fold that the search has not seen, for the solver to hold out.
	reserved *split.Fold
	// done holds the predictions, if planning has made them already.
	done *validate.Predictions
	// skip says that nobody will ask for any.
	skip bool
}

// planValidation finds the rows that must be held out together.
func (p *Plan) planValidation(ctx context.Context) (err error) {
	v := &p.validation
	v.subjects, v.judged = split.FromLabels(p.labels.groups), p.targets
	if v.twins, err = p.findTwins(ctx); err != nil {
		return err
	}
	p.weighTwins()
	if p.profile != nil {
		p.profile.Groups = v.subjects.Union(v.twins).Count()
	}
	v.scheme = split.Scheme{Groups: v.subjects.Union(v.twins), Last: p.job.Validation == LastRows}
	if p.job.Validation == Blocks {
		if v.scheme.Groups, err = p.findBlocks(ctx, v.scheme.Groups); err != nil {
			return err
		}
	}
	if p.job.ValidationData != "" {
		v.data, err = p.readValidationData(ctx)
		return err
	}
	if v.subjects != nil && v.scheme.Groups.Count() < 2 {
		return problem.New("too_few_rows", "all the rows are in one group, so none can be held out: name another %s", problem.GroupColumn)
	}
	return nil
}

// weighTwins decides what the twins mean. If they have inflated a class, the file was oversampled and new rows will not be:
// a row and its twins then count once in an error, and by default also in an automatic fit.
func (p *Plan) weighTwins() {
	const inflation = 1.5 // of a class's share; the copies that real tables have by nature stay below it
	v := &p.validation
	if v.twins == nil {
		return
	}
	sizes := v.twins.Sizes()
	once := p.targets.Reweighted(func(row int) float64 { return 1 / float64(sizes[v.twins[row]]) })
	oversampled := false
	for class, share := range p.targets.Shares() {
		oversampled = oversampled || share > inflation*once.Shares()[class]
	}
	if p.TwinsOnce = oversampled && p.job.Auto; p.job.TwinsOnce != nil {
		p.TwinsOnce = *p.job.TwinsOnce
	} else if p.TwinsOnce {
		p.warn("oversampled", "a class has been enlarged with copies of its rows, and new rows will not be, so the fit counts each "+
			"row and its copies once; to favour that class all the same, add %s", problem.TwinsOnce.To("false"))
	}
	if oversampled || p.TwinsOnce {
		v.judged = once
	} else if v.twinsRecur = v.twins.ManyAlone(); v.twinsRecur {
		v.twins = v.twins.WithoutCommonRows()
	}
	if p.TwinsOnce {
		p.targets = once
	}
}

// findTwins returns the groups of copies and near twins, or nil. It finds fewer kinds where memory or time is short.
func (p *Plan) findTwins(ctx context.Context) (twins split.Groups, err error) {
	const copyBytes, nearBytes = 32, 4 * 8 * split.Dimensions // for each row
	size := p.targets.Rows()
	if p.engine == nil || kernels.Of(p.points().Kernel().Name).Precomputed || !p.space.Fits(copyBytes*int64(size)) {
		return nil, nil
	}
	if p.table == nil || !split.RepeatsByChance(p.table, p.targets, size) {
		if twins, err = split.Copies(ctx, p.points(), p.targets); err != nil {
			return nil, err
		}
	}
	worthTheTime := p.job.Auto || size <= p.job.policy.NearTwinRows
	if p.table == nil || !worthTheTime || !p.space.Fits(nearBytes*int64(size)) || split.RepeatsByChance(p.table, nil, size) {
		return twins, nil
	}
	x, err := split.Place(ctx, p.points(), p.table, p.table.Features)
	if err != nil {
		return nil, err
	}
	return split.NearTwins(ctx, p.space, x, p.targets, twins)
}

// findBlocks cuts the rows into compact blocks: on the map if some columns are named as coordinates, and else in all features.
func (p *Plan) findBlocks(ctx context.Context, within split.Groups) (split.Groups, error) {
	if p.table == nil {
		return nil, refuse("%s needs the rows' own features, and at most %d of them: name the data file, or use %s",
			problem.Validation.To(string(Blocks)), p.job.policy.TableFeatures, problem.GroupColumn)
	}
	release, err := p.space.Reserve(ctx, "cutting the rows into blocks", 8*(split.Dimensions+4)*int64(p.targets.Rows()))
	if err != nil {
		return nil, err
	}
	defer release()
	features := columns.Coordinates(p.table.Features)
	if features == nil {
		features = p.table.Features
	}
	x, err := split.Place(ctx, p.points(), p.table, features)
	return split.Blocks(x, within, min(math.Sqrt(float64(x.Rows)), float64(p.job.policy.MostBlockRows))), err
}

// folds returns up to count folds of the rows that have weight in t. A fold of random rows has at most about most.
func (p *Plan) folds(t *target.Set, most, count int) []split.Fold {
	rule, v := p.job.policy, p.validation
	if v.subjects != nil || p.job.extrapolates() { // it takes many rows to hold enough groups
		most = rule.MostHeldOutRows
	}
	if v.scheme.Last {
		count = min(count, rule.SeriesFolds)
	}
	size := min(float64(t.Counted)/float64(rule.FoldsFor(t.Counted)), float64(rule.RowsFor(most, t.Outputs)))
	return v.scheme.Folds(t, rand.New(rand.NewPCG(p.job.Seed, 6)), size, count)
}

// foldCount returns how many folds it takes to predict enough independent groups, or 1 if the rows are many.
func (p *Plan) foldCount() int {
	rule, groups := p.job.policy, p.targets.Counted
	if groups > rule.SeveralFoldsRows {
		return 1
	}
	if p.validation.scheme.Groups != nil {
		groups = p.validation.scheme.Groups.Count()
	}
	return min(rule.FoldsFor(p.targets.Counted), tiling.Count(rule.Folds*rule.FoldedGroups, groups))
}

// heldOutRows returns the rows for a solver to leave out together: at most about most, if they are random ones.
func (p *Plan) heldOutRows(most int) []int {
	if fold := p.validation.reserved; fold != nil {
		return fold.Rows
	}
	if folds := p.folds(p.targets, most, 1); len(folds) > 0 {
		return folds[0].Rows
	}
	return nil
}

// solverValidates reports whether the fit's error is to come from the solver's own held-out rows.
func (p *Plan) solverValidates() bool {
	return p.validation.data == nil && p.validation.done == nil && !p.validation.skip
}

func (p *Plan) newPredictions(expected int) *validate.Predictions {
	rule, v := p.job.policy, p.validation
	return validate.NewPredictions(v.judged, v.scheme.Groups, expected, rule.RowsFor(rule.KeptRows, p.targets.Outputs))
}

// predictInto adds a predictor's outputs for some rows to held. rows has their numbers.
func predictInto(ctx context.Context, held *validate.Predictions, p *Predictor, in kernelgen.Rows, rows []int) error {
	return p.mapOutputs(ctx, in, func(m kernelgen.Mapped) error {
		for i := range m.Lines {
			held.Add(rows[0], m.Values.RawRowView(i))
			rows = rows[1:]
		}
		return nil
	})
}

// validateFolds fits without each fold, under the setting that was found without it, and predicts that fold. It resets
// the matrix, and stops early if half of the time is gone.
func (p *Plan) validateFolds(ctx context.Context, k *kernelgen.Computed, folds []split.Fold, best tune.Result) error {
	held := p.newPredictions(1)
	for i, setting := range best.ByFold {
		if i > 0 && p.job.Auto && time.Until(p.job.deadline) < p.job.TimeLimit/2 {
			break
		}
		if err := k.Reset(ctx, setting.Options); err != nil {
			return err
		}
		held.Begin(folds[i].Unseen, nil)
		if err := p.validateFold(ctx, held, folds[i], setting.Ridge); err != nil {
			return err
		}
	}
	p.validation.done = held
	return nil
}

func (p *Plan) validateFold(ctx context.Context, held *validate.Predictions, fold split.Fold, ridge float64) (err error) {
	part := p.quietCopy(p.engine.Source(), p.targets.Without(fold.Unseen))
	part.validation = validation{scheme: p.validation.scheme, judged: p.validation.judged.Without(fold.Unseen), skip: true}
	if p.Ridge != 0 && ridge != 0 {
		part.Ridge = p.userRidge(ridge)
	}
	defer func() { err = errors.Join(err, part.Close()) }()
	if err := part.planSolver(ctx); err != nil {
		return err
	}
	fitted, err := part.Run(ctx)
	if err != nil {
		return err
	}
	for _, entry := range part.engine.Ledger() {
		entry.Evaluation = true
		p.earlier = append(p.earlier, entry)
	}
	return errors.Join(predictInto(ctx, held, fitted, p.points().Rows(fold.Rows), fold.Rows), fitted.Close())
}

// quietCopy returns the plan for a trial fit of other targets or another matrix. It stays on this machine, saves nothing,
// and says nothing.
func (p *Plan) quietCopy(source pass.Source, t *target.Set) *Plan {
	space := tall.Unreported(p.space)
	part := &Plan{
		Solver: p.Solver, Ridge: p.Ridge, Residual: p.Residual, Preconditioner: p.Preconditioner, Neighbours: p.Neighbours,
		job: p.job, space: space, engine: pass.NewEngine(source, space), labels: p.labels, targets: t, choice: p.choice,
		hasNeighbours: p.hasNeighbours, narrow: p.narrow, isTrial: true, terms: p.terms,
	}
	j := &part.job
	j.Relocate, j.Checkpoint, j.ExactCheckpoint, j.Progress, j.makeModel, j.Model = nil, "", "", nil, nil, nil
	return part
}
