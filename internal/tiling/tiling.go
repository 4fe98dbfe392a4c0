// Package tiling cuts a symmetric matrix into blocks, strips and tiles.
//
// A block is a run of columns. Only its part on and below the diagonal is ever computed, stored or visited; the rest
// is the mirror image of earlier blocks. That part is cut into strips of rows, top to bottom, and each strip into
// tiles, left to right. The strips beside the diagonal follow the tile columns and end in a whole square tile on it.
//
//	strip 0   D
//	strip 1   T D
//	strip 2   T T D
//	strip 3   T T T
//	...
//
// A block may keep only some of its tiles. Its strips and tiles are then numbered among those that are kept.
package tiling

import (
	"cmp"
	"slices"
	"sort"
)

// Side is the largest number of rows or columns in a tile. It is part of the store format.
const Side = 256

// Stride is the row stride of tile buffers. The padding keeps a tile's columns out of each other's cache sets.
const Stride = Side + 16

// Span is the half-open range [Lo, Hi).
type Span struct{ Lo, Hi int }

// Len returns the number of indices in s.
func (s Span) Len() int { return s.Hi - s.Lo }

// Count returns how many pieces of the given size cover n.
func Count(n, size int) int { return (n + size - 1) / size }

// Piece returns the i-th piece of s, all but the last having the given size.
func (s Span) Piece(i, size int) Span {
	lo := s.Lo + i*size
	return Span{lo, min(lo+size, s.Hi)}
}

// Grid is a Size×Size matrix in blocks of Width columns.
type Grid struct{ Size, Width int }

// Blocks returns the number of blocks.
func (g Grid) Blocks() int { return Count(g.Size, g.Width) }

// Block returns the j-th block.
func (g Grid) Block(j int) Block {
	return Block{Size: g.Size, Cols: Span{0, g.Size}.Piece(j, g.Width)}
}

// Block is the columns Cols of a Size×Size matrix.
type Block struct {
	Size int
	Cols Span
	kept *pattern // nil for all tiles
}

// Corner is the row and the column of a tile's first entry.
type Corner = [2]int

type pattern struct {
	corners []Corner
	before  []int // tiles above each strip, and in all
}

// Whole returns b with all its tiles.
func (b Block) Whole() Block { return Block{Size: b.Size, Cols: b.Cols} }

// Keep returns b with only the listed tiles, and whether those are tiles of b, in order of rows and then of columns.
func (b Block) Keep(corners []Corner) (Block, bool) {
	b = b.Whole()
	p := &pattern{corners: corners}
	for i, c := range corners {
		if _, _, ok := b.Find(c[0], c[1]); !ok || i > 0 && compare(corners[i-1], c) >= 0 {
			return b, false
		}
		if i == 0 || c[0] != corners[i-1][0] {
			p.before = append(p.before, i)
		}
	}
	p.before, b.kept = append(p.before, len(corners)), p
	return b, true
}

func compare(a, b Corner) int { return cmp.Or(a[0]-b[0], a[1]-b[1]) }

// TileColumns returns the number of tiles in a full strip, which is also the number of strips beside the diagonal.
func (b Block) TileColumns() int { return Count(b.Cols.Len(), Side) }

// Strips returns the number of strips.
func (b Block) Strips() int {
	if b.kept != nil {
		return len(b.kept.before) - 1
	}
	return b.TileColumns() + Count(b.Size-b.Cols.Hi, Side)
}

// Rows returns the rows of strip s.
func (b Block) Rows(s int) Span {
	if b.kept != nil {
		s, _ = b.Locate(b.kept.corners[b.kept.before[s]][0], b.Cols.Lo)
	}
	if n := b.TileColumns(); s >= n {
		return Span{b.Cols.Hi, b.Size}.Piece(s-n, Side)
	}
	return b.Cols.Piece(s, Side)
}

// Columns returns the t-th run of columns into which the tiles cut the block.
func (b Block) Columns(t int) Span { return b.Cols.Piece(t, Side) }

// Tile returns the columns of the t-th tile of strip s.
func (b Block) Tile(s, t int) Span {
	if b.kept != nil {
		t = (b.kept.corners[b.kept.before[s]+t][1] - b.Cols.Lo) / Side
	}
	return b.Columns(t)
}

// Tiles returns the number of tiles in strip s.
func (b Block) Tiles(s int) int { return b.Before(s+1) - b.Before(s) }

// Before returns the number of tiles in the strips above s. Before(Strips()) counts all of them.
func (b Block) Before(s int) int {
	if b.kept != nil {
		return b.kept.before[s]
	}
	n := min(s, b.TileColumns())
	return n*(n+1)/2 + (s-n)*n
}

// Locate returns the strip and the tile of the whole block that hold an entry on or below the diagonal.
func (b Block) Locate(row, col int) (strip, tile int) {
	tile = (col - b.Cols.Lo) / Side
	if row < b.Cols.Hi {
		return (row - b.Cols.Lo) / Side, tile
	}
	return b.TileColumns() + (row-b.Cols.Hi)/Side, tile
}

// Find returns the strip and the tile whose first entry is (row, col), if b has such a tile.
func (b Block) Find(row, col int) (strip, tile int, ok bool) {
	if b.kept != nil {
		i, ok := slices.BinarySearchFunc(b.kept.corners, Corner{row, col}, compare)
		strip = sort.SearchInts(b.kept.before, i+1) - 1
		return strip, i - b.kept.before[strip], ok
	}
	if col < b.Cols.Lo || col >= b.Cols.Hi || row < col || row >= b.Size {
		return 0, 0, false
	}
	strip, tile = b.Locate(row, col)
	return strip, tile, b.Rows(strip).Lo == row && b.Columns(tile).Lo == col
}

// Corners lists the tiles.
func (b Block) Corners() []Corner {
	corners := make([]Corner, 0, b.Before(b.Strips()))
	for s := range b.Strips() {
		for t := range b.Tiles(s) {
			corners = append(corners, Corner{b.Rows(s).Lo, b.Tile(s, t).Lo})
		}
	}
	return corners
}

// Entries returns the number of entries on and below the diagonal, a measure of the block's work.
func (b Block) Entries() (n int64) {
	if b.kept == nil {
		n = int64(b.Cols.Len())
		return n*(n+1)/2 + n*int64(b.Size-b.Cols.Hi)
	}
	for s := range b.Strips() {
		n += b.StripEntries(s)
	}
	return n
}

// StripEntries is Entries for strip s.
func (b Block) StripEntries(s int) (n int64) {
	for t := range b.Tiles(s) {
		n += TileEntries(b.Rows(s), b.Tile(s, t))
	}
	return n
}

// TileEntries is Entries for one tile.
func TileEntries(rows, cols Span) int64 {
	if rows == cols {
		return int64(rows.Len() * (rows.Len() + 1) / 2)
	}
	return int64(rows.Len() * cols.Len())
}

// Tiles returns the number of tiles on and below the diagonal.
func (g Grid) Tiles() (n int64) {
	for j := range g.Blocks() {
		b := g.Block(j)
		n += int64(b.Before(b.Strips()))
	}
	return n
}
