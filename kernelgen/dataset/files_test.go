package dataset_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/dataset/parquet"
	"github.com/nysstream/nysstream/kernelgen/dataset/xlsx"
)

const testdata = "../../testdata"

var decoders = []dataset.Decoder{parquet.Decoder(), xlsx.Decoder()}

// describe returns the names of a file's features, and then its rows as LIBSVM lines, all joined by '|'.
func describe(r *dataset.Reader, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer r.Close() //nolint:errcheck // only read
	text := strings.Join(r.Schema().FeatureNames, ",")
	for {
		b, err := r.Next()
		if errors.Is(err, io.EOF) {
			return text, nil
		} else if err != nil {
			return "", err
		}
		for i := range b.Rows() {
			text += "|" + b.Labels[i]
			for e := b.Start[i]; e < b.Start[i+1]; e++ {
				text += fmt.Sprintf(" %d:%.4g", b.Index[e], b.Value[e])
			}
		}
	}
}

func TestFilesAsTheirToolsWriteThem(t *testing.T) {
	for name, want := range map[string]string{
		"half.parquet":       "x,e_1,e_2| 1:1.5 2:1 3:2| 1:-0.25 2:3 3:4",
		"durations.parquet":  "s,ms,us,ns,laps_1| 1:90 2:90 3:90 4:90 5:2| 1:3600 2:3600 3:3600 4:3600 5:3",
		"nested.parquet":     "s.a_1,s.a_2,s.b_1,s.b_2,l.p_1,l.q_1,e_1| 1:1 2:2 3:3 4:4 5:1 6:2 7:NaN| 1:5 2:6 3:7 4:8 5:3 6:4 7:9",
		"vectors.parquet":    "v_1,v_2,v_3|0 1:NaN 2:NaN 3:NaN|1 3:7|0 1:1 2:2 3:3|1",
		"declared.parquet":   "zip,grade,day|07 2:1 5:1 7:1|7 3:1 6:1 7:2|NA 4:1 5:1 7:1| 1:1 6:1 7:NaN",
		"polars.parquet":     "c,d| 2:1 3:90| 1:1 3:3600",
		"nulls-v2.parquet":   "x,n,k| 1:NaN 2:NaN 3:1| 1:NaN 2:NaN 3:2| 1:1.5 2:3 3:3| 1:2.5 2:4 3:4",
		"hadoop-lz4.parquet": "x" + strings.Repeat("| 1:1.5", 20) + "| 1:2.5",
		"parts":              "x,city| 1:1 3:1| 1:2 4:1| 1:3 2:1",
		"merged-rows.xlsx":   "shop,min,max|7 1:1 3:1 4:4|8 1:1 3:2 4:5|9 2:1 3:3 4:6",
		"merged-header.xlsx": "size min,size max,weight min,weight max|0.25 1:0.5 2:1.5 3:1 4:1.5|",
		"past-midnight.xlsx": "end|20.5 1:0.8333|22.5 1:0.9167|23.5 1:0.9583|25.5 1:1.042|26.5 1:1.083",
		"named.npz":          "|cat 1:1 2:2|éel 1:3 2:4",
	} {
		o := dataset.Options{Decoders: decoders, Missing: dataset.MissingMedian}
		got, err := describe(dataset.Open(t.Context(), filepath.Join(testdata, "formats", name), o))
		if strings.HasSuffix(want, "|") { // more rows follow
			got = got[:min(len(got), len(want))]
		}
		if err != nil || got != want {
			t.Errorf("%s: got %s, %v; want %s", name, got, err, want)
		}
	}
	_, err := describe(dataset.Open(t.Context(), testdata+"/formats/pickled.npz", dataset.Options{}))
	if err == nil || !strings.Contains(err.Error(), "astype(str)") {
		t.Errorf("for pickled labels, got %v", err)
	}
}

