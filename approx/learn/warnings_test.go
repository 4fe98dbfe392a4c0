package learn

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// A thirdColumn gives a row's value in a column of its own, and what is added to that row's target.
type thirdColumn func(rng *rand.Rand, row int) (cell string, effect float64)

func plainColumn(rng *rand.Rand, _ int) (string, float64) { return fmt.Sprint(rng.NormFloat64()), 0 }

// threeColumns writes a table whose target is the sum of two Gaussian columns and a third one's effect.
func threeColumns(t *testing.T, seed uint64, name string, third thirdColumn) string {
	rng, text := oracle.Rand(seed), "a,b,"+name+",target\n"
	for row := range 150 {
		a, b := rng.NormFloat64(), rng.NormFloat64()
		cell, effect := third(rng, row)
		text += fmt.Sprintf("%g,%g,%s,%g\n", a, b, cell, a+b+effect+0.1*rng.NormFloat64())
	}
	path := filepath.Join(t.TempDir(), "table.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// heard collects warnings as "code: message".
type heard []string

// options are those of a quick automatic fit, which has no bandwidth to find.
func (h *heard) options() TrainOptions {
	return TrainOptions{
		Options: kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Matern32, Alpha: 9}}, Ridge: 0.01,
		Resources: pass.Resources{OnWarning: func(w *pass.Problem) { *h = append(*h, w.Code+": "+w.Error()) }},
	}
}

// check wants a warning that holds all of the parts, or no warning at all if there are none.
func (h heard) check(t *testing.T, parts ...string) {
	t.Helper()
	holdsAll := func(warning string) bool {
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(warning, part) })
	}
	if slices.ContainsFunc(h, holdsAll) != (len(parts) > 0) {
		t.Errorf("the warnings are %q; want one with %q", h, parts)
	}
}

// except returns a plain column that has the given cell and effect in the rows that are chosen.
func except(chosen func(row int) bool, cell string, effect float64) thirdColumn {
	return func(rng *rand.Rand, row int) (string, float64) {
		if chosen(row) {
			return cell, effect
		}
		return plainColumn(rng, row)
	}
}

func TestAFitWarnsOfColumnsThatLookWrongAndOfNoOthers(t *testing.T) {
	tenth := func(row int) bool { return row == 9 }
	recurring := func(_ *rand.Rand, row int) (string, float64) { return fmt.Sprint(row * 7 % 25), 0 }
	for _, c := range []struct {
		name  string
		third thirdColumn
		want  []string
	}{
		{"plain", plainColumn, nil},
		{"depth", except(tenth, "-999", 0), []string{"wild_value", "table.csv:11", `"depth" is -999`}},
		{"outlier", except(tenth, "0", 1e4), []string{"wild_value", "table.csv:11", "the label"}},
		{"patient_id", recurring, []string{"looks_grouped", "patient_id"}},
		{"households", recurring, nil},
		{"year", func(_ *rand.Rand, row int) (string, float64) { return fmt.Sprint(1800 + row), 0 }, []string{"looks_ordered", "year"}},
		{"zip", func(_ *rand.Rand, row int) (string, float64) {
			code := row * 7 % 25
			return fmt.Sprint(10000 + code), 10 * math.Sin(float64(code*code))
		}, []string{"looks_categorical", "zip"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			var h heard
			path := threeColumns(t, 1, c.name, c.third)
			closeLater(t, oracle.Must(TrainFile(t.Context(), path, dataset.Options{LabelColumn: "target"}, h.options())))
			h.check(t, c.want...)
		})
	}
}

func TestPredictNamesTheColumnInWhichNewRowsDiffer(t *testing.T) {
	var h heard
	path := threeColumns(t, 1, "depth", plainColumn)
	p := closeLater(t, oracle.Must(TrainFile(t.Context(), path, dataset.Options{LabelColumn: "target"}, h.options())))
	for _, c := range []struct {
		third thirdColumn
		want  []string
	}{
		{plainColumn, nil},
		{except(func(row int) bool { return row%10 == 9 }, "-999", 0), []string{"unlike_training", "table.csv:11", `"depth" is -999`}},
		{except(func(int) bool { return true }, "", 0), []string{"unlike_training", `"depth" is empty`}},
	} {
		h = nil
		schema := p.Points().Schema()
		rows := oracle.Must(dataset.Open(t.Context(), threeColumns(t, 2, "depth", c.third), dataset.Options{Schema: &schema, Missing: dataset.MissingMedian}))
		oracle.Must(p.Predict(t.Context(), closeLater(t, rows), func(Predictions) error { return nil }))
		h.check(t, c.want...)
	}
}

func TestCopiesOfARareClassDoNotFlatterItsError(t *testing.T) {
	draw := func(rng *rand.Rand, rows, copies int) (labelled, []string) {
		d, order := drawRows(rng, rows, 3, evenNoise), []int(nil)
		for row, y := range d.y {
			order = append(order, row)
			if y > 2.2 { // about one in eight
				order = append(order, slices.Repeat([]int{row}, copies)...)
			}
		}
		out, labels := labelled{x: oracle.Gaussian(rng, len(order), 3)}, make([]string, len(order))
		for i, row := range order {
			out.x.SetRow(i, d.x.RawRowView(row))
			labels[i] = fmt.Sprint(d.y[row] > 2.2)
		}
		return out, labels
	}
	var validation, test float64
	for seed := range uint64(4) {
		var h heard
		rng, o := oracle.Rand(seed), h.options()
		o.Kernel.Alpha, o.Ridge = 0.3, 0.3 // narrow enough to recall a copy
		train, labels := draw(rng, 200, 4)
		p := closeLater(t, oracle.Must(Train(t.Context(), train.x, Labels(labels), o)))
		h.check(t, "oversampled")
		fresh, truth := draw(rng, 1000, 0)
		score := oracle.Must(p.Predict(t.Context(), kernelgen.MatrixRows(fresh.x, truth), func(Predictions) error { return nil }))
		validation, test = validation+p.Validation.Value, test+1-*score.Accuracy
	}
	if math.Abs(validation/test-1) > 0.2 {
		t.Errorf("the validation error is %.2f times the test error", validation/test)
	}
}
