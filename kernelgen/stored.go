package kernelgen

import (
	"context"

	"github.com/nysstream/nysstream/block"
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
	return &Stored{pass.FromStore(store), store, points}, nil
}

// Info describes the matrix.
func (s *Stored) Info() pass.Info {
	info := s.source.Info()
	info.Indefinite = s.points.indefinite()
	return info
}

// Diagonal returns K's diagonal, rounded as the store's other entries are.
func (s *Stored) Diagonal(ctx context.Context) ([]float64, error) { return s.source.Diagonal(ctx) }

// Open maps the block of the columns [lo, hi).
func (s *Stored) Open(ctx context.Context, lo, hi, workers int) (pass.Block, error) {
	return s.source.Open(ctx, lo, hi, workers)
}

// Store returns the blocks and their manifest.
func (s *Stored) Store() *block.Store { return s.store }

// Points returns the points, which s owns.
func (s *Stored) Points() *Points { return s.points }

// Close closes the points.
func (s *Stored) Close() error { return s.points.Close() }
