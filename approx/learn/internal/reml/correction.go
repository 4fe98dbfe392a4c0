package reml

import (
	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
)

// A correction says how the curvature of the log likelihood differs from the information. The two agree if the model is
// right. Real data can make the curvature several times larger, and scoring alone then overshoots at every step.
//
// For the information C·Cᵀ, the curvature is taken to be C·B·Cᵀ. B starts as the identity, and learns from each step by the
// formula of BFGS.
type correction struct{ b linalg.Mat }

func newCorrection(parameters int) correction { return correction{linalg.Identity(parameters)} }

// roots returns C⁻¹ and C.
func roots(information linalg.Mat) (inverse, root linalg.Mat, ok bool) {
	if inverse, ok = inverseRoot(information); ok {
		root = inverse.Clone()
		factor.InvertLower(1, root)
	}
	return inverse, root, ok
}

func (c correction) curvature(information linalg.Mat) linalg.Mat {
	_, root, ok := roots(information)
	if !ok {
		return information
	}
	return linalg.Product(1, linalg.Product(1, root, linalg.N, c.b, linalg.N), linalg.N, root, linalg.T)
}

// learn takes the change of the score along a step. It reports false, and changes nothing, if that is too far from what
// was expected for a quadratic to describe the step.
func (c correction) learn(from, to point, step []float64) bool {
	const mostRatio = 8
	middle := from.information.Clone()
	linalg.Add(middle, 1, to.information)
	floats.Scale(0.5, middle.Data)
	inverse, root, ok := roots(middle)
	if !ok {
		return false
	}
	times := func(a linalg.Mat, t linalg.Trans, x []float64) []float64 {
		return linalg.Product(1, a, t, linalg.Shape(x, len(x), 1), linalg.N).Data
	}
	move, fall := times(root, linalg.T, step), times(inverse, linalg.N, floats.SubTo(make([]float64, len(step)), from.score, to.score))
	expected := times(c.b, linalg.N, move)
	met, promised, length := floats.Dot(fall, move), floats.Dot(expected, move), floats.Dot(move, move)
	if isNear := mostRatio*met > length && floats.Dot(fall, fall) < mostRatio*met; !isNear {
		return false
	}
	for i := range step {
		floats.AddScaled(c.b.Row(i), fall[i]/met, fall)
		floats.AddScaled(c.b.Row(i), -expected[i]/promised, expected)
	}
	return true
}
