package kernelgen

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/nysstream/nysstream/pass"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

func TestRanksSpaceDistinctValuesEvenly(t *testing.T) {
	ctx := t.Context()
	// The second feature differs only by rounding, and must count for nothing.
	x := mat.NewDense(5, 2, []float64{1e6, 0.3, 0, 0.30000000000000004, 10, 0.3000000000000001, -1, 0.3, 10, 0.3})
	k := oracle.Must(Read(ctx, nil, MatrixRows(x, nil), Options{Kernel: Kernel{Alpha: 1}, Scale: dataset.ScaleRank}))
	defer k.Close() //nolint:errcheck // in memory
	f := oracle.Must(os.Create(filepath.Join(t.TempDir(), PointsFile)))
	if err := k.Points().Encode(ctx, f); err != nil {
		t.Fatal(err)
	}
	decoded := oracle.Must(DecodePoints(ctx, nil, f))
	defer decoded.Close() //nolint:errcheck // only read
	ranks, fresh := mat.NewDense(5, 1, []float64{3, 1, 2, 0, 2}), mat.NewDense(2, 2, []float64{5, 0.3, -10, 0.3})
	rbf := oracle.RBF(1.04) // the ranks' variance
	for name, p := range map[string]*Points{"read": k.Points(), "decoded": decoded,
		"copied": oracle.Must(decoded.Select(ctx, nil))} {
		oracle.Agree(t, name, oracle.Must(p.Matrix(ctx, nil)), oracle.Kernel(ranks, ranks, rbf), 1e-9)
		identity := tall.Wrap(pass.NewWorkspace(pass.Resources{}),
			linalg.FromGonum(oracle.Shift(mat.NewDense(5, 5, nil), 1)))
		err := p.Map(ctx, MatrixRows(fresh, nil), identity, 0, func(m Mapped) error {
			oracle.Agree(t, name+", new rows", m.Values,
				oracle.Kernel(mat.NewDense(2, 1, []float64{1.5, -math.Log(10)}), ranks, rbf), 1e-9)
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	}
}
