package approx

import (
	"context"
	"errors"
	"slices"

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
	Parts     int     `json:"parts,omitempty"`
	Widths    []int   `json:"part_widths,omitempty"`
	Errors    Errors  `json:"errors"`
	SourceID  string  `json:"source_id,omitempty"`
	Shift     float64 `json:"landmark_shift,omitempty"`
	Noise     float64 `json:"noise,omitempty"`
	Landmarks []int   `json:"landmarks,omitempty"`
}

const (
	vectorsFile  = "vectors.npy"
	blocksFile   = "blocks.npy"
	rotationFile = "rotation.npy"
	valuesFile   = "values.npy"
	weightsFile  = "weights.npy"
	labelsFile   = "labels.bin"
)

// Save writes the model to the folder dir, whole or not at all. It replaces an older model there, and nothing else.
func (m *Model) Save(ctx context.Context, dir string) error {
	if err := m.check(); err != nil {
		return err
	}
	h := &manifest{
		Delta: m.Delta, Method: m.Method, Sampler: m.Sampler, Columns: m.Columns, Errors: m.Errors,
		SourceID: m.SourceID, Landmarks: m.Landmarks, Noise: m.noise, Parts: m.Parts,
	}
	h.Size, h.Rank = m.Dims()
	kind := folder.Model
	if m.blocks == nil {
		kind.Version = 1 // so that earlier releases can read it
	}
	return kind.Save(ctx, dir, h, func(w *folder.Writer) {
		if b := m.blocks; b != nil {
			h.Widths = b.widths
			folder.Matrix(w, blocksFile, b.rows)
			folder.Matrix(w, rotationFile, tall.Wrap(b.rows.Workspace(), b.rotation))
		} else {
			folder.Matrix(w, vectorsFile, m.Vectors)
		}
		w.Vector(valuesFile, m.Values)
		if x := m.Extension; x != nil {
			h.Shift = x.Shift
			w.File(kernelgen.PointsFile, x.Points.Encode)
			if m.blocks == nil {
				folder.Matrix(w, weightsFile, x.Weights)
			}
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
		Values: l.Vector(valuesFile, h.Rank), Delta: h.Delta,
		Method: h.Method, Sampler: h.Sampler, Columns: h.Columns, Landmarks: h.Landmarks, Errors: h.Errors,
		SourceID: h.SourceID, noise: h.Noise, Parts: h.Parts,
	}
	if len(h.Widths) == 0 {
		m.Vectors = folder.Array(l, w, vectorsFile, h.Size, h.Rank)
	} else if m.blocks = loadBlocks(ctx, l, w, &h); l.Err == nil {
		m.Vectors = m.blocks.tall()
	}
	if l.Has(kernelgen.PointsFile) {
		m.Training = folder.Decode(l, w, labelsFile, kernelgen.DecodePoints)
		m.Extension = &Extension{Points: folder.Decode(l, w, kernelgen.PointsFile, kernelgen.DecodePoints), Shift: h.Shift}
		if l.Err == nil {
			l.Require(labelsFile, m.Training.Len() == h.Size)
			if m.blocks == nil {
				m.Extension.Weights = folder.Array(l, w, weightsFile, m.Extension.Points.Len(), h.Rank)
			} else {
				m.Extension.Weights = m.blockWeights()
			}
		}
	}
	if l.Err != nil {
		return nil, errors.Join(l.Err, m.Close())
	}
	return m, nil
}

// loadBlocks opens a block-diagonal basis, and reads its rotation into memory.
func loadBlocks(ctx context.Context, l *folder.Loader, w *pass.Workspace, h *manifest) *blockBasis {
	b, columns := &blockBasis{widths: h.Widths}, 0
	for _, width := range h.Widths {
		l.Require("model.json", width > 0)
		columns += width
	}
	b.rows = folder.Array(l, w, blocksFile, h.Size, slices.Max(h.Widths)+1)
	rotation := folder.Array(l, w, rotationFile, columns, h.Rank)
	defer rotation.Close()
	if l.Err == nil {
		l.Err = b.reserve(ctx, columns, h.Rank)
	}
	if l.Err == nil {
		b.rotation, l.Err = tall.Dense(ctx, rotation)
	}
	if l.Err != nil {
		b.Close()
		b.rows.Close()
	}
	return b
}
