package factor

import (
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
)

// Cholesky overwrites the symmetric matrix a, of which it reads the lower triangle, with the lower triangular L such
// that a = L·Lᵀ. It returns false, leaving a with any content, when a is not finite and positive definite.
func Cholesky(threads int, a linalg.Mat) bool {
	if !factorLower(parallel.Threads(threads), a) {
		return false
	}
	zeroUpper(a)
	return true
}

func factorLower(threads int, a linalg.Mat) bool {
	if order(a) <= smallTriangle {
		return factorSmall(a)
	}
	a11, a21, a22 := quarter(a)
	if !factorLower(threads, a11) {
		return false
	}
	solveRight(threads, a21, a11, linalg.T)
	linalg.GemmLower(threads, a22, -1, a21, linalg.N, a21, linalg.T, 1)
	return factorLower(threads, a22)
}

func factorSmall(a linalg.Mat) bool {
	for i := range a.Rows {
		row := a.Row(i)
		for j := range i + 1 {
			above := a.Row(j)
			v := row[j]
			for k, u := range above[:j] {
				v -= u * row[k]
			}
			switch {
			case j < i:
				row[j] = v / above[j]
			case v > 0 && v <= math.MaxFloat64:
				row[j] = math.Sqrt(v)
			default:
				return false
			}
		}
	}
	return true
}
