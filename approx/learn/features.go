package learn

import (
	"context"
	"errors"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// Features are Nyström features that are computed as they are needed. They differ from those of NewEmbedding with
// NoCenter by a rotation. The caller closes them.
type Features struct {
	// NeedValues makes Training also sum what Values needs, which spares that its own pass.
	NeedValues bool

	*landmarkMap
	gram linalg.Mat
}

// NewFeatures returns the features of the landmarks that o chooses from the engine's matrix. It makes no model.
func NewFeatures(ctx context.Context, e *pass.Engine, o approx.Options) (*Features, error) {
	l, err := newLandmarkMap(ctx, e, o, 0)
	if err != nil {
		return nil, err
	}
	return &Features{landmarkMap: l}, nil
}

// Len returns the number of features.
func (f *Features) Len() int { return f.landmarks.Len() }

// Close gives back their memory.
func (f *Features) Close() error { return f.close() }

// Training calls emit with the features of the matrix's own rows in order, in one pass. emit must not keep the panel.
func (f *Features) Training(ctx context.Context, emit func(row int, panel *mat.Dense) error) error {
	if emit == nil {
		return errors.New("there is no function to take the features")
	}
	var gram linalg.Mat
	if f.NeedValues {
		gram = linalg.New(f.Len(), f.Len())
	}
	err := f.scan(ctx, f.whitener(), func(row int, a linalg.Mat) error {
		if f.NeedValues {
			linalg.GemmLower(f.engine.Workers(), gram, 1, a, linalg.T, a, linalg.N, 1)
		}
		return emit(row, linalg.ToGonum(a))
	})
	if err != nil {
		return err
	}
	f.gram = gram
	return nil
}

// Project streams new rows, and hands emit their features as Values.
func (f *Features) Project(ctx context.Context, in kernelgen.Rows, emit func(kernelgen.Mapped) error) error {
	return f.landmarks.Map(ctx, in, tall.Wrap(f.engine.Workspace(), f.whiten.Transposed()), 0, emit)
}

// Values returns the eigenvalues of the kernel that the features give. That takes a pass, unless Training has made it.
func (f *Features) Values(ctx context.Context) ([]float64, error) {
	if f.gram.Rows == 0 {
		f.NeedValues = true
		if err := f.Training(ctx, func(int, *mat.Dense) error { return nil }); err != nil {
			return nil, err
		}
	}
	defer func() { f.gram = linalg.Mat{} }() // it is used up
	return factor.Values(ctx, f.engine.Workers(), f.gram)
}

// whitener returns a whiten for scan, in float32 if the tolerance allows that in passes. F magnifies the rounding by its
// norm, so that must also be small enough to keep the features within about 1e-5 of the longest.
func (f *Features) whitener() func(linalg.Mat) {
	const mostMagnification = 256
	info, c := f.engine.Source().Info(), f.Len()
	if !info.Single() || !(math.Sqrt(linalg.Inner(f.whiten, f.whiten)*info.Scale) <= mostMagnification) {
		return f.inFloat64()
	}
	steps := make([]linalg.Packed[float32], tiling.Count(c, stepColumns))
	for i := range steps {
		s := tiling.Span{Hi: c}.Piece(i, stepColumns)
		linalg.PackSingle(&steps[i], f.whiten.Slice(s.Lo, s.Hi, 0, s.Hi).Transposed())
	}
	const stripRows = 128
	workers := make([]struct {
		linalg.Multiplier[float32]
		strip []float32
	}, min(f.engine.Workers(), panelRows/stripRows))
	return func(a linalg.Mat) {
		parallel.Do(len(workers), func(worker int) {
			w := &workers[worker]
			for lo := worker * stripRows; lo < a.Rows; lo += len(workers) * stripRows {
				out := a.RowRange(lo, min(lo+stripRows, a.Rows))
				strip := linalg.Narrowed(&w.strip, out)
				for i := range steps {
					s := tiling.Span{Hi: c}.Piece(i, stepColumns)
					from, to := strip.ColRange(0, s.Hi), out.ColRange(s.Lo, s.Hi)
					linalg.MulSingle(&w.Multiplier, to, 1, from, linalg.N, &steps[i], false)
				}
			}
		})
	}
}
