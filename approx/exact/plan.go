package exact

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/internal/cg"
	"github.com/nysstream/nysstream/approx/internal/submatrix"
	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// PlanMultiply forecasts Multiply for an operand of that many columns. approx.MeasureCosts turns forecasts into seconds.
func PlanMultiply(e *pass.Engine, columns int) (approx.Forecast, error) {
	if err := cmp.Or(checkSource(e), checkColumns(columns)); err != nil {
		return approx.Forecast{}, err
	}
	f := newForecast(e, "multiply", columns, e.WorkingBytes(columns), 2*columns)
	f.Passes = []approx.PassForecast{productPass(e, "K·V", columns, e.Source().Info().Single())}
	return f, nil
}

// PlanSolve forecasts Solve for that many columns: the preconditioner's model if it has one, and then the iteration.
// It makes no pass of the engine, and finds the number of iterations by solving on some of the rows.
func PlanSolve(ctx context.Context, e *pass.Engine, columns int, o SolveOptions) (all []approx.Forecast, err error) {
	if err := checkColumns(columns); err != nil {
		return nil, err
	}
	s, err := newSolver(ctx, e, o)
	if err != nil {
		return nil, err
	}
	info, width, rank := e.Source().Info(), linalg.Padded(columns), 0
	if s.choice.Kind != cg.ByNeighbours {
		f, err := approx.Plan(ctx, e, s.choice.Model)
		if err != nil {
			return nil, err
		}
		all, rank = append(all, f), s.choice.Model.Columns
	}
	iterations, err := rehearse(ctx, e, s.MaxPasses, func(part *pass.Engine) (int, error) {
		size, small := part.Source().Info().Size, s
		small.choice.Model.Columns = max(1, rank*size/info.Size)
		b, err := tall.Gaussian(ctx, part.Workspace(), size, columns, 1)
		if err != nil {
			return 0, err
		}
		defer b.Close()
		solved, err := small.solve(ctx, part, b)
		solved.B.Close()
		return solved.Iterations, err
	})
	if err != nil {
		return nil, err
	}
	const vectors = 8 // matrices as wide as the iteration
	least := e.WorkingBytes(width) + cg.VecchiaBytes(info.Size, s.choice.Neighbours, 0, e.Workers())
	f := newForecast(e, "solve", columns, least, vectors*width+rank)
	step := productPass(e, "K·P", width, cg.InFloat32(info, s.Ridge, s.Residual))
	f.Passes = append(slices.Repeat([]approx.PassForecast{step}, iterations), evaluationPass(e, "K·B", width))
	f.Scaled = info.Size > rehearsalRows
	f.OtherFlops = float64(info.Size) * (costmodel.NeighbourFlops(s.choice.Neighbours) +
		float64(iterations)*cg.RowFlops(rank, s.choice.Neighbours, width))
	return append(all, f), nil
}

// PlanSpectrum forecasts FindSpectrum. It makes no pass of the engine, and finds the number of steps on some of the rows.
func PlanSpectrum(ctx context.Context, e *pass.Engine, o SpectrumOptions) (approx.Forecast, error) {
	o, err := o.complete(e)
	if err != nil {
		return approx.Forecast{}, err
	}
	steps, err := rehearse(ctx, e, o.MaxPasses, func(part *pass.Engine) (int, error) {
		small := o
		small.Top = min(o.Top, part.Source().Info().Size)
		found, err := FindSpectrum(ctx, part, small)
		if err != nil {
			return 0, err
		}
		found.Vectors.Close()
		return len(slices.DeleteFunc(part.Ledger(), func(e pass.Entry) bool { return e.Evaluation })), nil
	})
	if err != nil {
		return approx.Forecast{}, err
	}
	s := newSearch(e, o)
	width := min(steps*s.block, s.widest, s.size)
	f := newForecast(e, "spectrum", s.block, s.bytes(min(width, fewestBlocks*s.block)), width+2*s.block+2*o.Top)
	f.FullMemory += s.smallBytes(width)
	f.Passes = slices.Repeat([]approx.PassForecast{productPass(e, "K·Q", s.block, s.inFloat32)}, steps)
	if o.Top > 0 {
		f.Passes = append(f.Passes, evaluationPass(e, "K·V", o.Top))
	}
	// Each step projects its block twice on half the basis, on average. The small eigenproblems add to a few of the last.
	const projections, eigenproblems = 4, 30
	f.OtherFlops = projections*float64(steps*s.block)*float64(s.size)*float64(width+4*s.block) + eigenproblems*math.Pow(float64(width), 3)
	f.Scaled, f.ModelBytes = s.size > rehearsalRows, 8*int64(s.size)*int64(o.Top)
	return f, nil
}

