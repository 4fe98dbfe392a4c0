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
package tiling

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
}

// TileColumns returns the number of tiles in a full strip, which is also the number of strips beside the diagonal.
func (b Block) TileColumns() int { return Count(b.Cols.Len(), Side) }

// Strips returns the number of strips.
func (b Block) Strips() int { return b.TileColumns() + Count(b.Size-b.Cols.Hi, Side) }

// Rows returns the rows of strip s.
func (b Block) Rows(s int) Span {
	if n := b.TileColumns(); s >= n {
		return Span{b.Cols.Hi, b.Size}.Piece(s-n, Side)
	}
	return b.Cols.Piece(s, Side)
}

// Columns returns the columns of the t-th tile of any strip.
func (b Block) Columns(t int) Span { return b.Cols.Piece(t, Side) }

// Tiles returns the number of tiles in strip s.
func (b Block) Tiles(s int) int { return min(s+1, b.TileColumns()) }

// Before returns the number of tiles in the strips above s. Before(Strips()) counts all of them.
func (b Block) Before(s int) int {
	n := min(s, b.TileColumns())
	return n*(n+1)/2 + (s-n)*n
}

// Locate returns the strip and the tile that hold an entry on or below the diagonal.
func (b Block) Locate(row, col int) (strip, tile int) {
	tile = (col - b.Cols.Lo) / Side
	if row < b.Cols.Hi {
		return (row - b.Cols.Lo) / Side, tile
	}
	return b.TileColumns() + (row-b.Cols.Hi)/Side, tile
}

// Entries returns the number of entries on and below the diagonal, a measure of the block's work.
func (b Block) Entries() int64 {
	n := int64(b.Cols.Len())
	return n*(n+1)/2 + n*int64(b.Size-b.Cols.Hi)
}
