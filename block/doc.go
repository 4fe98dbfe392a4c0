// Package block keeps a symmetric matrix on disk, in compressed blocks of columns. It knows no kernel and no method.
//
// A store is a folder with a manifest, side files of the caller's, and a file for each block. Only the part of a block
// on and below the diagonal is kept. It is cut into strips of up to 256 rows, and each strip into tiles of up to 256
// columns. The cuts start at the block's first column, and again at the first row below its last column, so the tiles
// on the diagonal are square. A tile is named by the row and column of its top-left entry.
//
// To write a store, call [Create], then [Writer.WriteBlock] for each block that [Writer.Missing] lists, then
// [Writer.Commit]. The same calls resume a build that was cut short at any moment.
//
// To read one, call [Open], then [Store.Map] for one block at a time. Workers decode tiles with [Block.Read] straight
// from the mapping into buffers of their own, so no dense block ever exists. Every byte is under a checksum: damage
// gives an error that names the file, never a wrong number.
//
// docs/store-format.md draws the files byte by byte.
package block
