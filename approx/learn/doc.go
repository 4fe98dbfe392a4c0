// Package learn puts a model of package approx to work: ridge and Gaussian-process regression, classification,
// kernel PCA and clustering.
//
// [Fit] solves (model + ridge·I)·b = y in closed form, and [FitExact] solves against K itself, a pass an iteration.
// Both return a [Predictor], which needs neither the model, the store nor the training file. [NewEmbedding] gives
// rows their coordinates, and [Cluster] groups them.
//
// A model is V·diag(values − δ)·Vᵀ + δ·I. Its second term joins no two rows, so it counts as noise: the kernel
// between a new row and the training rows is v(x)·diag(values − δ)·Vᵀ, where v(x) is what Model.Project gives.
//
// All work on m rows goes by panels, within the memory of the model's workspace. docs/learning.md has the mathematics.
package learn
