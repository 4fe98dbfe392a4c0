package approx

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tiling"
)

// ErrorMode says how to find the Frobenius error.
type ErrorMode string

// The ways to find the error.
const (
	// ErrorAuto is ErrorExact, except where that would cost far more than the method: for Standard and QR with over
	// 100,000 rows and SSQR with over 20,000, on a source that computes columns on their own.
	ErrorAuto     ErrorMode = "auto"
	ErrorExact    ErrorMode = "exact"
	ErrorEstimate ErrorMode = "estimate" // from sampled columns, unless the exact error costs no pass
	ErrorNone     ErrorMode = "none"
)

// Options define an approximation. Zero fields take their defaults.
type Options struct {
	Method  Method  // SS by default
	Sampler Sampler // Uniform by default
	// Columns is c; min(300, ⌈m/2⌉) by default. With Parts, it is the number for each, and min(100, ⌈m/2P⌉) by default.
	Columns int
	// For SSQR it is min(10·Rank, m) by default.
	// Landmarks are the columns to use, numbered from 0, in place of a sampler.
	Landmarks []int
	// Rank cuts the model to that many eigenpairs. Standard cuts W instead. For SSQR it is min(300, c) by default.
	Rank int
	// Refine is how many times the basis Q of Modified, SSJoint or MEKA is replaced by that of K·Q, a pass each.
	Refine int
	// Krylov makes Modified or SSJoint keep every basis of the refinement, and take the best c vectors of them all.
	Krylov bool

	// Parts is P, min(10, m) by default: the number of MEKA's clusters, or of Ensemble's members.
	Parts int
	// UniformWeights makes Ensemble the mean of its members. By default, their weights minimise the Frobenius error.
	UniformWeights bool

	// ShiftRank is k, ⌈c/3⌉ by default: SS takes for δ the mean of K's eigenvalues after the first k.
	ShiftRank int
	// Sketch is l, min(4k, m) by default: the number of random vectors from which SS estimates that mean.
	Sketch int
	// ExactShift finds the first k eigenvalues by an iteration run to convergence, a pass a step.
	ExactShift bool
	// Shift, if not nil, is δ itself.
	Shift *float64

	// Repeats is how many times the columns are drawn. The model with the least error is kept.
	Repeats int
	// TargetError doubles c until the relative Frobenius error is at most this, or a limit is met.
	// For SSQR it doubles Rank too. With it, SSJoint uses Krylov unless the sampler is KMeans, and Refine is 2 by default.
	TargetError float64
	// MaxColumns is such a limit; m by default.
	MaxColumns int
	// Seed fixes every random choice. It gives all methods the same uniform columns.
	Seed uint64

	Error ErrorMode // ErrorAuto by default
	// SpectralError also estimates the error in the spectral norm, in a few more evaluation passes.
	SpectralError bool
}

// ErrOptions matches the errors of options that are out of range or have no meaning together.
var ErrOptions = errors.New("invalid options")

type optionError struct{ error }

func (optionError) Is(target error) bool { return target == ErrOptions }
func (e optionError) Unwrap() error      { return e.error }

// misuse returns an ErrOptions, formatted as by problem.New.
func misuse(format string, args ...any) error {
	return optionError{problem.New("usage", format, args...)}
}

func (o Options) named() Options {
	o.Method, o.Sampler, o.Error = cmp.Or(o.Method, SS), cmp.Or(o.Sampler, Uniform), cmp.Or(o.Error, ErrorAuto)
	o.Repeats = cmp.Or(o.Repeats, 1)
	if o.TargetError > 0 && o.Method == SSJoint && o.Sampler != KMeans {
		o.Krylov, o.Refine = true, cmp.Or(o.Refine, 2)
	}
	return o
}

