package kernelgen_test

import (
	"fmt"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func mapperOf(t *testing.T, p *kernelgen.Points, shift float64, weights ...mat.Matrix) *kernelgen.Mapper {
	var parts []*pass.Tall
	for _, w := range weights {
		parts = append(parts, new(pass.Workspace).Tall(w))
	}
	m := p.NewMapper(parts, shift)
	t.Cleanup(m.Close)
	return m
}

// inCalls maps x in calls of the given number of rows.
func inCalls(t *testing.T, m *kernelgen.Mapper, x *mat.Dense, rowsPerCall int) (values *mat.Dense, self []float64) {
	t.Helper()
	rows, cols := x.Dims()
	var all []float64
	for lo := 0; lo < rows; lo += rowsPerCall {
		err := m.Map(t.Context(), kernelgen.MatrixRows(x.Slice(lo, min(lo+rowsPerCall, rows), 0, cols), nil), func(run kernelgen.Mapped) error {
			all, self = append(all, mat.DenseCopyOf(run.Values).RawMatrix().Data...), append(self, run.Self...)
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return mat.NewDense(rows, len(all)/rows, all), self
}

func TestFewRowsGetEveryKernel(t *testing.T) {
	rng := oracle.Rand(1)
	x, fresh, weights := mixed(rng, 270), mixed(rng, 35), oracle.Gaussian(rng, 270, 3)
	fresh.Set(2, 124, 0.7) // a feature that the points lack
	fresh.SetRow(4, x.RawRowView(260))
	for _, f := range formulas {
		for _, scale := range []dataset.Scale{dataset.ScaleNone, dataset.ScaleStandard} {
			name, z := fmt.Sprint(f.kernel.Name, " ", scale), scaled(x, fresh, scale)
			p := computed(t, x, kernelgen.Options{Kernel: f.kernel, Scale: scale}).Points()
			m := mapperOf(t, p, 0, weights.Slice(0, 270, 0, 1), weights.Slice(0, 270, 1, 3))
			want := oracle.Mul(oracle.Kernel(z, scaled(x, x, scale), f.naive), weights)
			for _, rows := range []int{1, 34} {
				got, self := inCalls(t, m, fresh, rows)
				oracle.Agree(t, name, got, want, 1e-9)
				oracle.Near(t, name+": k(x, x)", self[2], f.naive(z.RawRowView(2), z.RawRowView(2)), 1e-9)
			}
		}
	}
}

func TestFewRowsOfOrderedPoints(t *testing.T) {
	const size = 700
	for _, c := range []struct{ formula, features int }{{0, 3}, {3, 3}, {3, 30}, {6, 3}, {0, 140}} {
		f, x := formulas[c.formula], scattered(size, c.features)
		floats.AddConst(1000, x.RawMatrix().Data[:size*c.features/2]) // far from the origin, where inner products cancel
		fresh := oracle.Pick(x, oracle.Range(40), oracle.Range(c.features))
		for i := 1; i < 40; i++ {
			fresh.SetRow(i, x.RawRowView(17*i))
			fresh.Set(i, 1, fresh.At(i, 1)+1e-6*float64(i*i*i*i%1000000*(i%4)))
		}
		weights := oracle.Gaussian(oracle.Rand(2), size, 2)
		p := computed(t, x, kernelgen.Options{Kernel: f.kernel, Order: kernelgen.OrderLocality, Tolerance: 1e-7}).Points()
		m, want := mapperOf(t, p, 0, weights.Slice(0, size, 0, 1), weights.Slice(0, size, 1, 2)), oracle.Mul(oracle.Kernel(fresh, x, f.naive), weights)
		for _, rows := range []int{1, 7, 40} {
			got, _ := inCalls(t, m, fresh, rows)
			oracle.Agree(t, fmt.Sprint(f.kernel.Name, c, rows), got, want, 1e-6)
		}
		repeated := slices.Repeat(oracle.Range(40), 26) // too many rows for the prepared points
		got, _ := inCalls(t, m, oracle.Pick(fresh, repeated, oracle.Range(c.features)), len(repeated))
		oracle.Agree(t, fmt.Sprint(f.kernel.Name, c), got, oracle.Pick(want, repeated, []int{0, 1}), 1e-6)
	}
}

func TestFewRowsLoseTheShiftAtTheFirstEqualPoint(t *testing.T) {
	x := mixed(oracle.Rand(1), 270) // whose last row repeats the second
	weights, fresh := oracle.Gaussian(oracle.Rand(2), 270, 1), oracle.Pick(x, []int{1, 265}, oracle.Range(125))
	k := oracle.Kernel(fresh, x, oracle.RBF(4))
	k.Set(0, 1, 0.75)
	k.Set(1, 265, 0.75)
	m := mapperOf(t, computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 4}}).Points(), 0.25, weights)
	got, _ := inCalls(t, m, fresh, 2)
	oracle.Agree(t, "the shifted kernel", got, oracle.Mul(k, weights), 1e-12)
}

func TestAMapperPreparesAgainForAnotherFunc(t *testing.T) {
	x, weights := mixed(oracle.Rand(1), 20), oracle.Gaussian(oracle.Rand(2), 20, 1)
	p := computed(t, x, kernelgen.Options{Kernel: kernelgen.Kernel{Name: "own", Func: ownKernel}}).Points()
	m := mapperOf(t, p, 0, weights)
	for _, f := range []formula{ownKernel, oracle.RBF(2)} {
		p.UseFunc(f)
		got, _ := inCalls(t, m, x, 1)
		oracle.Agree(t, "the kernel in use", got, oracle.Mul(oracle.Kernel(x, x, f), weights), 1e-12)
	}
}

func TestAMapperPreparesOnceAndWithinTheLimit(t *testing.T) {
	const size, features = 4000, 15
	x, weights := oracle.Gaussian(oracle.Rand(1), size, features), oracle.Gaussian(oracle.Rand(2), size, 1)
	row := oracle.Pick(x, []int{7}, oracle.Range(features))
	want := oracle.Mul(oracle.Kernel(row, x, oracle.RBF(9)), weights)
	for memory, prepares := range map[int64]bool{256 << 20: true, 66 << 20: false} {
		w := pass.NewWorkspace(pass.Resources{Memory: memory, Threads: 1})
		empty := tall.Total(w, 0)
		k := oracle.Must(kernelgen.Read(t.Context(), w, kernelgen.MatrixRows(x, nil), kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 9}}))
		before, m := tall.Total(w, 0), mapperOf(t, k.Points(), 0, weights)
		got, _ := inCalls(t, m, row, 1)
		oracle.Agree(t, "one row", got, want, 1e-12)
		if kept := tall.Total(w, 0) - before; (kept > 8*size*features) != prepares {
			t.Errorf("under a limit of %d, %d bytes are kept", memory, kept)
		}
		if prepares && !oracle.Racing() { // the race detector empties pools
			if bytes := oracle.Allocated(t, func() { inCalls(t, m, row, 1) }); bytes > 8*size*features/4 {
				t.Errorf("a second call allocates %g bytes", bytes)
			}
		}
		m.Close()
		if err := k.Close(); err != nil || tall.Total(w, 0) != empty {
			t.Errorf("%d bytes stay reserved: %v", tall.Total(w, 0)-empty, err)
		}
	}
}
