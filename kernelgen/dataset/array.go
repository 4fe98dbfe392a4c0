package dataset

import (
	"errors"
	"fmt"
	"io"

	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

const (
	maxColumns    = 1 << 26
	batchElements = 32 << 10
)

// A matrix reads the rows of a .npy or IDX array. The first axis counts rows, and the others are flattened in C order.
type matrix struct {
	npy.Info
	src        io.Reader // the elements in C order
	rows, cols int
	done       int // rows
	raw        []byte
	row        []float64
}

func openMatrix(in *input, s *stream, format string) (*matrix, error) {
	m := &matrix{src: s, cols: 1}
	var err error
	if format == formatNPY {
		m.Info, err = npy.ReadHeader(s)
	} else {
		m.Info, err = readIDXHeader(s)
	}
	if err != nil {
		return nil, err
	}
	if len(m.Shape) == 0 {
		return nil, errors.New("the array is a single number; save a matrix with a row for each point")
	}
	for _, n := range m.Shape[1:] {
		m.cols *= min(n, maxColumns+1)
		if m.cols > maxColumns {
			return nil, fmt.Errorf("the array of shape %v has more than the limit of %d columns", m.Shape, maxColumns)
		}
	}
	m.rows = m.Shape[0]
	size := int64(m.rows) * int64(m.cols) * int64(m.Type.Size)
	const columnBytes = 48 // the element raw and converted, its role, and its entry in the batch
	switch {
	case m.rows == 0:
		return nil, errNoRows
	case m.cols == 0:
		return nil, fmt.Errorf("the array of shape %v has no columns", m.Shape)
	case m.rows > maxRows:
		return nil, errTooManyRows
	case size > maxExpanded && s.plain == nil:
		return nil, fmt.Errorf("the array of shape %v is past the limit of 1 TiB for a stream", m.Shape)
	case s.plain != nil && s.plain.Size()-m.Offset < size:
		return nil, m.errShort()
	case s.plain != nil && s.plain.Size()-m.Offset > size:
		return nil, m.errLong()
	case int64(m.cols)*columnBytes > in.Memory:
		return nil, errWideRow(m.cols)
	}
	if m.Fortran && m.rows > 1 && m.cols > 1 {
		if m.src, err = newTransposer(in, s, m); err != nil {
			return nil, err
		}
	}
	m.raw, m.row = make([]byte, m.cols*m.Type.Size), make([]float64, m.cols)
	return m, nil
}

func errWideRow(columns int) error { return errMemory("a row of %d columns is too long", columns) }

func isShort(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func (m *matrix) errShort() error {
	return fmt.Errorf("the file is cut short of its array of shape %v; copy or download it again", m.Shape)
}

func (m *matrix) errLong() error {
	return fmt.Errorf("the file goes on after its array of shape %v; save one array to a file", m.Shape)
}

// expectEnd reads past the last element, which is also where a decompressor tests its checksum.
func (m *matrix) expectEnd(src io.Reader) error {
	_, err := io.ReadFull(src, make([]byte, 1))
	if err == nil {
		return m.errLong()
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// nextRow returns a row that is valid until the next call.
func (m *matrix) nextRow() ([]float64, error) {
	if m.done == m.rows {
		if err := m.expectEnd(m.src); err != nil {
			return nil, err
		}
		return nil, io.EOF
	}
	if _, err := io.ReadFull(m.src, m.raw); isShort(err) {
		return nil, m.errShort()
	} else if err != nil {
		return nil, err
	}
	m.done++
	decodeElements(m.row, m.raw, m.Type)
	return m.row, nil
}

func formatLabel(v float64) string { return string(cell.AppendNumber(nil, v)) }

// An array makes batches of a matrix.
type array struct {
	*matrix
	*numericRows
}

func openArray(in *input, s *stream, format string) (batcher, Schema, error) {
	m, err := openMatrix(in, s, format)
	if err != nil {
		return nil, Schema{}, err
	}
	if format == formatIDX && len(m.Shape) == 1 && in.Format == "" {
		return nil, Schema{}, problem.New("wrong_format", "this IDX file holds one number a row, as labels do; give the "+
			"images as the data and this file with %s, or give %s", problem.LabelsFile, problem.Format.To(formatIDX))
	}
	if in.namedArray = in.ColumnNames != nil; in.namedArray && len(in.ColumnNames) != m.cols {
		return nil, Schema{}, problem.New("columns_differ", "the array has %s, and %s has %s: give one for each",
			counted(m.cols, "column"), problem.ColumnNames, counted(len(in.ColumnNames), "name"))
	}
	if in.needsCodings() {
		return openArrayAsTable(in, m)
	}
	c, err := newNumericRows(in, m.cols, in.ColumnNames)
	if err != nil {
		return nil, Schema{}, err
	}
	in.notice("layout", "an array of %s: %s", counted(m.rows, "row"), c.summary())
	return &array{m, c}, c.schema(format), nil
}

func (a *array) next() (*Batch, error) {
	b := &a.batch
	b.reset()
	for range max(1, min(batchElements/a.cols, a.rows-a.done)) {
		row, err := a.nextRow()
		if err != nil {
			return nil, err
		}
		if err := a.addDense(row); err != nil {
			return nil, err
		}
	}
	return b, nil
}

// openArrayAsTable reads an array that has categories, for which only tables have the means.
func openArrayAsTable(in *input, m *matrix) (batcher, Schema, error) {
	in.Header, in.named = "no", in.namedArray
	return openCells(in, func(emit func([][]byte) error) error {
		cells := make([][]byte, m.cols)
		if in.namedArray {
			for j, name := range in.ColumnNames {
				cells[j] = []byte(name)
			}
			if err := emit(cells); err != nil {
				return err
			}
		}
		for {
			row, err := m.nextRow()
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			for j, v := range row {
				cells[j] = append(cells[j][:0], formatLabel(v)...)
			}
			if err := emit(cells); err != nil {
				return err
			}
		}
	})
}
