package approx

import (
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
)

const (
	// reportedDigits is how many significant digits of an error are shown, and so must be right.
	reportedDigits = 5
	// The least squared error that the formula may give, after products in float32 and in float64.
	leastSquaredSingle, leastSquaredDouble = 1e-4, 1e-6

	// sumRounding is the relative error of a tile's sum in float32, whose terms round independently.
	sumRounding = 3e-7
	// roundingRows is the size of the sample in which repeated rows are counted.
	roundingRows = 2048
	// sameRow is the relative distance within which two rows of the model round alike.
	sameRow = 1e-3
)

// errorByFormula returns the relative error from ‖K‖² − ‖B‖² − 2δ(tr K − tr B) + (m − r)δ², with B the
// diagonal of VᵀKV. Values other than B add their squared distance from it. The subtraction cancels, so ok is false
// unless the rounding of its terms leaves the reported digits right.
func (j *job) errorByFormula(d *candidate) (relative float64, ok bool, err error) {
	norm := j.info.SquaredNorm
	if !d.projected || norm == 0 {
		return 0, false, nil
	}
	b := d.Values
	if d.quotients != nil {
		b = d.quotients
	}
	squared := norm - floats.Dot(b, b) - d.Delta*(2*(j.trace-floats.Sum(b))-d.outside()*d.Delta)
	squared = (squared + math.Pow(floats.Distance(d.Values, b, 2), 2)) / norm
	relative = math.Sqrt(squared)
	if !j.info.Single() {
		return relative, squared > leastSquaredDouble, nil
	}
	if squared <= leastSquaredSingle {
		return 0, false, nil
	}
	rounding, err := j.formulaRounding(d)
	lastDigit := math.Pow(10, math.Floor(math.Log10(relative))+1-reportedDigits)
	return relative, rounding/(2*relative) <= lastDigit/2, err
}

// formulaRounding estimates how far products in float32 have moved ‖B‖²/‖K‖².
//
// Each row of K adds its share to that sum, and the roundings of different rows average out. Repeated rows are another
// matter. They all round in the same way, and so do the equal terms within their sums. So the rows are put in groups
// that look alike in the model, and only the groups count as independent.
func (j *job) formulaRounding(d *candidate) (float64, error) {
	type group struct{ rows, shares, squaredShares float64 }
	groups := map[[2]float64]group{}
	rng := rand.New(rand.NewPCG(j.Seed, math.MaxUint64-1))
	direction, row := make([]float64, len(d.Values)), make([]float64, len(d.Values))
	for i := range direction {
		direction[i] = rng.NormFloat64()
	}
	defer tall.Pin(d.Vectors)()
	var buffer []float64
	sample := draw.Uniform(rng, j.m, min(j.m, roundingRows))
	for _, i := range sample {
		v, err := tall.Read(d.Vectors, i, i+1, &buffer)
		if err != nil {
			return 0, err
		}
		floats.MulTo(row, v.Row(0), d.Values)
		share, length := linalg.Dot(row, row)/j.info.SquaredNorm, floats.Norm(row, 2)
		if share == 0 {
			continue
		}
		// A row is known by its length, and by its angle with one direction.
		key := [2]float64{math.Round(math.Log(length) / sameRow), math.Round(linalg.Dot(row, direction) / length / sameRow)}
		g := groups[key]
		groups[key] = group{g.rows + 1, g.shares + share, g.squaredShares + share*share}
	}

	// A sampled row stands for step rows, and a sampled pair for step² pairs.
	step, variance := float64(j.m)/float64(len(sample)), 0.0
	for _, g := range groups {
		squaredShare := step*g.squaredShares + step*step*(g.shares*g.shares-g.squaredShares)
		equalTerms := min(1+step*(g.rows-1), tiling.Side)
		variance += squaredShare * equalTerms
	}
	return sumRounding * math.Sqrt(variance), nil
}
