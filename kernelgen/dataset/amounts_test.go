package dataset

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// column returns a table whose column "a" has the cells, beside one that shows the decimal point.
func column(cells ...string) string {
	return lines("a,b", len(cells), func(i int) string { return `"` + cells[i] + `",0.0` })
}

var amountRows = []example{
	{"dollars", column("$1,545.23", "-$2", "$-3", "($4.50)", "$(5)", "6", "$ -"), Options{}, " 1:1545.23| 1:-2| 1:-3| 1:-4.5| 1:-5| 1:6|"},
	{"euros", "a;b\n1.234,5 €;1\n-2,5 €;1\n", Options{}, " 1:1234.5 2:1| 1:-2.5 2:1"},
	{"only amounts", "a;b\n1,5 kg;2,5 %\n2,5 kg;50 %\n", Options{}, " 1:1.5 2:0.025| 1:2.5 2:0.5"},
	{"currency codes", column("CHF 1'200.50", "CHF 3"), Options{}, " 1:1200.5| 1:3"},
	{"dollars alone", "a,b\n\"$1,545\",1\n\"$2,000\",1\n", Options{}, " 1:1545 2:1| 1:2000 2:1"},
	{"percent", column("50%", "0", "-12.5 %", "(25%)"), Options{}, " 1:0.5|| 1:-0.125| 1:-0.25"},
	{"brackets", column("(120.45)", "7", "3.50-"), Options{}, " 1:-120.45| 1:7| 1:-3.5"},
	{"units", column("12.5 kg", "3kg", "NA"), median, " 1:12.5| 1:3| 1:NaN"},
	{"plurals", column("1 year", "2 years"), Options{}, " 1:1| 1:2"},
	{"areas", column("12 m²", "1,200 m²"), Options{}, " 1:12| 1:1200"},
	{"two units", column("12 kg", "3 g"), Options{}, " 1:1| 2:1"},
	{"codes", column("4G", "5G"), Options{}, " 1:1| 2:1"},
	{"ordinals", column("4th", "5th"), Options{}, " 1:1| 2:1"},
	{"a factor in some", column("5k", "7k", "300"), Options{}, " 2:1| 3:1| 1:1"},
	{"by option", column("8 GB", "4 GB"), Options{Categorical: []string{"a"}}, " 2:1| 1:1"},
	{"laps", column("12:30", "51:59", "1:02:03", "0:01.5"), Options{}, " 1:750| 1:3119| 1:3723| 1:1.5"},
	{"pandas's durations", column("0 days 01:00:00", "1 days 00:00:01", "-1 days +23:00:00"), Options{}, " 1:3600| 1:86401| 1:-3600"},
	{"spelled durations", column("1h 30m", "45 min", "PT2S"), Options{}, " 1:5400| 1:2700| 1:2"},
	{"clock first", "t,a\n06:00,1.5\n12:00,2\n", Options{}, " 1:0.25 2:1.5| 1:0.5 2:2"},
	{"clock first, no header", "06:00,1.5\n12:00,2\n", Options{}, " 1:0.25 2:1.5| 1:0.5 2:2"},
	{"clocks after tabs", "a\tt\n1\t06:00\n2\t12:00\n", Options{}, " 1:1 2:0.25| 1:2 2:0.5"},
	{"entries that look like clocks", "1 6:10\n2 12:30\n", Options{}, "1 6:10|2 12:30"},
	{"spaced labels", "1, 2 1:3\n4, 5, 6 2:1\n", Options{}, "1,2 1:3|4,5,6 2:1"},
	{"thousands", column("1,234", "12"), Options{}, " 1:1234| 1:12"},
	{
		"thousands by their column", "a,b\n950,0\n" + strings.Repeat("\"1,234\",0\n", 8), Options{},
		" 1:950" + strings.Repeat("| 1:1234", 8),
	},
	{"truth in two spellings", column("True", "0", "1", "False", "true"), Options{}, " 2:1| 1:1| 2:1| 1:1| 2:1"},
	{"a few truth words", column("1", "0", "1", "True"), Options{}, " 1:1|| 1:1| 1:1"},

	{"label with points", "a;y\n1,5;3.893\n2;12\n3;unknown\n", Options{}, "3893 1:1.5|12 1:2|unknown 1:3"},
	{"labels with decimal points", "a;y\n1,5;3.893\n2;2.5\n", Options{}, "3.893 1:1.5|2.5 1:2"},
	{"label with commas", "a,y\n1.5,\"3,893\"\n2,12\n", Options{}, "3893 1:1.5|12 1:2"},
	{"several labels in a cell", "a,y\n1.5,\"3,893\"\n2,\"1,2\"\n", Options{}, "3,893 1:1.5|1,2 1:2"},
	{"label in dollars", "a,y\n1,$3893\n2,($4)\n", Options{}, "3893 1:1|-4 1:2"},
	{"two labels", "a,p,q\n1,5%,$2\n", Options{LabelColumn: "p,q"}, "0.05\x1f2 1:1"},
	{"label of laps", "a,y\n1,51:59\n2,10:00\n", Options{}, "3119 1:1|600 1:2"},
	{"classes with a unit", "a,y\n1,5 stars\n2,5 stars\n", Options{}, "5 stars 1:1|5 stars 1:2"},
	{"label case", "a,y\n1,Yes\n2,yes\n3,NO\n4,no\n", Options{}, "Yes 1:1|Yes 1:2|NO 1:3|NO 1:4"},
}

