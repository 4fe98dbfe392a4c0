// Package learn predicts numbers and classes by kernel ridge regression, and does kernel PCA and clustering.
//
// For rows in memory, one call fits and another predicts:
//
//	p, err := learn.Train(ctx, x, learn.Numbers(y), learn.TrainOptions{})
//	got, err := p.PredictMatrix(ctx, xNew)
//
// For more control, make a model with package approx. [Fit] is ridge regression on its features, in closed form, and
// [FitExact] solves against K itself, a pass an iteration. Both return a [Predictor], which needs neither the model,
// the store nor the training file. [NewEmbedding] gives rows their coordinates, and [Cluster] groups them.
//
// All work on m rows goes by panels, within the memory of the workspace. docs/learning.md has the mathematics.
package learn
