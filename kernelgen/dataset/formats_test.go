package dataset

import (
	"archive/zip"
	"bytes"
	"io"
	"strings"
	"testing"
)

// zipOf takes names and contents in turn.
func zipOf(members ...string) string {
	var buf bytes.Buffer
	z := zip.NewWriter(&buf)
	for i := 0; i < len(members); i += 2 {
		w, _ := z.Create(members[i]) // a buffer takes anything
		_, _ = io.WriteString(w, members[i+1])
	}
	_ = z.Close()
	return buf.String()
}

const arffHead = "% a comment\n@RELATION r\n@attribute 'a b' numeric\n@attribute k {3,5}\n@attribute on{0,1}\n" +
	"@attribute class {no,'it\\'s, so'}\n\n@data\n"

const arffWant = "no 1:1.5 3:1 4:1|it's, so 2:1|no 1:-2 2:1"

var arffRows = []example{
	{name: "dense", content: arffHead + "1.5,5,1,no\n% more\n0, 3, 0, 'it\\'s, so' % why\r\n-2\t3\t0\tno", want: arffWant},
	{name: "sparse", content: arffHead + "{0 1.5, 1 5,2 1}\n{3 \"it's, so\"}\n{0 -2}\n", want: arffWant},
	{
		name: "dates and gaps", opt: Options{Missing: MissingMedian},
		content: "@relation r\n@attribute 0 date \"MM/dd/yyyy\"\n@attribute 1 real\n@data\n01/02/1970,?\n?,?\n01/03/1970,4\n",
		want:    " 1:1 2:NaN| 1:NaN 2:NaN| 1:2 2:4",
	},
}

var arffErrors = []example{
	{name: "cut header", content: arffHead[:50], want: "line 4"},
	{name: "no data line", content: "@relation r\n", want: "before its @data"},
	{name: "short row", content: arffHead + "1,3,0,no\n1,3\n", want: ": line 10: …2 values…4 attributes"},
	{name: "word", content: arffHead + "1,3,0,no\n%\n2,3,0,no\nx,3,0,no\n", want: `line 12: "x"`},
	{name: "cut sparse row", content: arffHead + "{0 1, 1 3", want: "line 9…closing brace"},
	{name: "index", content: arffHead + "{4 1}", want: `index "4"`},
	{name: "weight", content: arffHead + "{0 1}, {2}", want: "weight in braces"},
	{name: "relational", content: "@relation r\n@attribute bag relational\n", want: `"bag"…"relational"`},
}

func TestARFF(t *testing.T) {
	checkRows(t, arffRows)
	checkErrors(t, arffErrors)
}

func ints(values ...int32) string {
	return npyFile("<i4", false, formatLabel(float64(len(values)))+",", values)
}

func sparseFile(form string, shape, major, minor, data string) string {
	names := [2]string{"indptr.npy", "indices.npy"}
	if form == "coo" {
		names = [2]string{"row.npy", "col.npy"}
	}
	return zipOf("format.npy", npyFile("|S3", false, "", []byte(form)), "shape.npy", shape, names[0], major,
		names[1], minor, "data.npy", data)
}

var (
	denseX = npyFile("<f8", false, "3, 3", []float64{1, 0, 2, 0, 0, 0, 0, 3, 0})
	csrX   = sparseFile("csr", ints(3, 3), ints(0, 3, 3, 4), ints(2, 0, 2, 1), ints(1, 1, 1, 3))
)

const wantX, wantXY = " 1:1 3:2|| 2:3", "7 1:1 3:2|8|9 2:3"

var zipRows = []example{
	{
		name: "table", content: zipOf("d/", "", "d/a.csv", "1,2\n3,4", "README", "x", "__MACOSX/a", "x"),
		want: " 1:1 2:2| 1:3 2:4",
	},
	{
		name: "chosen", content: zipOf("d/a", "1 1:1", "d/b", "2 1:2"), opt: Options{Sheet: "b", Format: "libsvm"},
		want: "2 1:2",
	},
	{name: "one array", content: zipOf("arr_0.npy", denseX), want: wantX},
	{name: "X and y", content: zipOf("y.npy", ints(7, 8, 9), "X.npy", denseX, "n.npy", ints(1)), want: wantXY},
	{name: "unnamed", content: zipOf("arr_0.npy", denseX, "arr_1.npy", ints(7, 8, 9)), want: wantXY},
	{
		name: "twins", opt: Options{Sheet: "x_test"}, want: wantXY,
		content: zipOf("x_train.npy", denseX, "y_train.npy", ints(1, 2, 3), "x_test.npy", denseX, "y_test.npy",
			ints(7, 8, 9)),
	},
	{name: "csr, unsorted and repeated", content: csrX, want: wantX},
	{name: "csr with labels", content: csrX, opt: Options{LabelColumn: "2"}, want: "0 1:1 2:2|0|3"},
	{name: "csc", content: sparseFile("csc", ints(3, 3), ints(0, 1, 2, 3), ints(0, 2, 0), ints(1, 3, 2)), want: wantX},
	{name: "coo", content: sparseFile("coo", ints(3, 3), ints(2, 0, 0), ints(1, 2, 0), ints(3, 2, 1)), want: wantX},
	{name: "npz in a zip", content: zipOf("x.npz", csrX), want: wantX},
}

