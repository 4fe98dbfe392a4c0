package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
)

// The simulated fields have the Matérn-3/2 covariance, on a square with a regular pattern of round gaps.
const (
	trueRange, trueSill, trueNugget  = 50, 4.25, 0.25
	fieldSide, gapSpacing, gapRadius = 1000, 200, 45
)

// estimateRow is a row of a table: a figure that is known, and its estimates from many simulations.
type estimateRow struct {
	Name   string    `json:"name"`
	Truth  float64   `json:"truth"`
	Values []float64 `json:"values"`
	// StandardErrors is empty for a figure that has none.
	StandardErrors []float64 `json:"standard_errors,omitempty"`
}

func (r *estimateRow) add(e learn.Estimate) {
	r.Values, r.StandardErrors = append(r.Values, e.Value), append(r.StandardErrors, e.StandardError)
}

func fillEstimates(t *table, rows []estimateRow) {
	t.header = []string{"", "Truth", "Mean", "Spread between fields", "Mean standard error", "Within 1 standard error", "Within 2"}
	for _, r := range rows {
		mean, spread := stat.MeanStdDev(r.Values, nil)
		cells := []string{r.Name, fmt.Sprint(r.Truth), fmt.Sprintf("%#.3g", mean), fmt.Sprintf("%.2g", spread), noFigure, noFigure, noFigure}
		if r.StandardErrors != nil {
			cells = append(cells[:4], fmt.Sprintf("%.2g", stat.Mean(r.StandardErrors, nil)), r.within(1), r.within(2))
		}
		t.add(cells...)
	}
}

func (r estimateRow) within(standardErrors float64) string {
	count := 0
	for i, value := range r.Values {
		if math.Abs(value-r.Truth) <= standardErrors*r.StandardErrors[i] {
			count++
		}
	}
	return shareCell(count, len(r.Values))
}

// A fieldPart is a file of places, which lie either in the gaps or outside them.
type fieldPart struct {
	name   string
	rows   int
	inGaps bool
}

// drawPlaces returns the places of all the parts, one after another.
func drawPlaces(rng *rand.Rand, parts []fieldPart) (places [][]float64) {
	for _, part := range parts {
		for end := len(places) + part.rows; len(places) < end; {
			x, y := fieldSide*rng.Float64(), fieldSide*rng.Float64()
			if inGap := math.Hypot(math.Mod(x, gapSpacing)-gapSpacing/2, math.Mod(y, gapSpacing)-gapSpacing/2) < gapRadius; inGap == part.inGaps {
				places = append(places, []float64{x, y})
			}
		}
	}
	return places
}

// drawFields returns a column of observations at the places for each field, from the dense Cholesky factor.
func drawFields(rng *rand.Rand, places [][]float64, fields int) (linalg.Mat, error) {
	root, normal := linalg.New(len(places), len(places)), linalg.New(len(places), fields)
	for i, place := range places {
		for j, other := range places[:i] {
			s := math.Sqrt(3) * floats.Distance(place, other, 2) / trueRange
			root.Set(i, j, (trueSill-trueNugget)*(1+s)*math.Exp(-s))
		}
		root.Set(i, i, trueSill)
	}
	if !factor.Cholesky(0, root) {
		return root, errors.New("the covariance of the field is not positive definite")
	}
	for i := range normal.Data {
		normal.Data[i] = rng.NormFloat64()
	}
	return linalg.Product(0, root, linalg.N, normal, linalg.N), nil
}

func (b *bench) writeField(parts []fieldPart, places [][]float64, values []float64) error {
	const mean = 20
	for _, part := range parts {
		text := []byte("x,y,value\n")
		for i, place := range places[:part.rows] {
			text = fmt.Appendf(text, "%.6f,%.6f,%.6f\n", place[0], place[1], mean+values[i])
		}
		if err := os.WriteFile(b.path(part.name), text, 0o600); err != nil {
			return err
		}
		places, values = places[part.rows:], values[part.rows:]
	}
	return nil
}

func (b *bench) knownFields(ctx context.Context) (*sectionResult, error) {
	rng, tested := rand.New(rand.NewPCG(1, 1)), b.sized(200, 1000)
	parts := []fieldPart{{"train.csv", b.sized(1200, 8000), false}, {"near.csv", tested, false}, {"gaps.csv", tested, true}}
	places := drawPlaces(rng, parts)
	fields, err := drawFields(rng, places, b.sized(2, 20))
	if err != nil {
		return nil, err
	}
	rows := []estimateRow{
		{Name: "Range", Truth: trueRange}, {Name: "Sill", Truth: trueSill}, {Name: "Nugget", Truth: trueNugget},
		{Name: "Coverage near the data, %", Truth: 95}, {Name: "Coverage in the gaps, %", Truth: 95},
	}
	parameters, coverages := rows[:3], rows[3:]
	for field := range fields.Cols {
		if err := b.writeField(parts, places, fields.ColRange(field, field+1).Clone().Data); err != nil {
			return nil, err
		}
		_, s, err := b.fitByREML(ctx, fmt.Sprint("field ", field+1), fitMemory, b.path(parts[0].name), "--label-column", "value",
			"--kernel", "matern32")
		if err != nil {
			return nil, err
		}
		for i, e := range []*learn.Estimate{s.Range, s.Sill, s.Nugget} {
			if e == nil {
				return nil, fmt.Errorf("nysstream fit --reml reported no %s", parameters[i].Name)
			}
			parameters[i].add(*e)
		}
		for i, part := range parts[1:] {
			t, err := b.predictWithVariance(ctx, b.path(part.name), "value")
			if err != nil {
				return nil, err
			}
			coverages[i].Values = append(coverages[i].Values, 100*t.coverage(s.Noise))
		}
	}
	note := fmt.Sprintf("Each of the %d fields has %s observations on a square of side %d, with round gaps of radius %d. The fit is "+
		"`--kernel matern32 --reml`.", fields.Cols, countCell(parts[0].rows), fieldSide, gapRadius)
	return &sectionResult{Estimates: rows, Notes: []string{note}}, nil
}
