package dataset

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

const (
	unlabelled = " 1:1.5 2:2| 2:-4.25"
	catAndDog  = "cat 1:1.5 2:2|dog 2:-4.25"
)

var tableRows = []example{
	{name: "commas", content: "1.5,2\n0,-4.25", want: unlabelled},
	{name: "padded", content: " 1.5 , 2\n0,\t−4.25\u00a0\n", want: unlabelled},
	{name: "tabs", content: "a b\tc\n1.5\t2\n0\t-4.25\n", want: unlabelled},
	{name: "spaces", content: "  1.5   2 \n0\t -4.25\n", want: unlabelled},
	{name: "pipes", content: "a|b\n1.5|2\n0|-4.25\n", want: unlabelled},
	{name: "any delimiter", content: "1.5:2\n0:-4.25\n", opt: Options{Delimiter: ":"}, want: unlabelled},
	{name: "semicolons", content: "a;b\n1,5;2\n0;-4,25\n", want: unlabelled},
	{name: "spaces and decimal commas", content: "1,5 2,0\n0,0 -4,25\n", want: unlabelled},
	{name: "quoted decimal commas", content: "\"1,5\",2\n0,\"-4,25\"\n", want: unlabelled},
	{name: "Excel's hint", content: "sep=;\n1,5;2\n0;-4,25\n", want: unlabelled},
	{name: "margins", content: ",,,\n,a,b,\n,1.5,2,\n,,,\n\n,0,-4.25,\n", want: unlabelled},
	{name: "titles", content: "Trial 7\nYear,2024\n\na,b\n1.5,2\n0,-4.25\n", want: unlabelled},
	{name: "title without header", content: "Trial\n1.5,2\n0,-4.25\n", want: unlabelled},
	{name: "comments", content: "# 6\" nails, \"a\n1.5,2\n#7,8\n#note\n0,-4.25\n", want: unlabelled},
	{name: "pandas index", content: ",a,b\n0,1.5,2\n1,0,-4.25\n", want: unlabelled},
	{name: "pandas index again", content: "Unnamed: 0,a,b\n0,1.5,2\n1,0,-4.25\n", want: unlabelled},
	{name: "pandas without names", content: ",0,1\n0,1.5,2\n1,0,-4.25\n", want: unlabelled},
	{name: "R write.csv", content: "\"\",\"a\",\"b\"\n\"1\",1.5,2\n\"2\",0,-4.25\n", want: unlabelled},
	{name: "R write.table", content: "\"a\" \"b\"\n\"3\" 1.5 2\n\"9\" 0 -4.25\n", want: unlabelled},
	{name: "x and y", content: "X,y\n1.5,2\n0,-4.25\n", want: unlabelled},
	{name: "no label", content: "a,label\n1.5,2\n0,-4.25\n", opt: Options{LabelColumn: "none"}, want: unlabelled},
	{name: "numeric header", content: "400,410\n1.5,2\n0,-4.25\n", opt: Options{Header: "yes"}, want: unlabelled},
	{name: "class", content: "a,CLASS,b\n1.5,cat,2\n0,\"dog\",-4.25\n", want: catAndDog},
	{name: "y", content: "x1,x2,y\n1.5,2,cat\n0,-4.25,dog\n", want: catAndDog},
	{name: "numbers and target", content: "0,1,target\n1.5,2,cat\n0,-4.25,dog\n", want: catAndDog},
	{name: "savetxt", content: "# a b label\n1.5 2 cat\n0 -4.25 dog\n", want: catAndDog},
	{name: "by number", content: "cat,1.5,2\ndog,0,-4.25\n", opt: Options{LabelColumn: "1"}, want: catAndDog},
	{
		name: "by name", content: "id,a,b,pet,note\n#1,1.5,2,cat,\"two\nlines, \"\"quoted\"\"\"\n#2,0,-4.25,dog,\n",
		opt: Options{LabelColumn: "Pet", IgnoreColumns: []string{"1", "note"}}, want: catAndDog,
	},
	{
		name: "times of day", content: "2024-01-01 12:30,9,1.5,2,cat\n2024-01-01 12:31,9,0,-4.25,dog\n",
		opt: Options{LabelColumn: "last", IgnoreColumns: []string{"1-2"}}, want: catAndDog,
	},
	{name: "one column", content: "mass\n1\n2.5\n", want: " 1:1| 1:2.5"},
	{name: "decimal commas", content: "mass\n1,5\n2,25\n", opt: Options{Decimal: "comma"}, want: " 1:1.5| 1:2.25"},
	{name: "whole numbers", content: "0,1,2\n3,4,5\n", want: " 2:1 3:2| 1:3 2:4 3:5"},
	{name: "thousands", content: "1.234,5;1 000\n", want: " 1:1234.5 2:1000"},
	{name: "thousands by flag", content: "1.234;2\n", opt: Options{Decimal: "comma"}, want: " 1:1234 2:2"},
	{name: "label with a comma", content: "a;y\n1;3,5\n2;4\n", want: "3.5 1:1|4 1:2"},
	{name: "several labels", content: "a,y\n1,\"3,5\"\n", want: "3,5 1:1"},
	{name: "code page", content: "a,class\n1,caf\xe9\n", want: "café 1:1"},
	{name: "named code page", content: "a,class\n1,\xe4\xe0\n", opt: Options{Encoding: "cp1251"}, want: "да 1:1"},
}

