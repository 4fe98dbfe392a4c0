package block

import (
	"fmt"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Estimate predicts the bytes that the blocks of a store will take, from a few dozen tiles spread over the matrix.
// fill is as in [Fill].
func Estimate(spec Spec, fill func(dst *mat.Dense, row, col int) error) (int64, error) {
	const samples = 32
	entries, size := make([][2]int, samples), float64(spec.Size)
	for k := range entries {
		// A Fibonacci lattice over the lower triangle meets each tile in proportion to its entries.
		row := int(size * math.Sqrt((float64(k)+0.5)/samples))
		entries[k] = [2]int{row, int(float64(row+1) * math.Mod(0.5+float64(k)*math.Phi, 1))}
	}
	cost, err := EntryBytes(spec, entries, fill)
	if err != nil {
		return 0, err
	}
	grid := spec.layout().grid
	total := cost*size*(size+1)/2 + float64(entrySize*grid.Tiles()) + trailerSize*float64(grid.Blocks())
	return int64(min(math.Round(total), 1<<62)), nil
}

// EntryBytes returns the mean number of bytes that an entry takes, over the tiles that hold the listed entries. Those
// are on or below the diagonal.
func EntryBytes(spec Spec, entries [][2]int, fill func(dst *mat.Dense, row, col int) error) (mean float64, err error) {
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
	costs := map[[2]int]float64{} // by tile
	for _, entry := range entries {
		row, col := entry[0], entry[1]
		if col < 0 || row < col || row >= spec.Size {
			return 0, fmt.Errorf("(%d, %d) is not in the lower triangle of a matrix of size %d", row, col, spec.Size)
		}
		shape := l.grid.Block(col / spec.BlockColumns)
		s, t := shape.Locate(row, col)
		rows, cols := shape.Rows(s), shape.Columns(t)
		at := [2]int{rows.Lo, cols.Lo}
		if _, known := costs[at]; !known {
			tile, err := encoder.encode(buf, anyWorker, 0, rows, cols)
			if err != nil {
				return 0, err
			}
			costs[at] = float64(tile.Size) / float64(tiling.TileEntries(rows, cols))
		}
		mean += costs[at] / float64(len(entries))
	}
	return mean, nil
}
