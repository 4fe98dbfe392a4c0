package dataset

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const wantKernel = " 1:4 2:1 3:2| 1:1 2:5| 1:2 3:6"

var precomputed = Options{Precomputed: true}

// kernelForms have the IDs a, b and c, or 11, 12 and 13, unless their names start with "bare".
var kernelForms = map[string]string{
	"bare lower":      "4\n1 5\n2 0 6\n",
	"bare upper":      "4\t1\t2\n\t5\t0\n\t\t6\n",
	"bare padded":     "# K\n4,NA,NA\n1,5,\n2,0,6\n",
	"bare commas":     "4,0\n1,0;5\n2;0;6\n",
	"lower, rows":     "a 4\nb 1 5\nc 2 0 6\n",
	"lower, columns":  "a b c\n4\n1 5\n2 0 6\n",
	"lower, numbers":  ",11,12,13\n11,4\n12,1,5\n13,2,0,6\n",
	"square":          "name,a,b,c\na,4,1,2\nb,1,5,0\nc,2,0,6\n",
	"square, numbers": "id,11,12,13\n11,4,1,2\n12,1,5,0\n13,2,0,6\n",
	"square of R":     "11 12 13\n11 4 1 2\n12 1 5 0\n13 2 0 6\n",
	"square, rows":    "a,4,1,2\nb,1,5,0\nc,2,0,6\n",
	"square, columns": "a,b,c\n4,1,2\n1,5,0\n2,0,6\n",
}

const wantLabelled = "0.5 1:4 2:1 3:2| 1:1 2:5|7 1:2 3:6"

func TestKernelForms(t *testing.T) {
	for name, content := range kernelForms {
		examples := []example{{name, content, precomputed, wantKernel}}
		for _, labels := range []string{"c 7\nz 1\na 0.5\n", "sample,y\nc,7\nb,\na,0.5\n"} {
			if strings.Contains(content, "11") {
				labels = strings.NewReplacer("c", "13", "\nb", "\n12", "\na", "\n11", "z", "99").Replace(labels)
			}
			if !strings.HasPrefix(name, "bare") {
				opt := Options{Precomputed: true, LabelsFile: tempFile(t, labels)}
				examples = append(examples, example{name + " with labels", content, opt, wantLabelled})
			}
		}
		checkRows(t, examples)
	}
	labels := func(text string) Options { return Options{Precomputed: true, LabelsFile: tempFile(t, text)} }
	square := kernelForms["square"]
	checkRows(t, []example{
		{
			"classes in order", square, labels("big cat\nbig dog\nbig cat\n"),
			"big cat 1:4 2:1 3:2|big dog 1:1 2:5|big cat 1:2 3:6",
		},
		{
			"ordinary table", "x,id\n1,7\n2,5\n3,6\n", Options{LabelsFile: tempFile(t, "id,y\n5,no\n7,yes\n")},
			"yes 1:1|no 1:2| 1:3",
		},
	})
	checkErrors(t, []example{
		{"not asked for", "1\n2 1\n3 2 1\n4 3 2 1\n", Options{}, "triangle…Kernel.Name=precomputed"},
		{"cut", "1\n2 1\n3 2 1\n4 3 2 1\n5 4 3 2 1\n6 5 4 3 2 1\n7 6", precomputed, "line 7…2 numbers and needs 7"},
		{"cut upper", "4 3 2 1\n3 2 1\n2 1\n", precomputed, "3 rows and 4 columns"},
		{"word", "1\n2 1\n3 x 1\n", precomputed, `line 3: "x"`},
		{"other IDs", square, labels("p 1\nq 2\n"), "no ID is one of the data's"},
		{"an ID twice", square, labels("a 1\nb 2\nc 1\na 3\n"), `line 4…"a" comes again`},
	})
}

