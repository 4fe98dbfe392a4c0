package learn

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/internal/costmodel"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/draw"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// DefaultTimeLimit is the default of TrainOptions.TimeLimit.
const DefaultTimeLimit = 10 * time.Minute

// Choice is a way to fit, with a bias, that Choose has found.
type Choice struct {
	// Matrix is what the matrix has been reset to.
	Matrix kernelgen.Options
	// Ridge is 0 if the fit is to choose it.
	Ridge float64
	// Columns is the number of landmarks, or 0 for an exact fit to the given Residual.
	Columns  int
	Residual float64
	// Store says that the exact fit is quicker if the matrix is stored first.
	Store bool
	// Important names the columns on which predictions depend, the first most.
	Important []Importance
}

// Choose finds from the training rows whatever o leaves zero, and resets the engine's matrix to it: make a new engine
// afterwards. It makes no pass. Of a stored or precomputed matrix it chooses only the solver.
//
// Scales come from the marginal likelihood of a dozen blocks of rows. Kernels then compete in predicting rows from
// their neighbours, and in what an exact fit would cost. If none can be fitted exactly in time, it warns and chooses
// landmarks.
func Choose(ctx context.Context, e *pass.Engine, t *Targets, o TrainOptions) (c Choice, err error) {
	space, info, limit := e.Workspace(), e.Source().Info(), cmp.Or(o.TimeLimit, DefaultTimeLimit)
	end := time.Now().Add(limit)
	if t, err = t.prepare(nil, info.Size); err != nil {
		return c, err
	}
	c = Choice{Ridge: o.Ridge, Residual: 1e-3}
	k, computed := e.Source().(*kernelgen.Computed)
	if !computed || k.Points().Kernel().Name == kernelgen.Precomputed {
		return c, nil
	}
	blocks, work := 2*tuningBlocks*(blockRows+t.outputs()), 4*space.Threads()*blockRows
	release, err := space.Reserve(ctx, "choosing the kernel", 8*blockRows*int64(blocks+work))
	if err != nil {
		return c, err
	}
	defer release()
	flops := costmodel.Flops(space.Threads())
	tuner := &tuner{
		matrix: k, targets: t, space: space, deadline: time.Now().Add(limit / 4),
		budget:  max(limit.Seconds()*flops, moment/100),
		coarsen: o.Tolerance == 0 && info.Tolerance > 0 && info.Size > 50_000,
		base: kernelgen.Options{
			Scale: o.Scale, FeatureScales: o.FeatureScales, BlockColumns: o.BlockColumns, Tolerance: info.Tolerance,
		},
	}
	verdicts, err := tuner.run(ctx, o)
	if err != nil {
		return c, err
	}
	budget := max(time.Until(end).Seconds()*flops, moment/100)
	best, feasible := pick(verdicts, budget)
	best.Order = cmp.Or(o.Order, kernelgen.OrderLocality)
	if !feasible && !o.Exact {
		return tuner.fallBack(ctx, o, budget, best.work/flops)
	}
	c.Matrix, c.Ridge, c.Store = best.Options, best.ridge, best.store
	// Errors in the solution hardly count once they are well below those of the predictions. A dear fit allows more.
	share := 0.05 * min(max(1, best.work/moment), 6)
	c.Residual = rounded(min(max(share*math.Sqrt(best.unexplained), 1e-4), 0.07), 1)
	c.Important = tuner.importance(best)
	if err := k.Reset(ctx, c.Matrix); err != nil || !c.Store {
		return c, err
	}
	bytes, err := k.StoreBytes(ctx)
	free, _ := disk.Free(cmp.Or(tall.ScratchDir(space), os.TempDir())) // 0 if it is unknown
	c.Store = bytes < free*3/4
	return c, err
}

