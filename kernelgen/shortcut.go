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

// HasShortcut reports whether computing so many columns from the points is clearly faster than reading them.
func (s *Stored) HasShortcut(columns int) bool {
	p, info := s.Points(), s.Info()
	// An ordered store holds 0 for entries that would not round to it.
	if p.check() != nil || info.Noise == 0 || info.Ordering != nil ||
		p.function().Precomputed || p.function().Family == kernels.OfVectors {
		return false
	}
	// In nanoseconds for each row. Fetching and preparing a row takes as long as 300 columns do, and a tile is read
	// if any of its rows or columns is wanted.
	m, c := float64(p.Len()), float64(columns)
	computing := (2 + 0.03*float64(p.starts[p.Len()])/m) * (c + 300)
	reading := m / 2 * -math.Expm1(-2*tiling.Side*c/m)
	// A job plans its memory without this, so it may take only a little.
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
	t, err := p.openTiles(ctx, g, workers, len(index), func(r *rows, span tiling.Span) error {
		return p.gather(r, index[span.Lo:span.Hi])
	})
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
	err := t.tiles.Fill(worker, dst, row, col)
	if err == nil && t.step > 0 {
		codec.Round(linalg.FromGonum(dst), t.step)
	}
	return err
}
