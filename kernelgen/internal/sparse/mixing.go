package sparse

import (
	"math"
	"slices"
)

// MaxMixed is the most features that a Mixing takes.
const MaxMixed = 32

// A Mixing replaces a few features by linear combinations of them. It is the part of a full metric that a factor for
// each feature cannot express.
type Mixing struct {
	// Features are the indices of the mixed features, in rising order.
	Features []uint64 `json:"features"`
	// Feature i becomes the sum over j ≤ i of Weights[i][j]·(value[j] − Origins[j]).
	Origins []float64   `json:"origins"`
	Weights [][]float64 `json:"weights"`
}

// IsMalformed reports whether a Mixing that was read from a file cannot be applied.
func (m *Mixing) IsMalformed() bool {
	n := len(m.Features)
	if n > MaxMixed || len(m.Origins) != n || len(m.Weights) != n {
		return true
	}
	for i, row := range m.Weights {
		if len(row) != i+1 || i > 0 && m.Features[i] <= m.Features[i-1] {
			return true
		}
	}
	return false
}

// AppendRow appends the entries of a row, once mixed, to outIndices and outValues. The row's indices must rise.
func (m *Mixing) AppendRow(outIndices []uint64, outValues []float64, indices []uint64, values []float64) ([]uint64, []float64) {
	var centred [MaxMixed]float64
	e := 0
	for i, feature := range m.Features {
		for ; e < len(indices) && indices[e] < feature; e++ {
			outIndices, outValues = append(outIndices, indices[e]), append(outValues, values[e])
		}
		centred[i] = -m.Origins[i]
		if e < len(indices) && indices[e] == feature {
			centred[i] += values[e]
			e++
		}
		mixed := 0.0
		for j, weight := range m.Weights[i] {
			mixed = math.FMA(weight, centred[j], mixed) // the same bits on every processor
		}
		if mixed != 0 {
			outIndices, outValues = append(outIndices, feature), append(outValues, mixed)
		}
	}
	return append(outIndices, indices[e:]...), append(outValues, values[e:]...)
}

// A Mixer applies a Mixing to the rows of a Table, which know their features by id.
type Mixer struct {
	*Mixing
	Index []uint64                 // by id
	Find  func(index uint64) int32 // the id of an index
}

// mixBuffers hold rows while they are mixed.
type mixBuffers struct {
	indices, mixed []uint64
	values         []float64
}

// mix replaces the rows of r from the row first on.
func (m *Mixer) mix(r *Rows, first int) {
	b, had := &r.buffers, r.Start[first]
	b.indices, b.mixed, b.values = slices.Grow(b.indices[:0], len(r.ID)-had), b.mixed[:0], append(b.values[:0], r.Value[had:]...)
	for _, id := range r.ID[had:] {
		b.indices = append(b.indices, m.Index[id])
	}
	r.ID, r.Value = r.ID[:had], r.Value[:had]
	for i, lo := first, 0; i < r.Len(); i++ {
		hi := r.Start[i+1] - had
		b.mixed, r.Value = m.AppendRow(b.mixed, r.Value, b.indices[lo:hi], b.values[lo:hi])
		r.Start[i+1], lo = len(r.Value), hi
	}
	for _, index := range b.mixed {
		r.ID = append(r.ID, m.Find(index))
	}
}
