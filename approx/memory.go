package approx

import (
	"cmp"
	"context"
	"fmt"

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

// widths are the numbers of columns on which a job's memory depends.
type widths struct {
	pass    int   // of the widest operand of a pass
	square  int   // of the largest small problem
	tall    int   // of all tall matrices that exist at once
	eigen   int   // of an eigenproblem that is larger still, and held beside the small ones
	small   int64 // bytes that it holds beside its small problems
	working int64 // bytes, where a pass needs more than its width implies
}

func (w *widths) raise(to widths) {
	w.pass, w.square, w.tall = max(w.pass, to.pass), max(w.square, to.square), max(w.tall, to.tall)
	w.eigen = max(w.eigen, to.eigen)
}

// squares is how many c×c matrices exist at once: a factorisation's three, and an eigenproblem's input and work.
const squares = 11

func (j *job) widths() widths {
	whole := *j
	if j.method.pooled {
		whole.Columns = j.allColumns(j.m)
	}
	c := whole.Columns
	w := widths{pass: c, square: c, tall: c}
	if j.method.widen != nil {
		j.method.widen(&whole, &w)
	}
	model := c
	if j.method.wide {
		model = w.tall
	}
	if widen := j.Sampler.entry().widen; widen != nil {
		whole.Columns = whole.drawn()
		widen(&whole, &w)
	}
	_, computes := j.engine.Source().(pass.ColumnSource)
	if j.estimates() {
		w.raise(widths{pass: sampledColumns})
		w.working = max(w.working, tall.SweepBytes(j.space, j.m, model+sampledColumns))
	}
	if j.estimates() && !computes {
		w.raise(widths{tall: model + sampledColumns})
	}
	onlyColumns := j.method.wide && computes && j.estimates() && !j.Sampler.entry().readsAll
	if j.info.Ordering != nil && !onlyColumns {
		w.tall += w.pass // a pass's operand or result, in the source's order
	}
	return w
}

func (j *job) footprint() footprint {
	w := j.widths()
	f := footprint{
		small:   w.small + 8*(squares*int64(w.square)*int64(w.square)+4*int64(w.eigen)*int64(w.eigen)+3*int64(j.m)),
		working: max(w.working, j.engine.WorkingBytes(w.pass), tall.SweepBytes(j.space, j.m, w.tall)),
		tall:    8 * int64(j.m) * int64(w.tall),
	}
	if _, computes := j.engine.Source().(pass.ColumnSource); j.Sampler.entry().clusters {
		f.working += j.points.WorkingBytes(j.allColumns(j.m), true)
	} else if computes && j.points != nil {
		f.working += j.points.WorkingBytes(w.pass, false)
	}
	if j.method.pooled { // the members' vectors, which outnumber the columns where they overlap
		f.small += 8 * int64(j.Parts) * (int64(j.Columns)*int64(j.allColumns(j.m)) + int64(j.Parts))
	} else if j.method.blockDiagonal && !j.bare() {
		f.working = max(f.working, j.points.WorkingBytes(j.Parts, true))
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

// schedule groups the jobs into batches that share passes, and says how many draws of each run at once. Sharing never
// pushes a matrix to disk.
func schedule(jobs []*job) (batches [][]*job) {
	// Beyond this, passes are bound by arithmetic, and sharing only costs memory.
	const mostDraws = 16
	var used int64
	for _, j := range jobs {
		need := j.footprint().all()
		alone := j.TargetError > 0 // its needs will grow
		if last := len(batches) - 1; last < 0 || alone || batches[last][0].TargetError > 0 || !j.space.Fits(used+need) {
			batches, used = append(batches, nil), 0
		}
		batches[len(batches)-1], used = append(batches[len(batches)-1], j), used+need
	}
	for _, batch := range batches {
		used = 0
		for _, j := range batch {
			used += j.footprint().all()
		}
		for grown := true; grown; {
			grown = false
			for _, j := range batch {
				// The best draw so far stays in memory beside those at work.
				if f := j.footprint(); j.sharing < min(j.Repeats, mostDraws) && j.space.Fits(used+f.all()+f.tall) {
					j.sharing, used, grown = j.sharing+1, used+f.all(), true
				}
			}
		}
	}
	return batches
}

// Check returns the error with which Run would refuse the options before its first pass, or nil. It is quick.
func Check(ctx context.Context, e *pass.Engine, o Options) error {
	s, release, err := inspect(ctx, e)
	if err != nil {
		return err
	}
	defer release()
	j, err := s.newJob(e, o)
	if err != nil {
		return err
	}
	return j.check()
}

// ModelBytes returns about the size of the model that o gives of an m×m matrix, or 0 if o is not valid for that.
func (o Options) ModelBytes(m int) int64 {
	o, err := o.resolve(m)
	if err != nil {
		return 0
	}
	rank := int64(cmp.Or(o.Rank, o.allColumns(m)))
	if o.Method.entry().blockDiagonal {
		return 8 * (int64(m)*int64(o.Columns+1) + int64(o.allColumns(m))*rank)
	}
	return 8 * int64(m) * rank
}
