// Package learn predicts numbers and classes by kernel ridge regression, and does kernel PCA and clustering.
//
// One call fits a file or a matrix, and another predicts:
//
//	p, err := learn.TrainFile(ctx, "houses.csv", dataset.Options{LabelColumn: "price"}, learn.TrainOptions{})
//	p, err := learn.Train(ctx, x, learn.Numbers(y), learn.TrainOptions{})
//	got, err := p.PredictMatrix(ctx, xNew)
//
// For more control, name the solver. [Fit] is ridge regression on the features of a model from package approx.
// [FitLandmarks] is the same for a standard model that is never made, and [FitExact] solves against K itself, with a pass
// for each iteration. All of these are short forms of a [Job], which has every option and can forecast its cost.
//
// Every fit returns a [Predictor], which needs neither the model, the store nor the training file. [NewEmbedding] gives
// rows their coordinates, and [Cluster] groups them.
//
// All work on m rows goes by panels, within the memory of the workspace. docs/learning.md has the mathematics.
package learn
