package approx

import (
	"context"
	"errors"

	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/tall"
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
	h := &manifest{
		Delta: m.Delta, Method: m.Method, Sampler: m.Sampler, Columns: m.Columns, Errors: m.Errors,
		SourceID: m.SourceID, Landmarks: m.Landmarks,
	}
	h.Size, h.Rank = m.Dims()
	return folder.Model.Save(ctx, dir, h, func(w *folder.Writer) {
		w.Matrix(vectorsFile, m.Vectors)
		w.Vector(valuesFile, m.Values)
		if x := m.Extension; x != nil {
			h.Shift = x.Shift
			w.File(kernelgen.PointsFile, x.Points.Encode)
			w.Matrix(weightsFile, x.Weights)
			w.File(labelsFile, m.Training.Encode)
		}
	})
}

// Load checks every file of the model in dir and opens it. The vectors stay on disk. The caller closes the model.
func Load(ctx context.Context, w *pass.Workspace, dir string) (*Model, error) {
	w = tall.OrDefault(w)
	var h manifest
	r, err := folder.Model.Open(dir, &h)
	if err != nil {
		return nil, err
	}
	vectors, err := r.Matrix(ctx, w, vectorsFile, h.Size, h.Rank)
	if err != nil {
		return nil, err
	}
	m := &Model{
		Vectors: vectors, Delta: h.Delta, Method: h.Method, Sampler: h.Sampler, Columns: h.Columns,
		Landmarks: h.Landmarks, Errors: h.Errors, SourceID: h.SourceID,
	}
	if m.Values, err = r.Vector(ctx, w, valuesFile, h.Rank); err == nil && r.Has(kernelgen.PointsFile) {
		m.Extension = &Extension{Shift: h.Shift}
		err = m.loadExtension(ctx, w, r)
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (m *Model) loadExtension(ctx context.Context, w *pass.Workspace, r *folder.Reader) (err error) {
	points := func(name string) (*kernelgen.Points, error) {
		f, err := r.File(ctx, name)
		if err != nil {
			return nil, err
		}
		return kernelgen.DecodePoints(ctx, w, f)
	}
	size, rank := m.Dims()
	if m.Training, err = points(labelsFile); err != nil {
		return err
	}
	if m.Training.Len() != size {
		return r.Damaged(labelsFile)
	}
	if m.Extension.Points, err = points(kernelgen.PointsFile); err != nil {
		return err
	}
	weights, err := r.Matrix(ctx, w, weightsFile, m.Extension.Points.Len(), rank)
	m.Extension.Weights = weights
	return err
}
