package reml

import (
	"context"
	"math"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/pass"
)

// NeighbourOptions define ByNeighbours.
type NeighbourOptions struct {
	// Points has a row for each row of the data, and Columns describes its features in their order.
	Points  linalg.Mat
	Columns []Column
	// Kernel is a function of distances.
	Kernel kernels.Kernel
	Shape  Shape
	// LeastRidge is what the entries of the kernel's matrix will allow.
	LeastRidge float64
	Seed       uint64
	// Up to DenseRows rows, the likelihood is exact if the parameters are few and memory allows.
	DenseRows int
	// Deadline, unless it is zero, ends the search.
	Deadline time.Time
}

const (
	// Up to fewRows rows, a block has twice the neighbours, and the search goes further.
	fewRows = 5000
	// pilotBlocks is the sample from each level on which the search begins.
	pilotBlocks = 40
	// The search stops when a step promises less than a gain in the log likelihood. A gain of 0.005 is a tenth of a
	// standard error.
	pilotGain, usualGain, fineGain = 0.5, 0.005, 0.0001
	// mostIterations bounds each stage of the search.
	mostIterations = 40
	// longestStep bounds the change of any logarithm in one iteration.
	longestStep = 1.5
)

// ByNeighbours fits the variances and the metric by Fisher scoring. A search on a sample of the blocks comes close, and
// tells which rows are near each other. The last few iterations take all the rows.
func ByNeighbours(ctx context.Context, space *pass.Workspace, d Data, o NeighbourOptions) (*Fit, error) {
	c, err := newContrasts(ctx, space, d, nil)
	if err != nil {
		return nil, err
	}
	defer c.release()
	s := &scoring{NeighbourOptions: o, vecchia: vecchia{contrasts: c, space: space, terms: termsOf(o.Shape, o.Columns)}}
	s.LeastRidge = max(o.LeastRidge, leastRidge)
	s.chooseLayout()
	release, err := space.Reserve(ctx, "REML by neighbours", s.bytes())
	if err != nil {
		return nil, err
	}
	defer release()
	defer space.Report(searchTask, 1, 1)
	s.load(d)
	s.correction = newCorrection(firstTermPlace + len(s.terms))
	start, err := s.pilot(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.findBlocks(ctx, start.Metric, 0); err != nil {
		return nil, err
	}
	gain := usualGain
	if len(c.rows) <= fewRows {
		gain = fineGain
	}
	best, converged, err := s.climb(ctx, start, gain)
	if err != nil {
		return nil, err
	}
	f := &Fit{Parameters: best.Parameters, LogLikelihood: best.logLikelihood, terms: s.terms}
	f.Approximate, f.Converged, f.Limit = len(s.blocks) > 1, converged, s.limit(best)
	_, err = f.setErrors(best.information)
	return f, err
}

// scoring is one call of ByNeighbours.
type scoring struct {
	NeighbourOptions
	vecchia
	layout     layout
	correction correction
	swept      float64 // the rows of all the iterations so far
}

const searchTask = "REML"

// reportSweep tells of one more iteration. Their number is not known, so there is always at least one to come.
func (s *scoring) reportSweep() {
	const typicalSweeps = 5 // over all the rows
	rows := float64(len(s.rows))
	s.swept += min(rows, float64(len(s.blocks)*s.layout.members))
	s.space.Report(searchTask, int64(s.swept), int64(max(typicalSweeps*rows, s.swept+rows)))
}

func (s *scoring) chooseLayout() {
	const (
		mapFeatures    = 3 // with more, near rows share fewer of their neighbours
		usualFirstRows = 256
		denseTerms     = 3 // with more, the rows of an exact likelihood fall so that it costs no more
	)
	s.layout = layout{members: 16, neighbours: 80, seed: s.Seed}
	if s.Points.Cols > mapFeatures {
		s.layout.neighbours = 112
	}
	if len(s.rows) <= fewRows {
		s.layout.members, s.layout.neighbours = 2*s.layout.members, 2*s.layout.neighbours
	}
	s.layout.first = len(s.rows)
	denseRows := float64(s.DenseRows) * math.Cbrt(min(1, denseTerms/float64(len(s.terms))))
	if float64(len(s.rows)) > denseRows || !s.space.Fits(s.bytes()) {
		s.layout.first = min(usualFirstRows, len(s.rows))
	}
}

// bytes returns the memory for the rows, their blocks and their tree, and for the workers.
func (s *scoring) bytes() int64 {
	const pointCopies, indexBytes = 4, 48
	l, parameters, columns := s.layout, firstTermPlace+len(s.terms), s.basis.Cols+1
	worker := func(rows, members int) int {
		return 8 * (workerSquares*rows*rows + parameters*(members*(2*rows+columns)+columns*columns) + 2*rows*(columns+s.Points.Cols))
	}
	perRow := 8*(pointCopies*s.Points.Cols+columns+1) + indexBytes + 4*(l.neighbours+l.members)/l.members
	return int64(len(s.rows)*perRow + worker(l.first, l.first) + s.space.Threads()*worker(l.neighbours+l.members, l.members))
}

// load copies the rows that count.
func (s *scoring) load(d Data) {
	s.x, s.data = linalg.New(len(s.rows), s.Points.Cols), linalg.New(len(s.rows), s.basis.Cols+1)
	for i, row := range s.rows {
		copy(s.x.Row(i), s.Points.Row(row))
		if s.basis.Cols > 0 {
			copy(s.data.Row(i), s.basis.Row(i))
		}
		s.data.Set(i, s.basis.Cols, s.y[i])
		s.noises = append(s.noises, 1/d.Weights.Of(row))
	}
	s.workers = make([]worker, s.space.Threads())
	for i := range s.workers {
		s.workers[i].kernel = s.Kernel
	}
}

func (s *scoring) findBlocks(ctx context.Context, metric linalg.Mat, most int) (err error) {
	s.blocks, err = s.layout.blocks(ctx, s.space, linalg.Product(s.space.Threads(), s.x, linalg.N, metric, linalg.T), most)
	return err
}

// pilot returns a start for the search on all the rows.
func (s *scoring) pilot(ctx context.Context) (Parameters, error) {
	const startRidge, narrower, starts = 0.1, 4, 5
	p := Parameters{Ridge: max(startRidge, s.LeastRidge), Metric: standardMetric(s.x, s.terms)}
	if err := s.findBlocks(ctx, p.Metric, pilotBlocks); err != nil {
		return p, err
	}
	// From a wide kernel alone, a target that changes fast would pass for noise.
	best := point{Parameters: p, logLikelihood: math.Inf(-1)}
	for i := 0; i < starts && s.Shape != Fixed; i++ {
		at, err := s.evaluate(ctx, p, false)
		if err != nil {
			return p, err
		}
		if at.logLikelihood > best.logLikelihood {
			best = at
		}
		p.Metric = p.Metric.Clone()
		floats.Scale(narrower, p.Metric.Data)
	}
	if len(s.blocks) == 1 {
		return best.Parameters, nil
	}
	best, _, err := s.climb(ctx, best.Parameters, pilotGain)
	return best.Parameters, err
}

// climb iterates until a step promises less than the given gain.
func (s *scoring) climb(ctx context.Context, start Parameters, leastGain float64) (at point, converged bool, err error) {
	if at, err = s.evaluate(ctx, start, true); err != nil {
		return at, false, err
	}
	if at.score == nil {
		return at, false, errNotIdentified
	}
	longest, failures := longestStep, 0
	for range mostIterations {
		step, gain := s.step(at, s.correction.curvature(at.information), longest)
		if !(gain > leastGain) {
			return at, true, nil
		}
		if !s.Deadline.IsZero() && time.Now().After(s.Deadline) {
			break
		}
		next, err := s.evaluate(ctx, at.moved(s.terms, step), true)
		if err != nil {
			return at, false, err
		}
		s.reportSweep()
		hasLearnt := false
		if next.score != nil {
			step[signalPlace] = math.Log(next.Signal / at.Signal)
			hasLearnt = s.correction.learn(at, next, step)
		}
		if next.logLikelihood > at.logLikelihood {
			at, longest, failures = next, min(4*longest, longestStep), 0
		} else if failures++; failures > 1 || !hasLearnt {
			longest = floats.Norm(step[ridgePlace:], math.Inf(1)) / 3
		}
	}
	return at, false, nil
}

// step returns the step of scoring, damped until it is no longer than allowed, and the gain that it promises.
func (s *scoring) step(at point, curvature linalg.Mat, longest float64) (step []float64, gain float64) {
	const leastDamping, mostDamping = 1e-9, 1e15
	least, most := math.Log(s.LeastRidge/at.Ridge), math.Log(mostRidge/at.Ridge)
	for damping := leastDamping; damping < mostDamping; damping *= 2 {
		damped := curvature.Clone()
		for i := ridgePlace; i < damped.Rows; i++ {
			damped.Row(i)[i] += damping
		}
		root, _ := inverseRoot(damped) // if there is none, the step is not finite and is damped further
		step = solve(root, at.score)
		if excess := step[ridgePlace] - min(max(step[ridgePlace], least), most); excess != 0 {
			// The best step with the ridge on its bound differs by a multiple of this column of the inverse.
			unit := make([]float64, len(step))
			unit[ridgePlace] = 1
			column := solve(root, unit)
			floats.AddScaled(step, -excess/column[ridgePlace], column)
		}
		if floats.Norm(step[ridgePlace:], math.Inf(1)) <= longest {
			break
		}
	}
	for i, length := range step {
		gain += length * (at.score[i] - floats.Dot(curvature.Row(i), step)/2)
	}
	return step, gain
}

// limit says whether the search has ended where one variance would be 0 or less, were it free to be.
func (s *scoring) limit(at point) Limit {
	root, _ := inverseRoot(at.information) // setErrors tells if there is none
	const nearBound = 1.01
	switch wanted := solve(root, at.score)[ridgePlace]; {
	case at.Ridge < 1 && (wanted < -1 || at.Ridge < nearBound*s.LeastRidge):
		return NoNoise
	case at.Ridge > 1 && (wanted > 1 || nearBound*at.Ridge > mostRidge):
		return NoSignal
	}
	return NoLimit
}
