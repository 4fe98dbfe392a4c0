package cg

import (
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/pass"
)

// This file decides when the iteration can multiply in float32. Rounding makes the recurrence's residual drift from the
// true one, by a share of where it started. So before it has fallen that far, a pass in float64 replaces it by the
// true one, and the search directions are kept: van der Vorst and Ye, "Residual replacement strategies for Krylov
// subspace iterative methods", 2000. Rounding also makes new directions lose their conjugacy to old ones, which can
// double the iterations. So such an iteration keeps its earlier directions, as far as that is cheap.

const (
	// singleRounding bounds the error of a product in float32, for each entry and relative to the largest.
	singleRounding = 1e-6
	// looseGoal is the residual that float32 reaches without a correction, if the ridge is above the rounding.
	looseGoal = 1e-4
	// mostDrift is the most drift with which a tight goal is worth its corrections.
	mostDrift = 0.02
	// usualDriftShare is how much of its bound the drift usually reaches, since few entries are as large as the largest.
	usualDriftShare = 0.2
)

// leastRowEntries is the length of a row below which a pass is too quick for corrections to pay. Only tests change it.
var leastRowEntries = 16384.0

// rowEntries returns how many entries a pass visits in a typical row.
func rowEntries(info pass.Info) float64 { return float64(info.Size) * info.Kept() }

// drift bounds the share of the residual that float32 gets wrong: the norm of its errors over the least eigenvalue.
func drift(info pass.Info, ridge float64) float64 {
	return singleRounding * info.Scale * math.Sqrt(rowEntries(info)) / ridge
}

// InFloat32 reports whether an iteration to this goal multiplies in float32.
func InFloat32(info pass.Info, ridge, goal float64) bool {
	if goal >= looseGoal {
		return drift(info, ridge) <= 1 && info.Single()
	}
	return drift(info, ridge) <= mostDrift && rowEntries(info) >= leastRowEntries
}

func (s *solver) corrects() bool { return !s.Float64 && s.Goal < looseGoal }

// historyColumns returns how many earlier directions to keep.
func (s *solver) historyColumns() int {
	// An earlier direction costs about as much in each iteration as columnCost columns of K do, and two columns of memory.
	const columnCost, memoryShare, fewestColumns = 32, 4, 512
	if !s.corrects() {
		return 0
	}
	columns := max(fewestColumns, int(rowEntries(s.Engine.Source().Info())/columnCost))
	if limit := s.Engine.Workspace().Limit(); limit > 0 {
		columns = min(columns, int(limit/memoryShare/int64(2*8*s.size())))
	}
	return columns
}

// correct replaces the residual by the true one, and removes the part of its error that lies along earlier directions.
func (s *solver) correct(ctx context.Context) error {
	if err := s.measure(ctx, (*pass.Engine).Run); err != nil {
		return err
	}
	it := s.full
	for _, earlier := range append(slices.Clip(it.history.kept), directions{it.p, it.q}) {
		if _, err := earlier.descend(ctx, it.x, it.r); err != nil {
			return err
		}
	}
	return it.updateResidual(ctx)
}

// nextCorrection returns the residual at which the recurrence should next be corrected, or 0 if it need not be.
// The corrections that remain are evenly spaced, on a logarithmic scale.
func (s *solver) nextCorrection() float64 {
	if !s.corrects() {
		return 0
	}
	fall := max(usualDriftShare*drift(s.Engine.Source().Info(), s.Ridge), looseGoal) // the most between two corrections
	left := max(s.Goal, roundingFloor) / s.full.residual
	const slack = 0.01 // so that rounding does not add a stage
	stages := math.Ceil(math.Log(left)/math.Log(fall) - slack)
	if stages <= 1 {
		return 0
	}
	return s.full.residual * math.Pow(left, 1/stages)
}
