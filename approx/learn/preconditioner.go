package learn

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// preconditioner is a positive definite matrix that is near the system's, and cheap to solve with.
type preconditioner interface {
	// solve overwrites r with the inverse times r.
	solve(ctx context.Context, r *pass.Tall) error
	close()
}

// lowRank preconditions by a model.
type lowRank struct {
	model approx.Model
	ridge float64
	owned *pass.Tall
}

// modelPreconditioner returns the model without its negative eigenvalues, plus rest·I for what it lacks.
func (f *fitting) modelPreconditioner(ctx context.Context, rest float64) (p *lowRank, err error) {
	p = &lowRank{model: approx.Model{Vectors: f.features, Values: slices.Clone(f.values)}}
	linalg.AffineAbove(p.model.Values, 1, 0, 0)
	p.ridge = max(f.Ridge+rest*f.total/float64(f.Size), 1e-14*p.model.Values[0])
	if f.rotation.Rows > 0 {
		p.owned, err = tall.Generate(ctx, f.space, f.Size, f.rotation.Cols, func(lo int, panels []linalg.Mat) error {
			linalg.Gemm(f.space.Threads(), panels[0], 1, panels[1], linalg.N, f.rotation, linalg.N, 0)
			f.targets.scaleByRoots(lo, panels[0])
			return nil
		}, f.features)
		p.model.Vectors = p.owned
	}
	return p, err
}

func (p *lowRank) solve(ctx context.Context, r *pass.Tall) error {
	return p.model.SolveInPlace(ctx, r, p.ridge)
}

func (p *lowRank) close() { p.owned.Close() }
