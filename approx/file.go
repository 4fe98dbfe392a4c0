package approx

import (
	"context"
	"errors"

	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// manifest is model.json.
type manifest struct {
	folder.Header
	Size      int     `json:"m"`
	Rank      int     `json:"rank"`
	Delta     float64 `json:"delta"`
	Method    Method  `json:"method"`
	Sampler   Sampler `json:"sampler,omitempty"`
	Columns   int     `json:"columns"`
	Errors    Errors  `json:"errors"`
	SourceID  string  `json:"source_id,omitempty"`
	Shift     float64 `json:"landmark_shift,omitempty"`
	Noise     float64 `json:"noise,omitempty"`
	Landmarks []int   `json:"landmarks,omitempty"`
}

const (
	vectorsFile = "vectors.npy"
	valuesFile  = "values.npy"
	weightsFile = "weights.npy"
	labelsFile  = "labels.bin"
)

// Save writes the model to the folder dir, whole or not at all. It replaces an older model there, and nothing else.
func (m *Model) Save(ctx context.Context, dir string) error {
	if err := m.check(); err != nil {
		return err
	}
	h := &manifest{
		Delta: m.Delta, Method: m.Method, Sampler: m.Sampler, Columns: m.Columns, Errors: m.Errors,
		SourceID: m.SourceID, Landmarks: m.Landmarks, Noise: m.noise,
	}
	h.Size, h.Rank = m.Dims()
	return folder.Model.Save(ctx, dir, h, func(w *folder.Writer) {
		folder.Matrix(w, vectorsFile, m.Vectors)
		w.Vector(valuesFile, m.Values)
		if x := m.Extension; x != nil {
			h.Shift = x.Shift
			w.File(kernelgen.PointsFile, x.Points.Encode)
			folder.Matrix(w, weightsFile, x.Weights)
			w.File(labelsFile, m.Training.Encode)
		}
	})
}

// Load checks every file of the model in dir and opens it. The vectors stay on disk. The caller closes the model.
func Load(ctx context.Context, w *pass.Workspace, dir string) (*Model, error) {
	var h manifest
	l, err := folder.Model.Load(ctx, dir, &h)
	if err != nil {
		return nil, err
	}
	m := &Model{
		Vectors: folder.Array(l, w, vectorsFile, h.Size, h.Rank), Values: l.Vector(valuesFile, h.Rank), Delta: h.Delta,
		Method: h.Method, Sampler: h.Sampler, Columns: h.Columns, Landmarks: h.Landmarks, Errors: h.Errors,
		SourceID: h.SourceID, noise: h.Noise,
	}
	if l.Has(kernelgen.PointsFile) {
		m.Training = folder.Decode(l, w, labelsFile, kernelgen.DecodePoints)
		m.Extension = &Extension{Points: folder.Decode(l, w, kernelgen.PointsFile, kernelgen.DecodePoints), Shift: h.Shift}
		if l.Err == nil {
			l.Require(labelsFile, m.Training.Len() == h.Size)
			m.Extension.Weights = folder.Array(l, w, weightsFile, m.Extension.Points.Len(), h.Rank)
		}
	}
	if l.Err != nil {
		return nil, errors.Join(l.Err, m.Close())
	}
	return m, nil
}
