package learn

import (
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
)

func TestThePredictedClassIsTheMostProbable(t *testing.T) {
	for _, c := range []struct {
		calibration calibration
		near, clear []float64
		class       int
	}{
		{calibration{1, 1, 0.5, -0.5}, []float64{0.01}, []float64{0.9}, 1},
		{calibration{1, 1, -0.5, 0.5}, []float64{-0.01}, []float64{-0.9}, 0},
		{calibration{1, 1, 0.5, 0.5, -1}, []float64{-0.3, -0.31, -0.29}, []float64{-1, -1, 1}, 2},
	} {
		got := make([]float64, len(c.calibration)-2)
		c.calibration.predict(c.near, got)
		if floats.MaxIdx(got) != c.class || math.Abs(floats.Sum(got)-1) > 1e-12 {
			t.Errorf("the scores %v have the probabilities %v", c.near, got)
		}
		want := slices.Clone(got)
		c.calibration.predict(c.clear, got)
		scores := slices.Clone(got)
		evidence(c.clear, scores, want)
		c.calibration.softmax(scores, want, want)
		if !floats.EqualApprox(got, want, 1e-12) {
			t.Errorf("far from a tie, the probabilities %v became %v", want, got)
		}
	}
}
