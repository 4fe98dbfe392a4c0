package block

import (
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/codec"
)

// Estimate predicts the bytes that the blocks of a store will take, from a few dozen tiles spread over the matrix.
// fill is as in [Fill].
func Estimate(spec Spec, fill func(dst *mat.Dense, row, col int) error) (int64, error) {
	const samples = 32
	if fill == nil {
		return 0, errNilFill
	}
	m, err := newManifest(spec)
	if err != nil {
		return 0, err
	}
	l := m.layout()
	encoder, buf := newTileEncoder(l), make([]byte, codec.MaxSize)
	anyWorker := func(_ int, dst *mat.Dense, row, col int) error { return fill(dst, row, col) }
	costs := map[[2]int]float64{} // bytes an entry, by tile
	size := float64(spec.Size)
	var total float64
	for k := range samples {
		// A Fibonacci lattice over the lower triangle meets each tile in proportion to its entries.
		row := int(size * math.Sqrt((float64(k)+0.5)/samples))
		col := int(float64(row+1) * math.Mod(0.5+float64(k)*math.Phi, 1))
		shape := l.grid.Block(col / spec.BlockColumns)
		s, t := shape.Locate(row, col)
		rows, cols := shape.Rows(s), shape.Columns(t)
		at := [2]int{rows.Lo, cols.Lo}
		if _, known := costs[at]; !known {
			tile, err := encoder.encode(buf, anyWorker, 0, rows, cols)
			if err != nil {
				return 0, err
			}
			costs[at] = float64(tile.Size) / float64(lowerEntries(rows, cols))
		}
		total += costs[at] / samples * size * (size + 1) / 2
	}
	for j := range l.grid.Blocks() {
		total += float64(indexSize(l.grid.Block(j)))
	}
	return int64(min(math.Round(total), 1<<62)), nil
}
