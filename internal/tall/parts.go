package tall

import (
	"fmt"
	"math"

	"github.com/nysstream/nysstream/internal/linalg"
)

// ByPart lists the rows of each part, in a panel whose last column numbers its rows' parts from 0.
func ByPart(panel linalg.Mat, parts int) ([][]int, error) {
	groups := make([][]int, parts)
	for i := range panel.Rows {
		p := panel.At(i, panel.Cols-1)
		if !(p >= 0 && p < float64(parts)) || p != math.Trunc(p) {
			return nil, fmt.Errorf("a row is in part %g: the last column must hold whole numbers from 0 to %d", p, parts-1)
		}
		groups[int(p)] = append(groups[int(p)], i)
	}
	return groups, nil
}

// Pick copies the first cols entries of a panel's listed rows to *buf.
func Pick(panel linalg.Mat, rows []int, cols int, buf *[]float64) linalg.Mat {
	picked := linalg.Scratch(buf, len(rows), cols)
	for i, row := range rows {
		copy(picked.Row(i), panel.Row(row))
	}
	return picked
}
