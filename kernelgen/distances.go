package kernelgen

import (
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

const (
	// distanceSample is the number of rows and columns by which distances are recognised.
	distanceSample = 48
	// distanceSlack is how far from 0 rounding may leave the distance of a row to itself, as a share of the largest.
	distanceSlack = 1e-6
	distanceCure  = "turn each distance d into a similarity such as exp(−d²/(2α)), or give the points themselves"
)

// distanceEvidence says whether a precomputed matrix holds distances.
type distanceEvidence int

const (
	notDistances distanceEvidence = iota
	likelyDistances
	surelyDistances
)

// checkDistances refuses a precomputed matrix that holds distances, and warns of one that may.
func (c *Computed) checkDistances() error {
	if !zeroDiagonal(c.diagonal, c.info.Scale) {
		return nil
	}
	m := c.info.Size
	n := min(m, distanceSample)
	sample := linalg.New(n, n)
	for i := range n {
		for j := range n {
			if err := c.matrix.read(sample.Slice(i, i+1, j, j+1), i*m/n, j*m/n); err != nil {
				return err
			}
		}
	}
	switch classifyDistances(linalg.ToGonum(sample)) {
	case surelyDistances:
		return fmt.Errorf("%s holds distances, and a kernel holds similarities: %s", c.points.Name(), distanceCure)
	case likelyDistances:
		c.points.warnOfDistances()
	}
	return nil
}

// warnOfDistances warns if a store's first tile holds distances. A failure to read it is left for the first pass to report.
func (s *Stored) warnOfDistances(ctx context.Context) {
	info := s.Info()
	diagonal, err := s.Diagonal(ctx)
	if err != nil || !zeroDiagonal(diagonal, info.Scale) {
		return
	}
	width := min(info.BlockColumns, info.Size)
	b, err := s.Open(ctx, 0, width, 1)
	if err != nil {
		return
	}
	side := min(width, tiling.Side)
	tile, n := mat.NewDense(side, side, nil), min(side, distanceSample)
	if closing(b.Fill(0, tile, 0, 0), b) == nil && classifyDistances(tile.Slice(0, n, 0, n)) != notDistances {
		s.points.warnOfDistances()
	}
}

func (p *Points) warnOfDistances() {
	tall.Warn(p.space, "distances_not_kernel", "%s seems to hold distances, and a kernel holds similarities: if so, no method gives "+
		"a useful result until you %s", p.Name(), distanceCure)
}

func zeroDiagonal(diagonal []float64, scale float64) bool {
	return max(-slices.Min(diagonal), slices.Max(diagonal)) <= distanceSlack*scale
}

// classifyDistances tells distances, plain or squared, from the other symmetric matrices with a zero diagonal, which are
// the weights of graphs.
func classifyDistances(d mat.Matrix) distanceEvidence {
	const (
		triangleSlack = 0.02 // allows for entries printed with few digits
		// Rows that are alike have a small distance but a large weight, so the entries' correlation with the rows'
		// differences is positive for distances and negative for a graph. With few rows it may be chance.
		distanceCorrelation, distanceRows = 0.5, 8
		graphCorrelation, graphRows       = -0.3, 5
	)
	n, _ := d.Dims()
	largest := mat.Max(d)
	if largest <= 0 || mat.Min(d) < -distanceSlack*largest {
		return notDistances
	}
	root := func(i, j int) float64 { return math.Sqrt(max(0, d.At(i, j)/largest)) }
	var entries, gaps []float64 // for each pair: its entry, and how much its two rows differ elsewhere
	for i := range n {
		for j := range i {
			gap := 0.0
			for k := range n {
				if root(i, j) > root(i, k)+root(k, j)+triangleSlack { // the triangle inequality fails
					return notDistances
				}
				if k != i && k != j {
					gap += math.Abs(root(i, k) - root(j, k))
				}
			}
			entries, gaps = append(entries, root(i, j)), append(gaps, gap)
		}
	}
	if !slices.ContainsFunc(entries, func(v float64) bool { return v > 0 && v < 1 }) {
		return notDistances // a graph without weights
	}
	switch r := stat.Correlation(entries, gaps, nil); {
	case r > distanceCorrelation && n >= distanceRows:
		return surelyDistances
	case r < graphCorrelation && n >= graphRows:
		return notDistances
	}
	return likelyDistances
}
