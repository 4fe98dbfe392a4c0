package columns

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strconv"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// A Profile is what a predictor keeps of its training rows, to tell when new rows are of another kind.
type Profile struct {
	Rows int `json:"rows"`
	// Groups is the number of independent groups of rows, if that is fewer.
	Groups int     `json:"groups,omitempty"`
	Ranges []Range `json:"ranges"`
}

// A Range describes the training values of a numeric column.
type Range struct {
	Index  uint64 `json:"index"` // of its feature
	Name   string `json:"name"`
	IsTime bool   `json:"time,omitempty"`
	// Angle is Longitude or Latitude for those of a sphere. The range is then of degrees, which only new rows still hold.
	Angle string `json:"angle,omitempty"`
	// Quantiles are evenly spaced, from the least value to the greatest.
	Quantiles [NumQuantiles]float64 `json:"quantiles"`
	Gaps      int                   `json:"gaps,omitempty"`
	// Ahead is how far beyond the other rows the validation rows reached, as the last rows of a series do.
	Ahead float64 `json:"ahead,omitempty"`
}

// NumQuantiles cuts a range into sixteenths.
const NumQuantiles = 17

// NewProfile takes the quantiles from the table, and the extremes from all the points.
func NewProfile(ctx context.Context, p *kernelgen.Points, t *Table) (*Profile, error) {
	profile := &Profile{Rows: p.Len()}
	for f, feature := range t.Features {
		if !IsMeasured(feature) {
			continue
		}
		r := Range{Index: feature.Index, Name: feature.Name, IsTime: feature.Kind == kernelgen.TimeFeature, Gaps: len(feature.Filled)}
		sorted := slices.Sorted(slices.Values(t.Values.Row(f)))
		for q := range r.Quantiles {
			r.Quantiles[q] = sorted[q*(len(sorted)-1)/(NumQuantiles-1)]
		}
		profile.Ranges = append(profile.Ranges, r)
	}
	if len(t.Rows) == p.Len() {
		return profile, profile.addAngles(ctx, p)
	}
	err := Each(ctx, p, nil, func(_ int, indices []uint64, values []float64) {
		profile.Match(indices, values, func(i int, v float64) {
			if q := &profile.Ranges[i].Quantiles; v < q[0] {
				q[0] = v
			} else if v > q[NumQuantiles-1] {
				q[NumQuantiles-1] = v
			}
		})
	})
	if err != nil {
		return nil, err
	}
	return profile, profile.addAngles(ctx, p)
}

// Match calls visit with the place of each range, and a sparse row's value in that column.
func (p *Profile) Match(indices []uint64, values []float64, visit func(i int, v float64)) {
	e := 0
	for i := range p.Ranges {
		for e < len(indices) && indices[e] < p.Ranges[i].Index {
			e++
		}
		if e < len(indices) && indices[e] == p.Ranges[i].Index {
			visit(i, values[e])
		} else {
			visit(i, 0)
		}
	}
}

// Fill replaces the gaps of a sparse row by one of NumQuantiles/2 guesses. Over all of those, each gap takes values from
// its whole range, and each in another sequence.
func (p *Profile) Fill(indices []uint64, values []float64, guess int) {
	const guesses = NumQuantiles / 2
	gaps := 0
	for e, index := range indices {
		i, found := slices.BinarySearchFunc(p.Ranges, index, func(r Range, index uint64) int { return cmp.Compare(r.Index, index) })
		if found && math.IsNaN(values[e]) {
			values[e] = p.Ranges[i].Quantiles[2*((guess*(2*gaps+1)+3*gaps)%guesses)+1]
			gaps++
		}
	}
}

// AllowAhead lets new rows reach as far beyond each range as the last rows of the table reach beyond the earlier ones.
func (p *Profile) AllowAhead(t *Table, firstOfLast int) {
	earlier, _ := slices.BinarySearch(t.Rows, firstOfLast)
	places := Places(t.Features)
	for i := 0; i < len(p.Ranges) && earlier > 0; i++ {
		r := &p.Ranges[i]
		if r.Angle != "" {
			continue
		}
		before := t.Values.Row(places[r.Index])[:earlier]
		r.Ahead = max(r.Quantiles[NumQuantiles-1]-slices.Max(before), slices.Min(before)-r.Quantiles[0])
	}
}

