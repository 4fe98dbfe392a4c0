package approx

import (
	"cmp"
	"context"
	"runtime"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// heapWatch finds the most live bytes after a pass, as an Executor, and between passes, as a context that the work
// keeps asking whether to stop.
type heapWatch struct {
	context.Context
	stats              runtime.MemStats
	start              int64
	inPass             bool
	afterPass, between int64
}

func (h *heapWatch) live() int64 {
	runtime.GC()
	runtime.ReadMemStats(&h.stats)
	return int64(h.stats.HeapAlloc) - h.start
}

func (h *heapWatch) Err() error {
	if !h.inPass {
		runtime.ReadMemStats(&h.stats)
		if int64(h.stats.HeapAlloc)-h.start > h.between+32<<10 { // collecting is slow, and else finds no new peak
			h.between = max(h.between, h.live())
		}
	}
	return nil
}

func (h *heapWatch) Execute(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
	h.inPass = true
	entry, err := p.Run(ctx, nil)
	h.inPass = false
	h.live() // pools let go only at the second collection
	h.afterPass = max(h.afterPass, h.live())
	return entry, err
}

func watchedRun(t *testing.T, m int, o Options) (*heapWatch, *job) {
	diagonal := oracle.Gaussian(oracle.Rand(1), 1, m).RawRowView(0)
	source := pass.FromFunc(pass.Info{Size: m, BlockColumns: 256}, func(dst *mat.Dense, row, col int) error {
		dst.Zero()
		rows, cols := dst.Dims()
		for i := max(row, col); i < min(row+rows, col+cols); i++ {
			dst.Set(i-row, i-col, 1+diagonal[i]*diagonal[i])
		}
		return nil
	})
	e, h := pass.NewEngine(source, pass.NewWorkspace(pass.Resources{Threads: 1})), &heapWatch{Context: t.Context()}
	e.Executor, o.Error = h, ErrorNone
	h.live()
	h.start = h.live()
	defer oracle.Must(Run(h, e, o)).Model.Close() //nolint:errcheck // it has no files
	s, release, err := inspect(t.Context(), e)
	if err != nil {
		t.Fatal(err)
	}
	defer release()
	return h, oracle.Must(s.newJob(e, o))
}

func TestThePlanHoldsTheTallMatricesThatAreLive(t *testing.T) {
	for _, o := range []Options{
		{Method: Standard}, {Method: SS}, {Method: SSJoint, Refine: 2}, {Method: QR, Sampler: NearOptimal},
		{Method: QR, Sampler: RPCholesky}, {Method: SSJoint, Refine: 2, Krylov: true}, {Method: MEKA, Parts: 4, Refine: 1},
		{Method: Ensemble, Parts: 3}, {Method: SSQR, Rank: 12, Columns: 120}, {Method: SSQR, Rank: 24, Columns: 120, Sampler: Adaptive},
	} {
		o.Columns = cmp.Or(o.Columns, 24)
		h, j := watchedRun(t, 1500, o)
		f := j.footprint()
		if h.afterPass > f.small+f.tall || h.afterPass < f.tall/2 {
			t.Errorf("%s, %s: %d bytes are live after a pass, and the plan is %+v", j.Method, j.Sampler, h.afterPass, f)
		}
	}
}

func TestThePlanHoldsTheSquareMatricesThatAreLive(t *testing.T) {
	const m = 200
	for _, method := range []Method{Standard, SS} {
		h, j := watchedRun(t, m, Options{Method: method, Columns: 192})
		f := j.footprint()
		planned := f.small + f.tall + tall.SweepBytes(j.space, m, int(f.tall/8/m))
		if h.between > planned || h.between < planned/4 {
			t.Errorf("%s: %d bytes are live between passes, and %d are planned", method, h.between, planned)
		}
	}
}
