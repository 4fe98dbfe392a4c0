package lanczos

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Probes returns random vectors of ±1, which depend on the seed and the shape alone. The mean of zᵀMz over such
// vectors is the trace of M (Hutchinson, 1989).
func Probes(ctx context.Context, w *pass.Workspace, rows, cols int, seed uint64) (*pass.Tall, error) {
	rng := rand.New(rand.NewPCG(seed, 0))
	return tall.Generate(ctx, w, rows, cols, func(_ int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			for j := range cols {
				panels[0].Set(i, j, float64(2*rng.IntN(2)-1))
			}
		}
		return nil
	})
}

// Quadrature estimates tr f(A), which is the sum of f over A's eigenvalues, from a process that started with Probes.
// A rule's nodes descend. Its weights have a row for each node and a column for each probe, and a column sums to A's size.
type Quadrature struct {
	gauss, radau Rule
	// known is the number of leading nodes that have converged to eigenvalues. Each counts once, whatever its weight.
	known int
	// counts has the number of eigenvalues that each node of the Gauss rule stands for.
	counts []float64
	noise  float64
}

// Quadrature returns the estimator for the present Ritz pairs. lowest is as in Radau. noise is the spectral norm of
// the errors in A and in its products.
func (p *Process) Quadrature(ctx context.Context, r *Ritz, lowest, noise float64) (_ *Quadrature, err error) {
	q := &Quadrature{gauss: p.Gauss(r), noise: noise, counts: make([]float64, len(r.Values))}
	if q.radau, err = p.Radau(ctx, r, lowest); err != nil {
		return nil, err
	}
	q.known = countKnown(r, q.gauss.Weights.Cols, noise)
	if len(r.Values) == p.rows { // the basis spans everything
		q.known = p.rows
	}
	for i := range q.counts {
		q.counts[i] = 1
		if i >= q.known {
			q.counts[i] = stat.Mean(q.gauss.Weights.Row(i), nil)
		}
	}
	return q, nil
}

// countKnown returns how many leading Ritz pairs are eigenpairs that do not depend on the probes. A small residual is
// not enough: of an eigenvalue that repeats more often than there are probes, only the probes' own directions are found.
// So a pair must also stand clear of the one that comes half a block later, which shows that its cluster is much smaller
// than a block. The last pair must stand clear of the next, so that no cluster is cut in two.
func countKnown(r *Ritz, probes int, noise float64) (known int) {
	const clearance = 20 // in residuals; the pair's vector then holds at most 1/20 of any eigenvector that far away
	later := max(1, probes/2)
	for known+later < len(r.Values) && r.Values[known]-r.Values[known+later] > clearance*(r.Residuals[known]+noise) {
		known++
	}
	for known > 0 && r.Values[known-1]-r.Values[known] <= r.Residuals[known-1]+r.Residuals[known]+noise {
		known--
	}
	return known
}

// Trace is an estimate of tr f(A), with the three parts of its error.
type Trace struct {
	Value float64
	// Sampling is the standard error of the mean over the probes, and Rounding is what the noise may do. The value is the
	// middle of the Gauss and the Gauss–Radau rule, and each of those is twice Stopping away from it.
	Sampling, Rounding, Stopping float64
}

// StandardError returns the three parts together. The error of stopping is a bias, so it is added in full. Two standard
// errors then cover the sampling wherever between the rules the truth lies.
func (t Trace) StandardError() float64 { return math.Hypot(t.Sampling, t.Rounding) + t.Stopping }

// Trace returns the estimate for f. It calls f on numbers from the lowest node to the highest, give or take the noise.
func (q *Quadrature) Trace(f func(float64) float64) Trace {
	samples, radau := q.gauss.Apply(f), q.radau.Apply(f)
	t := Trace{Stopping: math.Abs(stat.Mean(samples, nil)-stat.Mean(radau, nil)) / 4, Rounding: q.rounding(f)}
	floats.Add(samples, radau)
	floats.Scale(0.5, samples)
	q.fixKnownWeights(f, samples)
	t.Value = stat.Mean(samples, nil)
	if n := float64(len(samples)); n > 1 {
		// The spread is itself an estimate, and is raised by its own standard error so that it is seldom too low.
		t.Sampling = stat.StdErr(stat.StdDev(samples, nil), n) * (1 + 1/math.Sqrt(2*(n-1)))
	}
	return t
}

// fixKnownWeights gives each known eigenvalue the weight 1 in every sample, in place of its random weight. The difference
// goes to the mean of f over the others, so that a probe's weights keep their sum, which has no variance.
func (q *Quadrature) fixKnownWeights(f func(float64) float64, samples []float64) {
	meanOfOthers, count := 0.0, floats.Sum(q.counts[q.known:])
	for i := q.known; i < len(q.counts); i++ {
		meanOfOthers += f(q.gauss.Nodes[i]) * q.counts[i] / count
	}
	for i, node := range q.gauss.Nodes[:q.known] {
		excess := f(node) - meanOfOthers
		for j, weight := range q.gauss.Weights.Row(i) {
			samples[j] += (1 - weight) * excess
		}
	}
}

// rounding returns the effect of moving each eigenvalue up or down by the noise. The parts that follow the direction of
// the move add up as independent errors do. The parts that come from f's curvature all have one sign.
func (q *Quadrature) rounding(f func(float64) float64) float64 {
	var variance, bias float64
	for i, node := range q.gauss.Nodes {
		up, down := f(node+q.noise)-f(node), f(node-q.noise)-f(node)
		variance += q.counts[i] * (up - down) * (up - down) / 4
		bias += q.counts[i] * (up + down) / 2
	}
	return math.Sqrt(variance + bias*bias)
}

// Distribution returns descending numbers, and for each the estimated rank of an eigenvalue of that size, counted from 1.
func (q *Quadrature) Distribution() (values, ranks []float64) {
	// Each step adds a block of nodes, but resolves the spectrum only as finely as one more node would. So the nodes that
	// have not converged are merged, a block at a time.
	for end := len(q.counts); end > 0; {
		first := end - 1
		if end > q.known {
			first = max(q.known, end-q.gauss.Weights.Cols)
		}
		if count := floats.Sum(q.counts[first:end]); count > 0 {
			values = append(values, stat.Mean(q.gauss.Nodes[first:end], q.counts[first:end]))
			ranks = append(ranks, floats.Sum(q.counts[:first])+(count+1)/2)
		}
		end = first
	}
	slices.Reverse(values)
	slices.Reverse(ranks)
	return values, ranks
}