// A Watch counts the new rows that do not suit a profile.
type Watch struct {
	*Profile
	rows    int
	columns []struct{ outside, farOutside, gaps sighting }
}

// A sighting counts rows, and remembers the first.
type sighting struct {
	count, line int
	value       float64
}

func (s *sighting) add(line int, value float64) {
	if s.count++; s.count == 1 {
		s.line, s.value = line, value
	}
}

// Watch returns a watch that has seen no rows.
func (p *Profile) Watch() *Watch {
	return &Watch{Profile: p, columns: make([]struct{ outside, farOutside, gaps sighting }, len(p.Ranges))}
}

// A value is outside a range if it is beyond it by nearMargin times its width, and far outside at farMargin times.
const nearMargin, farMargin = 0.05, 3

// Add looks at a batch whose gaps are not filled yet.
func (w *Watch) Add(b *dataset.Batch) {
	for r := range b.Rows() {
		w.rows++
		line := w.rows
		if r < len(b.Lines) {
			line = b.Lines[r]
		}
		w.Match(b.Index[b.Start[r]:b.Start[r+1]], b.Value[b.Start[r]:b.Start[r+1]], func(i int, v float64) {
			least, greatest := w.Ranges[i].Quantiles[0], w.Ranges[i].Quantiles[NumQuantiles-1]
			turned := v
			if w.Ranges[i].Angle == Longitude {
				turned = NearestTurn(v, least, greatest)
			}
			beyond, column := max(least-turned, turned-greatest)-w.Ranges[i].Ahead, &w.columns[i]
			if math.IsNaN(v) {
				column.gaps.add(line, v)
			}
			if beyond > nearMargin*(greatest-least) && greatest > least {
				column.outside.add(line, v)
			}
			if beyond > farMargin*(greatest-least) && greatest > least {
				column.farOutside.add(line, v)
			}
		})
	}
}

// Surprising reports whether count of n rows are too many for chance, if each is counted with the given probability.
// A share below 1% is never surprising, since it would hardly change the error.
func Surprising(count, n int, probability float64) bool {
	const leastShare, chance = 0.01, 1e-6
	return float64(count) >= leastShare*float64(n) && distuv.Poisson{Lambda: probability * float64(n)}.Survival(float64(count-1)) < chance
}

// Warnings returns one for each of the first few columns in which the rows of the named file differ from training.
func (w *Watch) Warnings(file string) (warnings []*problem.Problem) {
	const mostWarnings, tolerated = 3, 3 // times as many as training would lead one to expect
	for i, r := range w.Ranges {
		column := w.columns[i]
		// Among rows like the training rows, about one in their number passes each extreme.
		outside := column.outside
		if Surprising(column.farOutside.count, w.rows, 1e-12) {
			outside = column.farOutside
		} else if !Surprising(outside.count, w.rows, tolerated*2/float64(cmp.Or(w.Groups, w.Rows))) {
			outside.count = 0
		}
		if outside.count > 0 {
			warnings = append(warnings, problem.New("unlike_training", "%s:%d: %.48q is %s, and in training it went from %s to %s; "+
				"%d of the %d rows are outside that range, so the validation error and the intervals may not hold for them: "+
				"check the column's unit and its code for a gap, or fit again with such rows",
				file, outside.line, r.Name, r.format(outside.value), r.format(r.Quantiles[0]), r.format(r.Quantiles[NumQuantiles-1]),
				column.outside.count, w.rows))
		}
		if Surprising(column.gaps.count, w.rows, min(tolerated*float64(r.Gaps)+1, float64(r.Gaps)+0.2*float64(w.Rows))/float64(w.Rows)) {
			warnings = append(warnings, problem.New("unlike_training", "%s:%d: %.48q is empty in %d of the %d rows, against %d of %d "+
				"in training; the median stands in for it, so the validation error does not hold for those rows: fill the column in",
				file, column.gaps.line, r.Name, column.gaps.count, w.rows, r.Gaps, w.Rows))
		}
	}
	return warnings[:min(len(warnings), mostWarnings)]
}

func (r Range) format(v float64) string {
	const secondsPerDay = 86400
	if r.IsTime && math.Abs(v) < 1e6 { // a time counts days from 1970
		return time.Unix(int64(v*secondsPerDay), 0).UTC().Format(time.DateOnly)
	}
	return strconv.FormatFloat(v, 'g', 6, 64)
}
