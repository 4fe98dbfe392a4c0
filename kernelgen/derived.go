package kernelgen

import (
	"context"
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// A derivedColumn is computed from one of the input's features. Its own features follow all those of the input.
type derivedColumn struct {
	Source uint64     `json:"source"` // the feature's index
	Kind   derivation `json:"kind"`
}

type derivation string

// A point of a cycle is a cosine and a sine, so that 23:59 is near 00:01. The others are 0 or 1.
const (
	derivedGap     derivation = "gap"
	derivedHour    derivation = "hour"
	derivedWeekday derivation = "weekday"
	derivedWeekend derivation = "weekend"
	derivedSeason  derivation = "season"
)

// width returns the number of features, which is 0 for an unknown derivation.
func (d derivation) width() int {
	switch d {
	case derivedGap, derivedWeekend:
		return 1
	case derivedHour, derivedWeekday, derivedSeason:
		return 2
	}
	return 0
}

const (
	secondsPerDay = 86400
	daysPerYear   = 365.2425
)

// dateOf returns the date of a time, which counts days from the start of 1970.
func dateOf(days float64) time.Time { return time.Unix(secondsPerDay*int64(math.Floor(days)), 0).UTC() }

func isWeekend(day time.Weekday) bool { return day == time.Saturday || day == time.Sunday }

// of returns the features for a value. A gap has no calendar, and lies at the centre of each cycle.
func (d derivation) of(v float64) (features [2]float64) {
	var turns float64
	switch {
	case d == derivedGap && math.IsNaN(v), d == derivedWeekend && !math.IsNaN(v) && isWeekend(dateOf(v).Weekday()):
		return [2]float64{1}
	case d.width() < 2, math.IsNaN(v):
		return features
	case d == derivedHour:
		turns = v
	case d == derivedWeekday:
		turns = math.Floor(v) / 7
	case d == derivedSeason:
		turns = v / daysPerYear
	}
	features[1], features[0] = math.Sincos(2 * math.Pi * (turns - math.Floor(turns)))
	return features
}

// derivedFeatures counts the features of the derived columns, and the third coordinate of a sphere.
func (m *metadata) derivedFeatures() (n int) {
	for _, d := range m.Derived {
		n += d.Kind.width()
	}
	if m.Sphere != nil {
		n++
	}
	return n
}

// derive returns b with the derived features. The gaps of b must not be filled yet.
func (m *metadata) derive(b *dataset.Batch) *dataset.Batch {
	if m.Derived == nil {
		return m.onSphere(b)
	}
	last, added := uint64(m.Schema.Features), uint64(m.derivedFeatures())
	out := *b
	room := len(b.Index) + b.Rows()*int(added)
	out.Start, out.Index, out.Value = make([]int, 1, len(b.Start)), make([]uint64, 0, room), make([]float64, 0, room)
	for i := range b.Rows() {
		indices, values := b.Index[b.Start[i]:b.Start[i+1]], b.Value[b.Start[i]:b.Start[i+1]]
		own, _ := slices.BinarySearch(indices, last+1)
		out.Index, out.Value = append(out.Index, indices[:own]...), append(out.Value, values[:own]...)
		next := last + 1
		for _, d := range m.Derived {
			features := d.Kind.of(valueAt(indices, values, d.Source))
			for _, v := range features[:d.Kind.width()] {
				if v != 0 {
					out.Index, out.Value = append(out.Index, next), append(out.Value, v)
				}
				next++
			}
		}
		for e := own; e < len(indices); e++ { // LIBSVM rows may have features that training lacked
			out.Index, out.Value = append(out.Index, indices[e]+added), append(out.Value, values[e])
		}
		out.Start = append(out.Start, len(out.Index))
	}
	return m.onSphere(&out)
}

// A calendarSurvey gathers what tells which cycles a column of times goes through.
type calendarSurvey struct {
	first, last float64
	// These are sets of bits: of the hours of the day, the days of the week and the days of the month that occur.
	hours, weekdays, monthDays uint64
}

func (s *calendarSurvey) add(days float64) {
	if s.hours == 0 {
		s.first, s.last = days, days
	}
	date := dateOf(days)
	s.first, s.last = min(s.first, days), max(s.last, days)
	s.hours |= 1 << int(24*(days-math.Floor(days))+0.5/secondsPerDay)
	s.weekdays |= 1 << date.Weekday()
	s.monthDays |= 1 << date.Day()
}

// cycles returns the derivations that vary, and that the times go through often enough to tell them from a trend.
func (s *calendarSurvey) cycles() (kinds []derivation) {
	const (
		leastHours     = 3 // midnight in a zone with summer time has two
		leastMonthDays = 6 // monthly data falls on the first or the last days, and its weekday means nothing
		leastWeekdays  = 3
		leastWeeks     = 2
		leastYears     = 1.5
		weekend        = 1<<time.Saturday | 1<<time.Sunday
	)
	span := s.last - s.first
	if bits.OnesCount64(s.hours) >= leastHours {
		kinds = append(kinds, derivedHour)
	}
	if span >= 7*leastWeeks && bits.OnesCount64(s.monthDays) >= leastMonthDays && bits.OnesCount64(s.weekdays) >= leastWeekdays {
		kinds = append(kinds, derivedWeekday)
		if s.weekdays&weekend != 0 {
			kinds = append(kinds, derivedWeekend)
		}
	}
	if span >= daysPerYear*leastYears {
		kinds = append(kinds, derivedSeason)
	}
	return kinds
}

// chooseDerived lists the derived columns that the options ask for and the rows have a use for.
func (l *loader) chooseDerived(ctx context.Context) error {
	var surveys map[int32]*calendarSurvey // by id
	var err error
	if l.calendar {
		if surveys, err = l.surveyTimes(ctx); err != nil {
			return err
		}
	}
	for _, index := range slices.Sorted(slices.Values(l.index)) {
		if slices.Contains(l.metadata.Unused, index) {
			continue
		}
		if l.gapIndicators && l.filled[index] != nil {
			l.metadata.Derived = append(l.metadata.Derived, derivedColumn{index, derivedGap})
		}
		if s := surveys[l.find(index)]; s != nil {
			for _, kind := range s.cycles() {
				l.metadata.Derived = append(l.metadata.Derived, derivedColumn{index, kind})
			}
		}
	}
	return nil
}

func (l *loader) surveyTimes(ctx context.Context) (map[int32]*calendarSurvey, error) {
	surveys := map[int32]*calendarSurvey{}
	for id, c := range l.sourceColumns() {
		if c.kind == TimeFeature {
			surveys[int32(id)] = new(calendarSurvey)
		}
	}
	if len(surveys) == 0 {
		return nil, nil
	}
	return surveys, l.table.Each(ctx, nil, func(_ int, r *sparse.Rows) error {
		for e, id := range r.ID {
			if s := surveys[id]; s != nil && !math.IsNaN(r.Value[e]) {
				s.add(r.Value[e])
			}
		}
		return nil
	})
}
