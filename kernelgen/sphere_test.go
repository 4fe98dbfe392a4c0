package kernelgen

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// buoys returns rows of a latitude, a day, a longitude and a depth, and their table with turns added to each longitude.
func buoys(turns float64) (rows [][4]float64, table string) {
	rng := rand.New(rand.NewPCG(1, 2))
	table = "lat,day,lon,depth\n"
	for i := range 40 {
		row := [4]float64{float64(rng.IntN(170) - 80), float64(rng.IntN(4)), float64(rng.IntN(360) - 180), rng.Float64()}
		if i == 0 {
			row[0], row[2] = 0, 0
		}
		rows, table = append(rows, row), table+fmt.Sprintf("%g,%g,%g,%g\n", row[0], row[1], row[2]+360*turns, row[3])
	}
	return rows, table
}

// chord is twice the radius times the root of the haversine.
func chord(a, b [4]float64) float64 {
	const radians = math.Pi / 180
	haversine := func(degrees float64) float64 { return math.Pow(math.Sin(degrees*radians/2), 2) }
	return 2 * 6371.0088 * math.Sqrt(haversine(a[0]-b[0])+math.Cos(a[0]*radians)*math.Cos(b[0]*radians)*haversine(a[2]-b[2]))
}

func readTable(t *testing.T, table string, o Options) *Computed {
	t.Helper()
	k, err := Read(t.Context(), nil, openTable(t, table, dataset.Options{}), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = k.Close() })
	return k
}

// savedCopy returns a copy of the points that has been through a file.
func savedCopy(t *testing.T, p *Points) *Points {
	t.Helper()
	selected, err := p.Select(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = selected.Close() }()
	f, err := os.Create(filepath.Join(t.TempDir(), PointsFile))
	if err != nil {
		t.Fatal(err)
	}
	if err := selected.Encode(t.Context(), f); err != nil {
		t.Fatal(err)
	}
	saved, err := DecodePoints(t.Context(), nil, f)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = saved.Close() })
	return saved
}

func kernelAgainst(t *testing.T, p *Points, in Rows) *mat.Dense {
	t.Helper()
	identity, k := linalg.New(p.Len(), p.Len()), new(mat.Dense)
	for i := range p.Len() {
		identity.Set(i, i, 1)
	}
	if err := p.Map(t.Context(), in, tall.Wrap(pass.NewWorkspace(pass.Resources{}), identity), 0, func(m Mapped) error { k.CloneFrom(m.Values); return nil }); err != nil {
		t.Fatal(err)
	}
	return k
}

// checkEveryPath compares the kernel among the points, and that with the same rows as new ones, with want.
func checkEveryPath(t *testing.T, name string, p *Points, table string, want func(i, j int) float64) {
	t.Helper()
	among, err := p.Matrix(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	saved, schema := savedCopy(t, p), p.Schema()
	for path, k := range map[string]*mat.Dense{
		"among the points": among, "their own rows": kernelAgainst(t, saved, p.Rows(nil)),
		"a copy's rows": kernelAgainst(t, p, saved.Rows(nil)),
		"new rows":      kernelAgainst(t, saved, openTable(t, table, dataset.Options{Schema: &schema})),
	} {
		for n := range p.Len() * p.Len() {
			if i, j := n/p.Len(), n%p.Len(); !(math.Abs(k.At(i, j)-want(i, j)) < 1e-10) {
				t.Fatalf("%s, %s: entry (%d, %d) is %g, want %g", name, path, i, j, k.At(i, j), want(i, j))
			}
		}
	}
}

func TestDistanceOnTheGlobeIsTheChordInKilometres(t *testing.T) {
	_, table := buoys(0)
	o := Options{Kernel: Kernel{Name: Matern12, Alpha: 5000 * 5000}, LonLat: []string{"LON", "1"}, Metric: []float64{2, 0, 300, 0, 400, 500}}
	checkBuoys(t, readTable(t, table, o).Points())
}

func checkBuoys(t *testing.T, p *Points) {
	rows, turned := buoys(1)
	checkEveryPath(t, "the globe", p, turned, func(i, j int) float64 {
		day, depth := rows[i][1]-rows[j][1], rows[i][3]-rows[j][3]
		return math.Exp(-math.Hypot(2*chord(rows[i], rows[j]), math.Hypot(300*day, 400*day+500*depth)) / 5000)
	})
	if names := p.ColumnNames(9); !slices.Equal(names, []string{"lon and lat", "day", "depth"}) {
		t.Errorf("the columns are %q", names)
	}
}

func TestGoldenPointsKeepTheirGlobeAndMetric(t *testing.T) {
	f, err := os.Open("../testdata/golden/points-v3-globe.bin")
	if err != nil {
		t.Fatal(err)
	}
	p, err := DecodePoints(t.Context(), nil, f)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = p.Close() }()
	checkBuoys(t, p)
}