var tableErrors = []example{
	{name: "empty cell", content: "a,b\n1,2\n,4\n", want: `line 3: column 1 ("a") is empty…Options.IgnoreColumns=1`},
	{name: "empty last cell", content: "1,2,\n3,4,5\n6,7,\n", want: "line 1: column 3 is empty"},
	{name: "NaN", content: "NaN,nan\n1,2\n", want: `line 1: "NaN"…finite`},
	{name: "infinite label", content: "a,y\n1,2\n3,inf\n", want: "line 3: the label"},
	{name: "huge", content: "1,2\n3,-2e160\n", want: `line 2: "-2e160"…overflow`},
	{name: "spreadsheet error", content: "1,2\n#N/A,4\n", want: `line 2: "#N/A"`},
	{name: "short row", content: "1,2,3\n4,5\n6,7,8\n", want: `line 2: "4,5" has 2 cells but the table has 3`},
	{name: "short first row", content: "4,5\n1,2,3\n6,7,8\n", want: `line 1: "4,5" has 2 cells`},
	{name: "long row", content: "a,b\n1,2\n3,4\n5,6,7\n", want: `line 4: "5,6,7" has 3 cells`},
	{name: "another dialect", content: "3;4;5\n1,2,3\n6,7,8\n", want: `line 1: "3;4;5"`},
	{name: "short header", content: "a,b\n5,2,3\n4,5,6\n", want: "line 1: the header…2 names"},
	{name: "long header", content: "a,b,c\n1,2\n", want: "line 1: the header…3 names"},
	{name: "damaged first row", content: "1,x\n2,3\n4,5\n", want: `line 1: "x"…Options.Header=yes`},
	{name: "units", content: "a,b\nm,kg\n1,2\n", want: `line 2: "m"…units`},
	{name: "missing values for names", content: ",NaN\n1,2\n", want: "line 1: column 1 is empty"},
	{name: "text in one column", content: "x\nabc\n1\n", want: `line 2: "abc"`},
	{name: "gap in one column", content: "x\n1\n\"\"\n2\n", want: "line 3: …empty"},
	{name: "no numbers", content: "cat,,\ndog,1,2\n", opt: Options{LabelColumn: "1"}, want: "line 1: column 2 is empty"},
	{name: "column numbers", content: "0,1,2\n0.5,1,2\n", want: "line 1: …Options.Header=yes or dataset.Options.Header=no"},
	{name: "not a header", content: "a,b\n1,2\n", opt: Options{Header: "no"}, want: `line 1: "a"`},
	{name: "thousands", content: "a;b\n1.234;2\n", want: `line 2: "1.234"…Options.Decimal`},
	{name: "both marks", content: "1,5;2\n2.5;3\n", want: `line 2: "2.5"…Options.Decimal`},
	{name: "one number or two", content: "mass\n1,5\n2,25\n", want: `line 2: "1,5"…Options.Decimal=comma`},
	{name: "two labels", content: "label,class,a\n1,2,3\n", want: `"label"…"class"…Options.LabelColumn`},
	{name: "unknown column", content: "a,b\n1,2\n", opt: Options{LabelColumn: "c"}, want: `Options.LabelColumn "c"…"b"`},
	{name: "column 0", content: "1,2\n", opt: Options{IgnoreColumns: []string{"0"}}, want: "from 1 to 2"},
	{name: "no features", content: "label\n1\n", want: "no column is left"},
	{name: "header only", content: "a,b\n", want: "no rows"},
	{name: "open quote", content: "a,y\n1,p\n2,\"q\n3,r\n", want: "line 3: …never closed"},
	{name: "quote over a row", content: "a,y\n1,p\n2,\"q\n3,\"r\"\n", want: "line 3: …never closed"},
	{name: "line after a quoted break", content: "a,y\n1,\"p\nq\"\nx,r\n", want: `line 4: "x"`},
}

