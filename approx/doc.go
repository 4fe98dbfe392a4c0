// Package approx approximates a large symmetric matrix K from a few of its columns, in a few passes.
//
// [Run] takes an engine of package pass and [Options], and returns a [Result]: the [Model], its measured error, and
// the ledger of the passes made. [RunAll] does so for several methods at once, in shared passes. Every method returns
// the same form,
//
//	K ≈ V·diag(values)·Vᵀ + δ·(I − V·Vᵀ)
//
// with V orthonormal, so products, solves and eigenpairs are written once.
//
// methods.go holds the methods, each as short as its paper's algorithm. docs/methods.md says which to choose.
package approx
