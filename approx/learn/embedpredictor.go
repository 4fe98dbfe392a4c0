package learn

import (
	"context"
	"slices"
	"strconv"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

// SavePredictor writes a predictor whose outputs are the coordinates of new rows, as Project gives them. Load opens it.
// The embedding must come from EmbedExact.
func (e *Embedding) SavePredictor(ctx context.Context, dir string) error {
	if e == nil || e.newOrigin == nil {
		return refuse("only an embedding from EmbedExact is saved as a predictor: save any other's model")
	}
	x := e.model.Extension
	if x == nil {
		return approx.ErrNoPoints
	}
	weights, err := tall.Times(ctx, x.Weights, e.rotation)
	if err != nil {
		return err
	}
	defer weights.Close()
	p := &Predictor{Summary: Summary{Task: Regress, Size: x.Points.Len(), Bias: true, Eigenvalues: e.Values}}
	if len(e.Values) > 1 { // a single target has no name
		for i := range e.Values {
			p.Targets = append(p.Targets, "component_"+strconv.Itoa(i+1))
		}
	}
	offsets := slices.Clone(e.newOrigin)
	floats.Scale(-1, offsets)
	p.outputs, p.trend.coefficients = approx.Extension{Points: x.Points, Weights: weights}, linalg.Shape(offsets, 1, len(offsets))
	return p.Save(ctx, dir)
}