// The schemas are those that were saved for these files before there were revisions.
func TestSchemasOfRevision0ReadAsTheyDid(t *testing.T) {
	for name, c := range map[string]struct {
		names   []string
		codings []dataset.Coding
		want    string
	}{
		"durations.parquet": {[]string{"s", "ns"}, nil, "| 1:90 2:9e+10| 1:3600 2:3.6e+12"},
		"declared.parquet": {
			[]string{"zip", "grade"}, []dataset.Coding{{Categories: []string{"", "2134"}}, {}},
			"|07 2:1 3:10|7 2:1 3:20|NA 1:1 3:10| 1:1 3:20",
		},
		"nested.parquet":     {[]string{"s_1", "s_1"}, nil, "| 1:1 2:3| 1:5 2:7"},
		"past-midnight.xlsx": {[]string{"end"}, []dataset.Coding{{Date: true}}, "|25.5 1:-2.557e+04|"},
	} {
		schema := &dataset.Schema{Format: "table", FeatureNames: c.names, Codings: c.codings, Missing: dataset.MissingMedian}
		o := dataset.Options{Decoders: decoders, Schema: schema, LabelColumn: "label"}
		if name == "past-midnight.xlsx" {
			o.LabelColumn = "target"
		}
		got, err := describe(dataset.Open(t.Context(), filepath.Join(testdata, "formats", name), o))
		if err != nil || !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, %v; want %s", name, got, err, c.want)
		}
	}
}

func TestSmallFilesStayWithinTheMemory(t *testing.T) {
	const memory = 100 << 20
	commas := filepath.Join(t.TempDir(), "commas.csv")
	if err := os.WriteFile(commas, []byte("a,b\n1,2\n"+strings.Repeat(",", 4<<20)), 0o600); err != nil {
		t.Fatal(err)
	}
	oversized := testdata + "/oversized/"
	for path, want := range map[string]string{
		commas:                           "line 3: a row has more than the limit",
		oversized + "deep.xlsx":          "nested past the limit",
		oversized + "shared.xlsx":        "text or more is too long",
		oversized + "styles.xlsx":        "workbook takes",
		oversized + "p-delta.parquet":    "a page of each Parquet column",
		oversized + "p-dictlist.parquet": "text or more is too long",
		oversized + "p-longlist.parquet": "columns or more is too long",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := describe(dataset.Open(t.Context(), path, dataset.Options{Decoders: decoders, Memory: memory}))
		runtime.ReadMemStats(&after)
		if taken := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.Contains(err.Error(), want) || taken > memory {
			t.Errorf("%s took %d MiB in all, and gave %v", path, taken>>20, err)
		}
	}
}

func TestFoldersThatAreNoTable(t *testing.T) {
	for file, want := range map[string]string{
		"notes.txt": "a folder, not a data file", "z.csv": "no parquet file", "_delta_log/0.json": "Delta", "z.parquet": `"rooms"`,
	} {
		folder, content := t.TempDir(), []byte("text")
		if file[0] != 'n' {
			if err := os.CopyFS(folder, os.DirFS(testdata+"/formats/parts")); err != nil {
				t.Fatal(err)
			}
		}
		if file == "z.parquet" {
			content, _ = os.ReadFile(testdata + "/formats/houses.parquet")
		}
		path := filepath.Join(folder, file)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)); err != nil {
			t.Fatal(err)
		}
		_, err := describe(dataset.Open(t.Context(), folder, dataset.Options{Decoders: decoders}))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with %s, got %v", file, err)
		}
	}
}

// FuzzFiles holds that a file gives rows or an error that names it, and never ends the process.
func FuzzFiles(f *testing.F) {
	paths, _ := filepath.Glob(testdata + "/formats/*.*") // the pattern is well formed
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(content)
	}
	o := dataset.Options{Decoders: decoders, Memory: 16 << 20, Missing: dataset.MissingMedian}
	f.Fuzz(func(t *testing.T, content []byte) {
		rows, err := describe(dataset.NewReader(t.Context(), bytes.NewReader(content), "data", o))
		if err == nil && !strings.Contains(rows, "|") || err != nil && !strings.HasPrefix(err.Error(), "data: ") {
			t.Errorf("got %q, %v", rows, err)
		}
	})
}
