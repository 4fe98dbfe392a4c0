package kernelgen_test

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// scattered returns m rows along a line much longer than the kernel is wide. Beyond 3 features they are sparse.
func scattered(m, d int) *mat.Dense {
	rng := oracle.Rand(uint64(m + d))
	x := mat.NewDense(m, d, nil)
	for i := range m {
		x.Set(i, 0, 100*rng.Float64())
		x.Set(i, 1, rng.NormFloat64())
		x.Set(i, 2+rng.IntN(d-2), 1)
	}
	return x
}

func gatherAll(t *testing.T, s pass.Source, x *mat.Dense,
) (product, columns *mat.Dense, residual float64, entry pass.Entry) {
	t.Helper()
	e := pass.NewEngine(s, nil)
	m := s.Info().Size
	p, c := pass.NewProduct("K·X", e.Workspace().Tall(x)), pass.NewColumns("C", []int{m - 1, 0, m / 2})
	r := pass.NewResidual("R", e.Workspace().Tall(x), []float64{1, -0.5}, 0.3)
	if err := errors.Join(e.Run(t.Context(), p), e.Run(t.Context(), c, r)); err != nil {
		t.Fatal(err)
	}
	residual, _ = r.Result()
	return oracle.Must(p.Result().Dense(t.Context())), oracle.Must(c.Result().Dense(t.Context())), residual, e.Ledger()[0]
}

func TestOrderNeverShows(t *testing.T) {
	outlier := scattered(900, 3)
	outlier.Set(17, 0, 1e13)
	rbf := kernelgen.Kernel{Alpha: 0.5}
	for name, c := range map[string]struct {
		x         *mat.Dense
		kernel    kernelgen.Kernel
		tolerance float64
		skips     bool
	}{
		"rbf":        {scattered(1300, 4), rbf, 1e-7, true},
		"loose":      {scattered(1100, 3), rbf, 1e-3, true},
		"matern":     {scattered(1100, 3), kernelgen.Kernel{Name: kernelgen.Matern12, Alpha: 0.1}, 1e-7, true},
		"laplacian":  {scattered(1100, 3), kernelgen.Kernel{Name: kernelgen.Laplacian, Gamma: 2}, 1e-7, true},
		"lossless":   {scattered(1100, 3), kernelgen.Kernel{Name: kernelgen.SparseRBF, Alpha: 1}, 0, true},
		"wide":       {scattered(1100, 300), rbf, 1e-7, true},
		"cosine":     {scattered(600, 3), kernelgen.Kernel{Name: kernelgen.Cosine}, 1e-7, false},
		"duplicates": {oracle.Pick(scattered(40, 3), slices.Repeat(oracle.Range(40), 27), nil), rbf, 1e-7, true},
		"all equal":  {oracle.Pick(scattered(1, 3), make([]int, 600), nil), rbf, 1e-7, false},
		"an outlier": {outlier, rbf, 1e-7, true},
		"a few rows": {scattered(5, 3), rbf, 1e-7, false},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, m, dir := t.Context(), c.x.RawMatrix().Rows, t.TempDir()
			read := func(o kernelgen.Options) *kernelgen.Computed {
				return oracle.Must(kernelgen.Read(ctx, nil, kernelgen.MatrixRows(c.x, nil), o))
			}
			plain := read(kernelgen.Options{Kernel: c.kernel})
			ordered := read(kernelgen.Options{Kernel: c.kernel, Tolerance: c.tolerance, Order: kernelgen.OrderLocality,
				BlockColumns: 500})
			oracle.Must(kernelgen.Build(ctx, ordered, dir, kernelgen.BuildOptions{}))
			stored := oracle.Must(kernelgen.Open(ctx, nil, dir))
			defer stored.Close() //nolint:errcheck // only read
			x, slack := oracle.Gaussian(oracle.Rand(1), m, 2), max(c.tolerance, 1e-13)
			product, columns, residual, _ := gatherAll(t, plain, x)
			for _, s := range []pass.Source{ordered, stored, pass.FromStore(stored.Store())} {
				p, k, r, entry := gatherAll(t, s, x)
				oracle.Agree(t, "K·X", p, product, 20*math.Sqrt(float64(m))*slack)
				oracle.Agree(t, "C", k, columns, slack)
				oracle.Near(t, "the residual", r, residual, slack*residual)
				if (entry.Kept < 0.95) != c.skips || entry.Flops > 1.1*entry.Kept*4*float64(m)*float64(m+256) {
					t.Errorf("%T: %+v", s, entry)
				}
			}
			for _, points := range []*kernelgen.Points{ordered.Points(), stored.Points()} {
				row := 0
				err := points.Map(ctx, kernelgen.MatrixRows(c.x, nil), new(pass.Workspace).Tall(x), 0,
					func(got kernelgen.Mapped) error {
						n := len(got.Lines)
						oracle.Agree(t, "new rows", got.Values, product.Slice(row, row+n, 0, 2), 20*math.Sqrt(float64(m))*slack)
						row += n
						return nil
					})
				if err != nil || row != m {
					t.Fatal(err, row)
				}
			}
		})
	}
}

