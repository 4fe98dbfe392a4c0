package learn

import (
	"cmp"

	"github.com/nysstream/nysstream/kernelgen"
)

// farField returns the choice for the matrix that is solved with. A fit that finds its own bandwidth has it tried, unless
// its matrix is to be stored, or to keep the file's order.
func (j Job) farField() kernelgen.FarField {
	solvesExactly := j.Exact || !j.describesModel()
	if (j.Auto && solvesExactly || j.fitsRange() && j.Exact) && j.Store == "" && j.Order != kernelgen.OrderNone {
		return cmp.Or(j.FarField, kernelgen.FarFieldAuto)
	}
	return j.FarField
}
