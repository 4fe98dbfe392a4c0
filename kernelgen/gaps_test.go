package kernelgen_test

import (
	"bytes"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// against returns the kernel between a few new rows and the points.
func against(t *testing.T, p *kernelgen.Points, in kernelgen.Rows) (k *mat.Dense) {
	t.Helper()
	identity := pass.NewWorkspace(pass.Resources{}).Tall(oracle.Shift(mat.NewDense(p.Len(), p.Len(), nil), 1))
	err := p.Map(t.Context(), in, identity, 0, func(m kernelgen.Mapped) error {
		k = mat.DenseCopyOf(m.Values)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return k
}

func TestGapsTakeTheMedian(t *testing.T) {
	const m, d = 41, 6
	rng, nan := oracle.Rand(3), math.NaN()
	gappy, filled, medians := mat.NewDense(m, d, nil), mat.NewDense(m, d, nil), mat.NewDense(1, d, nil)
	for j := range d { // column j has j gaps, and the last has nothing else
		column := make([]float64, m)
		for i := range column {
			column[i] = math.Round(rng.NormFloat64()*float64(1+9*(j%2))) + float64(j)
		}
		known := slices.Sorted(slices.Values(column[j:]))
		medians.Set(0, j, (known[len(known)/2]+known[(len(known)-1)/2])/2)
		gappy.SetCol(j, append(slices.Repeat([]float64{nan}, j), column[j:]...))
		filled.SetCol(j, append(slices.Repeat([]float64{medians.At(0, j)}, j), column[j:]...))
	}
	gappy.SetCol(d-1, slices.Repeat([]float64{nan}, m))
	filled.SetCol(d-1, make([]float64, m))
	medians.Set(0, d-1, 0)
	k := computed(t, gappy, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 90}, Missing: dataset.MissingMedian})
	oracle.Agree(t, "K", whole(t, k), oracle.Kernel(filled, filled, oracle.RBF(90)), 1e-13)
	fresh := kernelgen.MatrixRows(mat.NewDense(1, d, []float64{nan, nan, nan, nan, nan, 7}), nil)
	oracle.Agree(t, "a new row", against(t, k.Points(), fresh), oracle.Kernel(medians, filled, oracle.RBF(90)), 1e-13)

	_, err := kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(gappy, nil), kernelgen.Options{})
	if err == nil || !strings.Contains(err.Error(), "entry (0, 1)") {
		t.Errorf("without medians, got %v", err)
	}
}

func TestMediansLeaveAFullTableAsItWas(t *testing.T) {
	x := mat.NewDense(3, 2, []float64{1, 2, 0, 4, 5, 9})
	plain, k := computed(t, x, kernelgen.Options{}), computed(t, x, kernelgen.Options{Missing: dataset.MissingMedian})
	var file bytes.Buffer
	if err := k.Points().Encode(t.Context(), &file); err != nil || k.Info().ID != plain.Info().ID ||
		!strings.HasPrefix(file.String(), `{"format_version":1,`) {
		t.Errorf("got %v, the ID %s for %s, and %.30q", err, k.Info().ID, plain.Info().ID, file.String())
	}
}

func TestGoldenPointsOfVersion2(t *testing.T) {
	const golden = "../testdata/golden/points-v2.bin"
	table := func(content string, o dataset.Options) kernelgen.Rows {
		r := oracle.Must(dataset.NewReader(t.Context(), strings.NewReader(content), "pets.csv", o))
		t.Cleanup(func() { _ = r.Close() })
		return r
	}
	in := table("pet,born,mass,w,p,q\ncat,1970-01-01,2,1,a,b\ndog,1970-01-05,,0.5,c,d\n?,1970-01-03,6,2,e,f\n",
		dataset.Options{LabelColumn: "p,q", WeightColumn: "w", Missing: dataset.MissingMedian})
	o := kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 2}, Scale: dataset.ScaleSymmetric}
	var file bytes.Buffer
	if err := oracle.Must(kernelgen.Read(t.Context(), nil, in, o)).Points().Encode(t.Context(), &file); err != nil {
		t.Fatal(err)
	}
	withoutRevision := bytes.Replace(file.Bytes(), []byte(`"revision":1,`), nil, 1) // which the golden file is too old for
	if !bytes.Equal(withoutRevision, oracle.Must(os.ReadFile(golden))) {
		t.Errorf("the format has changed: %q", file.String())
	}
	p := oracle.Must(kernelgen.DecodePoints(t.Context(), nil, oracle.Must(os.Open(golden))))
	defer p.Close() //nolint:errcheck // only read
	if !slices.Equal(p.LabelsOnly().Weights(), []float64{1, 0.5, 2}) || p.Labels()[1] != "c\x1fd" {
		t.Errorf("got the weights %v and the labels %q", p.Weights(), p.Labels())
	}
	// Scaled, and in the order gap, cat, dog, born, mass.
	x := mat.NewDense(3, 5, []float64{0, 1, 0, -1, -1, 0, 0, 1, 1, 0, 1, 0, 0, 0, 1})
	z := mat.NewDense(2, 5, []float64{0, 0, 1, 0, 0.5, 0, 0, 0, 0.5, 0})
	fresh := table("mass,born,pet\n5,,dog\nNA,1970-01-04,eel\n", dataset.Options{Schema: new(p.Schema())})
	oracle.Agree(t, "new rows", against(t, p, fresh), oracle.Kernel(z, x, oracle.RBF(2)), 1e-14)
}
