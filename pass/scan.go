package pass

import (
	"context"
	"fmt"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
)

// Scan shows a function the rows of a tall matrix that is computed as it goes, such as C, and keeps none of them.
// Computing them counts as a pass, which runs on this machine.
type Scan struct{ accumulator }

// NewScan returns the accumulator that shows visit a rows×cols matrix in order, up to panelRows rows at a time. It has no
// more rows than K. visit may change the panel, and must not keep it.
func NewScan(name string, rows, cols, panelRows int, open OpenFunc, visit func(row int, panel *mat.Dense) error) *Scan {
	s := &Scan{newAccumulator(scanKind, spec{Label: name, Width: cols}, nil)}
	s.t.open, s.t.scan = open, &scanning{rows: rows, panelRows: min(rows, panelRows), visit: visit}
	return s
}

type scanning struct {
	rows, panelRows int
	visit           func(int, *mat.Dense) error
}

// scanKind has no wire form, so it is not among the kinds. The caller reserves the panel.
var scanKind = &kind{
	cost: func(int, layout) (int64, float64) { return 0, 0 },
	result: func(t *task, m int) (rows, cols int, err error) {
		if s := t.scan; t.open == nil || s.visit == nil || min(s.panelRows, t.Width) < 1 || s.rows > m {
			err = fmt.Errorf("a scan needs its two functions, columns, and from 1 to %d rows", m)
		}
		return 1, 1, err
	},
}

// scanTo shows the given number of further rows, or all that are left.
func (d *directColumns) scanTo(ctx context.Context, more int) error {
	s := d.scan
	for d.due = min(d.due+more, s.rows); d.shown < d.due; d.shown += s.panelRows {
		rows := tiling.Span{Lo: d.shown, Hi: min(d.shown+s.panelRows, s.rows)}
		panel := linalg.Scratch(&d.buffers[0], rows.Len(), d.Width)
		err := parallel.Each(ctx, len(d.buffers), tiling.Count(rows.Len(), tiling.Side), func(worker, i int) error {
			strip := rows.Piece(i, tiling.Side)
			return d.fillStrip(worker, panel.RowRange(strip.Lo-rows.Lo, strip.Hi-rows.Lo), strip.Lo)
		})
		if err != nil {
			return err
		}
		if err := s.visit(rows.Lo, linalg.ToGonum(panel)); err != nil {
			return err
		}
	}
	return nil
}
