// Package sparse stores unscaled sparse rows, and finds the statistics that scale their features and fill their gaps.
package sparse

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/spool"
	"github.com/nysstream/nysstream/pass"
)

// Rows is a run of sparse rows. Features have dense ids from 0. An id of −1 is a feature that training never saw.
type Rows struct {
	Start []int // the number of entries before each row, and in all
	ID    []int32
	Value []float64

	buffers mixBuffers
}

// Len returns the number of rows.
func (r *Rows) Len() int { return len(r.Start) - 1 }

// Row returns the entries of row i.
func (r *Rows) Row(i int) (ids []int32, values []float64) {
	return r.ID[r.Start[i]:r.Start[i+1]], r.Value[r.Start[i]:r.Start[i+1]]
}

// Reset empties r. It must come before the first Add.
func (r *Rows) Reset() { r.Start, r.ID, r.Value = append(r.Start[:0], 0), r.ID[:0], r.Value[:0] }

// Add appends an entry to the unfinished row.
func (r *Rows) Add(id int32, value float64) { r.ID, r.Value = append(r.ID, id), append(r.Value, value) }

// EndRow finishes a row.
func (r *Rows) EndRow() { r.Start = append(r.Start, len(r.ID)) }

// EntryBytes is the size of an entry in a Table: an int32 and a float64.
const EntryBytes = idBytes + valueBytes

const idBytes, valueBytes = 4, 8

// Table is any number of sparse rows. Their entries move to disk when they outgrow the memory budget.
type Table struct {
	Starts []int64 // the number of entries before each row, and in all
	Ranks  Ranks   // applied to the values as they are read
	Mixer  *Mixer  // likewise, after the ranks; nil for none

	space       *pass.Workspace
	ids, values spool.Spool
	file        *os.File // that the entries were saved in, if any
	features    int      // in that file
}

// NewTable returns an empty table.
func NewTable(space *pass.Workspace) Table {
	return Table{Starts: []int64{0}, space: space, ids: spool.New(space), values: spool.New(space)}
}

// UseFile makes t read its entries from f, where CopyTo wrote them just before the offset end. Starts must be set.
func (t *Table) UseFile(f *os.File, end int64, features int) {
	n := t.Entries()
	t.file, t.features = f, features
	t.ids, t.values = spool.InFile(f, end-EntryBytes*n, idBytes*n), spool.InFile(f, end-valueBytes*n, valueBytes*n)
}

// Len returns the number of rows.
func (t *Table) Len() int { return max(len(t.Starts)-1, 0) }

// Entries returns the number of entries in all the rows.
func (t *Table) Entries() int64 { return t.Starts[t.Len()] }

// Append adds r's rows at the end.
func (t *Table) Append(ctx context.Context, r *Rows) error {
	before := t.Entries()
	for _, s := range r.Start[1:] {
		t.Starts = append(t.Starts, before+int64(s))
	}
	if err := t.ids.Append(ctx, tall.Bytes(r.ID)); err != nil {
		return err
	}
	return t.values.Append(ctx, tall.Bytes(r.Value))
}

// readMore appends the rows [lo, hi) to r.
func (t *Table) readMore(r *Rows, lo, hi int) error {
	first, had, hadRows := t.Starts[lo], len(r.ID), r.Len()
	for _, s := range t.Starts[lo+1 : hi+1] {
		r.Start = append(r.Start, had+int(s-first))
	}
	n := int(t.Starts[hi] - first)
	r.ID, r.Value = slices.Grow(r.ID, n)[:had+n], slices.Grow(r.Value, n)[:had+n]
	if err := t.ids.Read(tall.Bytes(r.ID[had:]), idBytes*first); err != nil {
		return err
	}
	if err := t.values.Read(tall.Bytes(r.Value[had:]), valueBytes*first); err != nil {
		return err
	}
	for e := had; t.Ranks != nil && e < had+n; e++ {
		r.Value[e] = t.Ranks.Of(r.ID[e], r.Value[e])
	}
	if t.file != nil && slices.ContainsFunc(r.ID[had:], func(id int32) bool { return uint(id) >= uint(t.features) }) {
		return fmt.Errorf("%s is damaged: it names a feature that it does not list", t.file.Name())
	}
	if t.Mixer != nil {
		t.Mixer.mix(r, hadRows)
	}
	return nil
}

// AsStored returns a view of t that neither ranks nor mixes the values. It must only be read.
func (t *Table) AsStored() *Table {
	stored := *t
	stored.Ranks, stored.Mixer = nil, nil
	return &stored
}

// Read overwrites r with the rows in span. If order is not nil, it lists the rows in the order that span counts them.
func (t *Table) Read(r *Rows, span tiling.Span, order []int32) error {
	r.Reset()
	if order == nil {
		return t.readMore(r, span.Lo, span.Hi)
	}
	for _, row := range order[span.Lo:span.Hi] {
		if err := t.readMore(r, int(row), int(row)+1); err != nil {
			return err
		}
	}
	return nil
}

// Gather overwrites r with the listed rows.
func (t *Table) Gather(r *Rows, index []int) error {
	r.Reset()
	for _, i := range index {
		if i < 0 || i >= t.Len() {
			return fmt.Errorf("there is no row %d among %d points", i, t.Len())
		}
		if err := t.readMore(r, i, i+1); err != nil {
			return err
		}
	}
	return nil
}

// Each passes the listed rows to f, or all for nil, a tile's height at a time. lo counts the rows passed before.
func (t *Table) Each(ctx context.Context, index []int, f func(lo int, r *Rows) error) error {
	all := tiling.Span{Hi: len(index)}
	if index == nil {
		all.Hi = t.Len()
	}
	var r Rows
	return parallel.Each(ctx, 1, tiling.Count(all.Hi, tiling.Side), func(_, i int) (err error) {
		span := all.Piece(i, tiling.Side)
		if index == nil {
			err = t.Read(&r, span, nil)
		} else {
			err = t.Gather(&r, index[span.Lo:span.Hi])
		}
		if err != nil {
			return err
		}
		return f(span.Lo, &r)
	})
}

// CopyTo writes the ids of all the entries, and then their values.
func (t *Table) CopyTo(ctx context.Context, w io.Writer) error {
	if err := t.ids.CopyTo(ctx, w); err != nil {
		return err
	}
	return t.values.CopyTo(ctx, w)
}

// Close gives back the entries' memory and scratch files. It does not close the file given to UseFile.
func (t *Table) Close() {
	t.ids.Close()
	t.values.Close()
}

// Evenly returns n numbers spread evenly over those below m.
func Evenly(n, m int) []int {
	index := make([]int, n)
	for i := range index {
		index[i] = int(int64(i) * int64(m) / int64(n))
	}
	return index
}
