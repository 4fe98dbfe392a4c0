package learn

import (
	"context"
	"errors"

	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// manifest is predictor.json.
type manifest struct {
	folder.Header
	Summary
	Offsets       []float64 `json:"offsets"`
	Shift         float64   `json:"landmark_shift,omitempty"`
	VarianceShift float64   `json:"variance_shift,omitempty"`
}

const (
	weightsFile         = "weights.npy"
	variancePointsFile  = "variance-points.bin"
	varianceWeightsFile = "variance-weights.npy"
	varianceGainsFile   = "variance-gains.npy"
)

// Save writes the predictor to the folder dir, whole or not at all. It replaces an older one there, and nothing else.
func (p *Predictor) Save(ctx context.Context, dir string) error {
	h := &manifest{Summary: p.Summary, Offsets: p.offsets, Shift: p.shift}
	return folder.Predictor.Save(ctx, dir, h, func(w *folder.Writer) {
		w.File(kernelgen.PointsFile, p.points.Encode)
		w.Matrix(weightsFile, p.weights)
		if v := p.variance; v != nil {
			h.VarianceShift = v.shift
			w.Matrix(varianceWeightsFile, v.weights)
			if w.Vector(varianceGainsFile, v.gains); v.points != p.points {
				w.File(variancePointsFile, v.points.Encode)
			}
		}
	})
}

// Load checks every file of the predictor in dir and opens it. w may be nil. The caller closes the predictor.
func Load(ctx context.Context, w *pass.Workspace, dir string) (*Predictor, error) {
	w = tall.OrDefault(w)
	var h manifest
	r, err := folder.Predictor.Open(dir, &h)
	if err != nil {
		return nil, err
	}
	known := h.Task == Regress && len(h.Classes) == 0 || h.Task == Classify && len(h.Classes) > 1
	if !known || len(h.Offsets) != outputs(h.Classes) {
		return nil, r.Damaged("predictor.json")
	}
	p := &Predictor{Summary: h.Summary, offsets: h.Offsets, shift: h.Shift}
	if r.Has(varianceGainsFile) {
		p.variance = &variance{shift: h.VarianceShift}
	}
	if err := p.load(ctx, w, r); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Predictor) load(ctx context.Context, w *pass.Workspace, r *folder.Reader) (err error) {
	points := func(name string) (*kernelgen.Points, error) {
		f, err := r.File(ctx, name)
		if err != nil {
			return nil, err
		}
		return kernelgen.DecodePoints(ctx, w, f)
	}
	space, v := w, p.variance
	if p.points, err = points(kernelgen.PointsFile); err != nil {
		return err
	}
	if p.weights, err = r.Matrix(ctx, space, weightsFile, p.points.Len(), len(p.offsets)); err != nil || v == nil {
		return err
	}
	if v.points = p.points; r.Has(variancePointsFile) {
		if v.points, err = points(variancePointsFile); err != nil {
			return err
		}
	}
	if v.weights, err = r.Matrix(ctx, space, varianceWeightsFile, v.points.Len(), p.Rank); err != nil {
		return err
	}
	v.gains, err = r.Vector(ctx, space, varianceGainsFile, p.Rank)
	return err
}
