package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

const (
	referenceTolerance = 1e-3
	// The squared reference is 1 less a ratio that is good to about 1e-13, so below this it is rounding.
	referenceFloor = 1e-5
)

var errIndefiniteReference = errors.New("the top eigenvalues do not give it, for K may have large negative ones")

// referenceReport is what finding the best possible errors cost. The errors are in the rows.
type referenceReport struct {
	Passes  int          `json:"passes"`
	Seconds float64      `json:"seconds"`
	Ledger  []pass.Entry `json:"ledger"`
	Omitted string       `json:"omitted,omitempty"` // why some rows or all have none
}

// addReference gives each row the least error of any matrix whose rank is the row's columns, or rank if that is set.
func (c *comparison) addReference(ctx context.Context, from *pass.Engine, rank int) error {
	c.Reference = &referenceReport{Ledger: []pass.Entry{}}
	if c.indefinite || from.Source().Info().Indefinite {
		c.Reference.Omitted = errIndefiniteReference.Error()
		return nil
	}
	most := 0
	for _, row := range c.Results {
		if r := row.referenceRank(rank); r < c.Size { // the full rank needs no eigenvalues
			most = max(most, r)
		}
	}
	var best []float64
	if most > 0 {
		c.app.note(fmt.Sprintf("finding the top %d eigenvalues for the reference; --no-reference skips this", most))
		var err error
		best, err = c.bestErrors(ctx, from, most)
		if _, tooLarge := errors.AsType[*pass.MemoryError](err); tooLarge || errors.Is(err, errIndefiniteReference) {
			c.Reference.Omitted = withFlags(err.Error())
			return nil
		} else if err != nil {
			return err
		}
	}
	for i, row := range c.Results {
		switch r := row.referenceRank(rank); {
		case r == c.Size:
			c.Results[i].Best = new(0.0)
		case best[r-1] >= referenceFloor:
			c.Results[i].Best = &best[r-1]
		default:
			c.Reference.Omitted = fmt.Sprintf("where it is below %g, it is lost in rounding", referenceFloor)
		}
	}
	return nil
}

func (r compareRow) referenceRank(rank int) int {
	if rank > 0 {
		return rank
	}
	return r.Columns
}

// bestErrors returns the relative errors of the truncated eigendecompositions of ranks 1 to n.
func (c *comparison) bestErrors(ctx context.Context, from *pass.Engine, n int) ([]float64, error) {
	e, lowest := pass.NewEngine(from.Source(), from.Workspace()), pass.NewEngine(negated{from.Source()}, from.Workspace())
	e.Executor = from.Executor
	defer func() {
		ledger := append(append(c.Reference.Ledger, e.Ledger()...), lowest.Ledger()...)
		*c.Reference = referenceReport{Passes: len(ledger), Seconds: e.Elapsed().Seconds(), Ledger: ledger}
	}()
	values, best, err := approx.BestErrors(ctx, e, n, referenceTolerance)
	if err != nil {
		return nil, err
	}
	if c.Kernel.Name != kernelgen.Precomputed && slices.Contains(kernelgen.Names(), c.Kernel.Name) {
		return best, nil
	}
	// No formula vouches for this matrix, so look for a negative eigenvalue that outweighs one of the top ones.
	diagonal, err := from.Source().Diagonal(ctx)
	if err != nil {
		return nil, err
	}
	least := max(values[n-1], referenceFloor*floats.Norm(values, 2)/math.Sqrt(float64(c.Size)), 1e-300)
	bottom, err := approx.TopEigenvalues(ctx, lowest, 1, 0.01*least/max(floats.Norm(diagonal, 1), values[0], least))
	if err == nil && bottom[0] > least {
		err = errIndefiniteReference
	}
	return best, err
}

// negated is −K.
type negated struct{ pass.Source }

func (s negated) Diagonal(ctx context.Context) ([]float64, error) {
	diagonal, err := s.Source.Diagonal(ctx)
	return floats.ScaleTo(make([]float64, len(diagonal)), -1, diagonal), err
}

func (s negated) Open(ctx context.Context, lo, hi, workers int) (pass.Block, error) {
	b, err := s.Source.Open(ctx, lo, hi, workers)
	return negatedBlock{b}, err
}

type negatedBlock struct{ pass.Block }

func (b negatedBlock) Fill(worker int, dst *mat.Dense, row, col int) error {
	err := b.Block.Fill(worker, dst, row, col)
	dst.Scale(-1, dst)
	return err
}
