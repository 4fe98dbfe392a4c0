package learn

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/optimize"

	"github.com/nysstream/nysstream/internal/linalg"
)

// calibration turns scores into probabilities by a softmax. A least-squares score s is about 2p − 1 where classes
// overlap, and says more than that where they do not, so a class's logit is a·s + b·log p + its own offset.
// The numbers are a, b and the offsets.
type calibration []float64

// evidence returns a class's score, and the logarithm of the probability that it would be.
func evidence(scores []float64, class int) (score, logarithm float64) {
	if score = scores[min(class, len(scores)-1)]; len(scores) == 1 && class == 0 {
		score = -score
	}
	half := (score + 1) / 2
	return score, math.Log((half + math.Sqrt(half*half+4e-3)) / 2) // of half, kept smoothly above 0
}

// apply writes each class's probability.
func (c calibration) apply(scores, probabilities []float64) {
	for class := range probabilities {
		score, logarithm := evidence(scores, class)
		probabilities[class] = c[0]*score + c[1]*logarithm + c[2+class]
	}
	floats.AddConst(-floats.Max(probabilities), probabilities)
	linalg.Exp(probabilities, 1)
	floats.Scale(1/floats.Sum(probabilities), probabilities)
}

// predict is apply with the predicted class kept the most probable. Near a tie the offsets could favour another.
func (c calibration) predict(scores, probabilities []float64) {
	c.apply(scores, probabilities)
	if len(scores) == 1 {
		scores = []float64{-scores[0], scores[0]}
	}
	best := floats.MaxIdx(scores)
	for class, p := range probabilities {
		probabilities[class] = min(p, probabilities[best]*math.Exp((scores[class]-scores[best])/100))
	}
	floats.Scale(1/floats.Sum(probabilities), probabilities)
}

// calibrate maximises the likelihood of the held-out rows' classes, with a weak prior for when those are few.
func calibrate(t *Targets, h heldOut) calibration {
	classes := len(t.Classes)
	prior, p := make(calibration, 2+classes), make([]float64, classes)
	prior[1] = 1
	return minimise(prior, 60, func(c, gradient []float64) (sum float64) {
		for i := range c {
			strength := 2.0 // an offset is seen in the rows of one class only
			if i < 2 {
				strength = 0.05
			}
			sum, gradient[i] = sum+strength*(c[i]-prior[i])*(c[i]-prior[i])/2, strength*(c[i]-prior[i])
		}
		for i, row := range h.rows {
			calibration(c).apply(h.row(i), p)
			w, own := t.weight(row), int(t.values[row])
			sum -= w * math.Log(max(p[own], 1e-300))
			p[own]--
			for class, excess := range p {
				score, logarithm := evidence(h.row(i), class)
				gradient[0], gradient[1] = gradient[0]+w*excess*score, gradient[1]+w*excess*logarithm
				gradient[2+class] += w * excess
			}
		}
		floats.Scale(1/float64(len(h.rows)), gradient)
		return sum / float64(len(h.rows))
	})
}

// minimise returns the best point that L-BFGS finds in about so many calls of f, which also writes the gradient.
func minimise(start []float64, calls int, f func(x, gradient []float64) float64) []float64 {
	best, least := slices.Clone(start), math.Inf(1)
	last, gradient := []float64(nil), make([]float64, len(start))
	value := func(x []float64) float64 {
		v := f(x, gradient)
		last = append(last[:0], x...)
		if v < least {
			best, least = append(best[:0], x...), v
		}
		return v
	}
	// A line search that fails has gone as far as rounding lets it, and the best point so far stands.
	_, _ = optimize.Minimize(optimize.Problem{Func: value, Grad: func(out, x []float64) {
		if !slices.Equal(x, last) {
			value(x)
		}
		copy(out, gradient)
	}}, start, &optimize.Settings{FuncEvaluations: calls, GradientThreshold: 1e-5}, &optimize.LBFGS{Store: 30})
	return best
}