func TestAmounts(t *testing.T) {
	checkRows(t, amountRows)
	checkRows(t, []example{
		{"file of labels", "1\n2\n", Options{LabelsFile: tempFile(t, "$1,200\n$3\n")}, "1200 1:1|3 1:2"},
		{"file with a given mark", "1\n2\n", Options{LabelsFile: tempFile(t, "3.893\n2,5\n"), Decimal: "comma"}, "3893 1:1|2.5 1:2"},
	})
	checkErrors(t, []example{
		{"a stray percent", column("5", "6", "7%"), Options{}, `line 4: "7%"`},
		{"a stray number", column("5%", "6%", "7"), Options{}, `line 4: "7"…percentages`},
		{"a stray unit", column("5", "6", "7 kg"), Options{}, `line 4: "7 kg"`},
		{"in doubt", "a;b\n1.234 kg;1\n", Options{}, "fraction or a number of thousands"},
		{"a late point", "a;y\n" + strings.Repeat("1,5;3.893\n", 20_000) + "1;2.5\n", Options{}, `line 20002: the label "2.5"`},
	})
}

func TestNewRowsInOtherSpellings(t *testing.T) {
	like := func(training string) Options {
		s, _ := hear(t, training, Options{})
		return Options{Schema: &s}
	}
	words, digits := like("a,y\nTrue,Yes\nFalse,No\n"), like("a,y\n1,1\n0,0\n")
	kilos, thousands := like("a,y\n1.5 kg,$1\n"), like("a;y\n1,5;3.893\n")
	declared := like("@relation r\n@attribute a {02134,NA,2134,007}\n@data\n02134\nNA\n2134\n007\n")
	checkRows(t, []example{
		{"digits for words", "a,y\n1,1\n0,false\n", words, "Yes 2:1|No 1:1"},
		{"words for digits", "a,y\nyes,True\nno,False\n", digits, "1 1:1|0"},
		{"money for numbers", "a,y\n$5,2\n", digits, "2 1:5"},
		{"without the unit", "a,y\n2,3\n4 kg,$5\n", kilos, "3 1:2|5 1:4"},
		{"one row in doubt", "a;y\n2;4.081\n", thousands, "4081 1:2"},
		{"past midnight", "a\n30:00\n", like("a\n06:00\n"), " 1:1.25"},
		{"declared", "a\n02134\n2134.0\nNA\n7\n", declared, " 2:1| 3:1| 4:1| 1:1"},
	})
	checkErrors(t, []example{{"another unit", "a\n2 lb\n", kilos, `"2 lb"…"kg"`}})
	words.Schema.Revision = 0
	checkRows(t, []example{{"revision 0", "a,y\n1,yes\nTRUE,1\n", words, "yes|1 2:1"}})
}

func TestWarningsOfSpelling(t *testing.T) {
	mixed := lines("a,b", 20, func(i int) string { return fmt.Sprintf("%d.5 %s,1", i, []string{"kg", "lb"}[i%2]) })
	for content, want := range map[string]string{
		column("New York", "new  york", "Oslo"): `"New York" and "new  york"`,
		"a,y\n1,Cat\n2,dog\n3,cat\n":            `"Cat" and "cat"`,
		column("Genève", "Gene\u0300ve"):        "form of a letter",
		mixed:                                   "not all with one unit",
	} {
		if _, said := hear(t, content, Options{}); !strings.Contains(said, want) {
			t.Errorf("for %.30q it said %q", content, said)
		}
	}
}

