package kernelgen

import (
	"context"
	"math"
	"math/rand/v2"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/linalg"
)

// offsetRow says how far a point is from its lattice, as when pixels were divided by 255 and written with six digits.
// Far apart, the RBF kernel is so flat that the levels alone keep the tolerance. Nearer pairs are corrected.
type offsetRow struct {
	own    int32   // the inner product of the row's levels with its offsets
	extent int32   // the number of features up to the last that has an offset
	norm   float64 // of the offsets
	within float64 // the squared distance between levels below which the row's pairs may need correcting
	// withinLesser is that distance for its pairs with rows whose offsets are no longer than its own.
	withinLesser float64
}

// loadOffsets finds the offsets, if there are any. It returns errOffLattice unless every entry is provably within the
// tolerance, and the corrections take less time than the lattice saves.
func (l *lattice) loadOffsets(ctx context.Context, c *Computed) error {
	if l.offsetStep == 0 {
		return nil
	}
	l.offsets = make([]offsetRow, l.points.Len())
	longest, err := l.largest(ctx, func(place int, ids []int32, values []float64) (float64, error) {
		bytes, r, squares := l.row(place), &l.offsets[place], 0.0
		for e, id := range ids {
			_, offset := l.level(values[e])
			bytes[l.stride/2+int(id)] = int8(math.RoundToEven(offset / l.offsetStep))
			r.extent, squares = max(r.extent, id+1), squares+offset*offset
		}
		r.own, r.norm = linalg.Crossed(bytes, bytes, l.features)/2, math.Sqrt(squares)
		return r.norm, nil
	})
	if err != nil {
		return err
	}
	var entries int64
	for i := range l.points.Len() {
		entries = max(entries, l.points.table.Starts[i+1]-l.points.table.Starts[i])
	}
	// Offsets change a distance by at most moved. Rounding them to bytes leaves an error of at most missed. slack is the
	// tolerance, minus the rounding to the store's step and a hundredth for other arithmetic.
	moved, missed := 2*longest, l.offsetStep*math.Sqrt(float64(entries))
	gamma, slack := l.points.metadata.Kernel.Gamma*l.unit, 0.99*c.info.Tolerance-codec.Step(c.info.Tolerance)/2
	// A correction also leaves out the square of the offsets' difference. The kernel's steepest slope is √(2γ/e).
	if !(gamma*(moved+missed)*(moved+missed)+missed*math.Sqrt(2*gamma/math.E) <= slack) {
		return errOffLattice
	}
	// At a distance d the entry moves by at most 2γ·moved·(d + moved)·exp(−γ(d − moved)²). Each round finds a smaller
	// d from which on that is within the slack.
	within := func(moved float64) float64 {
		d := 255 * math.Sqrt(float64(l.features))
		for range 3 {
			d = min(d, moved+math.Sqrt(max(0, math.Log(2*gamma*moved*(d+moved)/slack))/gamma))
		}
		return d*d + 1
	}
	for i := range l.offsets {
		r := &l.offsets[i]
		r.within, r.withinLesser = within(r.norm+longest), within(2*r.norm)
	}
	if !c.latticePays(l.correctedShare()) {
		return errOffLattice
	}
	return nil
}

// correctedShare estimates the share of the pairs that are corrected.
func (l *lattice) correctedShare() (share float64) {
	const pairs = 2000 // gives the share to about 0.01
	rng := rand.New(rand.NewPCG(1, 1))
	for range pairs {
		place := rng.IntN(len(l.norms))
		x, y, sum := l.row(place), l.row(rng.IntN(len(l.norms))), 0
		for i := range l.features {
			sum += (int(x[i]) - int(y[i])) * (int(x[i]) - int(y[i]))
		}
		if float64(sum) < l.offsets[place].within {
			share += 1.0 / pairs
		}
	}
	return share
}

// correct adds to the listed squared distances, from a row to some columns, twice the inner product of the
// difference in levels with that in offsets.
func (l *lattice) correct(distances []float64, list []int32, row int, columns levels) {
	x, own := l.row(row), l.offsets[row]
	for _, j := range list {
		other := &columns.offsets[j]
		if distances[j] >= max(own.withinLesser, other.withinLesser) {
			continue
		}
		crossed := linalg.Crossed(x, columns.row(int(j)), int(max(own.extent, other.extent)))
		distances[j] += 2 * l.offsetStep * float64(int64(own.own)+int64(other.own)-int64(crossed))
	}
}