var zipErrors = []example{
	{name: "cut", content: csrX[:len(csrX)-9], want: "cut short"},
	{name: "empty", content: zipOf(), want: "empty"},
	{name: "several", content: zipOf("a", "1", "b", "2"), want: `"a", "b"…Options.Sheet`},
	{name: "no such part", content: zipOf("a", "1"), opt: Options{Sheet: "b"}, want: `"b"…Options.Sheet`},
	{name: "nested", content: zipOf("a", zipOf("b", zipOf("c", "1"))), want: "several times over"},
	{
		name: "bomb", content: zipOf("a", strings.Repeat("1\n", 1<<20)), opt: Options{Memory: 1 << 20},
		want: "claims to expand",
	},
	{name: "few labels", content: zipOf("X.npy", denseX, "y.npy", ints(1)), want: `the array "y"…more rows`},
	{name: "column", content: sparseFile("csr", ints(1, 2), ints(0, 1), ints(2), ints(1)), want: "damaged…index 2"},
	{name: "entries left", content: sparseFile("csr", ints(1, 2), ints(0, 1), ints(0, 1), ints(1, 1)), want: "damaged"},
	{name: "form", content: sparseFile("dia", "", "", "", ""), want: "tocsr"},
	{
		name: "huge shape", content: sparseFile("coo", ints(1<<30, 2), ints(0), ints(0), ints(1)),
		opt: Options{Memory: 1 << 30}, want: "Options.Memory",
	},
}

func TestZipAndNPZ(t *testing.T) {
	checkRows(t, zipRows)
	checkErrors(t, zipErrors)
}

func TestZipNeverGivesOtherNumbers(t *testing.T) {
	for _, e := range []example{zipRows[0], {content: csrX, want: wantX}} {
		for i := range e.content {
			damaged := []byte(e.content)
			damaged[i] ^= 4
			if got, err := readFile(t, string(damaged), Options{Memory: fuzzMemory}); err == nil && got != e.want {
				t.Errorf("with byte %d changed: got %q", i, got)
			}
		}
	}
}

func TestDecoderFailures(t *testing.T) {
	failing := func(fail func() error) Options {
		return Options{Decoders: []Decoder{{
			Format: "toy", Magic: "TOY", Header: true,
			Decode: func(_ *io.SectionReader, _ Options, emit func([][]byte) error) error {
				for range 100_000 {
					if err := emit([][]byte{[]byte("1")}); err != nil {
						return err
					}
				}
				return fail()
			},
		}}}
	}
	checkErrors(t, []example{
		{name: "panic", content: "TOY", opt: failing(func() error { panic("offset") }),
			want: "toy data is damaged (offset)"},
		{name: "early end", content: "TOY", opt: failing(func() error { return io.EOF }), want: "EOF"},
	})
	r, err := NewReader(t.Context(), strings.NewReader("TOY"), "data", failing(func() error { return nil }))
	if err != nil || r.Close() != nil { // which must not wait for the rows to be taken
		t.Errorf("got %v", err)
	}
}

func FuzzARFF(f *testing.F) {
	addSeeds(f, arffRows, arffErrors)
	f.Fuzz(func(t *testing.T, content string) {
		_, _ = read(t, content, Options{Format: "arff", Memory: fuzzMemory}) // read checks the batches
	})
}

func FuzzZip(f *testing.F) {
	addSeeds(f, zipRows, zipErrors)
	f.Fuzz(func(t *testing.T, content string) { _, _ = read(t, content, Options{Memory: 1 << 20}) })
}

// FuzzSparse changes the arrays inside the archive, where its checksums would stop FuzzZip.
func FuzzSparse(f *testing.F) {
	for form := range uint8(3) {
		f.Add(form, []byte{3, 3}, []byte{0, 1, 2, 3}, []byte{0, 2, 0}, ints(1, 3, 2))
	}
	small := func(v []byte) string { return npyFile("|i1", false, formatLabel(float64(len(v)))+",", v) }
	f.Fuzz(func(t *testing.T, form uint8, shape, major, minor []byte, data string) {
		content := sparseFile([]string{"csr", "csc", "coo"}[form%3], small(shape), small(major), small(minor), data)
		_, _ = read(t, content, Options{Memory: fuzzMemory})
	})
}
