package dataset

import (
	"archive/zip"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

func errSparse(why string) error {
	return fmt.Errorf("the sparse matrix is damaged: %s; save it again with scipy.sparse.save_npz", why)
}

// A vector streams a one-dimensional array. Its first error sticks, and it gives zeros from then on.
type vector struct {
	matrix
	left   int // elements not yet decoded
	unread []float64
	err    error
}

func (v *vector) next() float64 {
	if len(v.unread) == 0 && v.err == nil {
		v.err = v.fill()
	}
	if v.err != nil {
		return 0
	}
	x := v.unread[0]
	v.unread = v.unread[1:]
	return x
}

func (v *vector) fill() error {
	n := min(v.left, 4096)
	if n == 0 {
		return errSparse("its arrays differ in length")
	}
	v.raw, v.row = slices.Grow(v.raw[:0], n*v.Type.Size)[:n*v.Type.Size], slices.Grow(v.row[:0], n)[:n]
	if _, err := io.ReadFull(v.src, v.raw); isShort(err) {
		return v.errShort()
	} else if err != nil {
		return err
	}
	decodeElements(v.row, v.raw, v.Type)
	if v.unread, v.left = v.row, v.left-n; v.left == 0 {
		return v.expectEnd(v.src)
	}
	return nil
}

// index returns the next element, which must be a whole number from lo to hi.
func (v *vector) index(lo, hi int) int {
	x := v.next()
	if x >= float64(lo) && x <= float64(hi) && x == math.Trunc(x) {
		return int(x)
	}
	v.err = cmp.Or(v.err, errSparse(fmt.Sprintf("it has the index %g where %d to %d belongs", x, lo, hi)))
	return lo
}

type sparseEntry struct {
	row, col int32
	value    float64
}

// A sparseMatrix reads SciPy's CSR form as a stream. CSC and COO are first sorted by row, in memory.
type sparseMatrix struct {
	*numericRows
	rows, cols, entries int
	// major is indptr, or the rows of COO; minor is indices, or the columns of COO.
	major, minor, data *vector
	at                 int // entries read
	sorted             bool
	held               []sparseEntry // the rows to come if sorted, and else the current one
}

func openSparse(in *input, members []*zip.File) (batcher, Schema, error) {
	form, err := in.sparseForm(findMember(members, "format"))
	if err != nil {
		return nil, Schema{}, err
	}
	names := []string{"shape", "indptr", "indices", "data"}
	if form == "coo" {
		names[1], names[2] = "row", "col"
	}
	vectors := make([]*vector, len(names))
	for k, name := range names {
		if vectors[k], err = in.openVector(members, name); err != nil {
			return nil, Schema{}, err
		}
	}
	shape := vectors[0]
	m := &sparseMatrix{major: vectors[1], minor: vectors[2], data: vectors[3], entries: vectors[3].left}
	m.rows, m.cols = shape.index(0, 1<<62), shape.index(1, 1<<62)
	const rowBytes, columnBytes, entryBytes = 16, 16, 32
	switch {
	case shape.err != nil:
		return nil, Schema{}, shape.err
	case m.rows > maxRows:
		return nil, Schema{}, errTooManyRows
	case m.cols > maxColumns:
		return nil, Schema{}, fmt.Errorf("the matrix has more than the limit of %d columns; save it as LIBSVM", maxColumns)
	case int64(m.rows)*rowBytes+int64(m.cols)*columnBytes > in.Memory:
		return nil, Schema{}, errMemory("a matrix of %d rows and %d columns is too large", m.rows, m.cols)
	case form != "csr" && int64(m.entries) > in.Memory/entryBytes:
		return nil, Schema{}, fmt.Errorf("%w, or save the matrix after tocsr()",
			errMemory("the %d entries of a %s matrix are too many", m.entries, form))
	case in.needsCodings():
		return nil, Schema{}, errors.New("a sparse matrix cannot have categories or dates; give a table")
	}
	if m.numericRows, err = newNumericRows(in, m.cols, nil); err != nil {
		return nil, Schema{}, err
	}
	if form != "coo" {
		m.major.index(0, 0)
	}
	if form != "csr" {
		err = m.sortByRow(form)
	}
	in.notice("layout", "a sparse matrix of %s: %s", counted(m.rows, "row"), m.summary())
	return m, m.schema(formatNPZ), err
}

// sparseForm reads the array "format", whose one element is three letters, as bytes or as UTF-32.
func (in *input) sparseForm(f *zip.File) (string, error) {
	s, err := in.openMember(f)
	if err != nil {
		return "", err
	}
	head, err := s.head(headBytes)
	if err != nil {
		return "", err
	}
	letters := bytes.ReplaceAll([]byte(head), []byte{0}, nil)
	form := string(letters[max(len(letters)-3, 0):])
	if form != "csr" && form != "csc" && form != "coo" {
		return "", fmt.Errorf("the sparse form %q cannot be read; save the matrix after tocsr()", form)
	}
	return form, nil
}

func (m *sparseMatrix) err() error {
	return cmp.Or(m.in.ctx.Err(), m.major.err, m.minor.err, m.data.err)
}

// readRun holds the entries of the next of n rows of CSR, or columns of CSC, as if it were row i of that width.
func (m *sparseMatrix) readRun(i, n, width int) error {
	least := m.at
	if i == n-1 {
		least = m.entries
	}
	end := m.major.index(least, m.entries)
	if int64(end-m.at) > m.in.Memory/64 {
		return errMemory("a row of %d entries is too long", end-m.at)
	}
	for ; m.at < end && m.minor.err == nil && m.data.err == nil; m.at++ {
		m.held = append(m.held, sparseEntry{int32(i), int32(m.minor.index(0, width-1)), m.data.next()})
	}
	return m.err()
}

func (m *sparseMatrix) sortByRow(form string) error {
	if m.rows == 0 {
		return errNoRows
	}
	if form == "coo" {
		for ; m.at < m.entries && m.major.err == nil && m.minor.err == nil && m.data.err == nil; m.at++ {
			row, col := m.major.index(0, m.rows-1), m.minor.index(0, m.cols-1)
			m.held = append(m.held, sparseEntry{int32(row), int32(col), m.data.next()})
		}
	} else {
		for j := range m.cols {
			if err := m.readRun(j, m.cols, m.rows); err != nil {
				return err
			}
		}
		for e, entry := range m.held {
			m.held[e].row, m.held[e].col = entry.col, entry.row
		}
	}
	sortEntries(m.held)
	m.sorted = true
	return m.err()
}

func sortEntries(entries []sparseEntry) {
	slices.SortFunc(entries, func(a, b sparseEntry) int { return int(cmp.Or(a.row-b.row, a.col-b.col)) })
}

func (m *sparseMatrix) next() (*Batch, error) {
	if m.count == m.rows {
		return nil, io.EOF
	}
	b := &m.batch
	b.reset()
	for m.count < m.rows && len(b.Index)+b.Rows() < batchElements {
		if !m.sorted {
			if err := m.readRun(m.count, m.rows, m.cols); err != nil {
				return nil, err
			}
			sortEntries(m.held)
		}
		m.startRow()
		for len(m.held) > 0 && int(m.held[0].row) == m.count {
			first, sum := m.held[0], 0.0
			for ; len(m.held) > 0 && m.held[0].row == first.row && m.held[0].col == first.col; m.held = m.held[1:] {
				sum += m.held[0].value // as SciPy does with an entry that is repeated
			}
			if err := m.add(int(first.col), sum); err != nil {
				return nil, err
			}
		}
		m.endRow()
	}
	return b, nil
}