// Validate returns an ErrOptions for options that are wrong whatever the matrix.
func (o Options) Validate() error {
	o = o.named()
	method, given := o.Method.entry(), o.Landmarks != nil
	for _, g := range o.Method.foreign(Methods()) {
		if method.run != nil && g.given(o) {
			return misuse("%s does not take %s: leave that out, or choose a method from %v",
				o.Method, g.name, g.takers(Methods()))
		}
	}
	switch {
	case method.run == nil:
		return misuse("there is no method %q: choose from %v", o.Method, Methods())
	case o.Sampler.entry().draw == nil:
		return misuse("there is no sampler %q: choose from %v", o.Sampler, Samplers())
	case !slices.Contains([]ErrorMode{ErrorAuto, ErrorExact, ErrorEstimate, ErrorNone}, o.Error):
		return misuse("the error cannot be %q: choose auto, exact, estimate or none", o.Error)
	case min(o.Columns, o.Rank, o.Refine, o.Parts, o.ShiftRank, o.Sketch, o.Repeats, o.MaxColumns) < 0:
		return misuse("columns, ranks, the sketch, refinements, parts and repeats cannot be negative")
	case !(o.TargetError >= 0 && o.TargetError < 1):
		return misuse("the target error is relative to ‖K‖: give one between 0 and 1")
	case o.Shift != nil && !(*o.Shift >= 0 && *o.Shift < math.Inf(1)):
		return misuse("the shift must be a number from 0 up")
	case o.Shift != nil && (o.ExactShift || o.ShiftRank != 0 || o.Sketch != 0):
		return misuse("a given shift is not computed, so it takes no shift rank and no sketch: leave them out")
	case o.ExactShift && o.Sketch != 0:
		return misuse("the exact shift uses no sketch: leave one of them out")
	case method.shiftsColumns && o.Sampler == KMeans:
		return misuse("%s shifts columns of K, and centroids are none: use the sampler kmeans-snap, or the method ss-joint",
			o.Method)
	case o.Krylov && o.Refine == 0:
		return misuse("%s keeps the bases of a refinement: add %s", problem.Krylov, problem.Refine.To("2"))
	case o.Krylov && o.Sampler == KMeans:
		return misuse("%s builds on columns of K, and centroids are none: use %s",
			problem.Krylov, problem.Sampler.To("kmeans-snap"))
	case method.blockDiagonal && o.Sampler != Uniform:
		return misuse("%s draws each part's columns uniformly: leave the sampler out", o.Method)
	case given && o.Method.HasParts():
		return misuse("%s draws columns for each part: leave the landmarks out", o.Method)
	case given && len(o.Landmarks) == 0:
		return misuse("the list of landmarks is empty")
	case given && o.Sampler != Uniform:
		return misuse("landmarks take the place of a sampler: give one or the other")
	case given && o.Columns != 0 && o.Columns != len(o.Landmarks):
		return misuse("there are %d landmarks but %d columns: leave the columns out", len(o.Landmarks), o.Columns)
	case given && (o.Repeats > 1 || o.TargetError > 0):
		return misuse("given landmarks can be neither drawn again nor added to: leave out the repeats and the target error")
	case o.Error == ErrorNone && (o.Repeats > 1 || o.TargetError > 0 || o.SpectralError):
		return misuse("repeats, a target error and the spectral error all need the error measured: do not turn it off")
	case o.MaxColumns > 0 && o.TargetError == 0:
		return misuse("a limit on the columns belongs with a target error")
	}
	return nil
}

// resolve fills in the defaults for an m×m matrix. k and l are left to shiftSizes, for they follow a growing c.
func (o Options) resolve(m int) (Options, error) {
	if err := o.Validate(); err != nil {
		return o, err
	}
	o = o.named()
	o.MaxColumns = min(cmp.Or(o.MaxColumns, m), m)
	columns := max(min(300, (m+1)/2), o.Rank)
	if o.Method.entry().wide {
		o.Rank = cmp.Or(o.Rank, min(defaultRank, cmp.Or(o.Columns, len(o.Landmarks), o.MaxColumns)))
		columns = columnsPerRank * min(o.Rank, m)
	}
	if o.Method.HasParts() {
		o.Parts = cmp.Or(o.Parts, min(10, m))
		if o.Parts > m {
			return o, misuse("%d parts are asked for and the matrix has %d rows: lower %s", o.Parts, m, problem.Parts)
		}
		columns = max(min(100, tiling.Count(m, 2*o.Parts)), tiling.Count(min(o.Rank, m), o.Parts))
	}
	o.Columns = cmp.Or(o.Columns, len(o.Landmarks), min(columns, o.MaxColumns))
	seen := make(map[int]bool, len(o.Landmarks))
	for _, j := range o.Landmarks {
		if j < 0 || j >= m || seen[j] {
			return o, misuse("landmark %d is repeated or not a row number from 0 to %d", j, m-1)
		}
		seen[j] = true
	}
	switch k, l := o.shiftSizes(m); {
	case o.Columns > m:
		return o, misuse("%d columns are asked for and the matrix has %d: use at most %[2]d", o.Columns, m)
	case o.Columns > o.MaxColumns:
		return o, misuse("%d columns are above the limit of %d", o.Columns, o.MaxColumns)
	case o.Rank > o.allColumns(m):
		return o, misuse("rank %d needs at least as many columns, and there are %d", o.Rank, o.allColumns(m))
	case max(k, l) > m:
		return o, misuse("the shift rank %d and the sketch %d must not exceed the %d rows", k, l, m)
	case l < k:
		return o, misuse("a sketch of %d cannot find %d eigenvalues: raise it or lower the shift rank", l, k)
	}
	return o, nil
}

// allColumns returns the columns of all parts together.
func (o Options) allColumns(m int) int { return min(m, max(o.Parts, 1)*min(o.Columns, m)) }

func (o Options) shiftSizes(m int) (k, l int) {
	k = cmp.Or(o.ShiftRank, (o.Columns+2)/3)
	return k, cmp.Or(o.Sketch, max(k, min(4*k, m)))
}