func TestDeclaredTypesOfARFF(t *testing.T) {
	file := func(kind string, rows ...string) string {
		return "@relation r\n@attribute a " + kind + "\n@attribute b real\n@data\n" + strings.Join(rows, ",0\n") + ",0\n"
	}
	const day = " 1:19787" // 5 March 2024
	checkRows(t, []example{
		{"no gaps", file("{NA,-,'?'}", "NA", "-", "'?'", "?"), median, " 4:1| 2:1| 3:1| 1:1"},
		{"mostly digits", file("{0,1,none}", "0", "1", "none"), median, " 1:1| 2:1| 3:1"},
		{"strings", file("string", "02134", "2134"), median, " 1:1| 2:1"},
		{"year first", file(`date "yy-MM-dd"`, "24-03-05"), median, day},
		{"compact", file("date yyyyMMddHHmm", "202403051200"), median, day + ".5"},
		{"month first", file(`date 'MM.dd.yyyy'`, "03.05.2024", "?"), median, day + "| 1:NaN"},
		{"words", file(`date "EEE, d MMM yyyy h 'h' a Z"`, "'Tue, 5 Mar 2024 7 h PM +0100'"), median, day + ".75"},
		{"day of the year", file("date yyyy-DDD", "2024-065"), median, day},
		{"spaces", "@relation r\n@attribute a {p q}\n@attribute b real\n@data\nq  2\np 'NaN'\n{0 q, 1 3}\n", median, " 2:1 3:2| 1:1 3:NaN| 2:1 3:3"},
	})
	checkErrors(t, []example{
		{"another pattern", file("date dd/MM/yyyy", "03/15/2024"), median, `line 5: "03/15/2024"…"dd/MM/yyyy"`},
		{"weeks", file("date yyyy-ww", "2024-10"), median, "line 2: …the letter w"},
	})
}

func TestPLINKsTextMatrixAndPhenotypes(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{
		"h.grm": "1 1 9 2\n2 1 9 0\n2 2 9 3\n3 1 9 0\n3 2 9 1\n3 3 9 4\n", "h.grm.id": "f a\nf b\nf c\n", "cut.grm": "1 1 9 2\n2 1 9 0\n",
		"cases.fam":  "f a 0 0 1 0\nf b 0 0 2 1\nf c 0 0 1 2\n",
		"milk.fam":   "f a 0 0 1 0\nf b 0 0 2 -9\nf c 0 0 1 2.5\n",
		"zero.pheno": "f a 0\nf b 1\nf c 0\n",
		"h.psam":     "##made by hand\n#FID\tIID\tPAT\tMAT\tSEX\tPHENO1\nf\ta\t0\t0\t1\t2\nf\tb\t0\t0\t2\t0\nf\tc\t0\t0\t2\t1\n",
		"short.psam": "#IID\tSEX\tsite\na\t1\teast\nb\t2\tNONE\nc\t2\twest\n",
	} {
		if err := os.WriteFile(filepath.Clean(name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for labels, want := range map[string][]any{
		"cases.fam": {"", "1", "2"}, "milk.fam": {"0", "", "2.5"}, "zero.pheno": {"0", "1", "0"},
		"h.psam": {"2", "", "1"}, "short.psam": {"east", "", "west"},
	} {
		r, err := Open(t.Context(), "h.grm", Options{Precomputed: true, LabelsFile: labels})
		if err != nil {
			t.Fatal(labels, err)
		}
		if got, err := drain(t, r); err != nil || got != fmt.Sprintf("%s 1:2|%s 2:3 3:1|%s 2:1 3:4", want...) {
			t.Errorf("%s: got %q, %v", labels, got, err)
		}
	}
	_, err := Open(t.Context(), "cut.grm", precomputed)
	wantError(t, err, "within its row 2")
}

func TestGroups(t *testing.T) {
	for _, content := range []string{"g,a\nx,1\ny,2\n,3\nx,4\nNA,5\n", "g,a\n7,1\n5,2\n,3\n7.0,4\n,5\n"} {
		r, err := NewReader(t.Context(), strings.NewReader(content), "data", Options{GroupColumn: "g"})
		if err != nil {
			t.Fatal(err)
		}
		b, err := r.Next()
		if err != nil || !slices.Equal(b.Groups, []int{0, 1, 2, 0, 3}) || !slices.Equal(b.Value, []float64{1, 2, 3, 4, 5}) {
			t.Errorf("got %+v, %v", b, err)
		}
		opt := Options{Schema: new(r.Schema())}
		checkRows(t, []example{{"without", "a\n1\n", opt, " 1:1"}, {"by place", "9,2\n", opt, " 1:2"}})
		if err := r.Close(); err != nil {
			t.Error(err)
		}
	}
	checkErrors(t, []example{{"the labels", "y,a\n1,2\n", Options{GroupColumn: "y", LabelColumn: "y"}, "must be one column"}})
}

// FuzzAmounts reads each file for training, and again as new rows, which must give the same.
func FuzzAmounts(f *testing.F) {
	addSeeds(f, amountRows, arffRows)
	f.Fuzz(func(t *testing.T, content string) {
		opt := Options{Memory: fuzzMemory, Missing: MissingMedian}
		r, err := NewReader(t.Context(), strings.NewReader(content), "data", opt)
		if err != nil {
			return
		}
		want, err := drain(t, r)
		s := r.Schema()
		if err != nil || !slices.Equal(s.FeatureNames, []string{"a", "b"}) || s.Columns != 2 {
			return
		}
		opt.Schema = &s
		if got, err := read(t, content, opt); got != want {
			t.Errorf("got %q, %v; in training %q", got, err, want)
		}
	})
}
