package dataset

import (
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/problem"
)

// A storage is the way that a file holds half of a symmetric matrix, row by row.
type storage int

const (
	lowerTriangle storage = iota
	upperTriangle
	wholeSquare // whose lower triangle is used, since PLINK may leave zeros above it
)

// span returns the columns of row i that are stored, and the place of the first among the elements.
func (s storage) span(i, m int) (lo, hi int, at int64) {
	row, size := int64(i), int64(m)
	switch s {
	case upperTriangle:
		return i, m, row*size - row*(row-1)/2
	case wholeSquare:
		return 0, i + 1, row * size
	}
	return 0, i + 1, row * (row + 1) / 2
}

// A symmetric gives the whole rows of a matrix of which a file holds half, a panel of them at a time.
type symmetric struct {
	*numericRows
	src     io.ReaderAt
	element npy.Type
	storage storage
	size    int
	ids     []string // of the rows and columns; may be nil

	raw          []byte
	strip, panel []float64
	unread       []float64 // of panel
}

var errKernelFile = problem.New("kernel_matrix", "the file holds a kernel matrix, and no points; give %s", problem.Kernel.To("precomputed"))

func (k *symmetric) open(in *input, format string) (batcher, Schema, error) {
	const columnBytes, mostPanel = 128, 64 << 20
	if int64(k.size)*columnBytes > in.Memory {
		return nil, Schema{}, errWideRow(k.size)
	}
	if in.labelSpecs != nil && in.labelSpecs[0] != "none" || in.IgnoreColumns != nil || in.Covariates != nil || in.needsCodings() ||
		in.WeightColumn != "" || in.GroupColumn != "" && in.Schema == nil {
		return nil, Schema{}, problem.New("kernel_matrix", "the file holds a kernel matrix and no other columns; leave out "+
			"the options that name columns, and give the labels with %s and covariates with %s", problem.LabelsFile, problem.CovariatesFile)
	}
	in.labelSpecs, in.ids = []string{"none"}, k.ids
	var err error
	if k.numericRows, err = newNumericRows(in, k.size, columnNames(k.ids)); err != nil {
		return nil, Schema{}, err
	}
	height := min(max(int(min(in.Memory/16, mostPanel))/(8*k.size), 1), k.size)
	k.raw, k.strip = make([]byte, k.size*k.element.Size), make([]float64, k.size)
	k.panel = make([]float64, height*k.size)
	in.notice("layout", "a symmetric matrix of %s", counted(k.size, "row"))
	return k, k.schema(format), nil
}

func (k *symmetric) next() (*Batch, error) {
	if k.count == k.size {
		return nil, io.EOF
	}
	b := &k.batch
	b.reset()
	for k.count < k.size && len(b.Index) < batchElements {
		if len(k.unread) == 0 {
			if err := k.readPanel(); err != nil {
				return nil, err
			}
		}
		row := k.unread[:k.size]
		if j := slices.IndexFunc(row, math.IsNaN); j >= 0 && k.roles[j] >= 0 {
			return nil, fmt.Errorf("row %d: NaN in column %d is not a finite number; make the matrix again without the "+
				"rows that lack data", k.count+1, j+1)
		}
		if k.ids != nil {
			b.ids = append(b.ids, k.ids[k.count])
		}
		if k.in.Schema != nil {
			b.Diagonal = append(b.Diagonal, row[k.count])
		}
		if err := k.addDense(row); err != nil {
			return nil, err
		}
		k.unread = k.unread[k.size:]
	}
	return b, nil
}

// readPanel takes the stored part of the panel's rows as it is, and the rest from the columns of the same numbers.
func (k *symmetric) readPanel() error {
	m, first := k.size, k.count
	end := min(first+len(k.panel)/m, m)
	for i := range m {
		lo, hi, at := k.storage.span(i, m)
		from, to := max(lo, first), min(hi, end)
		own := i >= first && i < end
		if own {
			from, to = lo, hi
		}
		if from >= to {
			continue
		}
		raw, strip := k.raw[:(to-from)*k.element.Size], k.strip[from:to]
		if n, err := k.src.ReadAt(raw, (at+int64(from-lo))*int64(k.element.Size)); n < len(raw) {
			return fmt.Errorf("the matrix cannot be read to its end (%s)", err.Error())
		}
		decodeElements(strip, raw, k.element)
		if own {
			copy(k.panel[(i-first)*m+from:], strip)
		}
		for j := max(from, first); j < min(to, end); j++ {
			k.panel[(j-first)*m+i] = k.strip[j]
		}
	}
	k.unread = k.panel[:(end-first)*m]
	return k.in.ctx.Err()
}
