package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/pass"
)

// referenceReport is what finding the best possible errors cost. The errors are in the rows.
type referenceReport struct {
	Passes  int          `json:"passes"`
	Seconds float64      `json:"seconds"`
	Ledger  []pass.Entry `json:"ledger"`
	Omitted string       `json:"omitted,omitempty"` // why some rows or all have none
}

// referenceRank is the row's columns, or the rank to which its model is cut. rank is that of --rank, or 0.
func (r compareRow) referenceRank(rank int) int {
	if r.Method == approx.SSQR { // which has a rank by default
		return cmp.Or(rank, r.Rank)
	}
	return cmp.Or(rank, r.Columns)
}

// addReference gives each row the least error of any matrix of its referenceRank.
func (c *comparison) addReference(ctx context.Context, from *pass.Engine, rank int) error {
	c.Reference = &referenceReport{Ledger: []pass.Entry{}}
	if c.indefinite {
		c.Reference.Omitted = approx.ErrIndefinite.Error() +
			", so its top eigenvalues do not give it: it may have large negative ones"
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
		e := pass.NewEngine(from.Source(), from.Workspace())
		e.Executor = from.Executor
		var err error
		best, err = approx.BestRankErrors(ctx, e, most)
		ledger := append(c.Reference.Ledger, e.Ledger()...)
		*c.Reference = referenceReport{Passes: len(ledger), Seconds: e.Elapsed().Seconds(), Ledger: ledger}
		if _, tooLarge := errors.AsType[*pass.MemoryError](err); tooLarge || errors.Is(err, approx.ErrIndefinite) {
			c.Reference.Omitted = c.app.spell(err)
			return nil
		} else if err != nil {
			return err
		}
	}
	for i, row := range c.Results {
		switch r := row.referenceRank(rank); {
		case r == c.Size:
			c.Results[i].Best = new(0.0)
		case r <= len(best):
			c.Results[i].Best = &best[r-1]
		default:
			c.Reference.Omitted = "where it is below 1e-05, it is lost in rounding"
		}
	}
	return nil
}
