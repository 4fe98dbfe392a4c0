package joint

import (
	"cmp"
	"errors"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Repairs records how far some covariances were from having a Cholesky factor. Its zero value has seen none.
type Repairs struct {
	added   float64 // the most by which a variance was raised, apart from the jitter
	largest float64 // the largest variance
}

// Root overwrites a covariance, of which it reads the lower triangle, with its Cholesky factor. It first raises each
// variance by the share jitter of itself. It also adds a share of the largest variance to the diagonal, from 1e-12 up in
// tenfold steps until the factor exists. That share may pass the number of rows, since where the rows are all but known,
// the whole covariance is rounding.
func (r *Repairs) Root(threads int, a linalg.Mat, jitter float64) error {
	const leastShare, growth = 1e-12, 10
	original, largest, least := a.Clone(), largestVariance(a), 0.0
	for i := range a.Rows {
		least = min(least, a.At(i, i))
	}
	for share := leastShare; share < growth*float64(a.Rows); share *= growth {
		for i := range a.Rows {
			a.Set(i, i, max(0, a.At(i, i))*(1+jitter)+share*cmp.Or(largest, 1e-200))
		}
		if factor.Cholesky(threads, a) {
			r.added, r.largest = max(r.added, share*largest-least), max(r.largest, largest)
			return nil
		}
		a.CopyFrom(original)
	}
	return errors.New("the covariance of the new rows is not positive semidefinite, so it has no draws: choose another kernel")
}

// Warn says so if the repairs have noticeably changed the covariance of what is named.
func (r *Repairs) Warn(space *pass.Workspace, what string) {
	const noticeable = 0.005
	if r.added > noticeable*r.largest {
		tall.Warn(space, "indefinite", "the covariance of %s is not positive semidefinite, so noise of up to %.2g times its "+
			"largest variance was added to it: choose another kernel", what, r.added/r.largest)
	}
}

// largestVariance returns the largest size of an entry on the diagonal.
func largestVariance(a linalg.Mat) (largest float64) {
	for i := range a.Rows {
		largest = max(largest, math.Abs(a.At(i, i)))
	}
	return largest
}
