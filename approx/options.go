package approx

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/tiling"
)

// ErrorMode says how to find the Frobenius error.
type ErrorMode string

// The ways to find the error.
const (
	// ErrorAuto is ErrorExact, except where that would cost far more than the method: for Standard and QR with over
	// 100,000 rows, on a source that computes columns on their own.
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
	// Landmarks are the columns to use, numbered from 0, in place of a sampler.
	Landmarks []int
	// Rank cuts the model to that many eigenpairs. Standard cuts W instead.
	Rank int
	// Refine replaces the basis Q of Modified, SSJoint or MEKA by that of K·Q so many times, a pass each.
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

	// Repeats draws the columns so many times and keeps the model with the least error.
	Repeats int
	// TargetError doubles c until the relative Frobenius error is at most this, or a limit is met.
	// With it, SSJoint uses Krylov unless the sampler is KMeans, and Refine is 2 by default.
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

func (o Options) named() Options {
	o.Method, o.Sampler, o.Error = cmp.Or(o.Method, SS), cmp.Or(o.Sampler, Uniform), cmp.Or(o.Error, ErrorAuto)
	o.Repeats = cmp.Or(o.Repeats, 1)
	if o.TargetError > 0 && o.Method == SSJoint && o.Sampler != KMeans {
		o.Krylov, o.Refine = true, cmp.Or(o.Refine, 2)
	}
	return o
}

// refusal is a condition on options and what to say when it holds.
type refusal struct {
	holds  bool
	reason string
}

func refuse(all ...refusal) error {
	for _, r := range all {
		if r.holds {
			return optionError{errors.New(r.reason)}
		}
	}
	return nil
}

// Validate returns an ErrOptions for options that are wrong whatever the matrix.
func (o Options) Validate() error {
	o = o.named()
	method, given := o.Method.entry(), o.Landmarks != nil
	for _, g := range o.Method.foreign(Methods()) {
		if method.run != nil && g.given(o) {
			return optionError{fmt.Errorf("%s does not take %s: leave that out, or choose a method from %v",
				o.Method, g.name, g.takers(Methods()))}
		}
	}
	return refuse(
		refusal{method.run == nil, fmt.Sprintf("there is no method %q: choose from %v", o.Method, Methods())},
		refusal{o.Sampler.entry().draw == nil, fmt.Sprintf("there is no sampler %q: choose from %v",
			o.Sampler, Samplers())},
		refusal{
			!slices.Contains([]ErrorMode{ErrorAuto, ErrorExact, ErrorEstimate, ErrorNone}, o.Error),
			fmt.Sprintf("the error cannot be %q: choose auto, exact, estimate or none", o.Error),
		},
		refusal{
			min(o.Columns, o.Rank, o.Refine, o.Parts, o.ShiftRank, o.Sketch, o.Repeats, o.MaxColumns) < 0,
			"columns, ranks, the sketch, refinements, parts and repeats cannot be negative",
		},
		refusal{!(o.TargetError >= 0 && o.TargetError < 1),
			"the target error is relative to ‖K‖: give one between 0 and 1"},
		refusal{o.Shift != nil && !(*o.Shift >= 0 && *o.Shift < math.Inf(1)), "the shift must be a number from 0 up"},
		refusal{
			o.Shift != nil && (o.ExactShift || o.ShiftRank != 0 || o.Sketch != 0),
			"a given shift is not computed, so it takes no shift rank and no sketch: leave them out",
		},
		refusal{o.ExactShift && o.Sketch != 0, "the exact shift uses no sketch: leave one of them out"},
		refusal{
			method.shiftsColumns && o.Sampler == KMeans,
			string(o.Method) + " shifts columns of K, and centroids are none: use the sampler kmeans-snap, or the method ss-joint",
		},
		refusal{o.Krylov && o.Refine == 0, "Options.Krylov keeps the bases of a refinement: add Options.Refine=2"},
		refusal{
			o.Krylov && o.Sampler == KMeans,
			"Options.Krylov builds on columns of K, and centroids are none: use Options.Sampler=kmeans-snap",
		},
		refusal{
			method.blockDiagonal && o.Sampler != Uniform,
			string(o.Method) + " draws each part's columns uniformly: leave the sampler out",
		},
		refusal{given && o.Method.HasParts(), string(o.Method) + " draws columns for each part: leave the landmarks out"},
		refusal{given && len(o.Landmarks) == 0, "the list of landmarks is empty"},
		refusal{given && o.Sampler != Uniform, "landmarks take the place of a sampler: give one or the other"},
		refusal{
			given && o.Columns != 0 && o.Columns != len(o.Landmarks),
			fmt.Sprintf("there are %d landmarks but %d columns: leave the columns out", len(o.Landmarks), o.Columns),
		},
		refusal{
			given && (o.Repeats > 1 || o.TargetError > 0),
			"given landmarks can be neither drawn again nor added to: leave out the repeats and the target error",
		},
		refusal{
			o.Error == ErrorNone && (o.Repeats > 1 || o.TargetError > 0 || o.SpectralError),
			"repeats, a target error and the spectral error all need the error measured: do not turn it off",
		},
		refusal{o.MaxColumns > 0 && o.TargetError == 0, "a limit on the columns belongs with a target error"},
	)
}

// resolve fills in the defaults for an m×m matrix. k and l are left to shiftSizes, for they follow a growing c.
func (o Options) resolve(m int) (Options, error) {
	if err := o.Validate(); err != nil {
		return o, err
	}
	o = o.named()
	o.MaxColumns = min(cmp.Or(o.MaxColumns, m), m)
	columns := max(min(300, (m+1)/2), o.Rank)
	if o.Method.HasParts() {
		o.Parts = cmp.Or(o.Parts, min(10, m))
		if o.Parts > m {
			return o, optionError{fmt.Errorf("%d parts are asked for and the matrix has %d rows: lower Options.Parts",
				o.Parts, m)}
		}
		columns = max(min(100, tiling.Count(m, 2*o.Parts)), tiling.Count(min(o.Rank, m), o.Parts))
	}
	o.Columns = cmp.Or(o.Columns, len(o.Landmarks), min(columns, o.MaxColumns))
	seen := make(map[int]bool, len(o.Landmarks))
	for _, j := range o.Landmarks {
		if j < 0 || j >= m || seen[j] {
			return o, optionError{fmt.Errorf("landmark %d is repeated or not a row number from 0 to %d", j, m-1)}
		}
		seen[j] = true
	}
	k, l := o.shiftSizes(m)
	return o, refuse(
		refusal{o.Columns > m, fmt.Sprintf("%d columns are asked for and the matrix has %d: use at most %[2]d",
			o.Columns, m)},
		refusal{o.Columns > o.MaxColumns, fmt.Sprintf("%d columns are above the limit of %d", o.Columns, o.MaxColumns)},
		refusal{
			o.Rank > o.allColumns(m),
			fmt.Sprintf("rank %d needs at least as many columns, and there are %d", o.Rank, o.allColumns(m)),
		},
		refusal{max(k, l) > m, fmt.Sprintf("the shift rank %d and the sketch %d must not exceed the %d rows", k, l, m)},
		refusal{l < k, fmt.Sprintf("a sketch of %d cannot find %d eigenvalues: raise it or lower the shift rank", l, k)},
	)
}

// allColumns returns the columns of all parts together.
func (o Options) allColumns(m int) int { return min(m, max(o.Parts, 1)*min(o.Columns, m)) }

func (o Options) shiftSizes(m int) (k, l int) {
	k = cmp.Or(o.ShiftRank, (o.Columns+2)/3)
	return k, cmp.Or(o.Sketch, max(k, min(4*k, m)))
}
