package learn

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

const (
	// A predictor's reach is the distance from the training rows within which the share reachedShare of its validation
	// rows lay. It is measured as 1 minus the kernel with the nearest of reachNeighbours rows.
	reachedShare, reachNeighbours = 0.95, 8
	// It takes leastReachRows validation rows to measure. Of new rows, checkedRows are looked at, up to checkedPerBatch at a time.
	leastReachRows, checkedRows, checkedPerBatch = 50, 1024, 256
	// toleratedBeyond is the share of new rows that may be out of reach, four times that of the validation rows.
	toleratedBeyond = 0.2
)

func distanceToNearest(n kernelgen.Neighbourhood) float64 {
	nearest := 0.0
	for i := range n.Near {
		nearest = max(nearest, n.Kernel.At(i, len(n.Near)))
	}
	return 1 - nearest
}

// measureReach sets the reach of a predictor that keeps all its training rows, and can search among them.
func (p *Plan) measureReach(ctx context.Context, out *Predictor) error {
	const rounding = 1e-9
	if out.local == nil || len(out.heldOut.Rows) < leastReachRows {
		return nil
	}
	search, err := p.points().Neighbours(ctx)
	if err != nil {
		return err
	}
	distances := make([]float64, len(out.heldOut.Rows))
	err = out.heldOut.Neighbourhoods(ctx, search, p.targets, reachNeighbours, func(i int, n kernelgen.Neighbourhood) {
		distances[i] = distanceToNearest(n)
	})
	slices.Sort(distances)
	out.reach = stat.Quantile(reachedShare, stat.Empirical, distances, nil) + rounding
	return err
}

// novelty watches new rows for signs that they are unlike those on which a predictor was validated.
type novelty struct {
	*Predictor
	columns         *columns.Watch // nil if the predictor has no profile
	unchecked       *dataset.Batch // the first rows, while they are too few to warn of
	checked, beyond int            // rows, and those of them that are out of reach
}

func (p *Predictor) newNovelty() *novelty {
	n := &novelty{Predictor: p, unchecked: &dataset.Batch{Start: []int{0}}}
	if p.profile != nil {
		n.columns = p.profile.Watch()
	}
	return n
}

func (n *novelty) see(ctx context.Context, b *dataset.Batch) error {
	if n.columns != nil {
		n.columns.Add(b)
	}
	if n.reach == 0 || n.checked >= checkedRows || b.Rows() == 0 {
		return nil
	}
	if n.checked == 0 && b.Rows() < checkedPerBatch { // a search would cost a single row more than its prediction does
		for row := range b.Rows() {
			validate.AppendRow(n.unchecked, b, row)
		}
		if b = n.unchecked; !columns.Surprising(b.Rows(), b.Rows(), toleratedBeyond) {
			return nil
		}
	}
	search, err := n.Points().Neighbours(ctx)
	if errors.Is(err, kernelgen.ErrNoNeighbours) { // there is less memory than the fit had, and predicting matters more
		return nil
	}
	if err != nil {
		return err
	}
	rows := make([]int, min(b.Rows(), checkedPerBatch))
	for i := range rows {
		rows[i] = i * b.Rows() / len(rows)
	}
	var beyond atomic.Int64
	err = search.AroundNew(ctx, validate.Pick(b, rows), reachNeighbours, func(near kernelgen.Neighbourhood) error {
		if distanceToNearest(near) > n.reach {
			beyond.Add(1)
		}
		return nil
	})
	n.checked, n.beyond = n.checked+len(rows), n.beyond+int(beyond.Load())
	return err
}

// report warns of the columns in which the rows differ or, if there are none, of rows that are simply far away.
func (n *novelty) report(file string) {
	if n.columns != nil {
		warnings := n.columns.Warnings(file)
		for _, w := range warnings {
			n.warn(w.Code, "%w", w)
		}
		if len(warnings) > 0 {
			return
		}
	}
	// A map is meant to reach into the gaps, and its first rows say nothing of the others.
	if n.checked == 0 || file == gridName || !columns.Surprising(n.beyond, n.checked, toleratedBeyond) {
		return
	}
	cure := problem.New("unlike_training", "fit again with such rows as %s", problem.ValidationData)
	if v := n.Validation; v != nil && v.Split == RandomRows {
		cure = problem.New("unlike_training", "fit again with %s, or with such rows as %s",
			problem.Validation.To(string(Blocks)), problem.ValidationData)
	}
	n.warn("unlike_training", "%s: about %.0f%% of the rows are farther from the training rows than all but %.0f%% of the "+
		"validation rows were, so the error is likely to be higher than the fit reported: for a truer one, %w",
		file, 100*float64(n.beyond)/float64(n.checked), 100*(1-reachedShare), cure)
}
