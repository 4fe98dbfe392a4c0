package kernelgen_test

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// listener returns a workspace and the warnings that it gets.
func listener() (*pass.Workspace, *strings.Builder) {
	var said strings.Builder
	return pass.NewWorkspace(pass.Resources{Warn: func(m string) { said.WriteString(m + "\n") }}), &said
}

// expect checks that said has want in it, and is empty if want is.
func expect(t *testing.T, name, said, want string) {
	t.Helper()
	if (said == "") != (want == "") || !strings.Contains(said, want) {
		t.Errorf("%s: got %q, want %q", name, said, want)
	}
}

func caseText(name string) string {
	return string(oracle.Must(os.ReadFile("../testdata/cases/" + name)))
}

func named(name string) kernelgen.Options {
	return kernelgen.Options{Kernel: kernelgen.Kernel{Name: name}}
}

func TestRoundingAddsNoDistance(t *testing.T) {
	o := kernelgen.Options{Scale: dataset.ScaleStandard}
	content := caseText("rounding.csv")
	got := oracle.Must(kernelgen.Read(t.Context(), nil, text(t, content), o))
	want := oracle.Must(kernelgen.Read(t.Context(), nil, text(t, strings.ReplaceAll(content, "0000000000000004", "")), o))
	oracle.Agree(t, "K", whole(t, got), whole(t, want), 1e-14)
	alone := computed(t, mat.NewDense(2, 1, []float64{0.3, 0.30000000000000004}), kernelgen.Options{})
	oracle.Near(t, "an entry without scaling", whole(t, alone).At(0, 1), 1, 1e-14)
}

func TestDominantFeatures(t *testing.T) {
	rng := oracle.Rand(7)
	table := func(header string, last func(i int) float64) string {
		for i := range 40 {
			header += fmt.Sprintf("\n%d,%.3f,%g", i%2, 5*rng.NormFloat64(), last(i))
		}
		return header
	}
	noise := func(size float64) func(int) float64 { return func(int) float64 { return size * rng.NormFloat64() } }
	for _, c := range []struct {
		content string
		o       kernelgen.Options
		want    string
	}{
		{caseText("serial.csv"), named("rbf"), `column 1 ("serial") seems to count the rows`},
		{caseText("serial.csv"), kernelgen.Options{Scale: dataset.ScaleStandard}, ""},
		{caseText("rooms.csv"), named("linear"), "inner products, so the other features hardly count: use kernelgen.Options.Scale"},
		{caseText("pressure.csv"), named("rbf"), ""},
		{table("label,a,id", func(i int) float64 { return float64(i * 7 % 40) }), named("rbf"), "IgnoreColumns=3"},
		{table("label,a,b", noise(500)), named("laplacian"), `column 3 ("b") makes 9`},
		{table("label,a,b", noise(25)), named("rbf"), ""},
		{"1 1:1 7:900\n1 1:2 7:100\n", named("rbf"), "feature 7 makes"},
		{"1 1:1 7:900\n1 1:1 7:100\n", named("rbf"), ""},
	} {
		w, said := listener()
		oracle.Must(kernelgen.Read(t.Context(), w, text(t, c.content), c.o))
		expect(t, c.content[:16], said.String(), c.want)
	}
}

func TestShiftedIndices(t *testing.T) {
	rng := oracle.Rand(8)
	sparse := func(rows, first int) string {
		var s strings.Builder
		for range rows {
			s.WriteString("\n1")
			for j := range 60 {
				if rng.Float64() < []float64{0.3, 0.02, 0.6, 0.1}[j%4] {
					fmt.Fprintf(&s, " %d:1", first+j)
				}
			}
		}
		return s.String()
	}
	one, zero := caseText("one-based.libsvm"), caseText("zero-based.t.libsvm")
	for i, c := range []struct{ train, fresh, want string }{
		{one, zero, "add 1 to"},
		{zero, one, "subtract 1 from"},
		{one, "1 0:1 1:2\n", "add 1 to"},
		{zero, "a,b\n1,2\n", "subtract 1 from"},
		{sparse(99, 5), sparse(99, 4), "add 1 to"},
		{sparse(99, 0), sparse(99, 1), "subtract 1 from"},
		{one, one, ""},
		{zero, zero, ""},
		{zero, "1 1:1\n", ""},
		{one, "1 1:1 2:1 3:1\n", ""},
		{sparse(99, 1), sparse(99, 1) + " 0:1 61:1", ""},
		{sparse(99, 0), sparse(1, 0), ""},
	} {
		w, said := listener()
		p := oracle.Must(kernelgen.Read(t.Context(), w, text(t, c.train), kernelgen.Options{})).Points()
		mapped(t, p, text(t, c.fresh), mat.NewDense(p.Len(), 1, nil))
		expect(t, fmt.Sprint("case ", i), said.String(), c.want)
	}
}

func TestDistancesAreNoKernel(t *testing.T) {
	rng := oracle.Rand(9)
	x, far := oracle.Gaussian(rng, 70, 3), oracle.Gaussian(rng, 70, 400)
	distance := func(x *mat.Dense, i, j int) float64 { return floats.Distance(x.RawRowView(i), x.RawRowView(j), 2) }
	for name, c := range map[string]struct {
		entry            func(i, j int) float64
		refusal, warning string
	}{
		"plain":           {func(i, j int) float64 { return distance(x, i, j) }, "holds distances", ""},
		"squared":         {func(i, j int) float64 { return math.Pow(distance(x, i, j), 2) }, "holds distances", ""},
		"many features":   {func(i, j int) float64 { return distance(far, i, j) }, "", "seems to hold distances"},
		"narrow affinity": {func(i, j int) float64 { return math.Exp(-distance(x, i, j)) }, "", ""},
		"wide affinity":   {func(i, j int) float64 { return math.Exp(-distance(x, i, j) / 20) }, "", ""},
		"complete":        {func(int, int) float64 { return 1 }, "", ""},
		"bipartite":       {func(i, j int) float64 { return float64((i + j) % 2) }, "", ""},
		"weighted":        {func(int, int) float64 { return float64(rng.IntN(2)) * rng.Float64() }, "", ""},
	} {
		k := mat.NewSymDense(70, nil)
		for i := range 70 {
			for j := range i {
				k.SetSym(i, j, c.entry(i, j))
			}
		}
		w, said := listener()
		o := named("precomputed")
		o.BlockColumns = 60
		source, err := kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(k, nil), o)
		expect(t, name, said.String(), c.warning)
		if err != nil {
			expect(t, name, err.Error(), c.refusal)
			continue
		}
		expect(t, name, "", c.refusal)
		dir := filepath.Join(t.TempDir(), "k")
		oracle.Must(kernelgen.Build(t.Context(), source, dir, kernelgen.BuildOptions{}))
		said.Reset()
		store := oracle.Must(kernelgen.Open(t.Context(), w, dir))
		expect(t, "the store of "+name, said.String(), c.warning)
		_, _ = store.Close(), source.Close()
	}
}
