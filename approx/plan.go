package approx

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx/internal/submatrix"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// Forecast is what Run would do, worked out without a pass of the engine.
type Forecast struct {
	Method  Method  `json:"method"`
	Sampler Sampler `json:"sampler"`
	Columns int     `json:"columns"`
	Parts   int     `json:"parts,omitempty"`
	// Passes are those of one draw, as the method made them in a rehearsal. Scaled says that this was on a part of K,
	// so that where their number depends on the data, it may differ.
	Passes  []PassForecast `json:"planned_passes"`
	Scaled  bool           `json:"scaled"`
	Repeats int            `json:"repeats"`
	// OtherFlops is the float64 arithmetic of one draw between its passes.
	OtherFlops float64 `json:"other_flops"`
	// LeastMemory is the budget below which Run refuses the job. With less than FullMemory, up to Scratch bytes go to disk.
	LeastMemory int64 `json:"least_memory_bytes"`
	FullMemory  int64 `json:"full_memory_bytes"`
	Scratch     int64 `json:"scratch_bytes"`
	ModelBytes  int64 `json:"model_bytes"`
}

// PassForecast is a pass to come.
type PassForecast struct {
	Name string `json:"name"`
	// Columns is how many columns it gathers, or 0 if it needs every tile.
	Columns    int     `json:"columns,omitempty"`
	Flops      float64 `json:"flops"`
	Single     bool    `json:"float32,omitempty"`
	Evaluation bool    `json:"evaluation,omitempty"`
	// IntegerBits is 8 or 16 for a pass that is likely to multiply in integers.
	IntegerBits int `json:"integer_bits,omitempty"`
}

// Plan forecasts a job, also one that Run would refuse as too large. It runs the method itself: on all of K if that
// takes only a moment, and otherwise in miniature, on K's first rows and with fewer columns.
func Plan(ctx context.Context, e *pass.Engine, o Options) (Forecast, error) {
	s, release, err := inspect(ctx, e)
	if err != nil {
		return Forecast{}, err
	}
	defer release()
	j, err := s.newJob(e, o)
	if err != nil {
		return Forecast{}, err
	}
	need := j.footprint()
	f := Forecast{
		Method: j.Method, Sampler: j.Sampler, Columns: j.Columns, Parts: j.Parts, Repeats: j.Repeats,
		LeastMemory: tall.Total(j.space, need.small+need.working), FullMemory: tall.Total(j.space, need.all()),
		ModelBytes: o.ModelBytes(j.m),
	}
	if !j.space.Fits(need.all()) {
		f.Scratch = need.tall
	}
	small, ledger, err := j.rehearse(ctx)
	if err != nil {
		return f, err
	}
	f.Scaled = j.m > small.m || j.Columns > small.Columns
	f.OtherFlops = 5 * math.Pow(float64(j.widths().eigen), 3)
	for _, entry := range ledger {
		if entry.Name == landmarksPass && j.computesLandmarks() { // the miniature had no points
			continue
		}
		p, other := j.scaleUp(entry, small)
		f.Passes, f.OtherFlops = append(f.Passes, p), f.OtherFlops+other
	}
	return f, nil
}

// scaleUp turns a pass of the miniature into that of j. It also returns the arithmetic that goes with it between passes.
func (j *job) scaleUp(entry pass.Entry, small *job) (p PassForecast, otherFlops float64) {
	m, rows, columns := float64(j.m), float64(j.m)/float64(small.m), float64(j.Columns)/float64(small.Columns)
	width := min(m, float64(entry.Columns)*columns)
	p = PassForecast{Name: entry.Name, Single: entry.Single, Evaluation: entry.Evaluation, IntegerBits: entry.IntegerBits}
	switch {
	case entry.Name == landmarksPass:
		p.Columns = int(width)
		return p, 0
	case entry.Name == featuresPass:
		p.Columns, p.Flops, p.Single = int(width), entry.Flops*rows*columns*columns, j.info.Single()
		features := p.Flops / (2 * m * width)
		return p, 2*m*features*features + j.landmarkFlops(int(features))
	case entry.Flops > 0:
		p.Flops = entry.Flops * rows * rows * columns * j.info.Kept() / small.info.Kept()
	case entry.Evaluation: // the sample for the error has one size
		p.Columns = entry.Columns
		return p, 2 * m * float64(p.Columns) * float64(cmp.Or(j.Rank, j.allColumns(j.m)))
	default:
		p.Columns = int(width)
	}
	// About three products with a small matrix make a pass's result orthonormal, or rotate it.
	return p, 3 * m * width * width
}

