package dataset

import (
	"slices"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/problem"
)

func TestEveryRefusalNamesItsOptionsAsArguments(t *testing.T) {
	several := example{name: "several faults", content: "a,b,c\n1,2,3\n4,5,6\n,x,7\n"}
	for _, e := range slices.Concat(tableErrors, libsvmErrors, arffErrors, arrayErrors, zipErrors, []example{several}) {
		_, err := read(t, e.content, e.opt)
		if message := problem.Spell(err, problem.Option.AsFlag); strings.Contains(message, "Options.") {
			t.Errorf("%s: %s", e.name, message)
		}
	}
}

func TestNoticesAndWarningsHaveCodes(t *testing.T) {
	var notices, warnings []string
	opt := Options{
		OnNotice:  func(p *problem.Problem) { notices = append(notices, p.Code) },
		OnWarning: func(p *problem.Problem) { warnings = append(warnings, p.Code) },
	}
	if _, err := read(t, "a,b\nx,1\ny,2\nTotal,3\n", opt); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(notices, []string{"layout", "category_columns"}) || !slices.Equal(warnings, []string{"total_row"}) {
		t.Errorf("notices %q and warnings %q", notices, warnings)
	}
}
