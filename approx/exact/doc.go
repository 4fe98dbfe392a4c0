// Package exact multiplies by a matrix K, solves with it, and finds its spectrum. It works on K itself and not on a
// model of it, in a few counted passes, and each result says how large its error is.
//
//	e := pass.NewEngine(source, nil) // a store, a data file, a precomputed matrix or any other pass.Source
//	s, err := exact.FindSpectrum(ctx, e, exact.SpectrumOptions{Top: 10, Ridge: 0.01})
//	fmt.Println(s.Values, s.LogDet.Value, s.LogDet.StandardError)
//
// [Multiply] and [Solve] take and return a [pass.Tall], which [pass.Workspace.Tall] makes of any gonum matrix. Rows are
// always in the order of the source's file. The engine counts the passes, and its Executor can save them or send them
// to a cluster. [PlanMultiply], [PlanSolve] and [PlanSpectrum] say what the work would cost.
package exact
