package kernelgen

import (
	"context"
	"errors"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// HasShortcut reports whether computing that number of columns from the points is clearly faster than reading them.
func (s *Stored) HasShortcut(columns int) bool {
	p, info := s.Points(), s.Info()
	// An ordered store holds 0 in the tiles that it skips, and a computed entry there might not round to 0.
	if p.check() != nil || info.Noise == 0 || info.Ordering != nil ||
		p.function().Precomputed || p.function().Family == kernels.OfVectors {
		return false
	}
	// The costs are in nanoseconds for each row of K. A computed entry costs entryCost, and featureCost for each entry of
	// a point. Preparing a row costs as much as rowCost columns. A tile is read if any of its rows or columns is wanted.
	const entryCost, featureCost, rowCost = 2, 0.03, 300
	m, c := float64(p.Len()), float64(columns)
	computing := (entryCost + featureCost*float64(p.table.Entries())/m) * (c + rowCost)
	reading := m / 2 * -math.Expm1(-2*tiling.Side*c/m)
	// A job's memory plan does not count the shortcut, so it may take only a quarter of what is free.
	return 2*computing < reading && p.space.Fits(4*p.WorkingBytes(columns, false))
}

// OpenShortcut prepares to compute the listed columns from the points, rounded as the store's entries are.
func (s *Stored) OpenShortcut(ctx context.Context, index []int, workers int) (pass.Block, error) {
	p := s.Points()
	if err := p.checkOpen(0, 0, workers); err != nil {
		return nil, err
	}
	if p.function().Precomputed {
		return nil, errors.New("the columns of a precomputed kernel can only be read")
	}
	g, err := p.loadGeometry(ctx)
	if err != nil {
		return nil, err
	}
	t, err := p.openColumns(ctx, g, workers, index)
	if err != nil {
		return nil, err
	}
	return roundedTiles{t, codec.Step(s.Info().Noise)}, nil
}

type roundedTiles struct {
	*tiles
	step float64
}

func (t roundedTiles) Fill(worker int, dst *mat.Dense, row, col int) error {
	if err := t.tiles.Fill(worker, dst, row, col); err != nil || t.step == 0 {
		return err
	}
	codec.Round(linalg.FromGonum(dst), t.step)
	return nil
}
