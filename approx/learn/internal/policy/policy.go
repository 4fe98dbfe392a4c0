// Package policy lists the thresholds by which a fit chooses its kernel, its solver and its validation rows.
//
// Costs are in seconds on the reference machine of package costmodel, so that a choice does not depend on how busy
// this machine is. Ridges are for rows of average weight 1, and a kernel that is 1 on its diagonal.
package policy

import "github.com/nysstream/nysstream/kernelgen"

// Policy holds the thresholds. Tests lower them to reach with small data what only large data would.
type Policy struct {
	// The search for scales.

	// Kernels are tried in this order. The first gets the full search, and the others start from its scales.
	Kernels []string
	// SearchShare is the part of the time limit that the search may take.
	SearchShare float64
	// The likelihood is summed over Blocks blocks of BlockRows rows. A block is large enough to show a kernel's shape,
	// and small enough to factor in a few milliseconds.
	Blocks, BlockRows int
	// MostScales is the most columns that get a scale each. More than that are usually of one kind, as pixels are.
	MostScales int
	// LeastRidge and MostRidge bound the search. Below the first, conjugate gradients take long and gain little.
	LeastRidge, MostRidge float64
	// KernelGain is the most that another kernel lowers the negative log likelihood of a row. If one scale for all columns
	// is worse than a scale for each by more than that, it is not tried with the other kernels.
	KernelGain float64
	// ManhattanMargin is how far Matérn-1/2 may be from the best likelihood for the Laplacian kernel to be worth trying.
	ManhattanMargin float64

	// The comparison of candidates.

	// Each candidate predicts EvaluationRows rows, each from its EvaluationNeighbours nearest neighbours.
	EvaluationRows, EvaluationNeighbours int
	// NegligibleSeconds is the cost below which a fit is not penalised for its time. Above it, each doubling must lower
	// the squared error by the share DoublingPrice, and above SlowSeconds by SlowDoublingPrice more.
	NegligibleSeconds, DoublingPrice, SlowSeconds, SlowDoublingPrice float64
	// TypicalPasses is the number of iterations that a candidate's exact fit is assumed to take.
	TypicalPasses int
	// A kernel that costs more than NarrowAboveSeconds has its scales multiplied by NarrowFactor, up to NarrowSteps times.
	// That stops when the squared error is NarrowLoss times the best, which is about what chance could explain, or when a
	// step both predicts worse and leaves more than the share NarrowSaving of the cost.
	NarrowAboveSeconds, NarrowFactor, NarrowLoss, NarrowSaving float64
	NarrowSteps                                                int
	// With more than CoarsenAboveRows rows, the tolerance rises to ToleranceShare times the ridge, but not above
	// MostTolerance. Errors so far below the ridge change no prediction, and they let more tiles be skipped.
	CoarsenAboveRows              int
	ToleranceShare, MostTolerance float64

	// The solver.

	// An exact fit stops at a residual of ResidualShare times the relative error of its predictions, since smaller errors
	// hardly count beside those. A costly fit allows up to CostlyResidualShare. The goal is kept between LeastResidual
	// and MostResidual, and is UnknownResidual if the error is not known.
	ResidualShare, CostlyResidualShare, LeastResidual, MostResidual, UnknownResidual float64
	// FewestPasses is the least that is worth making: an exact fit that has no time for these is refused.
	FewestPasses int
	// LeastSeconds is the time that a fit may always take, however short its limit.
	LeastSeconds float64
	// A fit that is short of time uses between FewestLandmarks and MostLandmarks, and plans to spend LandmarkShare of
	// the time that is left on them.
	FewestLandmarks, MostLandmarks int
	LandmarkShare                  float64
	// StreamAboveBytes is the size of a standard model above which the fit streams its features in place of making it.
	StreamAboveBytes int64
	// A temporary store is built if it saves LeastStoreSaving seconds on this machine, and takes at most the share
	// StoreDiskShare of the free disk.
	LeastStoreSaving, StoreDiskShare float64
	// Up to SmallTableRows rows, a fit takes so little time that this machine is not even measured.
	SmallTableRows int

	// LooseResidual is the goal from which an iteration takes so few passes that its model should be cheap too.
	// The other thresholds of the preconditioner are in package cg.
	LooseResidual float64

	// Validation.

	// An exact fit holds out the share HeldOutShare of its rows, but at most HeldOutRows, or CalibrationRows if it
	// calibrates its variances. A streamed fit holds out at most StreamedHeldOutRows.
	HeldOutShare                                      float64
	HeldOutRows, CalibrationRows, StreamedHeldOutRows int
	// Up to CompleteModelRows rows, a calibrated fit makes a model of all columns, so that every row can judge it.
	CompleteModelRows int
	// LeaveOneOutRows is about the most rows that a fit on a model leaves out in turn. More would hardly move the mean.
	LeaveOneOutRows int
	// Where the ridge comes from neighbourhoods, RidgeRows rows are predicted. LocalNeighbours is the size of those
	// neighbourhoods, and of the ones that give variances.
	RidgeRows, LocalNeighbours int
	// KeptRows is the most validation rows that calibrate the probabilities and the variances.
	KeptRows int
	// MostOutputs bounds the rows times the outputs in any set of validation rows, so many classes take little memory.
	MostOutputs int
}

// Default returns the policy of every fit.
func Default() *Policy {
	return &Policy{
		Kernels:     []string{kernelgen.Matern32, kernelgen.RBF, kernelgen.Matern12},
		SearchShare: 0.25, Blocks: 12, BlockRows: 400, MostScales: 256,
		LeastRidge: 1e-4, MostRidge: 20, KernelGain: 0.25, ManhattanMargin: 0.1,

		EvaluationRows: 1500, EvaluationNeighbours: 150,
		NegligibleSeconds: 10, DoublingPrice: 0.03, SlowSeconds: 100, SlowDoublingPrice: 0.07, TypicalPasses: 30,
		NarrowAboveSeconds: 50, NarrowFactor: 1.3, NarrowLoss: 1.1, NarrowSaving: 0.75, NarrowSteps: 6,
		CoarsenAboveRows: 50_000, ToleranceShare: 1.0 / 2000, MostTolerance: 2e-5,

		ResidualShare: 0.05, CostlyResidualShare: 0.3, LeastResidual: 1e-4, MostResidual: 0.07, UnknownResidual: 1e-3,
		FewestPasses: 3, LeastSeconds: 0.25,
		FewestLandmarks: 100, MostLandmarks: 20_000, LandmarkShare: 0.5, StreamAboveBytes: 128 << 20,
		LeastStoreSaving: 1, StoreDiskShare: 0.75, SmallTableRows: 4096,

		LooseResidual: 1e-3,

		HeldOutShare: 0.125, HeldOutRows: 1000, CalibrationRows: 3000, StreamedHeldOutRows: 20_000,
		CompleteModelRows: 1500, LeaveOneOutRows: 100_000, RidgeRows: 2000, LocalNeighbours: 100,
		KeptRows: 10_000, MostOutputs: 500_000,
	}
}

// RowsFor returns the wanted number of validation rows, or fewer if each has many outputs.
func (p *Policy) RowsFor(wanted, outputs int) int { return min(wanted, p.MostOutputs/outputs+1) }
