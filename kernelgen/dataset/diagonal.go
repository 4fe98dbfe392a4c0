package dataset

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// findDiagonal notes the place of each column of new rows, if those are named as the rows are. They are then rows of a
// kernel matrix, and each may have a column of its own.
func (t *table) findDiagonal() {
	if t.in.Schema == nil || t.id < 0 || !slices.Contains(t.names, t.in.ids[0]) {
		return
	}
	t.diagonal = make(map[string]int, len(t.names))
	for j, name := range t.names {
		t.diagonal[name] = j
	}
}

// ownEntry returns the number that the row which starts text has in the column of its own ID, or NaN.
func (t *table) ownEntry(c *chunk, text []byte) float64 {
	j, found := t.diagonal[toUTF8(c.id, &c.guessed)]
	c.cells, _, _ = t.delimiter.split(c.cells[:0], text) // parseRow has seen that they make a row
	if !found || j >= len(c.cells) {
		return math.NaN()
	}
	if v, ok := t.notation.read(cell.Parse(c.cells[j]).Text, ""); ok && inRange(v) {
		return v
	}
	return math.NaN()
}

// diagonalRows gives rows the numbers of Options.DiagonalFile, in order.
type diagonalRows struct {
	rows batcher
	name string
	left []float64
}

func withDiagonal(in *input, rows batcher) (batcher, error) {
	t, err := readSideTable(in, func(o Options) (*Reader, error) { return Open(in.ctx, in.DiagonalFile, o) }, Options{})
	if err == nil && (t.schema.Features != 1 || t.schema.Codings != nil || slices.Min(t.values) < 0) {
		err = fmt.Errorf("%s: write one number from 0 up on each line", in.DiagonalFile)
	}
	if err != nil {
		return nil, problem.New("bad_diagonal_file", "%s %w", problem.DiagonalFile, err)
	}
	return &diagonalRows{rows, in.DiagonalFile, t.values}, nil
}

func (d *diagonalRows) next() (*Batch, error) {
	b, err := d.rows.next()
	if b.Rows() > len(d.left) || errors.Is(err, io.EOF) && len(d.left) > 0 {
		return nil, problem.New("bad_diagonal_file", "%s %s does not have one number for each row; do the files belong together?",
			problem.DiagonalFile, d.name)
	}
	if err != nil {
		return nil, err
	}
	b.Diagonal, d.left = append(b.Diagonal[:0], d.left[:b.Rows()]...), d.left[b.Rows():]
	return b, nil
}
