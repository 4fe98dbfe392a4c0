package learn

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// This file embeds and clusters with the eigenvectors of K itself, in place of a model's.

// EigenOptions say how far to take the search for eigenvectors. The fields are as in exact.SpectrumOptions.
type EigenOptions struct {
	Residual  float64
	MaxPasses int
	Seed      uint64
}

func (o EigenOptions) spectrum(form exact.Form, top int) exact.SpectrumOptions {
	return exact.SpectrumOptions{Form: form, Top: top, Residual: o.Residual, MaxPasses: o.MaxPasses, Seed: o.Seed}
}

// nullShare is the share of the largest eigenvalue below which another counts as 0. Its vector is then mostly noise.
const nullShare = 1e-9

// nullValue returns what eigenvalue i must exceed to count. Where K and the eigenpair are precise, that is less than
// nullShare of the largest.
func nullValue(info pass.Info, s *exact.Spectrum, i int) float64 {
	const margin = 100 // over the error of the eigenpair
	largest := max(s.Values[0], 0)
	if info.Single() {
		return nullShare * largest
	}
	const smallEigenvalue = 1e-5 // as in exact.Spectrum.Residuals
	doubt := s.Residuals[i]*smallEigenvalue*largest + info.NoiseNorm()
	return min(max(margin*doubt, eigenvalueRounding*largest), nullShare*largest)
}

// EmbedExact returns kernel PCA on the engine's matrix itself, in about ten passes. A component whose eigenvalue is not
// positive is 0 for every row. The caller closes the result.
func EmbedExact(ctx context.Context, e *pass.Engine, o EmbedOptions, search EigenOptions) (*Embedding, error) {
	form := exact.Centred
	if o.NoCenter {
		form = exact.Plain
	}
	n := cmp.Or(o.Components, min(2, e.Source().Info().Size))
	if o.Spectral && o.NoCenter {
		return nil, refuse("%s has nothing to centre, so ask for it alone", problem.SpectralEmbedding)
	}
	if o.Spectral {
		return eigenmap(ctx, e, n, search)
	}
	s, err := exact.FindSpectrum(ctx, e, search.spectrum(form, n))
	if err != nil {
		return nil, err
	}
	embedding := &Embedding{
		Values: make([]float64, n), Residuals: s.Residuals, model: &approx.Model{Vectors: s.Vectors, Values: s.Values},
		rotation: linalg.New(n, n), origin: make([]float64, n), newOrigin: make([]float64, n),
	}
	inverse := linalg.New(n, n)
	for i, value := range s.Values {
		if value <= nullValue(e.Source().Info(), s, i) {
			break
		}
		embedding.Values[i] = value
		embedding.rotation.Set(i, i, math.Sqrt(value))
		inverse.Set(i, i, 1/value)
		if form == exact.Centred {
			embedding.newOrigin[i] = s.Means[i] / math.Sqrt(value)
		}
	}
	if err := embedding.extend(ctx, e, inverse, form); err != nil {
		return nil, errors.Join(err, embedding.Close())
	}
	return embedding, nil
}

// eigenmap returns the embedding of EmbedOptions.Spectral.
func eigenmap(ctx context.Context, e *pass.Engine, n int, search EigenOptions) (*Embedding, error) {
	s, err := exact.FindSpectrum(ctx, e, search.spectrum(exact.Affinities, n))
	if err != nil {
		return nil, err
	}
	err = tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		linalg.ScaleRows(panels[0], s.Scales[first:first+panels[0].Rows])
		return nil
	}, tall.InOut(s.Vectors))
	if err != nil {
		s.Vectors.Close()
		return nil, err
	}
	return &Embedding{
		Values: s.Values, Residuals: s.Residuals, model: &approx.Model{Vectors: s.Vectors, Values: s.Values},
		rotation: linalg.Identity(n), origin: make([]float64, n), newOrigin: make([]float64, n),
	}, nil
}

// extend gives the embedding's own model its map for new rows, V·inverse, if the matrix has points.
func (e *Embedding) extend(ctx context.Context, engine *pass.Engine, inverse linalg.Mat, form exact.Form) (err error) {
	points, err := pointsOf(engine)
	if errors.Is(err, approx.ErrNoPoints) {
		return nil
	}
	x := new(approx.Extension)
	e.model.Extension = x
	if x.Points, err = points.Select(ctx, nil); err != nil {
		return err
	}
	if x.Weights, err = tall.Times(ctx, e.model.Vectors, inverse); err != nil || form != exact.Centred {
		return err
	}
	return tall.Centre(ctx, x.Weights) // the vectors are centred only to within their residuals
}

// ClusterExact is normalised spectral clustering on the engine's matrix itself, whatever o.Spectral is. It uses one
// eigenvector for each cluster, so o.Rank must be 0.
func ClusterExact(ctx context.Context, e *pass.Engine, o ClusterOptions, search EigenOptions) (*Clustering, error) {
	if err := o.check(e.Source().Info().Size); err != nil {
		return nil, err
	}
	if o.Rank != 0 {
		return nil, refuse("exact spectral clustering uses one eigenvector for each cluster: leave the rank out")
	}
	s, err := exact.FindSpectrum(ctx, e, search.spectrum(exact.Normalised, o.Clusters))
	if err != nil {
		return nil, err
	}
	defer s.Vectors.Close()
	rank := len(slices.DeleteFunc(slices.Clone(s.Values), func(value float64) bool { return value <= nullShare*s.Values[0] }))
	x, err := tall.Generate(ctx, e.Workspace(), s.Vectors.Rows(), rank, func(_ int, p []linalg.Mat) error {
		p[0].CopyFrom(p[1].ColRange(0, rank))
		toUnitRows(p[0])
		return nil
	}, s.Vectors)
	if err != nil {
		return nil, err
	}
	defer x.Close()
	return o.kMeans(ctx, x, rank)
}
