package learn

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/learn/internal/lbfgs"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/linalg"
)

// calibration turns scores into probabilities by a softmax. Where classes overlap, a least-squares score s is about
// 2p − 1. Where they do not, the score itself says more than that p does. So a class's logit is a·s + (b + tilt)·log p
// plus an offset. The slice holds a, b, each class's offset, and then each class's tilt. Format version 2 has no tilts.
type calibration []float64

// evidence writes each class's score s, and the logarithm of p = (s + 1)/2 with p kept smoothly above 0.
func evidence(outputs, scores, logs []float64) {
	const smoothing = 4e-3
	copy(scores, outputs)
	if len(outputs) == 1 { // two classes share one output
		scores[0], scores[1] = -outputs[0], outputs[0]
	}
	for class, score := range scores {
		p := (score + 1) / 2
		logs[class] = math.Log((p + math.Sqrt(p*p+smoothing)) / 2)
	}
}

// softmax writes each class's probability. probabilities may be logs.
func (c calibration) softmax(scores, logs, probabilities []float64) {
	for class := range probabilities {
		slope := c[1]
		if tilts := c[2+len(probabilities):]; len(tilts) > 0 {
			slope += tilts[class]
		}
		probabilities[class] = c[0]*scores[class] + slope*logs[class] + c[2+class]
	}
	floats.AddConst(-floats.Max(probabilities), probabilities)
	linalg.Exp(probabilities, 1)
	floats.Scale(1/floats.Sum(probabilities), probabilities)
}

// predict writes the probabilities for a row's outputs. Near a tie the offsets could favour another class than the
// predicted one, so the others are capped just below it.
func (c calibration) predict(outputs, probabilities []float64) {
	const capSlope = 0.01
	scores := make([]float64, len(probabilities))
	evidence(outputs, scores, probabilities)
	c.softmax(scores, probabilities, probabilities)
	best := floats.MaxIdx(scores)
	for class, p := range probabilities {
		probabilities[class] = min(p, probabilities[best]*math.Exp(capSlope*(scores[class]-scores[best])))
	}
	floats.Scale(1/floats.Sum(probabilities), probabilities)
}

// calibrate maximises the likelihood of the held-out rows' classes, with a weak prior for when those rows are few.
func calibrate(held *validate.Predictions) calibration {
	const maxCalls, flat = 60, 1e-10          // so flat that the order of the rows does not show
	const slopePrior, offsetPrior = 0.05, 2.0 // an offset or a tilt is seen in the rows of only one class
	t, rows := held.Targets, float64(len(held.Rows))
	prior, probabilities := make(calibration, 2+2*t.Classes), make([]float64, t.Classes)
	prior[1] = 1
	scores, logs := linalg.New(len(held.Rows), t.Classes), linalg.New(len(held.Rows), t.Classes)
	for i := range held.Rows {
		evidence(held.Outputs(i), scores.Row(i), logs.Row(i))
	}
	return lbfgs.Minimise(prior, maxCalls, flat, func(c, gradient []float64) (sum float64) {
		for i := range c {
			precision := offsetPrior
			if i < 2 {
				precision = slopePrior
			}
			sum, gradient[i] = sum+precision*(c[i]-prior[i])*(c[i]-prior[i])/2, precision*(c[i]-prior[i])
		}
		for i, row := range held.Rows {
			calibration(c).softmax(scores.Row(i), logs.Row(i), probabilities)
			w, own := t.Weights.Of(row), t.Class(row)
			sum -= w * math.Log(max(probabilities[own], 1e-300))
			probabilities[own]-- // they are now the derivatives of the loss by the logits
			gradient[0] += w * linalg.Dot(probabilities, scores.Row(i))
			gradient[1] += w * linalg.Dot(probabilities, logs.Row(i))
			linalg.Axpy(w, probabilities, gradient[2:2+t.Classes])
			linalg.Times(probabilities, logs.Row(i))
			linalg.Axpy(w, probabilities, gradient[2+t.Classes:])
		}
		floats.Scale(1/rows, gradient)
		return sum / rows
	})
}

// logLoss returns the mean negative logarithm of the probability of a held-out row's own class. beatsShares says that it
// is clearly less than that of giving every row the classes' shares.
func (c calibration) logLoss(held *validate.Predictions) (_ *Estimate, beatsShares bool) {
	const leastProbability, standardErrors = 1e-15, 2
	t := held.Targets
	losses, probabilities, shares := make([]float64, len(held.Rows)), make([]float64, t.Classes), make([]float64, t.Classes)
	for i, row := range held.Rows {
		c.predict(held.Outputs(i), probabilities)
		losses[i] = -math.Log(max(probabilities[t.Class(row)], leastProbability))
		shares[t.Class(row)] += t.Weights.Of(row)
	}
	floats.Scale(1/floats.Sum(shares), shares)
	var estimate Estimate
	estimate.Value, estimate.StandardError = held.Mean(func(i int) float64 { return losses[i] })
	gain, standardError := held.Mean(func(i int) float64 { return -math.Log(shares[t.Class(held.Rows[i])]) - losses[i] })
	return &estimate, gain > standardErrors*standardError
}
