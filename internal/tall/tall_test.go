package tall

import (
	"errors"
	"fmt"
	"math"
	"os"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
)

func dense(t *testing.T, m *Matrix) *mat.Dense {
	return linalg.ToGonum(oracle.Must(Dense(t.Context(), m)))
}

// place copies a into memory or onto disk.
func place(t *testing.T, a *mat.Dense, onDisk bool) *Matrix {
	s := NewSpace[Space](2, 0, t.TempDir(), nil, nil)
	m := oracle.Must(Join(t.Context(), Wrap(s, linalg.FromGonum(a))))
	t.Cleanup(func() { Close(m) })
	if onDisk {
		if err := own(m).evict(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	return m
}

func TestFactorRevealsRankAndKeepsTheSpan(t *testing.T) {
	rng := oracle.Rand(1)
	for i, c := range []struct {
		decades, floor float64 // the 12 singular values fall evenly over this many decades
		copies, rank   int
	}{
		{0, 0, 0, 12}, {1, 0, 0, 12}, {5, 0, 0, 12}, {8, 0, 0, 12}, {11, 0, 0, 12}, {22, 0, 0, 7},
		{11, 3e-5, 0, 5}, {11, 3e-9, 0, 9}, {1, 0, 3, 12}, {8, 1e-10, 3, 12}, {1, 2, 0, 0},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			sigma := make([]float64, 12)
			for j := range sigma {
				sigma[j] = math.Pow(10, -c.decades*float64(j)/11)
			}
			a := oracle.Mul(oracle.Orth(oracle.Gaussian(rng, 4500, 12)), oracle.WithSpectrum(rng, sigma))
			a = oracle.Pick(a, nil, append(oracle.Range(c.copies), oracle.Range(12)...))
			m := place(t, a, i%2 == 1)
			qr := oracle.Must(Factor(t.Context(), m, c.floor, 1e-12))
			if qr.Rank() != c.rank {
				t.Fatalf("rank %d, want %d", qr.Rank(), c.rank)
			}
			if c.rank == 0 {
				return
			}
			q := oracle.Mul(dense(t, m), linalg.ToGonum(qr.Pending))
			oracle.Agree(t, "QᵀQ", oracle.Mul(q.T(), q), linalg.ToGonum(linalg.Identity(c.rank)), 2e-12)
			oracle.Agree(t, "Q·R", oracle.Mul(q, linalg.ToGonum(qr.R)), a, max(c.floor, 1e-13))
			oracle.Agree(t, "A·Map", oracle.Mul(a, linalg.ToGonum(qr.Map)), q, 1e-14/sigma[c.rank-1])
		})
	}
}

func TestOperationsAgreeInMemoryAndOnDisk(t *testing.T) {
	rng, ctx := oracle.Rand(2), t.Context()
	a, b, small := oracle.Gaussian(rng, 5000, 7), oracle.Gaussian(rng, 5000, 3), oracle.Gaussian(rng, 7, 3)
	for _, onDisk := range []bool{false, true} {
		x, y := place(t, a, onDisk), place(t, b, onDisk)
		oracle.Agree(t, "Gram", linalg.ToGonum(oracle.Must(Gram(ctx, x))), oracle.Mul(a.T(), a), 1e-9)
		oracle.Agree(t, "Cross", linalg.ToGonum(oracle.Must(Cross(ctx, x, y))), oracle.Mul(a.T(), b), 1e-9)
		want := oracle.Mul(a, small)
		oracle.Agree(t, "Times", dense(t, oracle.Must(Times(ctx, x, linalg.FromGonum(small)))), want, 1e-13)
		if err := errors.Join(Transform(ctx, x, linalg.FromGonum(small)), AddAt(x, []int{4999, 0}, 2),
			Add(ctx, x, -1, y)); err != nil {
			t.Fatal(err)
		}
		want.Set(4999, 0, want.At(4999, 0)+2)
		want.Set(0, 1, want.At(0, 1)+2)
		want = oracle.Sub(want, b)
		oracle.Agree(t, "the changed matrix", dense(t, x), want, 1e-13)
		oracle.Agree(t, "Gather", linalg.ToGonum(oracle.Must(Gather(x, []int{4100, 3}))),
			oracle.Pick(want, []int{4100, 3}, nil), 1e-13)
	}
}

func TestSpaceMovesMatricesToDiskAndLeavesNoFiles(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	s := NewSpace[Space](1, 80<<20, dir, nil, nil)
	first := oracle.Must(Gaussian(ctx, s, 20000, 100, 1))
	second := oracle.Must(Gaussian(ctx, s, 20000, 100, 1))
	defer Close(first)
	defer Close(second)
	if OnDisk(first) || !OnDisk(second) {
		t.Fatalf("on disk: %v and %v, want only the second", OnDisk(first), OnDisk(second))
	}
	release := oracle.Must(BudgetOf(s).Reserve(ctx, "work", 20<<20))
	release()
	if !OnDisk(first) {
		t.Error("the first matrix did not make room")
	}
	oracle.Agree(t, "the moved matrix", dense(t, first), dense(t, second), 0)
	if _, err := BudgetOf(s).Reserve(ctx, "work", 40<<20); !errors.As(err, new(*MemoryError)) {
		t.Errorf("too large a reservation gave %v", err)
	}
	if left := oracle.Must(os.ReadDir(dir)); len(left) > 0 && os.PathSeparator == '/' {
		t.Errorf("%s could outlive a crash", left[0].Name())
	}
}