// TestTriangleInPanels leaves memory for a few rows at a time.
func TestTriangleInPanels(t *testing.T) {
	const m = 61
	var square, lower, upper strings.Builder
	for i := range m {
		for j := range m {
			cell := fmt.Sprint(max(i, j)*100+min(i, j)+1, " ")
			square.WriteString(cell)
			if j <= i {
				lower.WriteString(cell)
			}
			if j >= i {
				upper.WriteString(cell)
			}
		}
		for _, text := range []*strings.Builder{&square, &lower, &upper} {
			text.WriteByte('\n')
		}
	}
	want, err := read(t, square.String(), precomputed)
	if err != nil {
		t.Fatal(err)
	}
	opt := Options{Precomputed: true, Memory: 64 << 10}
	checkRows(t, []example{{"lower", lower.String(), opt, want}, {"upper", upper.String(), opt, want}})
}

func floats[T float32 | float64](values ...T) string {
	raw, _ := binary.Append(nil, binary.LittleEndian, values) // numbers have a fixed size
	return string(raw)
}

func readPLINK(t *testing.T, name, content, ids string, opt Options) (string, error) {
	path := filepath.Join(t.TempDir(), name)
	for file, text := range map[string]string{path: content, strings.TrimSuffix(path, ".bin") + ".id": ids} {
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	r, err := Open(t.Context(), path, opt)
	if err != nil {
		return "", err
	}
	return drain(t, r)
}

func TestPLINK(t *testing.T) {
	const ids = "f\ta\nf\tb\ng\tc\n"
	grm := floats[float32](4, 1, 5, 2, 0, 6)
	for _, e := range []struct{ name, content, ids, labels string }{
		{"k.grm.bin", grm, ids, "g c 7\nf b -9\nf a 0.5\n"},
		{"k.grm.bin", grm, "f 1\ng 1\ng 2\n", "FID IID y\ng 2 7\nf\t1 0.5\n"},
		{"k.rel.bin", floats[float64](4, 1, 5, 2, 0, 6), "#FID\tIID\n" + ids, "#IID\ty\nc\t7\na\t0.5\n"},
		{"k.rel.bin", floats[float32](4, 1, 2, 1, 5, 0, 2, 0, 6), "#IID\na\nb\nc\n", "c c 7\na a 0.5\n"},
		{"k.rel.bin", floats[float64](4, 0, 0, 1, 5, 0, 2, 0, 6), ids, "c,7\na,0.5\n"},
		{"k.rel", "4\t0\t0\n1\t5\t0\n2\t0\t6\n", ids, "c 7\na 0.5\n"},
		{"k.rel", "4\n1\t5\n2\t0\t6\n", ids, "c 7\na 0.5\n"},
	} {
		got, err := readPLINK(t, e.name, e.content, e.ids, Options{Precomputed: true, LabelsFile: tempFile(t, e.labels)})
		if err != nil || got != wantLabelled {
			t.Errorf("%s with %q: got %q, %v", e.name, e.labels, got, err)
		}
	}
	trained := &Schema{Columns: 2, Features: 2, FeatureNames: []string{"c", "a"}}
	if got, err := readPLINK(t, "k.grm.bin", grm, ids, Options{Schema: trained}); got != " 1:2 2:4| 2:1| 1:6 2:2" {
		t.Errorf("against some of the individuals: got %q, %v", got, err)
	}
	_, err := readPLINK(t, "k.grm.bin", grm[:20], ids, precomputed)
	wantError(t, err, "20 bytes…3 IDs…cut short")
	_, err = readPLINK(t, "k.grm.bin", grm, ids, Options{})
	wantError(t, err, "Kernel.Name=precomputed")
	byIndividual := Options{Precomputed: true, LabelsFile: tempFile(t, "1 5\n2 6")}
	_, err = readPLINK(t, "k.grm.bin", grm, "f 1\ng 1\ng 2\n", byIndividual)
	wantError(t, err, "both IDs")
}

func FuzzKernel(f *testing.F) {
	for _, content := range kernelForms {
		f.Add(content, "", uint8(0))
	}
	f.Add("4 1\n1 5\n", "f a\nf b\n", uint8(1))
	f.Add(floats[float32](4, 1, 5), "f a\nf b\n", uint8(2))
	f.Fuzz(func(t *testing.T, content, ids string, name uint8) {
		opt := Options{Precomputed: true, Memory: fuzzMemory}
		_, _ = readPLINK(t, []string{"k", "k.rel", "k.rel.bin"}[name%3], content, ids, opt) // drain checks the batches
	})
}
