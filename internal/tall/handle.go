package tall

import (
	"context"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
)

// Package pass defines its public Workspace and Tall on Space and Matrix, which hides all that is here from its users.
// The functions of this package take any type so defined, so that its callers need no conversions.
type (
	// Space refers to a memory budget. The zero value has no limit.
	Space struct{ s *space }
	// Matrix refers to a matrix within one.
	Matrix struct{ m *matrix }

	// AnySpace is a type defined on Space.
	AnySpace interface{ ~struct{ s *space } }
	// AnyMatrix is a type defined on Matrix.
	AnyMatrix interface{ ~struct{ m *matrix } }
	// Maker is a pointer to an S, whose method says which type its matrices have.
	Maker[S AnySpace, M AnyMatrix] interface {
		*S
		Tall(mat.Matrix) *M
	}
)

// Budget is what a space does for any caller.
type Budget interface {
	Threads() int
	Limit() int64
	Fits(bytes int64) bool
	Reserve(ctx context.Context, what string, bytes int64) (release func(), err error)
	Report(name string, done, total int64)
}

// BudgetOf returns the budget of s, which may be nil.
func BudgetOf[S AnySpace](s *S) Budget { return spaceOf(s) }

func spaceOf[S AnySpace](s *S) *space {
	if s == nil || Space(*s).s == nil {
		return unlimited()
	}
	return Space(*s).s
}

// own returns what m refers to, which for nil or the zero value is an empty matrix.
func own[M AnyMatrix](m *M) *matrix {
	if m == nil || Matrix(*m).m == nil {
		return &matrix{space: unlimited()}
	}
	return Matrix(*m).m
}

// SpaceOf returns the space that m counts against.
func SpaceOf[S AnySpace, M AnyMatrix](m *M) *S { return &S{own(m).space} }

// Dims returns the numbers of rows and columns.
func Dims[M AnyMatrix](m *M) (rows, cols int) { return own(m).rows, own(m).cols }

// Tall is Wrap for a gonum matrix.
func (s *Space) Tall(a mat.Matrix) *Matrix { return Wrap(s, linalg.FromGonum(a)) }
