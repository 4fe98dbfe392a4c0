package kernelgen

import (
	"context"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/pass"
)

// Stored is a kernel matrix in a store that Build wrote.
type Stored struct {
	pass.Source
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
	info := s.Source.Info()
	info.Indefinite = s.points.indefinite()
	return info
}

// Store returns the blocks and their manifest.
func (s *Stored) Store() *block.Store { return s.store }

// Points returns the points, which s owns.
func (s *Stored) Points() *Points { return s.points }

// Close closes the points.
func (s *Stored) Close() error { return s.points.Close() }
