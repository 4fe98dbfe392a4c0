package kernelgen

import (
	"context"
	"slices"

	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// checkFingerprints warns of the first column that is not a fingerprint's bit. The Tanimoto kernel is sound for any
// numbers, but a stray column of weights or names would swamp the bits, and counts do not get RDKit's similarity.
// It returns the position of the column, or 0.
func (l *loader) checkFingerprints(ctx context.Context) (named int, err error) {
	notBit := make([]float64, len(l.index)) // by id: a value that is neither 0 nor 1, or else 0
	err = l.table.Each(ctx, nil, func(_ int, r *sparse.Rows) error {
		for i := range r.Len() {
			ids, values := r.Row(i)
			for e, id := range ids {
				if values[e] != 0 && values[e] != 1 {
					notBit[id] = values[e]
				}
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	columns := l.sourceColumns()
	if id := slices.IndexFunc(columns, func(c sourceColumn) bool { return c.kind == CategoryFeature }); id >= 0 {
		l.warnOfColumn(columns[id], "not_fingerprint", "holds categories, and each counts as one more bit of the fingerprint: "+
			"unless that is meant,")
		return columns[id].position, nil
	}
	if id := slices.IndexFunc(notBit, func(v float64) bool { return v != 0 }); id >= 0 {
		l.warnOfColumn(columns[id], "not_fingerprint", "has the value %g, which is no bit. For counts, tanimoto uses inner "+
			"products, and not Σmin/Σmax as RDKit does. If the column is no part of the fingerprint,", notBit[id])
		return columns[id].position, nil
	}
	return 0, nil
}
