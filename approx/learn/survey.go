package learn

import (
	"cmp"
	"context"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
)

// survey looks at the columns of the training rows. It keeps their ranges for the predictor, and warns of what looks wrong.
func (p *Plan) survey(ctx context.Context) (err error) {
	if p.engine == nil || kernels.Of(p.points().Kernel().Name).Precomputed {
		return nil
	}
	points, rule := p.points(), p.job.policy
	p.warnAll(columns.WildTargets(points, p.targets, p.sample(rule.TableRows))...)
	p.features = points.Describe()
	features := len(p.features)
	if features == 0 || features > rule.TableFeatures {
		return nil
	}
	// The table may take a sixteenth of the memory, and is copied once while it is used.
	values := min(int64(features*min(points.Len(), rule.TableRows)), cmp.Or(p.space.Limit()/16, 64<<20)/16, 4<<20)
	if p.releaseTable, err = p.space.Reserve(ctx, "a sample of the rows", 16*values); err != nil {
		return err
	}
	if p.table, err = columns.Sample(ctx, points, rule.TableRows, int(values), p.job.Seed); err != nil || features > rule.ProfileFeatures {
		return err
	}
	if p.profile, err = columns.NewProfile(ctx, points, p.table); err != nil {
		return err
	}
	wild, err := p.table.WildValues(ctx, points, p.profile)
	if err != nil {
		return err
	}
	p.warnAll(wild...)
	if p.job.Validation == LastRows {
		p.profile.AllowAhead(p.table, points.Len()-points.Len()/rule.Folds)
	}
	if _, fromFile := p.engine.Source().(*kernelgen.Computed); !fromFile || points.Schema().FeatureNames == nil {
		return nil // the rest is advice on how to read a table
	}
	p.warnAll(p.table.Codes(p.targets)...)
	p.warnAll(p.table.GlobeAdvice()...)
	if p.job.Auto && p.job.Validation == "" && p.job.ValidationData == "" && p.labels.groups == nil {
		p.warnAll(p.table.SplitAdvice()...)
	}
	return nil
}

func (p *Plan) warnAll(warnings ...*problem.Problem) {
	for _, w := range warnings {
		p.warn(w.Code, "%w", w)
	}
}

// dropTable gives back the sample's memory, once planning is over.
func (p *Plan) dropTable() {
	if p.releaseTable != nil {
		p.releaseTable()
	}
	p.table, p.releaseTable = nil, nil
}
