package kernelgen

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// checkFingerprints warns of a column of categories, and of the largest value that is no bit. The Tanimoto kernel is sound
// for any numbers, but a stray column of molecular weights would swamp the bits, and counts do not get RDKit's similarity.
func (l *loader) checkFingerprints(ctx context.Context) error {
	columns := l.sourceColumns()
	if id := slices.IndexFunc(columns, func(c sourceColumn) bool { return c.kind == CategoryFeature }); id >= 0 {
		l.warnOfColumn(columns[id], "not_fingerprint", "holds categories, and each counts as one more bit of the fingerprint: "+
			"unless that is meant,")
	}
	var largest float64
	var column sourceColumn
	err := l.table.Each(ctx, nil, func(_ int, r *sparse.Rows) error {
		for i := range r.Len() {
			ids, values := r.Row(i)
			for e, v := range values {
				// A column of IDs gets a warning of its own.
				if v != 1 && math.Abs(v) > math.Abs(largest) && !slices.Contains(l.identifiers, columns[ids[e]].position) {
					largest, column = v, columns[ids[e]]
				}
			}
		}
		return nil
	})
	if err != nil || largest == 0 {
		return err
	}
	l.warnOfColumn(column, "not_fingerprint", "has the value %g, which is no bit, and for counts tanimoto is not RDKit's "+
		"Σmin/Σmax but a ratio of inner products: if the column is no part of the fingerprint,", largest)
	return nil
}
