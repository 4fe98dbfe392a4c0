package learn

import (
	"context"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// keepMappers lets a finished predictor keep what it prepares for new rows. During a fit its weights may still change.
func (p *Predictor) keepMappers() {
	if p.mapper != nil {
		return
	}
	x := &p.outputs
	p.mapper = x.Points.NewMapper([]*pass.Tall{x.Weights}, x.Shift)
	if p.trend.weights != nil {
		p.trendMapper = x.Points.NewMapper([]*pass.Tall{x.Weights, p.trend.weights}, x.Shift)
	}
	if v := p.variance; v != nil {
		v.mapper = v.Points.NewMapper([]*pass.Tall{v.Weights}, v.Shift)
	}
}

func (p *Predictor) closeMappers() {
	p.mapper.Close()
	p.trendMapper.Close()
	if p.variance != nil {
		p.variance.mapper.Close()
	}
}

// mapFeatures streams the rows, and hands emit their v(x) as Values.
func (v *modelVariance) mapFeatures(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
	if v.mapper == nil {
		return v.Points.Map(ctx, in, v.Weights, v.Shift, emit)
	}
	return v.mapper.Map(ctx, in, emit)
}

// mapKernel streams the rows, and hands emit their kernel times the predictor's weights and, if withTrend is set, the trend's
// beside them, so that the kernel is evaluated once.
func (p *Predictor) mapKernel(ctx context.Context, in kernelgen.Rows, withTrend bool, emit func(kernelgen.Mapped) error) error {
	x := &p.outputs
	switch {
	case p.mapper != nil && withTrend:
		return p.trendMapper.Map(ctx, in, emit)
	case p.mapper != nil:
		return p.mapper.Map(ctx, in, emit)
	case !withTrend:
		return x.Points.Map(ctx, in, x.Weights, x.Shift, emit)
	}
	both, err := tall.Join(ctx, x.Weights, p.trend.weights)
	if err != nil {
		return err
	}
	defer both.Close()
	return x.Points.Map(ctx, in, both, x.Shift, emit)
}

// withVariances runs f as one call, in which the rows' variances are found while their predictions hold memory.
func (p *Predictor) withVariances(ctx context.Context, f func(context.Context) error) error {
	nestedBytes := p.mapper.WorkingBytes() // for rows with gaps
	if p.variance != nil {
		nestedBytes = max(nestedBytes, p.variance.mapper.WorkingBytes())
	}
	return tall.Call(ctx, nestedBytes, f)
}
