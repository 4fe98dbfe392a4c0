package dataset

import (
	"fmt"
	"math"
	"slices"
	"sort"
)

// numericRows makes batches of the formats that hold only numbers, giving each column its role.
type numericRows struct {
	*columns
	in       *input
	batch    Batch
	count    int      // rows finished
	cells    []string // the row's labels
	shuffled bool     // whether the features come in another order than in training
}

func newNumericRows(in *input, width int, names []string) (*numericRows, error) {
	c, err := assignColumns(in.settings, width, names, nil)
	if err != nil {
		return nil, err
	}
	shuffled := names != nil && in.Schema != nil
	return &numericRows{columns: c, in: in, cells: make([]string, len(c.labels)), shuffled: shuffled}, nil
}

// startRow begins a row of zeros.
func (n *numericRows) startRow() {
	for k := range n.cells {
		n.cells[k] = "0"
	}
	if n.weight >= 0 {
		n.batch.Weights = append(n.batch.Weights, 0)
	}
	if n.group >= 0 {
		n.batch.groupNames = append(n.batch.groupNames, "0")
	}
}

// add sets column j of the row. Columns come in order.
func (n *numericRows) add(j int, v float64) error {
	switch b, r := &n.batch, n.roles[j]; {
	case v == 0, r == ignored:
	case r >= 0 && (inRange(v) || math.IsNaN(v) && n.missing == MissingMedian):
		b.Index, b.Value = append(b.Index, uint64(r+1)), append(b.Value, v)
	case r >= 0 && math.IsNaN(v):
		return n.in.errGap(fmt.Sprintf("row %d: NaN in column %d is not a finite number", n.count+1, j+1), j)
	case r == group && math.IsNaN(v):
		b.groupNames[len(b.groupNames)-1] = ""
	case r == group:
		b.groupNames[len(b.groupNames)-1] = formatLabel(v)
	case r == weight && !isWeight(v):
		return errWeight(fmt.Sprintf("row %d: %g in column %d", n.count+1, v, j+1))
	case r == weight:
		b.Weights[len(b.Weights)-1] = v
	case math.Abs(v) > maxValue:
		return checkElement(v, n.count+1, j)
	default:
		n.cells[slices.Index(n.labels, j)] = formatLabel(v)
	}
	return nil
}

func (n *numericRows) endRow() {
	b := &n.batch
	if start := b.Start[b.Rows()]; n.shuffled && !slices.IsSorted(b.Index[start:]) {
		sort.Sort(byIndex{b.Index[start:], b.Value[start:]})
	}
	n.count++
	b.endRow(joinLabels(n.cells), n.count)
}

func (n *numericRows) addDense(row []float64) error {
	n.startRow()
	b := &n.batch
	for j, v := range row {
		if v == 0 {
			continue
		}
		if r := n.roles[j]; r >= 0 && inRange(v) { // the common case, without a call
			b.Index, b.Value = append(b.Index, uint64(r+1)), append(b.Value, v)
		} else if err := n.add(j, v); err != nil {
			return err
		}
	}
	n.endRow()
	return nil
}

// checkElement refuses a value that is too large to compute with. Rows count from 1, and columns from 0.
func checkElement(v float64, row, column int) error {
	if inRange(v) || math.IsNaN(v) {
		return nil
	}
	what := fmt.Sprintf("row %d: %g in column %d", row, v, column+1)
	if math.IsInf(v, 0) {
		return errNonFinite(what)
	}
	return errTooLarge(what)
}

// needsCodings reports whether some numbers are categories or dates, for which only tables have the means.
func (s settings) needsCodings() bool {
	return s.Schema == nil && len(s.Categorical) > 0 || s.Schema != nil && s.Schema.Codings != nil
}
