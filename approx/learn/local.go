package learn

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// localNeighbours is how many points give a row its prediction or its variance, where those are taken locally.
const localNeighbours = 100

// localSolver is one goroutine's means to regress a row on its neighbourhood.
type localSolver struct {
	linalg.Regressor
	roots, features []float64
}

// weigh turns the neighbourhood's kernel into D·K·D, and returns it. weights are the points', or nil for ones, and own
// is that of the row itself.
func (s *localSolver) weigh(n kernelgen.Neighbourhood, weights []float64, own float64) linalg.Mat {
	a := linalg.FromGonum(n.Kernel)
	if weights != nil {
		s.roots = s.roots[:0]
		for _, row := range n.Near {
			s.roots = append(s.roots, math.Sqrt(weights[row]))
		}
		s.roots = append(s.roots, math.Sqrt(own))
		a.ScaleColumns(s.roots)
		linalg.ScaleRows(a, s.roots)
	}
	return a
}

// variance returns that of the function at a row, given its neighbours. K's own is no larger.
func (s *localSolver) variance(n kernelgen.Neighbourhood, weights []float64, ridge float64) float64 {
	_, variance := s.Regress(s.weigh(n, weights, 1), ridge)
	return max(0, variance-ridge)
}

// localLosses predicts the rows from their neighbours alone, with each of the ridges. For a narrow kernel that is
// nearly the leave-one-out error.
func localLosses(ctx context.Context, w *pass.Workspace, search *kernelgen.Neighbours, t *Targets, rows []int, neighbours int,
	ridges []float64, bias bool,
) ([]loss, error) {
	k, solvers := t.outputs(), make([]localSolver, w.Threads())
	release, err := w.Reserve(ctx, "choosing the ridge", 8*int64(len(rows)*len(ridges)*k))
	if err != nil {
		return nil, err
	}
	defer release()
	predicted, centre := linalg.New(len(rows), len(ridges)*k), make([]float64, k)
	if bias {
		centre = t.means
	}
	err = search.Around(ctx, rows, neighbours, func(n kernelgen.Neighbourhood) error {
		s := &solvers[n.Worker]
		y := linalg.Scratch(&s.features, k, len(n.Near))
		for e, row := range n.Near {
			for j := range k {
				y.Set(j, e, math.Sqrt(t.weight(row))*(t.output(row, j)-centre[j]))
			}
		}
		i, _ := slices.BinarySearch(rows, n.Row)
		a := s.weigh(n, t.weights, 1)
		for g, ridge := range ridges {
			coefficients, _ := s.Regress(a, ridge)
			for j := range k {
				predicted.Set(i, g*k+j, centre[j]+linalg.Dot(coefficients, y.Row(j)))
			}
		}
		return nil
	})
	losses := make([]loss, len(ridges))
	for i, row := range rows {
		for g := range losses {
			losses[g].add(t, row, predicted.Row(i)[g*k:][:k])
		}
	}
	return losses, err
}

// trial is what a few rows' neighbours, and a few random rows, leave of their variance. Each is a geometric mean.
type trial struct {
	search  *kernelgen.Neighbours // nil if neighbours cannot be used, for the reason in refusal
	refusal error
	// local is what their neighbours leave; few and many what random rows do, as in a small and a large model.
	local, few, many float64
}

// smallModel is the number of columns of a model that works beside neighbours.
const smallModel = 300

// newTrial takes a fraction of a second, and makes no pass. columns is the size of the large model.
func newTrial(ctx context.Context, w *pass.Workspace, points *kernelgen.Points, columns int, ridge float64,
) (t trial, err error) {
	if t.search, err = points.Neighbours(ctx); errors.Is(err, kernelgen.ErrNoNeighbours) {
		return trial{refusal: err}, nil
	}
	probes := min(128, points.Len()-columns)
	if err != nil || probes < 8 {
		return t, err
	}
	release, err := w.Reserve(ctx, "choosing the preconditioner", 8*int64(columns+probes)*int64(columns+probes))
	if err != nil {
		return t, err
	}
	defer release()
	rows := draw.Uniform(rand.New(rand.NewPCG(1, 1)), points.Len(), columns+probes)
	kernel, err := points.Matrix(ctx, rows)
	if err != nil {
		return t, err
	}
	l := linalg.FromGonum(kernel)
	linalg.AddToDiagonal(l, 1e-6)
	if !factor.Cholesky(w.Threads(), l) {
		return t, nil
	}
	solvers, logs := make([]localSolver, w.Threads()), make([]float64, w.Threads())
	err = t.search.Around(ctx, rows[columns:], 32, func(n kernelgen.Neighbourhood) error {
		logs[n.Worker] += math.Log(solvers[n.Worker].variance(n, nil, ridge) + ridge)
		return nil
	})
	left := func(columns int) (sum float64) {
		for i := l.Rows - probes; i < l.Rows; i++ {
			sum += math.Log(linalg.Dot(l.Row(i)[columns:], l.Row(i)[columns:]) + ridge)
		}
		return math.Exp(sum / float64(probes))
	}
	t.local, t.few, t.many = math.Exp(floats.Sum(logs)/float64(probes)), left(min(columns, smallModel)), left(columns)
	return t, err
}

// narrow reports whether a row's neighbours know much more of it than a model can.
func (t trial) narrow() bool { return t.local > 0 && t.many > 1.5*t.local }
