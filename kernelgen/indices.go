package kernelgen

import (
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// indexCounts says how often each index occurs among the first new rows.
type indexCounts struct {
	rows, entries int
	count         map[uint64]int
}

func (c *indexCounts) add(b *dataset.Batch) {
	const enough = 1 << 15 // entries to count; more would hardly change the frequencies
	if c.count == nil {
		c.count = map[uint64]int{}
	}
	for i := 0; i < b.Rows() && c.entries < enough; i++ {
		row := b.Index[b.Start[i]:b.Start[i+1]]
		for _, index := range row[:min(len(row), enough)] {
			c.count[index]++
		}
		c.rows, c.entries = c.rows+1, c.entries+len(row)
	}
}

// mismatch is the squared distance between how often the points and the new rows use each feature, once offset is added
// to the new indices. It also counts the new indices that the points then lack.
func (c *indexCounts) mismatch(p *Points, g *geometry, offset int) (distance float64, unknown int) {
	distance = g.squaredDensity
	for index, n := range c.count {
		d := float64(n) / float64(c.rows)
		distance += d * d
		if id := p.find(index + uint64(offset)); id >= 0 {
			distance -= 2 * d * float64(g.density[id])
		} else {
			unknown++
		}
	}
	return distance, unknown
}

// warnOfShift warns when one side seems to count its features from 0 and the other from 1.
func (c *indexCounts) warnOfShift(p *Points, g *geometry, in Rows) {
	const (
		// A shift must cut the mismatch to clearGain of itself. If one side lacks manyZeros expected uses of the index 0,
		// that is evidence already, and slightGain is enough.
		clearGain, slightGain, manyZeros = 0.5, 0.9, 10
		leastMismatch                    = 1e-3 // below this, the indices fit as they are written
		leastRows                        = 30   // fewer sparse rows can fit better by chance
	)
	// zeros is how often one side should have shown the index 0, going by the other.
	zeros := float64(c.count[0]) / float64(c.rows) * float64(p.Len())
	offsets := []int{1, -1}
	switch id := p.find(0); {
	case id >= 0 && c.count[0] > 0:
		return
	case id >= 0:
		zeros, offsets = float64(g.density[id])*float64(c.rows), []int{-1}
	case c.count[0] > 0:
		offsets = []int{1}
	}
	asWritten, unknown := c.mismatch(p, g, 0)
	needed := clearGain
	if zeros >= manyZeros {
		needed = slightGain
	}
	for _, offset := range offsets {
		shifted, stillUnknown := c.mismatch(p, g, offset)
		enoughRows := min(c.rows, p.Len()) >= leastRows
		if asWritten > leastMismatch && shifted < needed*asWritten && (enoughRows || stillUnknown < unknown) {
			from, cure := 0, "add 1 to"
			if offset < 0 {
				from, cure = 1, "subtract 1 from"
			}
			tall.Warn(p.space, "shifted_indices", "%s: the indices seem shifted by one, as if they count from %d here "+
				"and from %d in %s: %s each index, or write both files alike", in.Name(), from, 1-from, p.Name(), cure)
			return
		}
	}
}
