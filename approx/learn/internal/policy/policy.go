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
	// The winner of several folds is found again on FinalBlocks.
	Blocks, BlockRows, FinalBlocks int
	// MostScales is the most columns that get a scale each. More than that are usually of one kind, as pixels are.
	MostScales int
	// MostMetricColumns is the most columns that a full metric mixes. Its parameters grow as their square.
	MostMetricColumns int
	// LeastRidge and MostRidge bound the search. Below the first, conjugate gradients take long and gain little.
	LeastRidge, MostRidge float64
	// Under a rough kernel, a row's neighbours hide the farther rows from it, so they precondition well at any ridge. Under
	// the RBF kernel they do not. So above SeveralFoldsRows rows, where passes are costly, its least ridge is LeastRBFRidge.
	LeastRBFRidge float64
	// From LeaveOneOutSearchRows rows on, the search minimises the leave-one-out error in place of the likelihood. The
	// likelihood suits classes badly, so for those it does so from LeaveOneOutSearchClassRows on.
	LeaveOneOutSearchRows, LeaveOneOutSearchClassRows float64
	// A few columns are selected, as one more way to scale them, if there are fewer than SelectBelowRows rows for each.
	SelectBelowRows float64
	// With at least LeastSubjects groups, no block has two rows of one, so that a kernel cannot win by recognising them.
	LeastSubjects int

	// The comparison of candidates.

	// Each candidate predicts EvaluationRows rows, each from its EvaluationNeighbours nearest neighbours.
	EvaluationRows, EvaluationNeighbours int
	// A simpler candidate wins unless its error is higher by SimplerMargin standard errors of their difference. One that
	// is behind by DropMargin standard errors is not tried on further folds.
	SimplerMargin, DropMargin float64
	// Above LuckyWinnerRows rows, scalings and kernels can be told apart better, and their margin is only NarrowMargin.
	// That needs a sound standard error, so the squared error must be spread over at least LeastErringRows rows.
	NarrowMargin, LeastErringRows float64
	// An RBF kernel with a ridge below QuickRidge must lower the squared error by the share OvershootPrice. Its exact fit
	// can overshoot at rare rows, which predictions from neighbours do not show.
	OvershootPrice float64
	// A late challenger, such as a full metric, is given up once it has predicted ChallengeRows rows and is not ahead.
	ChallengeRows int
	// RecallShare is the chance that twins in a table are natural, so that new rows repeat its rows as often as they do.
	RecallShare float64
	// Up to LuckyWinnerRows rows, a fold's own errors have no say in the choice of the candidate that predicts it.
	LuckyWinnerRows int
	// A linear trend is tried if it has at most MostTrendColumns, with RowsPerTrendColumn rows for each. It is kept if it
	// lowers the squared error by the share LeastTrendGain, and by TrendMargin standard errors. That is a high bar, since a
	// few neighbours gain more by a trend than the whole fit will, and a trend magnifies a wild value in a new row.
	// For rows in gaps, a trend that explains the share LeastTrendShare of the variance has the margin SimplerMargin.
	MostTrendColumns, RowsPerTrendColumn         int
	LeastTrendGain, TrendMargin, LeastTrendShare float64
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
	// Among as many rows, a smaller ridge than QuickRidge must earn the passes that it adds.
	QuickRidge float64

	// The solver.

	// An exact fit stops at a residual of ResidualShare times the relative error of its predictions, since smaller errors
	// hardly count beside those. A costly fit allows up to CostlyResidualShare. The goal is kept between LeastResidual
	// and MostResidual, and is UnknownResidual if the error is not known.
	ResidualShare, CostlyResidualShare, LeastResidual, MostResidual, UnknownResidual float64
	// Predictions across a gap magnify what is left of the residual, so for those the share is GapResidualShare.
	GapResidualShare float64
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

	// REML.

	// Up to DenseSpectrumRows rows with a label, the likelihood is exact, from all the eigenvalues. Where a range is fitted
	// too, each iteration factors the matrix, and it is exact up to DenseRangeRows.
	DenseSpectrumRows, DenseRangeRows int
	// A kernel of distances gets the likelihood of neighbours, and so a range, if it has at most RangeFeatures features.
	// Above MapFeatures, a wide one whose range is given gets the more exact likelihood of block Lanczos.
	RangeFeatures, MapFeatures int
	// TypicalREMLPasses is what a forecast expects of block Lanczos.
	TypicalREMLPasses int

	// Validation.

	// A fold is one in Folds of the rows. Up to SeveralFoldsRows rows, a search is repeated on as many folds as it takes
	// to predict FoldedGroups independent groups of rows. With more rows, one fold is held out from everything.
	Folds, SeveralFoldsRows, FoldedGroups int
	// Up to SingleRowFoldsRows rows, each is a fold of its own, so that the luck of the draw does not count.
	SingleRowFoldsRows int
	// A series has at most SeriesFolds folds, since each earlier one is predicted from fewer rows.
	SeriesFolds int
	// An exact fit holds out at most HeldOutRows rows, or CalibrationRows if it calibrates its variances. A streamed fit
	// holds out at most MostHeldOutRows, and so does any fit whose rows go in blocks or groups, or in a series.
	HeldOutRows, CalibrationRows, MostHeldOutRows int
	// A block has √m rows, so that both their number and their size grow with m, but at most MostBlockRows.
	MostBlockRows int
	// Up to NearTwinRows rows, a fit that is not automatic looks for near twins as well as for copies.
	NearTwinRows int
	// The columns are examined on up to TableRows rows, if there are at most TableFeatures features. Ranges are kept and
	// advice is given for at most ProfileFeatures.
	TableRows, TableFeatures, ProfileFeatures int
	// Up to CompleteModelRows rows, a calibrated fit makes a model of all columns, so that every row can judge it.
	// Any other exact fit of a wide kernel keeps the Cholesky factor of K, for its variances.
	CompleteModelRows int
	// Where precise variances are asked for, that factor is kept up to FactorRows rows, which is 200 MB and a few seconds.
	// The likelihood of a given process is exact as far. Beyond that, a variance may come from PreciseNeighbours rows,
	// which is the most that a search gives.
	FactorRows, PreciseNeighbours int
	// LeaveOneOutRows is about the most rows that a fit on a model leaves out in turn. More would hardly move the mean.
	LeaveOneOutRows int
	// Where the ridge comes from neighbourhoods, RidgeRows rows are predicted. LocalNeighbours is the size of those
	// neighbourhoods, and of the ones that give variances.
	RidgeRows, LocalNeighbours int
	// KeptRows is the most validation rows that calibrate the probabilities and the variances.
	KeptRows int
	// MostOutputs bounds the rows times the outputs in any set of validation rows. It saves memory when there are many classes.
	MostOutputs int
}

