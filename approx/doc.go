// Package approx approximates a large kernel matrix K from a few of its columns, in a few passes.
//
// For points in memory, one call gives a model, and another solves with it:
//
//	model, err := approx.Approximate(ctx, x, approx.MatrixOptions{})
//	b, err := model.Solve(ctx, y, 0.01)
//
// Every method returns the same form, with V orthonormal, so a [Model] multiplies, solves and maps new rows in one way:
//
//	K ≈ V·diag(values)·Vᵀ + δ·(I − V·Vᵀ)
//
// For a file, a store or a matrix of your own, give an engine of package pass to [Run]. Its [Result] also lists the
// passes made. [RunAll] runs several methods in shared passes, and [Plan] forecasts what one will cost.
//
// docs/methods.md says which method to choose, and docs/architecture.md how to add one.
package approx
