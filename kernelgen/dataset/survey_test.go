package dataset

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
)

var median = Options{Missing: MissingMedian}

// lines returns a header and n rows.
func lines(header string, n int, row func(i int) string) string {
	all := []string{header}
	for i := range n {
		all = append(all, row(i))
	}
	return strings.Join(all, "\n") + "\n"
}

// hear reads content, and returns its schema and the warnings.
func hear(t *testing.T, content string, opt Options) (Schema, string) {
	t.Helper()
	said := ""
	opt.Warn = func(s string) { said += s + "\n" }
	r, err := NewReader(t.Context(), strings.NewReader(content), "data", opt)
	if err == nil {
		_, err = drain(t, r)
	}
	if err != nil {
		t.Fatal(err)
	}
	return r.Schema(), said
}

func TestMixedTables(t *testing.T) {
	numbers := npyFile("<f8", false, "2, 3", []float64{7, math.NaN(), 2, 5, 1, 0})
	checkRows(t, []example{
		{"words", "a,c,b\n1,red,2\n0,blue,3\n", Options{}, " 1:1 3:1 4:2| 2:1 4:3"},
		{"no header", "1, red, x\n2, ?, y\n\n", Options{LabelColumn: "last", Missing: "median"}, "x 1:1 3:1|y 1:2 2:1"},
		{"only words", "Pets\nc,d\np,u\nq,u\n", Options{}, " 1:1 3:1| 2:1 3:1"},
		{"only words, no header", "p,u\nq,u\np,v\n", Options{}, " 1:1 3:1| 2:1 3:1| 1:1 4:1"},
		{"words with an index", ",c\n0,p\n1,q\n", Options{}, " 1:1| 2:1"},
		{"truth", "a,b\n0,TRUE\n0,false\n0,True\n", Options{}, " 3:1| 2:1| 3:1"},
		{"None is a category", "a,b\n0,None\n0,Stone\n", Options{}, " 2:1| 3:1"},
		{"by option", "a,b\n7,1\n5,1\n7.0,1\n", Options{Categorical: []string{"a"}}, " 2:1 3:1| 1:1 3:1| 2:1 3:1"},
		{"gaps", "a,b\n1,NA\n,,\n?,2\n3,None\n", median, " 1:1 2:NaN| 1:NaN 2:2| 1:3 2:NaN"},
		{"only gaps", "a,b,c\n1,,2\n3,NA,4\n", Options{}, " 1:1 2:2| 1:3 2:4"},
		{"days", "a,b\n1,1970-01-03 12:00\n1,1970-01-02T00:00:00Z\n", Options{}, " 1:1 2:2.5| 1:1 2:1"},
		{"month first", "a,b\n1,01/02/1970\n1,01/13/1970\n", Options{}, " 1:1 2:1| 1:1 2:12"},
		{"day first", "a,b\n1,01/02/1970\n", Options{DateOrder: "dmy"}, " 1:1 2:31"},
		{"missing labels", "a,y\n1,\n2,NaN\n", Options{}, " 1:1|NaN 1:2"},
		{"two labels", "a,b,c\n1,2,3\n", Options{LabelColumn: "c,a"}, "3\x1f1 1:2"},
		{"repeated labels", "a,b,c\n1,2,3\n", Options{LabelColumns: []string{"c", "1"}}, "3\x1f1 1:2"},
		{"a comma in a name", "a,b,\"a,b\"\n1,2,3\n", Options{LabelColumn: "a,b"}, "3 1:1 2:2"},
		{"labels file", "1\n2\n", Options{LabelsFile: tempFile(t, "p;q\n1,5;2\n3;4\n")}, "1.5\x1f2 1:1|3\x1f4 1:2"},
		{"labels array", "1\n2\n", Options{LabelsFile: tempFile(t, numbers)}, "7\x1fNaN\x1f2 1:1|5\x1f1\x1f0 1:2"},
		{"weights", "w,a\n0,1\n2.5,3\n", Options{WeightColumn: "w"}, " 1:1 ×0| 1:3 ×2.5"},
		{"array", numbers, Options{Missing: "median", WeightColumn: "3"}, " 1:7 2:NaN ×2| 1:5 2:1 ×0"},
		{"array of categories", numbers, Options{Missing: "median", Categorical: []string{"1"}}, " 2:1 3:NaN 4:2| 1:1 3:1"},
	})
	checkErrors(t, []example{
		{"stray word", "a,b\n1,2\n3,x\n4,5\n", median, `line 3: "x" in column 2…Options.Categorical=2`},
		{"two currencies", "a,b\n1,$2\n3,$4\n5,€6\n", median, `line 4: "€6"…amounts in "$"`},
		{"infinity", "a,b\n1,2\n3,inf\n", median, `line 3: "inf"`},
		{"gap among words", "a,b\n1,x\n3,?\n", Options{}, "line 3: …Options.Missing=median"},
		{"day or month", "a,b\n1,01/02/2024\n", Options{}, "line 2: …Options.DateOrder=dmy"},
		{"both orders", "a,b\n1,13/02/2024\n1,02/13/2024\n", Options{}, "line 3: …order dmy"},
		{"negative weight", "w,a\n1,1\n-1,3\n", Options{WeightColumn: "w"}, `line 3: "-1"…no weight`},
		{"gap for a weight", "w,a\n1,1\n,3\n", Options{WeightColumn: "w", Missing: "median"}, "line 3: …no weight"},
		{
			"all at once", "a,b\n1,2\n,x\n1\n" + strings.Repeat("1,2\n", 50_000) + "?,2\n", Options{},
			`3 problems…line 3: column 1 ("a") is empty…first of 2…line 3: "x"…line 4: "1" has 1 cell`,
		},
	})
}

