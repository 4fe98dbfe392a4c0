package pass

import (
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
)

// allocatedAndPlanned makes a pass for one accumulator, with its operand and its result on disk, where it needs the
// most buffers.
func allocatedAndPlanned(t *testing.T, k *kind, info Info, width int) (allocated, planned float64) {
	ctx, full := t.Context(), NewWorkspace(Resources{Memory: 1, Scratch: t.TempDir()})
	rows := info.Size
	if k.direct != nil { // its operand has a row for each listed column
		rows = width
	}
	operand := oracle.Must(tall.New(ctx, full, rows, width))
	defer operand.Close()
	s := spec{Width: width, Weights: make([]float64, width), Parts: []int{width - 1, width - 1}}
	for j := range width {
		s.Index = append(s.Index, j*info.Size/width)
	}
	a := newAccumulator(k, s, operand)
	// The wrapper hides that a matrix gives columns without a visit to its tiles.
	source := struct{ Source }{FromMatrix(mat.NewSymDense(info.Size, nil), info.BlockColumns)}
	p := oracle.Must(newPlan(ctx, source, full, k.name, []Accumulator{&a}))
	defer p.discard()
	p.space = NewWorkspace(Resources{Threads: 2})

	allocated = oracle.Allocated(t, func() { oracle.Must(p.Run(ctx, []int{0})) })
	bytes, _ := a.t.kind.cost(width, p.layout(&a.t))
	return allocated / (1 << 20), float64(bytes) / (1 << 20)
}

// What does not grow with the width is the threads' own, which the workspace sets aside. The margin is for their
// packed operands, which do grow, and for buffers that were outgrown.
func TestAPassAllocatesAboutWhatItsKindPlans(t *testing.T) {
	for _, k := range kinds {
		for _, c := range []struct{ rows, block, width int }{{1024, 768, 128}, {512, 256, 384}} {
			info := Info{Size: c.rows, BlockColumns: c.block}
			fixed, fixedPlan := allocatedAndPlanned(t, k, info, 16)
			all, plan := allocatedAndPlanned(t, k, info, c.width)
			got, want := all-fixed, plan-fixedPlan
			if got > 1.25*want+0.25 || got < want/2-0.25 {
				t.Errorf("%s, %+v: the width takes %.2f MiB, and %.2f are planned", k.name, c, got, want)
			}
		}
	}
}
