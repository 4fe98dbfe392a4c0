package dataset

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/problem"
)

var (
	schemaOfTable = Schema{
		Format: formatTable, Revision: Revision, Columns: 4, Features: 5, LabelColumn: 4, LabelName: "price", Missing: MissingMedian,
		FeatureNames: []string{"size", "city", "day"}, Codings: []Coding{{}, {Categories: []string{"Oslo", "a,\"b\"\nc", "[0-9)"}}, {Date: true}},
	}
	schemaOfArray  = Schema{Format: formatNPY, Revision: Revision, Columns: 3, Features: 3}
	schemaOfLIBSVM = Schema{Format: formatLIBSVM, Revision: Revision}
)

// parsed describes what a line gives: its entries and warnings, or its error's code.
func parsed(p *LineParser, line string, warnings *string) string {
	*warnings = ""
	b, err := p.Parse([]byte(line), 7)
	switch known, hasCode := errors.AsType[*problem.Problem](err); {
	case errors.Is(err, ErrHeader):
		return "bad header"
	case err != nil && !strings.HasPrefix(err.Error(), "line 7: "):
		return "no line in " + err.Error()
	case hasCode:
		return known.Code
	case err != nil:
		return "error"
	case b.Rows() == 0:
		return "header"
	case len(b.Covariates) > 0:
		return fmt.Sprint(b.Index, b.Value, b.Covariates)
	}
	return fmt.Sprint(b.Index, b.Value) + *warnings
}

func TestLinesAreReadOneAtATime(t *testing.T) {
	withCovariate := Schema{Format: formatTable, Revision: Revision, Columns: 3, Features: 2, FeatureNames: []string{"x", "y"}}
	withCovariate.Covariates = []Covariate{{Name: "dose", Column: 2}}
	for _, c := range []struct {
		schema  Schema
		options Options
		lines   []string // each followed by what it gives
	}{
		{schemaOfTable, Options{}, []string{
			"\ufeffDay,id,city,size\r", "header", "1970-01-03,x,Oslo,2.5\r", "[1 2 5] [2.5 1 2]", "", "no_row", "# a note", "no_row",
			",x,Rome,NA", "[1 5] [NaN NaN] new_category", `1970-01-03,x,"Oslo,1`, "error", "1970-01-03,Oslo,1", "ragged_row",
			"1970-01-03,x,Oslo,big", "not_a_number", "Day,id,city,size", "error", "1970-01-02,x,Oslo,0", "[2 5] [1 1]", "\x00", "not_text",
		}},
		{schemaOfTable, Options{}, []string{
			"hello", "columns_differ", "big,Oslo,1970-01-03", "not_a_number", "1,5;[0-9);1970-01-02 12:00;9", "[1 4 5] [1.5 1 1.5]",
			"1;Oslo;1970-01-02", "ragged_row", "[1.5, \"Oslo\", null]", "[1 2 5] [1.5 1 NaN]",
		}},
		{schemaOfTable, Options{}, []string{
			`[true,"a,\"b\"\nc","1970-01-03"]`, "[1 3 5] [1 1 2]", `[null,"",null]`, "[1 5] [NaN NaN] row_of_gaps new_category",
			`{"day":null,"id":[1],"City":"Oslo","size":"3"}`, "[1 2 5] [3 1 NaN]", `{"size":1}`, "columns_differ", `{"size":1`, "bad_json",
			`[1,["Oslo"],null]`, "bad_json", "[1,2]", "columns_differ", "[]", "no_row", "[ ]", "no_row",
		}},
		{schemaOfTable, Options{}, []string{"size,city,price", "bad header"}},
		{schemaOfArray, Options{}, []string{
			"a,b,c", "not_a_number", "[0,0,0]", "[] []", "{}", "[] []", `{"3":2,"1":1e-3}`, "[1 3] [0.001 2]", `{"4":1}`, "columns_differ",
			`{"1":null}`, "gap", `{"1":"2"}`, "not_a_number", "[1,NaN,2]", "bad_json", "[1,null,2]", "gap", "[1,1e200,2]", "error", "1 2 0", "[1 2] [1 2]",
		}},
		{schemaOfArray, Options{Header: "yes", IgnoreColumns: []string{"id"}}, []string{"id\ta\tb\tc", "header", "9\t1\t0\t2", "[1 3] [1 2]"}},
		{schemaOfLIBSVM, Options{}, []string{
			"cat 7:1 2:0.5", "[2 7] [0.5 1]", "1", "[] []", "3:1", "[3] [1]", "1 2:x", "error", "hello", "error", " ", "no_row", "[0,4]", "[2] [4]",
		}},
		{withCovariate, Options{}, []string{"1,5,2", "[1 2] [1 2] [5]", `{"y":1,"dose":3,"x":0}`, "[2] [1] [3]"}},
	} {
		var warnings string
		c.options.Schema, c.options.OnWarning = &c.schema, func(p *problem.Problem) { warnings += " " + p.Code }
		p := oracle.Must(NewLineParser("in", c.options))
		for i := 0; i < len(c.lines); i += 2 {
			if got := parsed(p, c.lines[i], &warnings); got != c.lines[i+1] {
				t.Errorf("%q gives %s, and not %s", c.lines[i], got, c.lines[i+1])
			}
		}
	}
}

func TestLinesRefuseOptionsForWholeFiles(t *testing.T) {
	for _, o := range []Options{{LabelsFile: "y"}, {Format: "npy"}, {Format: "libsvm"}, {Encoding: "utf-16le"}, {DiagonalFile: "d"}, {Sheet: "s"}} {
		o.Schema = &schemaOfTable
		if _, err := NewLineParser("in", o); err == nil {
			t.Errorf("%+v is accepted", o)
		}
	}
	if _, err := NewLineParser("in", Options{}); err == nil {
		t.Error("no schema is accepted")
	}
}

func FuzzLineParser(f *testing.F) {
	for _, seed := range []string{"size,city,day\n1,Oslo,1970-01-02", `[1,"#",null]`, `{"2":1}`, "1 2:3\n#", "\"\n\"\"", "#\n,,\n1;2,5;3"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, schema := range []Schema{schemaOfTable, schemaOfArray, schemaOfLIBSVM} {
			p, headers := oracle.Must(NewLineParser("in", Options{Schema: &schema})), 0
			for line := range strings.SplitSeq(text, "\n") {
				b, err := p.Parse([]byte(line), 1)
				if err == nil && b.Rows() == 0 {
					headers++
				}
				if headers > 1 || b.Rows() > 1 || b.Rows() == 1 && (b.Start[1] != len(b.Index) || len(b.Index) != len(b.Value)) {
					t.Fatalf("%q gives %+v", line, b)
				}
			}
		}
	})
}
