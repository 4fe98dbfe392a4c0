package approx

import (
	"context"
	"fmt"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// footprint is the memory of one draw of a job at its largest.
type footprint struct {
	small   int64 // c×c matrices and m-vectors, held throughout
	working int64 // during a pass or a sweep
	tall    int64 // m×c matrices, which can go to disk
}

func (f footprint) all() int64 { return f.small + f.working + f.tall }

func (j *job) title() string { return fmt.Sprintf("%s with %d columns", j.Method, j.Columns) }

func (j *job) footprint() footprint {
	c := j.Columns
	widest, square, all := c, c, c // the widest operand of a pass, the largest small problem, all tall columns at once
	if j.Refine > 0 {
		all = 3 * c
	}
	if k, l := j.shiftSizes(j.m); j.Method == SS && j.ExactShift {
		p := blockSize(k, j.m)
		widest, square, all = max(c, p), max(c, min(basisBlocks*p, j.m)), max(c, (3*basisBlocks+2)*p)
	} else if j.Method == SS && j.Shift == nil {
		widest, square, all = max(c, l), max(c, l), max(c, 2*l)
	}
	switch j.Sampler {
	case DPP:
		pool := c + poolSize(c, j.m)
		widest, square, all = max(widest, pool), max(square, pool*2/3), max(all, pool)
	case Adaptive, NearOptimal, RPCholesky:
		all = max(all, 3*c/2)
	}
	if j.estimates() {
		widest, all = max(widest, sampledColumns), max(all, c+sampledColumns)
	}
	f := footprint{
		small:   11*8*int64(square)*int64(square) + 3*8*int64(j.m),
		working: max(j.engine.WorkingBytes(widest), tall.SweepBytes(j.space, j.m, all)),
		tall:    8 * int64(j.m) * int64(all),
	}
	if _, computes := j.engine.Source().(pass.ColumnSource); j.Sampler == KMeans || j.Sampler == KMeansSnap {
		f.working += j.points.WorkingBytes(c, true)
	} else if computes && j.points != nil {
		f.working += j.points.WorkingBytes(widest, false)
	}
	return f
}

// check refuses a job that cannot fit in memory, or whose matrices cannot fit on the scratch disk either.
func (j *job) check() error {
	f := j.footprint()
	if err := tall.Check(j.space, j.title(), f.small+f.working); err != nil || j.space.Fits(f.all()) {
		return err
	}
	return tall.CheckScratch(j.space, j.title(), f.tall)
}

// schedule groups the jobs into waves that share passes, and says how many draws of each run at once. Sharing never
// pushes a matrix to disk.
func schedule(jobs []*job) (waves [][]*job) {
	// Beyond this, passes are bound by arithmetic, and sharing only costs memory.
	const mostDraws = 16
	var used int64
	for _, j := range jobs {
		need := j.footprint().all()
		alone := j.TargetError > 0 // its needs will grow
		if last := len(waves) - 1; last < 0 || alone || waves[last][0].TargetError > 0 || !j.space.Fits(used+need) {
			waves, used = append(waves, nil), 0
		}
		waves[len(waves)-1], used = append(waves[len(waves)-1], j), used+need
	}
	for _, wave := range waves {
		used = 0
		for _, j := range wave {
			used += j.footprint().all()
		}
		for grown := true; grown; {
			grown = false
			for _, j := range wave {
				// The best draw so far stays in memory beside those at work.
				if f := j.footprint(); j.width < min(j.Repeats, mostDraws) && j.space.Fits(used+f.all()+f.tall) {
					j.width, used, grown = j.width+1, used+f.all(), true
				}
			}
		}
	}
	return waves
}

// Forecast is what Run would do, worked out without a pass.
type Forecast struct {
	Method  Method  `json:"method"`
	Sampler Sampler `json:"sampler"`
	Columns int     `json:"columns"`
	// Passes are those of one draw. Where their number depends on the data, it is a typical one.
	Passes  []PassForecast `json:"planned_passes"`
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
}

// Plan forecasts a job, also one that Run would refuse as too large. With a target error it covers the first attempt.
func Plan(ctx context.Context, e *pass.Engine, o Options) (Forecast, error) {
	s, release, err := newSubject(ctx, e)
	if err != nil {
		return Forecast{}, err
	}
	defer release()
	j, err := s.newJob(e, o)
	if err != nil {
		return Forecast{}, err
	}
	need, rank := j.footprint(), j.Columns
	if j.Rank > 0 {
		rank = j.Rank
	}
	f := forecaster{m: float64(j.m), single: j.info.Single(), Forecast: Forecast{
		Method: j.Method, Sampler: j.Sampler, Columns: j.Columns, Repeats: j.Repeats,
		LeastMemory: tall.Total(j.space, need.small+need.working), FullMemory: tall.Total(j.space, need.all()),
		ModelBytes: 8 * int64(j.m) * int64(rank),
	}}
	if !j.space.Fits(need.all()) {
		f.Scratch = need.tall
	}
	f.shift(j)
	f.sampler(j)
	f.method(j, rank)
	return f.Forecast, nil
}

type forecaster struct {
	Forecast
	m      float64
	single bool
}

func (f *forecaster) gather(name string, n int) {
	f.Passes = append(f.Passes, PassForecast{Name: name, Columns: n})
}

// visit adds a pass that does perEntry operations for each entry of K.
func (f *forecaster) visit(name string, perEntry int, single bool) {
	f.Passes = append(f.Passes, PassForecast{Name: name, Flops: f.m * f.m * float64(perEntry), Single: single})
}

// sweeps adds so many multiples of m·n² operations.
func (f *forecaster) sweeps(times float64, n int) {
	f.OtherFlops += times * f.m * float64(n) * float64(n)
}

func (f *forecaster) shift(j *job) {
	k, l := j.shiftSizes(j.m)
	switch {
	case j.Method != SS || j.Shift != nil:
	case j.ExactShift:
		for range 12 {
			f.visit("K·X", 2*blockSize(k, j.m), false)
			f.sweeps(100, blockSize(k, j.m))
		}
	default:
		if j.sparseSketch(l) {
			f.visit("K·Ω", 2*linalg.SketchEntries, false)
		} else {
			f.visit("K·Ω", 2*l, f.single)
		}
		f.visit("QᵀK", 2*l, f.single)
		f.sweeps(4, l)
	}
}

func (f *forecaster) sampler(j *job) {
	c := j.Columns
	switch j.Sampler {
	case NearOptimal:
		_, l := dualSetSizes(c, j.m)
		f.visit("K·Ω", 2*l, false)
		f.visit("QᵀK", 2*l, false)
		fallthrough
	case Adaptive:
		for range 2 {
			f.gather("sampled columns", max(1, c/3))
			f.visit("residual norms", 2*max(1, c/3), false)
		}
		f.sweeps(3, c)
	case DPP:
		for range chainRounds {
			f.gather("candidates", c+poolSize(c, j.m))
		}
	case RPCholesky:
		for range 7 {
			f.gather("pivots", proposals(c))
		}
		f.sweeps(2, c)
	}
}

func (f *forecaster) method(j *job, rank int) {
	c := j.Columns
	f.gather("C", c)
	f.sweeps(5, c)
	if j.Method != Standard && j.Method != QR {
		for range j.Refine {
			f.visit("K·Q", 2*c, f.single)
			f.sweeps(3, c)
		}
		f.visit("Cᵀ·K·C", c, f.single)
		return
	}
	switch {
	case j.Error == ErrorNone:
		return
	case j.estimates():
		f.gather("sampled residual", sampledColumns)
	default:
		f.visit("residual", rank, false)
	}
	f.Passes[len(f.Passes)-1].Evaluation = true
}
