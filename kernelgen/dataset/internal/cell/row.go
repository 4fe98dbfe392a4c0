package cell

import (
	"bytes"
	"math"
	"strconv"
	"time"

	"github.com/nysstream/nysstream/internal/problem"
)

// Limits far above what tables hold, so that a small file cannot ask for much memory or time.
const (
	MaxColumns = 1 << 22
	MaxLength  = 1 << 20   // bytes of one cell
	maxText    = 128 << 20 // bytes of a row

	columnBytes = 400 // a column's name, role and profile, and its cells in the rows that the layout is told from
	rowCopies   = 16  // of a row's text, on its way to becoming numbers

	// A file can repeat one string in any number of cells at no cost. Strings over longCell bytes may add up to
	// mostGrowth times the file's size, and always to leastAllowance.
	longCell       = 256
	mostGrowth     = 1000
	leastAllowance = 128 << 20
)

// CheckColumns refuses a table of n columns if that is past the limit, or too many for the memory.
func CheckColumns(n int, memory int64) error {
	switch {
	case n > MaxColumns:
		return problem.New("too_many_columns", "a row has more than the limit of %d columns; correct it, or save the "+
			"data as LIBSVM or .npy", MaxColumns)
	case int64(n)*columnBytes > memory:
		return problem.New("out_of_memory", "a row of %d columns or more is too long for the memory allowed; raise %s",
			n, problem.ReadMemory)
	}
	return nil
}

// CheckText refuses a row whose text of n bytes is past the limit, or too long for the memory.
func CheckText(n, memory int64) error {
	if n > maxText {
		return problem.New("text_too_long", "a row has more than the limit of 128 MiB of text; remove its long columns")
	}
	if n > memory/rowCopies {
		return problem.New("out_of_memory", "a row with %d bytes of text or more is too long for the memory allowed; raise %s",
			n, problem.ReadMemory)
	}
	return nil
}

// CheckLength refuses a cell of n bytes if that is past the limit.
func CheckLength(n int) error {
	if n > MaxLength {
		return problem.New("cell_too_long", "a cell is longer than the limit of 1 MiB; shorten it, or remove its column")
	}
	return nil
}

// A Row collects the cells of one row after another. It checks each against the limits before it copies it.
// After the first fault it takes no more.
type Row struct {
	memory    int64
	allowance int64 // left for long cells
	text      []byte
	cells     [][]byte
	err       error
}

// NewRow returns an empty row for a file of the given size.
func NewRow(memory, fileSize int64) *Row {
	return &Row{memory: memory, allowance: max(leastAllowance, mostGrowth*fileSize)}
}

// Grow adds to the size of a file that is read as a stream.
func (r *Row) Grow(bytes int) { r.allowance += mostGrowth * int64(bytes) }

// Add appends a cell. Blank text is a gap, whatever its kind.
func (r *Row) Add(kind Kind, text []byte) {
	text = bytes.TrimSpace(text)
	if len(text) > longCell && r.err == nil {
		r.err = r.checkLong(len(text))
	}
	if r.err != nil {
		return
	}
	start := len(r.text)
	if kind != Untyped && len(text) > 0 {
		r.text = append(r.text, mark, byte(kind))
	}
	r.end(start, append(r.text, text...))
}

func (r *Row) checkLong(n int) error {
	if err := CheckLength(n); err != nil {
		return err
	}
	if r.allowance -= int64(n); r.allowance < 0 {
		return problem.New("text_too_long", "the long texts of the cells add up to more than the limit of %d times the "+
			"file's size; remove their columns", mostGrowth)
	}
	return CheckText(int64(len(r.text)+n), r.memory)
}

// Gap appends a cell without a value.
func (r *Row) Gap() { r.Add(Untyped, nil) }

// Number appends a number, with all its digits.
func (r *Row) Number(v float64) {
	if r.err == nil {
		r.end(len(r.text), AppendNumber(r.text, v))
	}
}

// Time appends a moment.
func (r *Row) Time(t time.Time) {
	if r.err == nil {
		r.end(len(r.text), t.UTC().AppendFormat(r.text, time.RFC3339Nano))
	}
}

// end takes text from start on for a cell.
func (r *Row) end(start int, text []byte) {
	r.text, r.cells = text, append(r.cells, text[start:])
	if r.err = CheckColumns(len(r.cells), r.memory); r.err == nil {
		r.err = CheckText(int64(len(r.text)), r.memory)
	}
}

// Err returns the first fault.
func (r *Row) Err() error { return r.err }

// Take returns the cells, which are valid until the next is added, and starts a new row.
func (r *Row) Take() ([][]byte, error) {
	cells := r.cells
	r.text, r.cells = r.text[:0], r.cells[:0]
	return cells, r.err
}

// AppendNumber writes whole numbers without an exponent, as a text file would have them.
func AppendNumber(text []byte, v float64) []byte {
	if v == math.Trunc(v) && math.Abs(v) < 1e18 {
		return strconv.AppendInt(text, int64(v), 10)
	}
	return strconv.AppendFloat(text, v, 'g', -1, 64)
}
