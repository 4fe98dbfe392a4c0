package tune

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
)

// exactSeconds returns the cost of an exact fit of the matrix as it is now, with a store or without.
func (t *tuner) exactSeconds(ctx context.Context) (float64, error) {
	kept, err := t.keptShare(ctx)
	if err != nil {
		return 0, err
	}
	size := t.Matrix.Info().Size
	rates, m := costmodel.Reference(size, kept, EntryFlops(t.Matrix.Points())), float64(size)
	passFlops := 2 * m * m * kept * float64(linalg.Padded(2*t.Targets.Outputs))
	iteration := func(stored bool) float64 {
		return float64(t.Policy.TypicalPasses) * rates.Pass(0, passFlops, 32, stored)
	}
	return min(iteration(false), rates.Build()+iteration(true)) + rates.Other(m*costmodel.NeighbourFlops(cg.MostNeighbours), 0, 0), nil
}

// keptShare estimates the share of the tiles that an ordered matrix would keep, from the kernel among random rows.
func (t *tuner) keptShare(ctx context.Context) (float64, error) {
	const (
		sampled       = 512
		zerosInTiles  = 4    // a kept tile has about this many entries for each one that is not negligible
		alwaysColumns = 2000 // the tiles around the diagonal are kept however narrow the kernel is
	)
	info := t.Matrix.Info()
	rows := draw.Uniform(rand.New(rand.NewPCG(3, 3)), info.Size, min(info.Size, sampled))
	k, err := t.Matrix.Points().Matrix(ctx, rows)
	if err != nil {
		return 0, err
	}
	above := floats.Count(func(v float64) bool { return math.Abs(v) > info.Tolerance/2 }, k.RawMatrix().Data)
	offDiagonal := float64(max(0, above-len(rows))) / float64(len(rows)*len(rows))
	return min(1, zerosInTiles*offDiagonal+alwaysColumns/float64(info.Size)), nil
}

// EntryFlops is about the time of one entry of the points' kernel matrix, in operations of a matrix product.
func EntryFlops(p *kernelgen.Points) float64 {
	const rows, bytesPerFeature = 1024, 16 // sparse rows cost by the memory that they take, and not by their width
	entry := kernels.Of(p.Kernel().Name)
	distance := 2 * min(float64(p.Features()), float64(p.WorkingBytes(rows, false))/rows/bytesPerFeature)
	if entry.Family == kernels.OfManhattan {
		distance *= 3 // it is no matrix product
	}
	return entry.FormulaFlops + distance
}
