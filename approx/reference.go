package approx

import (
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// BestRankErrors returns the least relative Frobenius error of any matrix of each rank from 1 to k, good to about 1%.
// The list ends early where the error falls below 1e-5, for there it is lost in rounding. The error is ErrIndefinite
// if K may have a negative eigenvalue that outweighs one of the top k.
func BestRankErrors(ctx context.Context, e *pass.Engine, k int) ([]float64, error) {
	const floor = 1e-5
	indefinite := fmt.Errorf("the top eigenvalues do not give it, for %w and may have large negative ones", ErrIndefinite)
	info := e.Source().Info()
	if info.Indefinite {
		return nil, indefinite
	}
	values, best, err := BestErrors(ctx, e, k, 1e-3)
	if err != nil {
		return nil, err
	}
	best = slices.DeleteFunc(best, func(v float64) bool { return v < floor })
	if source, ok := e.Source().(kernelgen.Source); ok {
		if k := source.Points().Kernel(); k.BuiltIn() && !kernels.Of(k.Name).Precomputed {
			return best, nil // its formula vouches for it
		}
	}
	diagonal, err := e.Source().Diagonal(ctx)
	if err != nil {
		return nil, err
	}
	least := max(values[k-1], floor*floats.Norm(values, 2)/math.Sqrt(float64(info.Size)), 1e-300)
	bottom, err := extremeEigenvalues(ctx, e, 1, 0.01*least/max(floats.Norm(diagonal, 1), values[0], least), -1)
	if err != nil {
		return best, err
	}
	if bottom[0] > least {
		return nil, indefinite
	}
	return best, nil
}

// BestErrors returns TopEigenvalues, and the least relative Frobenius error of any matrix of each rank from 1 to k,
// which takes one more pass. Unlike BestRankErrors, it does not check that those can be trusted.
func BestErrors(ctx context.Context, e *pass.Engine, k int, tolerance float64) (values, best []float64, err error) {
	if values, err = TopEigenvalues(ctx, e, k, tolerance); err != nil {
		return nil, nil, err
	}
	// The subtraction needs the norm of the very entries that were multiplied, which that in Info may not be.
	norm := pass.NewNorm()
	if err := e.Evaluate(ctx, norm); err != nil {
		return nil, nil, err
	}
	rest := norm.Result()
	for _, v := range values {
		rest -= v * v
		best = append(best, math.Sqrt(ratio(max(rest, 0), norm.Result())))
	}
	return values, best, nil
}
