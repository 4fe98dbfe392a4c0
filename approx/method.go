package approx

import (
	"context"
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
)

// Method names a way to build a model from the columns C = K[:,J].
type Method string

// The methods.
const (
	Standard Method = "standard" // C·W⁺·Cᵀ with W = K[J,J]; one pass
	QR       Method = "qr"       // the best approximation of that at the wanted rank; one pass
	Modified Method = "modified" // the best model within the span of C; two passes
	SS       Method = "ss"       // Modified on K − δI, plus δI; four passes
	SSJoint  Method = "ss-joint" // Modified, with the best δ outside the span; two passes
	SSQR     Method = "ss-qr"    // QR on many columns, plus δI for the trace that it misses; one pass
	MEKA     Method = "meka"     // SSJoint on a basis for each cluster of rows; two passes
	Ensemble Method = "ensemble" // a weighted sum of SSJoint models of separate columns; two passes
)

// method is all that the package knows of one method. Its passes and its cost are found by running it.
type method struct {
	name    Method
	summary string
	run     func(*job, context.Context) (*candidate, error)
	takes   []*optionGroup
	// widen raises the sizes for which memory is planned, if the method needs more than its c columns.
	widen func(*job, *widths)

	semidefinite  bool // it relies on K being positive semidefinite
	shiftsColumns bool // it takes δ off the landmarks' own entries, so they must be columns of K
	nystrom       bool // its model is the Nyström kernel of its landmarks, for which it reads nothing else of K
	wide          bool // it cuts many columns to a rank without holding them, and shifts that Nyström kernel
	pooled        bool // it draws the columns of all its parts as one sample
	blockDiagonal bool // each part draws columns of its own, and has entries only in its own rows
}

var methods = []method{
	{
		name: Standard, summary: "1 pass: Nyström's C·W⁺·Cᵀ",
		run: (*job).standard, semidefinite: true, nystrom: true,
	},
	{
		name: QR, summary: "1 pass: the same, cut to the given rank in the best way",
		run: (*job).fixedRank, semidefinite: true, nystrom: true,
	},
	{
		name: Modified, summary: "2 passes: the best model in the span of the columns",
		run: (*job).modified, takes: []*optionGroup{refinement, keeping}, widen: widenForRefinement,
	},
	{
		name: SS, summary: "4 passes: spectral shifting, as in its paper",
		run: (*job).spectralShift, takes: []*optionGroup{shifting}, widen: widenForShift,
		semidefinite: true, shiftsColumns: true,
	},
	{
		name: SSJoint, summary: "2 passes: modified, plus the best shift δ; never worse",
		run: (*job).jointShift, takes: []*optionGroup{refinement, keeping}, widen: widenForRefinement,
	},
	{
		name: SSQR, summary: "1 pass: qr on ten columns for each eigenpair, plus a shift; linear in the rows",
		run: (*job).shiftedFixedRank, widen: widenForLandmarks, semidefinite: true, wide: true,
	},
	{
		name: MEKA, summary: "2 passes: ss-joint with columns for each part, a cluster of rows",
		run: (*job).meka, takes: []*optionGroup{refinement, dividing}, widen: widenForParts, blockDiagonal: true,
	},
	{
		name: Ensemble, summary: "2 passes: a weighted sum of ss-joint models, one for each part",
		run: (*job).ensemble, takes: []*optionGroup{dividing, weighting}, pooled: true,
	},
}

// Methods lists the methods.
func Methods() (names []Method) {
	for _, m := range methods {
		names = append(names, m.name)
	}
	return names
}

// Summary describes the method in a line, or returns "" for a name that is none.
func (m Method) Summary() string { return m.entry().summary }

// HasParts reports whether the method takes Options.Parts, so that Options.Columns counts those of each part.
func (m Method) HasParts() bool { return slices.Contains(m.entry().takes, dividing) }

func (m Method) entry() method {
	if i := slices.Index(Methods(), m); i >= 0 {
		return methods[i]
	}
	return method{}
}

// optionGroup is some options that only some methods take.
type optionGroup struct {
	name  fmt.Stringer // a problem.Option, or words for several
	given func(Options) bool
	clear func(*Options)
}

type words string

func (w words) String() string { return string(w) }

var (
	refinement = &optionGroup{
		problem.Refine, func(o Options) bool { return o.Refine != 0 }, func(o *Options) { o.Refine = 0 },
	}
	keeping = &optionGroup{
		problem.Krylov, func(o Options) bool { return o.Krylov }, func(o *Options) { o.Krylov = false },
	}
	dividing = &optionGroup{
		problem.Parts, func(o Options) bool { return o.Parts != 0 }, func(o *Options) { o.Parts = 0 },
	}
	weighting = &optionGroup{
		problem.UniformWeights,
		func(o Options) bool { return o.UniformWeights }, func(o *Options) { o.UniformWeights = false },
	}
	shifting = &optionGroup{
		words("the shift, its rank and the sketch"),
		func(o Options) bool { return o.ShiftRank != 0 || o.Sketch != 0 || o.ExactShift || o.Shift != nil },
		func(o *Options) { o.ShiftRank, o.Sketch, o.ExactShift, o.Shift = 0, 0, false, nil },
	}
)

// takers returns those of the methods that take the group.
func (g *optionGroup) takers(among []Method) []Method {
	return slices.DeleteFunc(slices.Clone(among), func(m Method) bool { return !slices.Contains(m.entry().takes, g) })
}

// foreign returns the groups that some of the others take and m does not.
func (m Method) foreign(others []Method) (groups []*optionGroup) {
	for _, other := range others {
		groups = append(groups, other.entry().takes...)
	}
	return slices.DeleteFunc(groups, func(g *optionGroup) bool { return slices.Contains(m.entry().takes, g) })
}

// ForMethods returns a copy of o for each of the methods. An option that only some of them take goes to those.
func (o Options) ForMethods(methods ...Method) []Options {
	all := slices.Repeat([]Options{o}, len(methods))
	for i, m := range methods {
		all[i].Method = m
		for _, g := range m.foreign(methods) {
			g.clear(&all[i])
		}
	}
	return all
}