// A job of at most this size is rehearsed as it is.
const wholeRows, wholeColumns = 5000, 512

// rehearse runs the largest miniature of j that is quick and fits the memory, and returns it and its ledger.
func (j *job) rehearse(ctx context.Context) (small *job, ledger []pass.Entry, err error) {
	rows, columns := j.m, j.Columns
	if rows > wholeRows || j.allColumns(j.m) > wholeColumns {
		rows, columns = min(rows, 2048), min(columns, tiling.Count(300, max(j.Parts, 1)))
	}
	for {
		if small, err = j.miniature(rows, columns); err != nil {
			return nil, nil, err
		}
		if columns == 1 || j.space.Fits(small.footprint().all()) {
			break
		}
		rows, columns = min(rows, max(rows/2, 64)), columns/2
	}
	if j.method.blockDiagonal && !j.bare() {
		if small.lent, err = j.points.Select(ctx, firstRows(rows)); err != nil {
			return nil, nil, err
		}
		small.owned.points = append(small.owned.points, small.lent)
	}
	size := small.Columns
	r, err := small.finish(ctx)
	if errors.Is(err, ErrIndefinite) { // that is for Run to say, of the whole matrix
		return j.rehearseOn(ctx, standIn(j.info))
	}
	if err != nil {
		return nil, nil, err
	}
	small.Columns = size // a target error makes it grow
	return small, small.ledger, r.Model.Close()
}

func firstRows(n int) []int {
	rows := make([]int, n)
	for i := range rows {
		rows[i] = i
	}
	return rows
}

// rehearseOn is rehearse for another matrix of the same size.
func (j *job) rehearseOn(ctx context.Context, source pass.Source) (*job, []pass.Entry, error) {
	other, s := j.fork(pass.NewEngine(source, j.space)), *j.kernelMatrix
	s.diagonal, s.info, other.kernelMatrix = slices.Repeat([]float64{1}, min(j.m, wholeRows)), source.Info(), &s
	return other.rehearse(ctx)
}

// standIn returns a positive definite matrix.
func standIn(info pass.Info) pass.Source {
	info = pass.Info{Size: info.Size, Tolerance: info.Tolerance, Scale: 1}
	return pass.FromFunc(info, func(dst *mat.Dense, row, col int) error {
		dst.Apply(func(i, j int, _ float64) float64 { return 1 / (1 + math.Abs(float64(row+i-col-j))) }, dst)
		return nil
	})
}

// miniature returns j for the first rows of K and the given number of columns, in a silent workspace.
func (j *job) miniature(rows, columns int) (*job, error) {
	o := j.Options
	shrink := func(n, most int) int { return min(most, (n*columns+j.Columns-1)/j.Columns) }
	if rows < j.m || columns < j.Columns {
		o.Columns, o.Rank = columns, shrink(o.Rank, min(rows, columns*max(o.Parts, 1)))
		o.ShiftRank, o.Sketch = shrink(o.ShiftRank, rows), shrink(o.Sketch, rows)
		o.Landmarks, o.Parts = nil, min(o.Parts, rows)
	}
	o.MaxColumns, o.Repeats = 0, 1
	if o.TargetError > 0 {
		o.MaxColumns = shrink(j.MaxColumns, min(rows, max(columns, 2*wholeColumns/max(o.Parts, 1))))
	}
	if j.estimates() {
		o.Error = ErrorEstimate
	}
	if o.Sampler.entry().clusters {
		o.Sampler = Uniform
	}
	source := submatrix.Leading(j.engine.Source(), rows)
	e := pass.NewEngine(source, pass.NewWorkspace(pass.Resources{Threads: j.space.Threads()}))
	s := &kernelMatrix{space: e.Workspace(), info: source.Info(), m: rows, diagonal: j.diagonal[:rows], original: j.kernelMatrix}
	s.trace = floats.Sum(s.diagonal)
	small, err := s.newJob(e, o)
	if err != nil {
		return nil, err
	}
	small.Krylov, small.Refine = j.Krylov, j.Refine // whose defaults depend on the sampler
	return small, nil
}
