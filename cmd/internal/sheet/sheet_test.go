package sheet

import "testing"

func TestText(t *testing.T) {
	for _, cell := range []string{"", "setosa", "a=b", "-1", "+1", "-.5", "-2.5e-07", "3.", " -4", "<=50K"} {
		if got := Text(cell); got != cell {
			t.Errorf("Text(%q) = %q, want it unchanged", cell, got)
		}
	}
	for _, cell := range []string{"=1+1", "+A1", "-1+2", "@SUM(A1)", "\t=1", "\r=1", " =1", "\ufeff=1", "-Inf", "＝1"} {
		if got := Text(cell); got != "'"+cell {
			t.Errorf("Text(%q) = %q, want an apostrophe before it", cell, got)
		}
	}
}
