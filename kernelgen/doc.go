// Package kernelgen turns data into a kernel matrix that package pass can read.
//
// One call reads a file, or the rows of a gonum matrix x. The zero options give an RBF kernel that suits the data:
//
//	k, err := kernelgen.ReadFile(ctx, nil, "train.csv", dataset.Options{}, kernelgen.Options{})
//	k, err := kernelgen.Read(ctx, nil, kernelgen.MatrixRows(x, nil), kernelgen.Options{})
//
// The result is a [Computed] source, which the caller closes. It evaluates the kernel tile by tile as a pass asks for
// it. [Build] writes such a source to a store, and [Open] returns the [Stored] source that reads it back. Either
// carries its [Points], which let a model reach new rows.
//
// A kernel of your own is a [Kernel] with a TileFunc, which fills a tile at a time, or with a slower Func of two rows.
//
// All kernel arithmetic is float64. Each feature takes the cheapest of three routes for its density: a dense product,
// a sparse product against a dense panel, or an inverted index. So sparse data is never made dense. Distances come
// from inner products of centred points, and a pair for which that would cancel is recomputed from its differences.
package kernelgen
