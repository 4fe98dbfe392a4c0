package tall

import (
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestGaussianDoesNotDependOnThePanels(t *testing.T) {
	const rows, cols = 3000, 200
	whole, panelled := NewSpace[Space](2, 0, "", nil, nil), NewSpace[Space](1, 80<<20, t.TempDir(), nil, nil)
	if PanelRows(whole, cols) < rows || PanelRows(panelled, cols) >= rows {
		t.Fatal("the workspaces should take one panel and several")
	}
	a := oracle.Must(Gaussian(t.Context(), whole, rows, cols, 1))
	b := oracle.Must(Gaussian(t.Context(), panelled, rows, cols, 1))
	defer Close(b)
	oracle.Agree(t, "the numbers", dense(t, b), dense(t, a), 0)
}
