package dataset

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

const fuzzMemory = 8 << 20

func addSeeds(f *testing.F, examples ...[]example) {
	for _, e := range slices.Concat(examples...) {
		f.Add(e.content)
	}
}

// FuzzLIBSVM holds the sweep over plain entries to the general parser, which a tab before each word forces.
func FuzzLIBSVM(f *testing.F) {
	addSeeds(f, libsvmRows, libsvmErrors)
	f.Fuzz(func(t *testing.T, content string) {
		opt := Options{Format: "libsvm", Memory: fuzzMemory}
		got, err := read(t, content, opt)
		if !utf8.ValidString(content) || strings.Contains(content, "\x00") || compression(content) != "" {
			return
		}
		want, wantErr := read(t, strings.ReplaceAll(content, " ", "\t"), opt)
		if got != want || (err == nil) != (wantErr == nil) {
			t.Errorf("got %q, %v; with tabs %q, %v", got, err, want, wantErr)
		}
	})
}

func FuzzTable(f *testing.F) {
	for i, e := range slices.Concat(tableRows, tableErrors) {
		f.Add(e.content, uint8(0))
		f.Add(e.content, uint8(7*i))
	}
	f.Fuzz(func(t *testing.T, content string, flags uint8) {
		opt := Options{
			Format:    "table",
			Memory:    fuzzMemory,
			Header:    []string{"", "", "yes", "no"}[flags&3],
			Delimiter: []string{"", "comma", "space", "tab"}[flags>>2&3],
			Decimal:   []string{"", "comma"}[flags>>4&1],
		}
		if flags&32 != 0 {
			opt.LabelColumn, opt.IgnoreColumns = "last", []string{"1"}
		}
		if flags&64 != 0 {
			opt.Schema = &Schema{Columns: 3, Features: 2, FeatureNames: []string{"a", "b"}, LabelColumn: 3}
		}
		_, _ = read(t, content, opt) // read checks the batches
	})
}

func FuzzArray(f *testing.F) {
	addSeeds(f, arrayRows, arrayErrors)
	f.Fuzz(func(t *testing.T, content string) {
		if format := arrayFormat(content); format != "" {
			_, _ = read(t, content, Options{Format: format, Memory: fuzzMemory})
		}
	})
}

func FuzzLabels(f *testing.F) {
	f.Add("id,y\n2,1\na,3")
	for _, seed := range []string{idxLabels, "label\n\"a\"\n\n2", npyFile("<i2", false, "2,", []int16{1, -1})} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content string) {
		opt := Options{Memory: fuzzMemory, LabelsFile: tempFile(t, content)}
		_, _ = read(t, "1 1:1\n2 1:2\n", opt) // read checks the batches
		opt.Precomputed = true
		_, _ = read(t, ",a,2\na,1,0\n2,0,1\n", opt)
	})
}

// FuzzDetect leaves compression, encoding and format to the content.
func FuzzDetect(f *testing.F) {
	addSeeds(f, libsvmRows, tableRows, arrayRows)
	for _, content := range compressedForms(f) {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		if _, err := read(t, content, Options{Memory: fuzzMemory}); err != nil &&
			!strings.HasPrefix(err.Error(), "data: ") {
			t.Errorf("%v does not name the file", err)
		}
	})
}
