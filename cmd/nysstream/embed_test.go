package main

import (
	"bytes"
	"encoding/csv"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestEmbedWritesTheSameNumbersInEachFormat(t *testing.T) {
	inFolderWithData(t, 120)
	succeed(t, "approximate blobs.libsvm --columns 20 --scale standard --out m")
	for _, rest := range []string{"e.npy --plot e.svg", "e.csv", "e.libsvm", "new.npy --data blobs.libsvm"} {
		succeed(t, "embed m --components 3 --out "+rest)
	}
	e := loadArray(t, "e.npy")
	oracle.Agree(t, "the training rows as new rows", loadArray(t, "new.npy"), e, 1e-5)
	records := oracle.Must(csv.NewReader(bytes.NewReader(readFile(t, "e.csv"))).ReadAll())
	lines := strings.Split(string(readFile(t, "e.libsvm")), "\n")
	const header = "label component_1 component_2 component_3"
	if len(records) != 121 || len(lines) != 121 || strings.Join(records[0], " ") != header {
		t.Fatalf("%d records under %v, and %d lines", len(records), records[0], len(lines))
	}
	for i, r := range records[1:] {
		oracle.Near(t, "a cell", oracle.Must(strconv.ParseFloat(r[3], 64)), e.At(i, 2), 0)
		if want := strconv.Itoa(i%3) + " 1:" + r[1] + " 2:" + r[2] + " 3:" + r[3]; lines[i] != want || r[0] != want[:1] {
			t.Fatalf("row %d is %q and %v", i, lines[i], r)
		}
	}
	if !bytes.Contains(readFile(t, "e.svg"), []byte("Kernel PCA")) {
		t.Error("the plot has no title")
	}
	r := result[struct{ Rows, Components int }](t, "embed m --no-center --out all.npy")
	if r.Rows != 120 || r.Components != 20 {
		t.Errorf("%+v", r)
	}
}

func TestEmbedKeepsLabelsAsText(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "odd.csv", "a,label\n1,=A1\n2,two words\n4,-1\n7,two words\n")
	succeed(t, "embed odd.csv --out e.csv")
	if text := string(readFile(t, "e.csv")); !strings.Contains(text, "\n'=A1,") || !strings.Contains(text, "\n-1,") {
		t.Errorf("the table:\n%s", text)
	}
	fail(t, exitFailed, "embed odd.csv --out e.libsvm", "two words", ".csv")
	if left, _ := os.ReadDir("."); len(left) != 2 {
		t.Errorf("left behind: %v", left)
	}
}

func TestEmbedRefusals(t *testing.T) {
	inFolderWithData(t, 60)
	writeFile(t, "mine.csv", "mine")
	fail(t, exitFailed, "embed blobs.libsvm --out mine.csv", "--force")
	fail(t, exitFailed, "embed blobs.libsvm --out e.npy --columns 5 --components 6", "--columns")
	fail(t, exitUsage, "embed blobs.libsvm --out e.txt", ".npy")
	fail(t, exitUsage, "embed blobs.libsvm --plot e.gif", ".png")
	fail(t, exitUsage, "embed blobs.libsvm --plot e.png --components 1", "two components")
	fail(t, exitUsage, "embed blobs.libsvm", "out")
}
