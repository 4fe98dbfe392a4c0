// Package pass reads a large symmetric matrix K in counted passes.
//
// A [Source] yields K one column block at a time: a store on disk, a kernel computed on the fly, a gonum matrix or a
// function. A pass visits each block once, in order, and feeds its tiles to any number of [Accumulator] values. It is
// the only way to touch K, and the [Engine] writes each one in a ledger.
//
// K is symmetric, so a pass visits only the tiles on and below the diagonal. A tile off the diagonal stands for its
// mirror image too.
//
// The built-in accumulators are [Columns] (K[:,J]), [Product] (K·X, which is also XᵀK transposed), [Sketch] (K·Ω),
// [Core] (XᵀKX), [Residual], [Norm] and [ColumnNorms]. [ColumnProduct] (K[:,J]·X) and [Submatrix] (K[J,J]) use some
// columns without holding them. Their inputs and results are [Tall] matrices, which a
// [Workspace] keeps in memory while they fit its budget and on disk beyond. Because they are sums over blocks, an
// [Executor] can spread them over a cluster or restore them from a checkpoint.
//
// For one number of threads, results repeat bit for bit.
package pass
