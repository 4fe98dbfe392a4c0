package kernelgen

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// visits returns a table of n rows whose times lie step apart, from a Monday. Every fifth row lacks its dose.
func visits(n int, step time.Duration) string {
	table := "patient,when,dose,ward\n"
	for i := range n {
		when, dose := time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(i)*step), fmt.Sprint(1+i%3)
		if i%5 == 4 {
			dose = ""
		}
		table += fmt.Sprintf("p%d,%s,%s,w%d\n", i/2, when.Format(time.DateTime), dose, i%2)
	}
	return table
}

func openTable(t *testing.T, table string, o dataset.Options) *dataset.Reader {
	t.Helper()
	in, err := dataset.NewReader(t.Context(), strings.NewReader(table), "visits", o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = in.Close() })
	return in
}

func readVisits(t *testing.T, table string) *Points {
	t.Helper()
	in := openTable(t, table, dataset.Options{GroupColumn: "patient", Missing: dataset.MissingMedian})
	k, err := Read(t.Context(), nil, in, Options{GapIndicators: true, Calendar: true, Scale: dataset.ScaleStandard})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = k.Close() })
	return k.Points()
}

func TestOnlyTheCyclesThatVaryBecomeColumns(t *testing.T) {
	const day = 24 * time.Hour
	for step, want := range map[time.Duration]string{
		time.Minute:          "",
		time.Hour:            "when (hour),",
		day:                  "when (weekday),when (weekend),",
		21 * day:             "when (season),",
		20*day + 5*time.Hour: "when (hour),when (weekday),when (weekend),when (season),",
	} {
		got := strings.Join(readVisits(t, visits(30, step)).ColumnNames(20), ",")
		if want = "when,dose,ward," + want + "dose (gap)"; got != want {
			t.Errorf("every %v: the columns are %s, want %s", step, got, want)
		}
	}
}

func TestDerivedFeaturesAndTheirDescription(t *testing.T) {
	p := readVisits(t, visits(30, 30*time.Hour))
	x, columns, err := p.Dense([]int{0, 4}) // Monday at midnight, and Saturday at midnight without a dose
	if err != nil {
		t.Fatal(err)
	}
	sums := mat.NewDense(2, 7, nil) // by column; a cycle's two features are added
	for slot, column := range columns {
		for i := range 2 {
			sums.Set(i, column, sums.At(i, column)+x.At(i, slot))
		}
	}
	weekday := func(sinceThursday float64) float64 {
		return math.Cos(2*math.Pi*sinceThursday/7) + math.Sin(2*math.Pi*sinceThursday/7)
	}
	want := mat.NewDense(2, 4, []float64{1, weekday(4), 0, 0, 1, weekday(2), 1, 1})
	if got := sums.Slice(0, 2, 3, 7); !mat.EqualApprox(got, want, 1e-9) {
		t.Errorf("the hour, weekday, weekend and gap are\n%v", mat.Formatted(got))
	}
	features := p.Describe()
	dose, gap := features[1], features[len(features)-1]
	if features[0].Kind != TimeFeature || features[2].Kind != CategoryFeature || features[4].Kind != CalendarFeature ||
		dose.Position != 3 || !slices.Equal(dose.Filled, []int{4, 9, 14, 19, 24, 29}) ||
		gap.Kind != GapFeature || gap.Name != "dose" || gap.Column != 6 {
		t.Errorf("the features are %+v", features)
	}
}

// The golden points are those of the same table.
func TestSavedPointsDeriveTheFeaturesOfNewRows(t *testing.T) {
	table := strings.ReplaceAll(visits(30, 30*time.Hour), ",3,", ",$3,")
	fresh := filepath.Join(t.TempDir(), PointsFile)
	var content bytes.Buffer
	if err := errors.Join(readVisits(t, table).Encode(t.Context(), &content), os.WriteFile(fresh, content.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	if !bytes.HasPrefix(content.Bytes(), []byte(`{"format_version":3,`)) {
		t.Errorf("the file starts with %.30q", content.Bytes())
	}
	for _, path := range []string{fresh, "../testdata/golden/points-v3.bin"} {
		checkEachRowFindsItself(t, path, table)
	}
}

func checkEachRowFindsItself(t *testing.T, path, table string) {
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	p, err := DecodePoints(t.Context(), nil, f)
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close() //nolint:errcheck // only read
	if groups := p.Groups(); len(groups) != 30 || groups[1] != 0 || groups[29] != 14 {
		t.Errorf("the groups are %v", groups)
	}
	identity := mat.NewDense(30, 30, nil)
	for i := range 30 {
		identity.Set(i, i, 1)
	}
	weights := pass.NewWorkspace(pass.Resources{}).Tall(identity)
	row := 0
	err = p.Map(t.Context(), openTable(t, table, dataset.Options{Schema: new(p.Schema())}), weights, 0, func(m Mapped) error {
		for i := range m.Labels {
			if own := m.Values.At(i, row); math.Abs(own-1) > 1e-9 {
				t.Errorf("row %d has the kernel %g with itself", row, own)
			}
			row++
		}
		return nil
	})
	if err != nil || row != 30 {
		t.Errorf("%d rows, %v", row, err)
	}
}
