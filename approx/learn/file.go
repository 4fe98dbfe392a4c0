package learn

import (
	"cmp"
	"context"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn/internal/columns"
	"github.com/nysstream/nysstream/approx/learn/internal/noise"
	"github.com/nysstream/nysstream/approx/learn/internal/terms"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// manifest is predictor.json.
type manifest struct {
	folder.Header
	Summary
	Offsets            []float64        `json:"offsets"`              // the intercepts
	Terms              terms.List       `json:"trend_terms,omitzero"` // from version 3
	Shift              float64          `json:"landmark_shift,omitempty"`
	VarianceShift      float64          `json:"variance_shift,omitempty"`
	VarianceRank       int              `json:"variance_rank,omitempty"` // absent in version 1
	VarianceNeighbours int              `json:"variance_neighbours,omitempty"`
	Calibration        calibration      `json:"calibration,omitempty"`
	NoiseModel         noise.Model      `json:"noise_model,omitempty"` // from version 3
	Profile            *columns.Profile `json:"profile,omitempty"`
	Reach              float64          `json:"reach,omitempty"`
}

const (
	weightsFile         = "weights.npy"
	variancePointsFile  = "variance-points.bin"
	varianceWeightsFile = "variance-weights.npy"
	rowWeightsFile      = "row-weights.npy"
	varianceGainsFile   = "variance-gains.npy"
	trendSlopesFile     = "trend-slopes.npy"
	trendCovarianceFile = "trend-covariance.npy"
	trendWeightsFile    = "trend-weights.npy"
)

// Save writes the predictor to the folder dir, whole or not at all. It replaces an older one there, and nothing else.
func (p *Predictor) Save(ctx context.Context, dir string) error {
	if p == nil || p.outputs.Points == nil {
		return errNoPredictor
	}
	h := &manifest{Summary: p.Summary, Terms: p.trend.terms, Shift: p.outputs.Shift, Calibration: p.calibration}
	h.NoiseModel, h.Profile, h.Reach = p.noise, p.profile, p.reach
	if h.Offsets = make([]float64, p.outputs.Weights.Cols()); p.trend.coefficients.Rows > 0 {
		h.Offsets = p.trend.coefficients.Row(0)
	}
	kind := folder.Predictor
	if p.noise == nil && p.trend.terms.Terms == nil && len(p.calibration) <= 2+len(p.Classes) {
		kind.Version = 2 // so that the previous release can read it
	}
	return kind.Save(ctx, dir, h, func(w *folder.Writer) {
		w.File(kernelgen.PointsFile, p.outputs.Points.Encode)
		folder.Matrix(w, weightsFile, p.outputs.Weights)
		p.trend.save(w)
		if p.local != nil {
			h.VarianceNeighbours = p.local.neighbours
			if p.local.weights != nil {
				w.Vector(rowWeightsFile, p.local.weights)
			}
		}
		v := p.variance
		if v == nil {
			return
		}
		h.VarianceShift = v.Shift
		if !v.stale {
			h.VarianceRank = len(v.gains)
		}
		folder.Matrix(w, varianceWeightsFile, v.Weights)
		w.Vector(varianceGainsFile, v.gains)
		if v.Points != p.outputs.Points {
			w.File(variancePointsFile, v.Points.Encode)
		}
	})
}

// Load checks every file of the predictor in dir and opens it. w may be nil. The caller closes the predictor.
func Load(ctx context.Context, w *pass.Workspace, dir string) (*Predictor, error) {
	var h manifest
	l, err := folder.Predictor.Load(ctx, dir, &h)
	if err != nil {
		return nil, err
	}
	known := h.Task == Regress && len(h.Classes) == 0 || h.Task == Classify && len(h.Classes) > 1
	l.Require("predictor.json", known && len(h.Offsets) == max(outputs(h.Classes), len(h.Targets)) &&
		(h.Calibration == nil || len(h.Calibration) == 2+len(h.Classes) || len(h.Calibration) == 2+2*len(h.Classes)) && h.NoiseModel.Valid())
	extension := func(points *kernelgen.Points, name string, cols int, shift float64) approx.Extension {
		x := approx.Extension{Points: points, Shift: shift}
		if l.Err == nil {
			x.Weights = folder.Array(l, w, name, points.Len(), cols)
		}
		return x
	}
	points := folder.Decode(l, w, kernelgen.PointsFile, kernelgen.DecodePoints)
	p := &Predictor{Summary: h.Summary}
	p.outputs = extension(points, weightsFile, len(h.Offsets), h.Shift)
	p.trend = loadTrend(l, w, &h, points)
	p.calibration, p.noise, p.profile, p.reach = h.Calibration, h.NoiseModel, h.Profile, h.Reach
	if h.VarianceNeighbours > 0 {
		p.local = &localVariance{neighbours: h.VarianceNeighbours}
		if l.Has(rowWeightsFile) {
			p.local.weights = l.Vector(rowWeightsFile, points.Len())
		}
	}
	if l.Has(variancePointsFile) {
		points = folder.Decode(l, w, variancePointsFile, kernelgen.DecodePoints)
	}
	if rank := cmp.Or(h.VarianceRank, h.Rank); l.Has(varianceGainsFile) {
		nystrom := h.Method == approx.Standard || h.Method == approx.QR || h.Columns == h.Size
		p.variance = &modelVariance{
			Extension: extension(points, varianceWeightsFile, rank, h.VarianceShift), gains: l.Vector(varianceGainsFile, rank),
			stale: h.VarianceRank == 0 && !nystrom,
		}
	}
	if l.Err == nil {
		p.warnOfOldFaults(dir)
	}
	return p.orClose(l.Err)
}

// save writes all of the trend that the manifest does not hold.
func (t *fittedTrend) save(w *folder.Writer) {
	if t.terms.Terms != nil {
		w.Vector(trendSlopesFile, t.coefficients.RowRange(1, t.coefficients.Rows).Clone().Data)
	}
	if t.weights != nil {
		w.Vector(trendCovarianceFile, t.covariance.Data)
		folder.Matrix(w, trendWeightsFile, t.weights)
	}
}

func loadTrend(l *folder.Loader, w *pass.Workspace, h *manifest, points *kernelgen.Points) (t fittedTrend) {
	l.Require("predictor.json", h.Terms.Valid(len(points.Schema().Covariates)) && (h.Bias || !l.Has(trendWeightsFile)))
	if l.Err != nil || !h.Bias {
		return t
	}
	columns, outputs, coefficients := 1+len(h.Terms.Terms), len(h.Offsets), h.Offsets
	var covariance []float64
	if columns > 1 {
		coefficients = slices.Concat(h.Offsets, l.Vector(trendSlopesFile, (columns-1)*outputs))
	}
	if l.Has(trendWeightsFile) {
		covariance = l.Vector(trendCovarianceFile, columns*columns)
		t.weights = folder.Array(l, w, trendWeightsFile, points.Len(), columns)
	}
	if l.Err != nil {
		return t
	}
	t.terms, t.coefficients = h.Terms, linalg.Shape(coefficients, columns, outputs)
	if covariance != nil {
		t.covariance = linalg.Shape(covariance, columns, columns)
	}
	return t
}

// warnOfOldFaults says where a predictor of an earlier release gives values that a new fit would not.
func (p *Predictor) warnOfOldFaults(dir string) {
	if p.outputs.Shift != 0 {
		p.warn("old_predictor", "%s was fitted by an earlier release, and its predictions are wrong at and near its landmarks: "+
			"fit again", dir)
	}
	if i := slices.IndexFunc(p.Classes, isMissing); i >= 0 {
		p.warn("old_predictor", "%s has the class %q: if that meant no label, fit again to leave such rows out", dir, p.Classes[i])
	}
}