// run returns the verdicts on the hypotheses that o allows.
func (t *tuner) run(ctx context.Context, o TrainOptions) (verdicts []verdict, err error) {
	if o.FeatureScales == nil {
		t.names = t.matrix.Points().ColumnNames(mostScales)
	}
	shape, manhattan := o.Kernel, o.Kernel.Name == kernelgen.Laplacian && len(t.names) > 1
	if manhattan {
		o.Kernel.Name = kernelgen.Matern12 // whose scales are where the search starts
	}
	if shape.Alpha != 0 || shape.Gamma != 0 || shape.Cutoff != 0 || shape.Name == kernelgen.SparseRBF ||
		!o.Kernel.OfSquaredDistances(nil) { // the user has settled its width, or it has none to find
		v := verdict{Options: t.base, ridge: o.Ridge, unexplained: 1e-3}
		v.Kernel, v.Scale = shape, cmp.Or(o.Scale, dataset.ScaleStandard)
		if err = t.matrix.Reset(ctx, v.Options); err == nil {
			v.work, v.store, err = exactWork(ctx, t.matrix, t.targets.outputs())
		}
		return []verdict{v}, err
	}
	var kernels []kernelgen.Kernel
	for _, name := range []string{kernelgen.Matern32, kernelgen.RBF, kernelgen.Matern12} {
		if len(kernels) == 0 || o.Kernel.Name == "" {
			kernels = append(kernels, kernelgen.Kernel{Name: cmp.Or(o.Kernel.Name, name), Alpha: 1})
		}
	}
	scalings := []dataset.Scale{cmp.Or(o.Scale, dataset.ScaleStandard)}
	if o.Scale == "" && t.names == nil { // many columns often share a unit, and standardising blows the rare ones up
		scalings = append(scalings, dataset.ScaleNone)
	} else if o.Scale == "" {
		scalings = append(scalings, dataset.ScaleRank)
	}
	all, err := t.search(ctx, kernels, scalings)
	if err != nil {
		return nil, err
	}
	if manhattan {
		return t.judgeAll(ctx, []hypothesis{t.inManhattan(ctx, all[len(all)-1])}, o.Ridge)
	}
	// Judging takes a tree of all the rows, so of those with one scale only the likeliest meets those with many.
	slices.SortStableFunc(all, func(a, b hypothesis) int { return len(b.scales) - len(a.scales) })
	if n := len(kernels); len(all) > n {
		all = append(all[:n], slices.MinFunc(all[n:], func(a, b hypothesis) int { return cmp.Compare(a.cost, b.cost) }))
	}
	if verdicts, err = t.judgeAll(ctx, all, o.Ridge); err != nil || shape.Name != "" || time.Now().After(t.deadline) {
		return verdicts, err
	}
	// Where the roughest kernel predicts best, and is about as likely as any, its twin may do better still.
	best, _ := pick(verdicts, t.budget)
	if h := best.of; h.kernel.Name == kernelgen.Matern12 && len(h.scales) > 1 && h.cost < all[0].cost+0.1 {
		best, err = t.judge(ctx, t.inManhattan(ctx, h), o.Ridge)
		verdicts = append(verdicts, best)
	}
	return verdicts, err
}

// judgeAll judges the hypotheses until time is up.
func (t *tuner) judgeAll(ctx context.Context, all []hypothesis, ridge float64) (verdicts []verdict, err error) {
	for i := 0; i < len(all) && err == nil && (i == 0 || time.Now().Before(t.deadline)); i++ {
		var v verdict
		v, err = t.judge(ctx, all[i], ridge)
		verdicts = append(verdicts, v)
	}
	for i, v := range verdicts {
		if err == nil && v.Kernel.Name == kernelgen.RBF && !t.spread {
			verdicts[i], err = t.narrow(ctx, v, ridge)
		}
	}
	return verdicts, err
}

// narrow makes a dear RBF kernel narrower, so that it skips more tiles: until it is within the budget, and then while
// that saves work and loses less than the judged rows can tell from chance.
func (t *tuner) narrow(ctx context.Context, v verdict, ridge float64) (verdict, error) {
	const steps, factor, chance = 6, 1.3, 1.1
	least := math.Inf(1)
	for i := 0; i < steps && v.work > 5*moment && time.Now().Before(t.deadline); i++ {
		h := v.of
		h.scales = floats.ScaleTo(make([]float64, len(h.scales)), factor, h.scales)
		next, err := t.judge(ctx, h, ridge)
		if err != nil {
			return v, err
		}
		if v.work <= t.budget {
			least = min(least, v.unexplained)
			if next.unexplained > chance*least || next.work > 0.75*v.work && next.unexplained > v.unexplained {
				break
			}
		}
		v = next
	}
	return v, nil
}

// moment is work that nobody minds: ten seconds of two cores.
const moment = 2e12

