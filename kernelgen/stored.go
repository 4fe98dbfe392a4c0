package kernelgen

import (
	"context"
	"errors"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/kernelgen/internal/spool"
	"github.com/nysstream/nysstream/pass"
)

// Stored is a kernel matrix in a store that Build wrote.
type Stored struct {
	source pass.Source
	store  *block.Store
	points *Points
}

// Open opens the store in dir. Any number of processes may read a store at once. The caller closes the result.
func Open(ctx context.Context, w *pass.Workspace, dir string) (*Stored, error) {
	store, err := block.Open(dir)
	if err != nil {
		return nil, err
	}
	f, err := store.OpenAttachment(ctx, PointsFile)
	if err != nil {
		return nil, err
	}
	points, err := DecodePoints(ctx, w, f)
	if err != nil {
		return nil, err
	}
	s := &Stored{pass.FromStore(store), store, points}
	if points.function().Precomputed {
		s.warnOfDistances(ctx)
	}
	return s, nil
}

// orZero lets a nil matrix answer as the zero one does.
func (s *Stored) orZero() *Stored {
	if s == nil {
		return new(Stored)
	}
	return s
}

// Info describes the matrix.
func (s *Stored) Info() pass.Info {
	if s.Points() == nil {
		return pass.Info{}
	}
	info := s.source.Info()
	info.Indefinite = s.points.indefinite()
	return info
}

// Diagonal returns K's diagonal, rounded as the store's other entries are.
func (s *Stored) Diagonal(ctx context.Context) ([]float64, error) {
	if s.Points() == nil {
		return nil, errNoPoints
	}
	return s.source.Diagonal(ctx)
}

// Open maps the block of the columns [lo, hi).
func (s *Stored) Open(ctx context.Context, lo, hi, workers int) (pass.Block, error) {
	// The blocks outlive the points.
	if err := s.Points().checkOpen(lo, hi, workers); err != nil && !errors.Is(err, spool.ErrClosed) {
		return nil, err
	}
	return s.source.Open(ctx, lo, hi, workers)
}

// Store returns the blocks and their manifest.
func (s *Stored) Store() *block.Store { return s.orZero().store }

// Points returns the points, which s owns.
func (s *Stored) Points() *Points { return s.orZero().points }

// Close closes the points.
func (s *Stored) Close() error { return s.Points().Close() }
