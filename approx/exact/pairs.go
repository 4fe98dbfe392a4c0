package exact

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/approx/internal/lanczos"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const (
	// smallEigenvalue is the share of the largest eigenvalue below which a residual is no longer relative to its own.
	smallEigenvalue = 1e-5
	// goalShare makes the iteration aim a little below the goal, since the measured residuals have rounding on top.
	goalShare = 0.8
)

// findPairs iterates until the recurrence says that the goal is met, and then measures the true residuals. If rounding
// has made the two differ, it starts again in float64 from the best vectors so far, for as long as that helps.
func (s *search) findPairs(ctx context.Context, result *Spectrum) error {
	for previous := math.Inf(1); ; {
		if err := s.iteratePairs(ctx); err != nil {
			return err
		}
		if err := s.measurePairs(ctx, result); err != nil {
			return err
		}
		worst := slices.Max(result.Residuals)
		if worst <= s.Residual {
			return nil
		}
		if stalled := worst > previous/2; stalled || s.steps == s.MaxPasses {
			result.Converged = false
			s.warnOfResidual(worst)
			return nil
		}
		if err := s.startAgain(ctx); err != nil {
			return err
		}
		previous = worst
	}
}

func (s *search) iteratePairs(ctx context.Context) error {
	widest := min(s.widest, s.restartWidth())
	for s.ritz == nil || s.canStep() && !s.pairsConverged() {
		if s.process.Width() > widest {
			keep := min(widest/2, len(s.ritz.Values))
			if err := s.process.Restart(ctx, s.ritz.Values[:keep], s.ritz.Coordinates.ColRange(0, keep)); err != nil {
				return err
			}
		}
		if err := s.advance(ctx, widest); err != nil {
			return err
		}
	}
	return nil
}

// pairsConverged reports whether every residual of the recurrence is below the goal, or as low as the products allow.
func (s *search) pairsConverged() bool {
	floor := max(s.rounding(), lanczos.Rounding*s.ritz.Norm())
	for i, value := range s.ritz.Values[:s.Top] {
		if s.ritz.Residuals[i] > max(goalShare*s.Residual*s.unit(value), floor) {
			return false
		}
	}
	return true
}

// unit returns what the residual of an eigenvalue is divided by. It is positive even for a matrix of zeros.
func (s *search) unit(value float64) float64 {
	return max(math.Abs(value), smallEigenvalue*s.ritz.Norm(), math.SmallestNonzeroFloat64)
}

// measurePairs puts the leading Ritz vectors in the result, with their values and residuals from a pass in float64.
func (s *search) measurePairs(ctx context.Context, result *Spectrum) (err error) {
	result.Vectors.Close()
	if result.Vectors, err = s.process.Vectors(ctx, s.ritz.Coordinates.ColRange(0, s.Top)); err != nil {
		return err
	}
	if err := orient(ctx, result.Vectors); err != nil {
		return err
	}
	image, err := s.evaluate(ctx, result.Vectors)
	if err != nil {
		return err
	}
	defer image.Close()
	quotients, err := tall.Cross(ctx, result.Vectors, image)
	if err != nil {
		return err
	}
	result.Values, result.Means, result.Scales = make([]float64, s.Top), s.means, s.scales
	for i := range result.Values {
		result.Values[i] = quotients.At(i, i)
	}
	slices.Sort(result.Values) // rounding may have swapped equal ones
	slices.Reverse(result.Values)
	diagonal := linalg.Identity(s.Top)
	diagonal.ScaleColumns(result.Values)
	if err := tall.AddProduct(ctx, image, 1, -1, result.Vectors, diagonal); err != nil {
		return err
	}
	if result.Residuals, err = tall.ColumnNorms(ctx, image); err != nil {
		return err
	}
	for i, value := range result.Values {
		result.Residuals[i] /= s.unit(value)
	}
	return nil
}

// orient makes the largest entry of each column positive, so that the signs do not depend on the seed.
func orient(ctx context.Context, v *pass.Tall) error {
	largest := make([]float64, v.Cols())
	err := tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			for j, entry := range panels[0].Row(i) {
				if math.Abs(entry) > math.Abs(largest[j]) {
					largest[j] = entry
				}
			}
		}
		return nil
	}, tall.In(v))
	if err != nil {
		return err
	}
	signs := make([]float64, len(largest))
	for j, entry := range largest {
		signs[j] = math.Copysign(1, entry)
	}
	return tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
		panels[0].ScaleColumns(signs)
		return nil
	}, tall.InOut(v))
}

// startAgain replaces the process by one in float64 that starts from a block of the leading Ritz vectors.
func (s *search) startAgain(ctx context.Context) error {
	z, err := s.process.Vectors(ctx, s.ritz.Coordinates.ColRange(0, min(s.block, len(s.ritz.Values))))
	if err != nil {
		return err
	}
	s.process.Close()
	s.inFloat32, s.ritz = false, nil
	s.process, err = lanczos.Start(ctx, s.apply, z)
	return err
}

func (s *search) warnOfResidual(worst float64) {
	cure := problem.New("not_converged", "rounding allows no less, so raise %s", problem.SpectrumResidual)
	if s.steps == s.MaxPasses {
		cure = problem.New("not_converged", "raise %s", problem.SpectrumMaxPasses)
	}
	const nearOne = 0.999
	if s.Form.isNormalised() && s.ritz.Values[min(s.Top, len(s.ritz.Values)-1)] > nearOne {
		cure = problem.New("not_converged", "the rows fall into more than %d groups that hardly touch, so use a wider kernel", s.Top)
	}
	tall.Warn(s.space, "not_converged", "not converged: an eigenpair has the residual %.3g after pass %d, and the goal is %g: %w",
		worst, s.steps, s.Residual, cure)
}
