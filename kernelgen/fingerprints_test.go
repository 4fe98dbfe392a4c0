package kernelgen_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

func tanimoto(x, y []float64) float64 {
	product := floats.Dot(x, y)
	if union := floats.Dot(x, x) + floats.Dot(y, y) - product; union > 0 {
		return product / union
	}
	return 1
}

// storedCopy builds k's store and opens it.
func storedCopy(t *testing.T, k *kernelgen.Computed) *kernelgen.Stored {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "k")
	oracle.Must(kernelgen.Build(t.Context(), k, dir, kernelgen.BuildOptions{}))
	s := oracle.Must(kernelgen.Open(t.Context(), nil, dir))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// The last two molecules have no atoms.
func TestTanimotoAgreesWithRDKit(t *testing.T) {
	const folder = "../testdata/fingerprints/"
	molecules := strings.SplitAfter(string(oracle.Must(os.ReadFile(folder+"morgan.libsvm"))), "\n")
	var similarities []float64
	for field := range strings.FieldsSeq(string(oracle.Must(os.ReadFile(folder + "rdkit-tanimoto.txt")))) {
		similarities = append(similarities, oracle.Must(strconv.ParseFloat(field, 64)))
	}
	m := len(molecules) - 1
	want, all := mat.NewDense(m, m, similarities), strings.Join(molecules, "")
	w, said := listener()
	k := oracle.Must(kernelgen.Read(t.Context(), w, text(t, all), named(kernelgen.Tanimoto)))
	oracle.Agree(t, "K", whole(t, k), want, 1e-14)
	oracle.Agree(t, "the store", whole(t, storedCopy(t, k)), want, 1e-14)

	// As new rows, most molecules have bits that the first few lack.
	const few = 5
	first := oracle.Must(kernelgen.Read(t.Context(), w, text(t, strings.Join(molecules[:few], "")), named(kernelgen.Tanimoto)))
	got, self := mapped(t, first.Points(), text(t, all), oracle.Shift(mat.NewDense(few, few, nil), 1))
	oracle.Agree(t, "new rows", got, want.Slice(0, m, 0, few), 1e-14)
	if floats.Min(self) != 1 || floats.Max(self) != 1 {
		t.Errorf("k(x, x) is %v", self)
	}
	expect(t, "fingerprints", said.String(), "")
}

func TestTanimotoOfAnyNumbersIsSemidefinite(t *testing.T) {
	rng := oracle.Rand(1)
	x, fresh, weights := mixed(rng, 120), mixed(rng, 9), oracle.Gaussian(rng, 120, 2)
	for _, row := range [][]float64{x.RawRowView(3), x.RawRowView(50), fresh.RawRowView(3)} {
		clear(row)
	}
	floats.ScaleTo(x.RawRowView(5), -1, x.RawRowView(6))
	k := computed(t, x, named(kernelgen.Tanimoto))
	got := whole(t, k)
	oracle.Agree(t, "K", got, oracle.Kernel(x, x, tanimoto), 1e-14)
	oracle.Near(t, "opposite rows", got.At(5, 6), -1.0/3, 1e-14)
	if values, _ := oracle.Eigen(got); floats.Min(values) < -1e-12 {
		t.Errorf("K has the eigenvalue %g", floats.Min(values))
	}
	values, _ := mapped(t, k.Points(), kernelgen.MatrixRows(fresh, nil), weights)
	oracle.Agree(t, "new rows", values, oracle.Mul(oracle.Kernel(fresh, x, tanimoto), weights), 1e-13)
}

func TestTanimotoRefusesScalingAndNamesWhatIsNoBit(t *testing.T) {
	for _, scale := range []dataset.Scale{dataset.ScaleUnit, dataset.ScaleStandard, dataset.ScaleRank, dataset.ScaleLearned} {
		o := named(kernelgen.Tanimoto)
		if o.Scale = scale; o.Validate() == nil {
			t.Errorf("the scale %s is accepted", scale)
		}
	}
	for table, want := range map[string]string{
		"a,b,y\n1,0,2.5\n1,1,3.5\n":                      "",
		"a,weight,y\n1,180.2,1\n0,46.1,2\n":              `("weight") has the value 180.2, which is no bit`,
		"series,a,y\nacid,1,1\nacid,0,2\nbase,1,3\n":     `("series") holds categories`,
		"a,b,c,y\n1,0,0,1\n1,-1,0,2\n0,0,1,3\n1,0,1,4\n": `("b") has the value -1`,
	} {
		w, said := listener()
		in := oracle.Must(dataset.NewReader(t.Context(), strings.NewReader(table), "in.csv", dataset.Options{LabelColumn: "y"}))
		oracle.Must(kernelgen.Read(t.Context(), w, in, named(kernelgen.Tanimoto)))
		expect(t, table, said.String(), want)
		if strings.Contains(said.String(), "Scale") {
			t.Errorf("a warning suggests a scaling: %s", said)
		}
	}
}

// Both golden files hold these rows. In the older one, "tanimoto" names a caller's kernel, as it still may.
func TestGoldenPointsTellTheBuiltInTanimotoFromACallers(t *testing.T) {
	x := mat.NewDense(3, 3, []float64{1, 0, 2, 0, 3, 1, 1, 1, 1})
	own := kernelgen.Kernel{Name: "tanimoto", Func: floats.Dot}
	for name, c := range map[string]struct {
		kernel kernelgen.Kernel
		naive  formula
	}{
		"points-v4.bin":              {kernelgen.Kernel{Name: kernelgen.Tanimoto}, tanimoto},
		"points-v1-own-tanimoto.bin": {own, floats.Dot},
	} {
		var file bytes.Buffer
		path, want := "../testdata/golden/"+name, oracle.Kernel(x, x, c.naive)
		k := computed(t, x, kernelgen.Options{Kernel: c.kernel})
		oracle.Agree(t, name, whole(t, k), want, 1e-14)
		if err := k.Points().Encode(t.Context(), &file); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(file.Bytes(), oracle.Must(os.ReadFile(path))) {
			t.Errorf("%s would now be written as %q", name, file.Bytes())
		}
		p := oracle.Must(kernelgen.DecodePoints(t.Context(), nil, oracle.Must(os.Open(path))))
		if _, err := p.Matrix(t.Context(), nil); (err == nil) != c.kernel.BuiltIn() {
			t.Errorf("%s without a function gives %v", name, err)
		}
		p.UseFunc(floats.Dot)
		oracle.Agree(t, name, oracle.Must(p.Matrix(t.Context(), nil)), want, 1e-14)
		if err := p.Close(); err != nil {
			t.Error(err)
		}
	}
}