func TestTable(t *testing.T) {
	checkRows(t, tableRows)
	checkErrors(t, tableErrors)
}

func TestQuotedLineBreaksAcrossChunks(t *testing.T) {
	content, want := []byte("a,label\n"), []string(nil)
	for i := 1; i <= 20_000; i++ {
		content = fmt.Appendf(content, "%d,\"x\n%d,y\n\"\"z\"\n", i, i)
		want = append(want, fmt.Sprintf("x\n%d,y\n\"z 1:%d", i, i))
	}
	checkRows(t, []example{{name: "rows", content: string(content), want: strings.Join(want, "|")}})
	checkErrors(t, []example{{name: "line", content: string(content) + "?,p\n", want: "line 60002: "}})
}

func TestPredictionFollowsTraining(t *testing.T) {
	var notices []string
	r, err := NewReader(t.Context(), strings.NewReader("Pets\nid;a;pet;b\n7;0,5;cat;1\n"), "train", Options{
		LabelColumn: "pet", IgnoreColumns: []string{"id"}, Notice: func(s string) { notices = append(notices, s) },
	})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := drain(t, r); err != nil {
		t.Fatal(err)
	}
	const notice = `train: a table split at each semicolon, with a header, with decimal commas, below 1 title line ` +
		`from "Pets": 2 features; labels from column 3 ("pet"); ignoring column 1 ("id")`
	if len(notices) != 1 || notices[0] != notice {
		t.Errorf("got the notices %q", notices)
	}
	const stored = `{"format":"table","revision":1,"columns":4,"features":2,"feature_names":["a","b"],"label_name":"pet",` +
		`"label_column":3,"ignored_columns":[1]}`
	if got, err := json.Marshal(r.Schema()); err != nil || string(got) != stored {
		t.Fatalf("got the schema %s, %v", got, err)
	}
	var opt Options
	if err := json.Unmarshal([]byte(stored), &opt.Schema); err != nil {
		t.Fatal(err)
	}
	checkRows(t, []example{
		{"another order", "pet,B,more,a\ncat,2,x,1.5\ndog,-4.25,y,0\n", opt, catAndDog},
		{"no labels", "b,a\n2,1.5\n-4.25,0\n", opt, unlabelled},
		{"empty labels", "a,b,pet\n1.5,2,\n0,-4.25,\n", opt, unlabelled},
		{"no header", "1,1.5,cat,2\n2,0,dog,-4.25\n", opt, catAndDog},
		{"features alone", "1.5,2\n0,-4.25\n", opt, unlabelled},
		{"an array", npyFile("<f8", false, "2, 2", []float64{1.5, 2, 0, -4.25}), opt, unlabelled},
	})
	checkErrors(t, []example{
		{"missing feature", "a,c\n1,2\n", opt, `feature "b"`},
		{"feature twice", "a,b,b\n1,2,3\n", opt, `named "b"`},
		{"one fewer", "1,2,3\n", opt, "one fewer…Options.IgnoreColumns"},
		{"another width", "1,2,3,4,5\n", opt, "5 feature columns but the training file had 2"},
	})
}
