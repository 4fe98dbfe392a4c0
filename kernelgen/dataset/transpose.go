package dataset

import (
	"context"
	"io"
	"os"

	"github.com/nysstream/nysstream/internal/disk"
)

// A transposer reads a Fortran-order array in C order, a panel of rows at a time.
type transposer struct {
	ctx        context.Context
	src        io.ReaderAt // the elements
	rows, size int
	columns    []int // where each column of C order lies
	strip      []byte
	panel      []byte
	unread     []byte // of panel
	done       int    // rows
}

func newTransposer(in *input, s *stream, m *matrix) (io.Reader, error) {
	t := &transposer{ctx: in.ctx, rows: m.rows, size: m.Type.Size, columns: fortranColumns(m.Shape[1:])}
	total := int64(m.rows) * int64(m.cols) * int64(t.size)
	if s.plain != nil {
		t.src = io.NewSectionReader(s.plain, m.Offset, total)
	} else {
		f, err := in.wholeFile(newStream(io.LimitReader(s, total), nil))
		if err != nil {
			return nil, err
		}
		if f.Size() < total {
			return nil, m.errShort()
		}
		if err := m.expectEnd(s); err != nil {
			return nil, err
		}
		t.src = f
	}
	// A panel costs a read for each column, so wide arrays get a larger one, as far as the memory goes.
	const stripBytes, leastPanel, mostPanel = 4 << 10, 1 << 20, 64 << 20
	bytes := min(max(int64(m.cols)*stripBytes, leastPanel), mostPanel, in.Memory/8)
	height := min(max(int(bytes)/(m.cols*t.size), 1), m.rows)
	t.strip, t.panel = make([]byte, height*t.size), make([]byte, height*t.size*m.cols)
	return t, nil
}

func fortranColumns(shape []int) []int {
	columns, stride := []int{0}, 1
	for _, n := range shape {
		next := make([]int, 0, len(columns)*n)
		for _, c := range columns {
			for i := range n {
				next = append(next, c+i*stride)
			}
		}
		columns, stride = next, stride*n
	}
	return columns
}

// spoolFile returns a temporary file that not even a kill leaves behind.
func (in *input) spoolFile() (*os.File, error) {
	if in.Scratch != "" {
		if err := disk.MkdirAll(in.ctx, in.Scratch); err != nil {
			return nil, err
		}
	}
	f, err := disk.Scratch(in.ctx, in.Scratch)
	if err != nil {
		return nil, err
	}
	in.closers = append(in.closers, f.Close)
	return f, nil
}

func (t *transposer) Read(p []byte) (int, error) {
	if len(t.unread) == 0 {
		if err := t.readPanel(); err != nil {
			return 0, err
		}
	}
	n := copy(p, t.unread)
	t.unread = t.unread[n:]
	return n, nil
}

func (t *transposer) readPanel() error {
	height := min(len(t.strip)/t.size, t.rows-t.done)
	if height == 0 {
		return io.EOF
	}
	strip, stride := t.strip[:height*t.size], len(t.columns)*t.size
	for j, column := range t.columns {
		if err := t.ctx.Err(); err != nil {
			return err
		}
		if n, err := t.src.ReadAt(strip, (int64(column)*int64(t.rows)+int64(t.done))*int64(t.size)); n < len(strip) {
			return err
		}
		for i := range height {
			copy(t.panel[i*stride+j*t.size:], strip[i*t.size:][:t.size])
		}
	}
	t.unread, t.done = t.panel[:height*stride], t.done+height
	return nil
}
