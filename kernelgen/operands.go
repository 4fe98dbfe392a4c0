package kernelgen

import (
	"math"
	"math/bits"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// split holds the rows or the columns of a tile, scaled, with their features divided among the tiers.
type split struct {
	raw          sparse.Rows
	dense        linalg.Mat
	sparse, rare sparse.Rows // ids are slots in sparse, and the features' own in rare
	// norms holds what the family needs of each row alone: its squared norm, or for L1 that of the features outside the
	// dense product.
	norms  []float64
	shifts []float64 // see geometry.originWeights
}

// divide fills s from s.raw.
func (s *split) divide(g *geometry) {
	n, width := s.raw.Len(), len(g.zeroRow)
	s.dense = linalg.Shape(linalg.Grow(s.dense.Data, n*width), n, width)
	s.norms, s.shifts = linalg.Grow(s.norms, n), linalg.Grow(s.shifts, n)
	s.sparse.Reset()
	s.rare.Reset()
	if g.sparse > 0 {
		s.sparse.ID, s.sparse.Value = slices.Grow(s.sparse.ID, len(s.raw.ID)), slices.Grow(s.sparse.Value, len(s.raw.ID))
	}
	for i := range n {
		s.divideRow(g, i)
		s.norms[i], s.shifts[i] = s.measure(g, i)
	}
}

func (s *split) divideRow(g *geometry, i int) {
	dense := s.dense.Row(i)
	copy(dense, g.zeroRow)
	ids, values := s.raw.Row(i)
	slots, scaled, k := s.sparse.ID[:cap(s.sparse.ID)], s.sparse.Value[:cap(s.sparse.Value)], len(s.sparse.ID)
	for e, id := range ids {
		switch r := &g.routes[id+1]; r.tier {
		case sparseTier:
			slots[k], scaled[k] = r.slot, r.factor*values[e]
			k++
		case rareTier:
			s.rare.Add(id, r.factor*values[e])
		default:
			dense[r.slot] = r.factor * (values[e] - r.centre)
		}
	}
	s.sparse.ID, s.sparse.Value = slots[:k], scaled[:k]
	s.sparse.EndRow()
	s.rare.EndRow()
}

// measure returns the entries of norms and shifts for row i.
func (s *split) measure(g *geometry, i int) (norm, shift float64) {
	dense := s.dense.Row(i)
	_, sparse := s.sparse.Row(i)
	_, rare := s.rare.Row(i)
	if g.kernel.Family == kernels.OfManhattan {
		for _, part := range [][]float64{dense[g.dense:], rare} {
			for _, v := range part {
				norm += math.Abs(v)
			}
		}
		return norm, 0
	}
	if g.originWeights != nil {
		ids, values := s.raw.Row(i)
		shift = g.originTerm
		for e, id := range ids {
			shift += g.originWeights[id+1] * values[e]
		}
	}
	return linalg.Dot(dense, dense) + linalg.Dot(sparse, sparse) + linalg.Dot(rare, rare) + 2*shift, shift
}

// strip is the rows of a tile, ready to be its left operand.
type strip struct {
	split
	left linalg.SparseLeft
}

func (s *strip) prepare(g *geometry) {
	s.divide(g)
	if g.sparse > 0 {
		s.left.Pack(s.sparse.Start, s.sparse.ID, s.sparse.Value, g.sparse, tiling.Stride)
	}
}

// panel is the columns of a tile, ready to be its right operand. Workers share it.
type panel struct {
	split
	packed   linalg.Packed[float64]
	right    linalg.SparseRight
	postings postings
	inverse  []float64 // of the norms, for a normalised kernel
}

func (p *panel) prepare(g *geometry) {
	p.divide(g)
	if g.kernel.Family == kernels.OfVectors {
		return
	}
	n := p.raw.Len()
	p.packed.Pack(p.dense.ColRange(0, g.dense), linalg.T)
	p.right.Reset(g.sparse, n)
	for j := 0; j < n && g.sparse > 0; j++ {
		slots, values := p.sparse.Row(j)
		p.right.SetColumn(j, slots, values)
	}
	p.postings.index(&p.rare)
	p.inverse = p.inverse[:0]
	for j := 0; j < n && g.kernel.Normalised; j++ {
		p.inverse = append(p.inverse, inverseNorm(p.norms[j]))
	}
}

func inverseNorm(squared float64) float64 {
	if squared <= 0 {
		return 0
	}
	return 1 / math.Sqrt(squared)
}

// postings lists a panel's rare entries by a hash of their feature, so that its size depends only on their number.
type postings struct {
	shift   uint
	start   []int32
	entries []posting
}

type posting struct {
	id, column int32
	value      float64
}

// bucket is a Fibonacci hash.
func (p *postings) bucket(id int32) uint32 { return uint32(id) * 0x9e3779b1 >> (p.shift & 31) }

// index sorts the entries of r into two to four buckets for each entry, by counting.
func (p *postings) index(r *sparse.Rows) {
	width := min(bits.Len(uint(len(r.ID)))+1, 30)
	p.shift = uint(32 - width)
	p.start = append(p.start[:0], make([]int32, 1<<width+2)...)
	p.entries = slices.Grow(p.entries[:0], len(r.ID))[:len(r.ID)]
	for _, id := range r.ID {
		p.start[p.bucket(id)+2]++
	}
	for b := 2; b < len(p.start); b++ {
		p.start[b] += p.start[b-1]
	}
	for j := range r.Len() {
		ids, values := r.Row(j)
		for e, id := range ids {
			next := &p.start[p.bucket(id)+1]
			p.entries[*next] = posting{id, int32(j), values[e]}
			*next++
		}
	}
}

// addProducts adds a row's inner product with each column to out. For L1 it adds half of what the shared features
// take off the sum of the two norms.
func (p *postings) addProducts(out []float64, ids []int32, values []float64, manhattan bool) {
	for e, id := range ids {
		b, x := p.bucket(id), values[e]
		for _, y := range p.entries[p.start[b]:p.start[b+1]] {
			switch {
			case y.id != id:
			case manhattan:
				out[y.column] += (math.Abs(x) + math.Abs(y.value) - math.Abs(x-y.value)) / 2
			default:
				out[y.column] += x * y.value
			}
		}
	}
}