func TestDates(t *testing.T) {
	const day = 19787 // 5 March 2024
	for cell, want := range map[string]float64{
		"2024-03-05": day, "2024/3/5": day, "05.03.2024": day, "5 March 2024": day, "Mar 5, 2024": day, "05-Mar-24": day,
		"2024-03": day - 4, "3/15/24 6:00 PM": day + 10.75, "2024-03-05T07:30:00.000+01:30": day + 0.25, "12:00 am": 0,
		"2024-02-30": -1, "1.2.10": -1, "10-20": -1, "25:61": -1, "May": -1,
	} {
		if got, ok, doubt := readDate([]byte(cell), ""); doubt || ok != (want >= 0) || ok && got != want {
			t.Errorf("%s: got %g, %t, %t; want %g", cell, got, ok, doubt, want)
		}
	}
}

// The first rows do not show the last category, the dates' order, or that the third column has anything in it.
func TestTheSurveySeesAllRows(t *testing.T) {
	const n = 12_000
	content := lines("c,d,e", n, func(int) string { return "p,02/01/1970," }) + "q,13/01/1970,5\n"
	want := strings.Repeat(" 1:1 3:1 4:NaN|", n) + " 2:1 3:12 4:5"
	spilled := Options{Missing: MissingMedian, Memory: 4 << 20, Scratch: t.TempDir()}
	checkRows(t, []example{{"rows", content, spilled, want}})
}

func TestIdentifiers(t *testing.T) {
	content := lines("n,user_id,code,remark,year,size,kind", 30, func(i int) string {
		return fmt.Sprintf("%d,%d,A%d,it was fine on day %d,%d,%d,k%d", i*7%30, i*i, i, i%20, 1990+i, i*i, i%3)
	})
	s, said := hear(t, content, Options{DropIdentifiers: true})
	if !slices.Equal(s.FeatureNames, []string{"year", "size", "kind"}) || strings.Count(said, "left out") != 4 {
		t.Errorf("kept %q, and said %s", s.FeatureNames, said)
	}
	s, said = hear(t, content, Options{})
	if s.Features != 57 || !slices.Equal(s.Identifiers, []int{1, 2}) || strings.Count(said, "IgnoreColumns") != 2 {
		t.Errorf("got %+v, and said %s", s, said)
	}
}

func TestNewRowsFollowTheCodings(t *testing.T) {
	s, _ := hear(t, "c,w,a,p,q\nred,1,1,2,3\nblue,1,2,3,4\n", Options{LabelColumn: "q,p", WeightColumn: "w"})
	opt := Options{Schema: &s}
	checkRows(t, []example{
		{"by name", "p,a,q,c\n1,5,2,red\n1,6,2,teal\n", opt, "2\x1f1 2:1 3:5|2\x1f1 3:6"},
		{"by place", "blue,9,5,1,2\n", opt, "2\x1f1 1:1 3:5"},
		{"one label of two", "c,a,p\nblue,5,1\n", opt, " 1:1 3:5"},
	})
	checkErrors(t, []example{
		{"gap", "c,a\nred,1\nred,\n", opt, "line 3: …train again with dataset.Options.Missing=median"},
		{"no features", "x,z\n1,2\n", opt, `feature "c", feature "a"`},
	})
	if _, said := hear(t, "c,a\nteal,1\nred,1\npink,1\n", opt); strings.Count(said, "\n") != 1 ||
		!strings.Contains(said, `2 rows, first "teal" on line 2`) {
		t.Errorf("said %q", said)
	}
}

func TestRowsThatSeemNoData(t *testing.T) {
	_, said := hear(t, "town,size\n,-\nOslo,1\nBern,2\nTotal,3\n", median)
	if !strings.Contains(said, "gap in 1 row, first on line 2") || !strings.Contains(said, `starts with "Total"`) {
		t.Errorf("said %q", said)
	}
}
