package linalg

// sparseDepth is the number of rows of a sparse product's panel that stay in the first-level cache.
const sparseDepth = 64

func sparseWidth() int { return active.bytes } // eight vectors of float64

// SparseRight is the dense right operand of a sparse product, in panels eight vectors wide.
type SparseRight struct {
	rows, cols int
	data       []float64
}

// Reset makes p a rows×cols matrix of zeros.
func (p *SparseRight) Reset(rows, cols int) {
	w := sparseWidth()
	p.rows, p.cols = rows, (cols+w-1)/w*w
	p.data = Grow(p.data, rows*p.cols)
	clear(p.data)
}

// SetColumn writes the entries of column j.
func (p *SparseRight) SetColumn(j int, index []int32, value []float64) {
	w := sparseWidth()
	column := p.data[j/w*w*p.rows+j%w:]
	for e, i := range index {
		column[int(i)*w] = value[e]
	}
}

// SparseLeft is the sparse left operand of a product. Its entries are grouped in slabs of sparseDepth columns, and
// within a slab in runs of one row each, shortest first, so that the branch that ends a run is predictable.
type SparseLeft struct {
	rows, inner, ldc int
	slabs            []sparseSlab
	runs, offsets    []int32
	values           []float64
	next             []int32 // for each slab and row: the run's length, then where its next entry goes
}

type sparseSlab struct{ run0, run1, entry0 int }

// Pack fills p with compressed rows whose columns are below inner, for products into a C of stride ldc.
func (p *SparseLeft) Pack(start []int, index []int32, value []float64, inner, ldc int) {
	p.rows, p.inner, p.ldc = len(start)-1, inner, ldc
	slabs := (inner + sparseDepth - 1) / sparseDepth
	p.next = append(p.next[:0], make([]int32, slabs*p.rows)...)
	for i := range p.rows {
		for _, j := range index[start[i]:start[i+1]] {
			p.next[int(j)/sparseDepth*p.rows+i]++
		}
	}
	p.slabs, p.runs = p.slabs[:0], p.runs[:0]
	entries := 0
	for s := range slabs {
		entries = p.order(p.next[s*p.rows:(s+1)*p.rows], entries)
	}
	p.offsets = append(p.offsets[:0], make([]int32, entries)...)
	p.values = Grow(p.values, entries)
	w := int32(sparseWidth())
	for i := range p.rows {
		for e := start[i]; e < start[i+1]; e++ {
			next := &p.next[int(index[e])/sparseDepth*p.rows+i]
			p.offsets[*next], p.values[*next] = index[e]*w, value[e]
			*next++
		}
	}
}

// order sorts one slab's runs by length, replaces each length by the run's first entry, and returns the next free one.
func (p *SparseLeft) order(lengths []int32, entry int) int {
	var count, runAt, entryAt [sparseDepth + 1]int
	for _, n := range lengths {
		count[n]++
	}
	slab := sparseSlab{run0: len(p.runs), run1: len(p.runs), entry0: entry}
	for n := 1; n <= sparseDepth; n++ {
		runAt[n], entryAt[n] = slab.run1, entry
		slab.run1 += 2 * count[n]
		entry += n * count[n]
	}
	p.runs = append(p.runs, make([]int32, slab.run1-slab.run0)...)
	for i, n := range lengths {
		if n > 0 {
			p.runs[runAt[n]], p.runs[runAt[n]+1] = int32(i*p.ldc), n
			lengths[i] = int32(entryAt[n])
			runAt[n] += 2
			entryAt[n] += int(n)
		}
	}
	if slab.run1 > slab.run0 {
		p.slabs = append(p.slabs, slab)
	}
	return entry
}

// MulSparse sets c to a·b. c needs room for b's columns rounded up to a multiple of 64.
func MulSparse(c Mat, a *SparseLeft, b *SparseRight) {
	if c.Rows != a.rows || c.Stride != a.ldc || c.Cols < b.cols || a.inner != b.rows {
		panic("linalg: shapes do not match")
	}
	w := sparseWidth()
	for j := 0; j < b.cols; j += w {
		c.ColRange(j, j+w).Zero()
		for _, s := range a.slabs {
			active.sparse(a.runs[s.run0:s.run1], a.offsets[s.entry0:], a.values[s.entry0:], b.data[j*b.rows:], c.Data[j:])
		}
	}
}