// Two heaps of equal rows have boxes with no slack, so a tile is skipped as soon as the kernel's reach allows it.
func TestTilesAreSkippedOnlyBeyondTheKernelsReach(t *testing.T) {
	const m, tolerance = 512, 1e-6
	for _, c := range []struct {
		kernel kernelgen.Kernel
		gap    func(entry float64) float64 // at which the kernel has fallen to entry
	}{
		{kernelgen.Kernel{Gamma: 2}, func(v float64) float64 { return math.Sqrt(-math.Log(v) / 2) }},
		{kernelgen.Kernel{Name: kernelgen.Laplacian, Gamma: 2}, func(v float64) float64 { return -math.Log(v) / 2 }},
	} {
		for _, between := range []float64{2 * tolerance, tolerance / 10} {
			x := mat.NewDense(m, 2, nil)
			for i := 1; i < m; i += 2 {
				x.Set(i, 0, c.gap(between))
			}
			s := oracle.Must(kernelgen.Read(t.Context(), nil, kernelgen.MatrixRows(x, nil),
				kernelgen.Options{Kernel: c.kernel, Tolerance: tolerance, Order: kernelgen.OrderLocality}))
			_, columns, _, entry := gatherAll(t, s, x)
			oracle.Near(t, "an entry between the heaps", columns.At(0, 0), between, tolerance)
			if skipped := entry.Kept < 1; skipped != (between < tolerance) {
				t.Errorf("%+v: with %g between the heaps, %g of the tiles are kept", c.kernel, between, entry.Kept)
			}
		}
	}
}

func TestNeighbourhoodsHoldTheNearestRows(t *testing.T) {
	for _, d := range []int{4, 200} {
		const m, k = 1500, 10
		x := scattered(m, d)
		kernel := oracle.Kernel(x, x, oracle.RBF(50))
		c := oracle.Must(kernelgen.Read(t.Context(), pass.NewWorkspace(pass.Resources{Threads: 1}),
			kernelgen.MatrixRows(x, nil),
			kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 50}}))
		search, near := oracle.Must(c.Points().Neighbours(t.Context())), make([][]int, m)
		check := func(n kernelgen.Neighbourhood) error {
			members := append(slices.Clone(n.Near), n.Row)
			for i, a := range members {
				for j := i; j < len(members); j++ {
					oracle.Near(t, "an entry", n.Kernel.At(i, j), kernel.At(a, members[j]), 1e-9)
				}
			}
			near[n.Row] = members[:len(n.Near)]
			return nil
		}
		if err := search.Around(t.Context(), oracle.Range(100), k, check); err != nil {
			t.Fatal(err)
		}
		for row, found := range near[:100] {
			sorted := slices.Sorted(slices.Values(kernel.RawRowView(row)))
			// Projected, the neighbours are only about the nearest.
			if worst := mat.Min(oracle.Pick(kernel, []int{row}, found)); len(found) != k || slices.Contains(found, row) ||
				worst < sorted[m-1-k]-float64(d-4)*2e-4 {
				t.Fatalf("%d features: row %d has the neighbours %v", d, row, found)
			}
		}
		if err := search.Earlier(t.Context(), k, check); err != nil {
			t.Fatal(err)
		}
		// Rows whose neighbours are all settled can come next, so all get a turn unless there is a cycle.
		settled, entries := map[int]bool{}, 0
		for before := -1; len(settled) > before; {
			before = len(settled)
			for row, found := range near {
				if !settled[row] && !slices.ContainsFunc(found, func(j int) bool { return !settled[j] }) {
					settled[row], entries = true, entries+len(found)
				}
			}
		}
		if len(settled) != m || entries != m*k-k*(k+1)/2 {
			t.Errorf("%d rows are in sequence, with %d neighbours", len(settled), entries)
		}
	}
}

func TestFewNeighboursAmongManyRowsAreNoIdentity(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(1), 200_000, 2)
	for alpha, want := range map[float64]bool{1e-6: false, 1e-12: true} {
		warned := false
		w := pass.NewWorkspace(pass.Resources{Warn: func(m string) { warned = warned || strings.Contains(m, "identity") }})
		k := oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil), kernelgen.Options{
			Kernel: kernelgen.Kernel{Alpha: alpha}, Order: kernelgen.OrderLocality, Tolerance: 1e-7,
		}))
		if err := k.Close(); err != nil || warned != want {
			t.Errorf("α = %g: warned %t, %v", alpha, warned, err)
		}
	}
}