func checkColumns(columns int) error {
	if columns < 1 {
		return errors.New("the operand needs at least one column")
	}
	return nil
}

// newForecast takes the memory that cannot move to disk, and the columns of all the tall matrices, which can.
func newForecast(e *pass.Engine, name approx.Method, columns int, leastBytes int64, tallColumns int) approx.Forecast {
	space, columnBytes := e.Workspace(), 8*int64(e.Source().Info().Size)
	f := approx.Forecast{Method: name, Columns: columns, Repeats: 1, ModelBytes: columnBytes * int64(columns)}
	tallBytes := columnBytes * int64(tallColumns)
	f.LeastMemory, f.FullMemory = tall.Total(space, leastBytes), tall.Total(space, leastBytes+tallBytes)
	if !space.Fits(leastBytes + tallBytes) {
		f.Scratch = tallBytes
	}
	return f
}

func productPass(e *pass.Engine, name string, columns int, inFloat32 bool) approx.PassForecast {
	info := e.Source().Info()
	flops := 2 * math.Pow(float64(info.Size), 2) * info.Kept() * float64(linalg.Padded(columns))
	return approx.PassForecast{Name: name, Flops: flops, Single: inFloat32}
}

func evaluationPass(e *pass.Engine, name string, columns int) approx.PassForecast {
	p := productPass(e, name, columns, false)
	p.Evaluation = true
	return p
}

const (
	// rehearsalRows is the size of the part of K on which a job is rehearsed.
	rehearsalRows = 3000
	// mostGrowth bounds the power of the number of rows by which the passes are taken to grow.
	mostGrowth = 0.3
)

// rehearse returns the passes to expect of a job, but no more than most. Unless K is small, it runs the job on two
// parts of different sizes, and continues the growth from one to the other.
func rehearse(ctx context.Context, e *pass.Engine, most int, job func(part *pass.Engine) (passes int, err error)) (int, error) {
	const sizeRatio = 3
	size := e.Source().Info().Size
	large, err := onPart(ctx, e, min(size, rehearsalRows), job)
	if err != nil || size <= rehearsalRows {
		return large, err
	}
	small, err := onPart(ctx, e, rehearsalRows/sizeRatio, job)
	growth := math.Log(float64(max(large, 1))/float64(max(small, 1))) / math.Log(sizeRatio)
	passes := float64(large) * math.Pow(float64(size)/rehearsalRows, min(max(growth, 0), mostGrowth))
	return min(int(math.Round(passes)), most), err
}

// onPart runs a job on the matrix of some of the rows, in a workspace that tells nobody.
func onPart(ctx context.Context, e *pass.Engine, rows int, job func(*pass.Engine) (int, error)) (passes int, err error) {
	space := pass.NewWorkspace(pass.Resources{
		Threads: e.Workers(), Memory: e.Workspace().Limit(), Scratch: tall.ScratchDir(e.Workspace()),
	})
	source, ok := e.Source().(kernelgen.Source)
	if !ok || source.Points().Kernel().Name == kernelgen.Precomputed {
		return job(pass.NewEngine(submatrix.Leading(e.Source(), rows), space))
	}
	points, err := source.Points().Select(ctx, draw.Uniform(rand.New(rand.NewPCG(1, 1)), source.Info().Size, rows))
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, points.Close()) }()
	part, err := kernelgen.New(ctx, points, 0, source.Info().Tolerance)
	if err != nil {
		return 0, err
	}
	return job(pass.NewEngine(part, space))
}