// Default returns the policy of every fit.
func Default() *Policy {
	return &Policy{
		Kernels:     []string{kernelgen.Matern32, kernelgen.RBF, kernelgen.Matern12, kernelgen.Laplacian},
		SearchShare: 0.25, Blocks: 12, BlockRows: 400, FinalBlocks: 24, MostScales: 256, MostMetricColumns: 12,
		LeastRidge: 1e-4, MostRidge: 20, LeastRBFRidge: 3e-3, SelectBelowRows: 50, LeastSubjects: 50,
		LeaveOneOutSearchRows: 2000, LeaveOneOutSearchClassRows: 300,

		EvaluationRows: 1500, EvaluationNeighbours: 150, SimplerMargin: 0.75, DropMargin: 2,
		NarrowMargin: 0.25, LeastErringRows: 30, OvershootPrice: 0.05, RecallShare: 0.5, LuckyWinnerRows: 1000,
		ChallengeRows:    200,
		MostTrendColumns: 32, RowsPerTrendColumn: 20, LeastTrendGain: 0.03, TrendMargin: 2, LeastTrendShare: 0.1,
		NegligibleSeconds: 10, DoublingPrice: 0.03, SlowSeconds: 100, SlowDoublingPrice: 0.07, TypicalPasses: 30,
		NarrowAboveSeconds: 50, NarrowFactor: 1.3, NarrowLoss: 1.1, NarrowSaving: 0.75, NarrowSteps: 6,
		CoarsenAboveRows: 50_000, ToleranceShare: 1.0 / 2000, MostTolerance: 2e-5, QuickRidge: 0.01,

		ResidualShare: 0.05, CostlyResidualShare: 0.3, LeastResidual: 1e-4, MostResidual: 0.07, UnknownResidual: 1e-3,
		GapResidualShare: 0.02, FewestPasses: 3, LeastSeconds: 0.25,
		FewestLandmarks: 100, MostLandmarks: 20_000, LandmarkShare: 0.5, StreamAboveBytes: 128 << 20,
		LeastStoreSaving: 1, StoreDiskShare: 0.75, SmallTableRows: 4096,

		LooseResidual: 1e-3,

		DenseSpectrumRows: 2000, DenseRangeRows: 1000, RangeFeatures: 256, MapFeatures: 4, TypicalREMLPasses: 5,

		Folds: 8, SeveralFoldsRows: 16_000, FoldedGroups: 2000, SingleRowFoldsRows: 20, SeriesFolds: 3,
		HeldOutRows: 1000, CalibrationRows: 3000, MostHeldOutRows: 20_000, MostBlockRows: 500, NearTwinRows: 100_000,
		TableRows: 16_000, TableFeatures: 4096, ProfileFeatures: 512,
		CompleteModelRows: 1500, LeaveOneOutRows: 100_000, RidgeRows: 2000, LocalNeighbours: 100,
		FactorRows: 5000, PreciseNeighbours: 255, KeptRows: 10_000, MostOutputs: 500_000,
	}
}

// RowsFor returns the wanted number of validation rows, or fewer if each has many outputs.
func (p *Policy) RowsFor(wanted, outputs int) int { return min(wanted, p.MostOutputs/outputs+1) }

// FoldsFor returns the number of folds into which some rows are cut.
func (p *Policy) FoldsFor(rows int) int {
	if rows <= p.SingleRowFoldsRows {
		return max(rows, p.Folds)
	}
	return p.Folds
}