// score is least for the best. Work beyond a moment counts: twice as much must buy 3% of the squared error, and beyond
// ten moments 10%.
func (v verdict) score() float64 {
	return math.Log(v.unexplained+1e-12) + 0.03*math.Log2(max(v.work, moment)) + 0.07*math.Log2(max(v.work, 10*moment))
}

// pick returns the best of the verdicts whose work is within the budget, or else the cheapest.
func pick(verdicts []verdict, budget float64) (best verdict, feasible bool) {
	within := slices.DeleteFunc(slices.Clone(verdicts), func(v verdict) bool { return v.work > budget })
	if len(within) == 0 {
		return slices.MinFunc(verdicts, func(a, b verdict) int { return cmp.Compare(a.work, b.work) }), false
	}
	return slices.MinFunc(within, func(a, b verdict) int { return cmp.Compare(a.score(), b.score()) }), true
}

// exactWork estimates an exact fit, in operations at the speed of a matrix product, and says whether a store pays.
func exactWork(ctx context.Context, k *kernelgen.Computed, outputs int) (work float64, store bool, err error) {
	const passes, neighbourhood = 30, 5e6
	p, info := k.Points(), k.Info()
	rows := draw.Uniform(rand.New(rand.NewPCG(3, 3)), info.Size, min(info.Size, 512))
	sample, err := p.Matrix(ctx, rows)
	if err != nil {
		return 0, false, err
	}
	above := floats.Count(func(v float64) bool { return math.Abs(v) > info.Tolerance/2 }, sample.RawMatrix().Data)
	// Tiles hold zeros beside the entries that count.
	m := float64(info.Size)
	kept := min(1, 4*float64(max(0, above-len(rows)))/float64(len(rows)*len(rows))+2000/m)
	entries, multiply := kept*m*m/2, 3*float64(linalg.Padded(outputs+1))
	compute := 60 + entryWork(p)
	if p.Kernel().Name != kernelgen.RBF {
		compute += 100
	}
	if p.Kernel().Name == kernelgen.Laplacian { // which is no matrix product
		compute += 2 * entryWork(p)
	}
	work = passes * entries * (compute + multiply)
	// A store that outgrows the page cache pays only where entries are dear.
	if stored := entries * (compute + 80 + passes*(30+multiply)); work > moment/2 && (compute > 300 || entries < 2e10) {
		work, store = stored, true
	}
	return work + m*neighbourhood, store, nil
}

// entryWork is about the arithmetic of one distance.
func entryWork(p *kernelgen.Points) float64 {
	return 2 * min(float64(p.Features()), float64(p.WorkingBytes(1024, false))/1024/16)
}

// fallBack chooses as many landmarks as time and memory allow, and a kernel that is wide enough for them.
func (t *tuner) fallBack(ctx context.Context, o TrainOptions, budget, needed float64) (c Choice, err error) {
	t.spread, t.budget, t.deadline = true, math.Inf(1), t.deadline.Add(cmp.Or(o.TimeLimit, DefaultTimeLimit)/12)
	o.Kernel.Name = cmp.Or(o.Kernel.Name, kernelgen.Matern32)
	verdicts, err := t.run(ctx, o)
	if err != nil {
		return c, err
	}
	c = Choice{Matrix: verdicts[0].Options, Ridge: o.Ridge, Important: t.importance(verdicts[0])}
	c.Matrix.Order = kernelgen.OrderNone
	if err := t.matrix.Reset(ctx, c.Matrix); err != nil {
		return c, err
	}
	m, each := float64(t.matrix.Info().Size), 200+entryWork(t.matrix.Points())
	for c.Columns = min(t.matrix.Info().Size, 20_000); c.Columns > 100; c.Columns = c.Columns * 15 / 16 {
		n := float64(c.Columns)
		if m*n*(2.5*n+each)+12*n*n*n < budget/2 &&
			t.space.Fits(landmarkBytes(c.Columns, 3)+t.matrix.Points().WorkingBytes(c.Columns, false)) {
			break
		}
	}
	t.space.Warn(fmt.Sprintf("time is short: an exact fit would take about %s, so this one uses %d landmarks and may "+
		"predict less well; raise Options.TimeLimit for the exact one", time.Duration(needed*1e9).Round(time.Second), c.Columns))
	return c, nil
}