func TestNoScalingBendsTheGlobe(t *testing.T) {
	rows, table := buoys(0)
	k := readTable(t, table, Options{LonLat: []string{"lon", "lat"}})
	for _, scale := range []dataset.Scale{dataset.ScaleUnit, dataset.ScaleSymmetric, dataset.ScaleStandard, dataset.ScaleRank} {
		if err := k.Reset(t.Context(), Options{Kernel: Kernel{Name: Matern12}, Scale: scale, FeatureScales: []float64{3, 0, 0}}); err != nil {
			t.Fatal(err)
		}
		pair, err := k.Points().Matrix(t.Context(), []int{0, 1})
		if err != nil {
			t.Fatal(err)
		}
		checkEveryPath(t, string(scale), k.Points(), table, func(i, j int) float64 {
			return math.Pow(pair.At(0, 1), chord(rows[i], rows[j])/chord(rows[0], rows[1]))
		})
	}
}

func TestPointsOnTheEquatorScaleNewLatitudes(t *testing.T) {
	p := readTable(t, "lon,lat\n10,0\n20,0\n", Options{LonLat: []string{"lon", "lat"}, Scale: dataset.ScaleStandard}).Points()
	schema := p.Schema()
	k := kernelAgainst(t, p, openTable(t, "lon,lat\n10,10\n", dataset.Options{Schema: &schema}))
	if among, _ := p.Matrix(t.Context(), nil); math.Abs(k.At(0, 0)-among.At(0, 1)) > 1e-12 {
		t.Errorf("ten degrees north gives %g, and ten degrees east %g", k.At(0, 0), among.At(0, 1))
	}
}

func TestAMetricMultipliesTheScaledColumns(t *testing.T) {
	_, table := buoys(0)
	metric, k := []float64{1, 0, -2, 0.5, 0, 0.3, -1, 0, 0.7, 0}, readTable(t, table, Options{})
	lower := mat.NewDense(4, 4, []float64{1, 0, 0, 0, 0, -2, 0, 0, 0.5, 0, 0.3, 0, -1, 0, 0.7, 0})
	for _, scale := range []dataset.Scale{dataset.ScaleStandard, dataset.ScaleRank} {
		o := Options{Kernel: Kernel{Name: Linear}, Scale: scale, FeatureScales: []float64{1, 2, 3, 4}}
		if err := k.Reset(t.Context(), o); err != nil {
			t.Fatal(err)
		}
		shuffled, columns, err := k.Points().Dense(sparse.Evenly(k.Points().Len(), k.Points().Len()))
		if err != nil {
			t.Fatal(err)
		}
		x, z := mat.NewDense(k.Points().Len(), 4, nil), new(mat.Dense)
		for f, column := range columns {
			x.SetCol(column, mat.Col(nil, f, shuffled))
		}
		z.Mul(x, lower.T())
		o.Metric = metric
		if err := k.Reset(t.Context(), o); err != nil {
			t.Fatal(err)
		}
		checkEveryPath(t, string(scale), k.Points(), table, func(i, j int) float64 { return mat.Dot(z.RowView(i), z.RowView(j)) })
	}
}

func TestBadPlacesAndMetricsAreRefused(t *testing.T) {
	lonLat := []string{"a", "b"}
	for _, c := range []struct {
		table string
		o     Options
		want  string
	}{
		{"a,b\n1,2\n40,120\n", Options{LonLat: lonLat}, "visits:3: the latitude is 120, and must be from −90 to 90: the columns may be swapped"},
		{"a,b\n1,2\n500000,4100000\n", Options{LonLat: lonLat}, "projected"},
		{"a,b\n1,2\n-999,3\n", Options{LonLat: lonLat}, "visits:3: the longitude is -999"},
		{"a,b\n1,2\n3,\n", Options{LonLat: lonLat}, "visits:3: the longitude or the latitude is missing"},
		{"a,b\n1,north\n3,south\n", Options{LonLat: lonLat}, "does not hold numbers"},
		{"lat,lon\n1,2\n", Options{LonLat: []string{"lat", "lon"}}, "LonLat=lon,lat"},
		{"a,b\n1,2\n", Options{LonLat: []string{"a", "1"}}, "twice"},
		{"a,b\n1,2\n", Options{LonLat: []string{"a", "c"}}, `no column of features "c"`},
		{"a,b\n1,2\n", Options{LonLat: []string{"a"}}, "takes two columns"},
		{"1 1:2 2:3\n", Options{LonLat: []string{"1", "2"}}, "as a table"},
		{"a,b\n1,2\n", Options{Metric: []float64{1, 2}}, "no triangle"},
		{"a,b\n1,2\n", Options{Metric: []float64{1}}, "give 3"},
		{"a,b\n1,2\n", Options{Metric: []float64{1, math.NaN(), 1}}, "must be from"},
		{"a,b\n1,0\n2,0\n", Options{Metric: []float64{1, 1, 1}}, "0 throughout"},
		{"a,b,c\n1,2,3\n", Options{LonLat: lonLat, Metric: []float64{1, 1, 1}}, `mixes "a and b"`},
	} {
		_, err := Read(t.Context(), nil, openTable(t, c.table, dataset.Options{Missing: dataset.MissingMedian}), c.o)
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want %q", c.table, err, c.want)
		}
	}
}
