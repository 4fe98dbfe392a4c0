package learn

import (
	"fmt"
	"math"
	"strings"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Score compares predictions with the rows' own labels. A measure is nil where it does not apply.
type Score struct {
	Rows     int `json:"rows"`
	Labelled int `json:"labelled"`
	// Correct and Accuracy, a share of the labelled rows, are for classes.
	Correct  *int     `json:"correct,omitempty"`
	Accuracy *float64 `json:"accuracy,omitempty"`
	// RMSE and R2 are for regression. R2 needs labels that differ.
	RMSE *float64 `json:"rmse,omitempty"`
	R2   *float64 `json:"r2,omitempty"`
}

type scorer struct {
	Score
	name  string
	place map[label]int // empty for a regression

	correct               int
	squares, mean, spread float64 // the sum of squared errors, and Welford's recurrence for the labels
	strange               int     // labels that are no class, or no number
	firstStrange          string
}

func newScorer(classes []string, name string) *scorer {
	return &scorer{name: name, place: places(classes)}
}

// findClass is placeOf for a new row, whose label may end in a full stop as in the test parts of the UCI's C4.5 files.
func findClass(places map[label]int, text string) (place int, known bool) {
	place, known = placeOf(places, text)
	if trimmed, ok := strings.CutSuffix(text, "."); ok && !known {
		place, known = places[parseLabel(trimmed)]
	}
	return place, known
}

// add takes a number, or the place of a class.
func (s *scorer) add(predicted float64, own string, line int) {
	s.Rows++
	l := parseLabel(own)
	place, known := findClass(s.place, own)
	if own == "" || !known && isMissing(own) {
		return
	}
	switch {
	case len(s.place) > 0:
		s.Labelled++
		if known && float64(place) == predicted {
			s.correct++
		}
	case l.word == "":
		s.Labelled, known = s.Labelled+1, true
		step := l.number - s.mean
		s.mean += step / float64(s.Labelled)
		s.spread += step * (l.number - s.mean)
		s.squares += (predicted - l.number) * (predicted - l.number)
	}
	if !known {
		s.strange++
		if s.strange == 1 {
			s.firstStrange = fmt.Sprintf("%s:%d: the label %.40q", s.name, line, own)
		}
	}
}

func (s *scorer) finish(w *pass.Workspace) Score {
	n, fault := float64(s.Labelled), "no number; such rows are not scored"
	if len(s.place) > 0 {
		fault = "no class of the training data; such rows count as wrong"
	}
	if s.strange > 0 {
		tall.Warn(w, "unknown_label", "%s is %s (%d of %d)", s.firstStrange, fault, s.strange, s.Rows)
	}
	switch {
	case s.Labelled == 0:
	case len(s.place) > 0:
		s.Correct, s.Accuracy = new(s.correct), new(float64(s.correct)/n)
	case !isFinite(s.squares):
		tall.Warn(w, "no_score", "the errors of the predictions are too large to square, so there is no score")
	default:
		s.RMSE = new(math.Sqrt(s.squares / n))
		if r2 := 1 - s.squares/s.spread; isFinite(r2) {
			s.R2 = &r2
		}
	}
	return s.Score
}

// finishAll gives several targets the root of their mean squared error, and the mean of their R².
func finishAll(scorers []*scorer, w *pass.Workspace) Score {
	all := scorers[0].finish(w)
	for n, s := range scorers[1:] {
		next, share := s.finish(w), 1/float64(n+2)
		if next.RMSE == nil || all.RMSE == nil {
			return Score{Rows: all.Rows}
		}
		all.RMSE = new(math.Hypot(math.Sqrt(1-share)**all.RMSE, math.Sqrt(share)**next.RMSE))
		if next.R2 == nil || all.R2 == nil {
			all.R2 = nil
		} else {
			all.R2 = new((1-share)**all.R2 + share**next.R2)
		}
	}
	return all
}

// MutualInformation returns the mutual information between the classes of t and the clusters, over the mean of their
// entropies: 0 if they are independent and 1 if they are the same partition.
func MutualInformation(t *Targets, clusters []int) (float64, error) {
	if t == nil || t.Task != Classify || len(clusters) == 0 || t.rows() != len(clusters) {
		return 0, fmt.Errorf("mutual information needs a class for each of the %d rows", len(clusters))
	}
	entropy := func(key func(i int) [2]int) float64 {
		place, counts := map[[2]int]int{}, []float64{} // a slice, so that the order of the sum is fixed
		for i := range clusters {
			j, seen := place[key(i)]
			if !seen {
				j, place[key(i)], counts = len(counts), len(counts), append(counts, 0)
			}
			counts[j] += t.weights.Of(i)
		}
		floats.Scale(1/floats.Sum(counts), counts)
		return stat.Entropy(counts)
	}
	apart := entropy(func(i int) [2]int { return [2]int{int(t.values[i])} }) +
		entropy(func(i int) [2]int { return [2]int{clusters[i]} })
	joint := entropy(func(i int) [2]int { return [2]int{int(t.values[i]), clusters[i]} })
	return min(1, max(0, 2*(apart-joint)/apart)), nil
}
