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

// exactSeconds returns the cost of an exact fit of the matrix as it is now: with a store, without, or with the far field.
func (t *tuner) exactSeconds(ctx context.Context) (seconds float64, byFarField bool, err error) {
	if t.AtAnyCost {
		return 0, false, nil
	}
	kept, err := t.keptShare(ctx)
	if err != nil {
		return 0, false, err
	}
	rates, passes := t.rates(kept), float64(t.Policy.TypicalPasses)
	preconditioner := rates.Other(float64(t.Matrix.Info().Size)*costmodel.NeighbourFlops(cg.MostNeighbours), 0, 0)
	iteration := min(passes*t.passSeconds(kept, false), rates.Build()+passes*t.passSeconds(kept, true))
	if !t.mayUseFarField || t.ForLandmarks || preconditioner+iteration <= t.Policy.NegligibleSeconds {
		return preconditioner + iteration, false, nil
	}
	far, err := t.Matrix.TryFarField(ctx)
	if err != nil || !far.Used {
		return preconditioner + iteration, false, err
	}
	farIteration := t.passSeconds(far.BuildShare, false) + passes*t.passSeconds(far.Share, false)
	return preconditioner + min(iteration, farIteration), farIteration < iteration, nil
}

func (t *tuner) rates(kept float64) costmodel.Rates {
	return costmodel.Reference(t.Matrix.Info().Size, kept, EntryFlops(t.Matrix.Points()))
}

// passSeconds returns the cost of an iteration's pass over that share of the tiles.
func (t *tuner) passSeconds(kept float64, stored bool) float64 {
	m := float64(t.Matrix.Info().Size)
	return t.rates(kept).Pass(0, 2*m*m*kept*float64(linalg.Padded(2*t.Targets.Outputs)), 32, stored)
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
