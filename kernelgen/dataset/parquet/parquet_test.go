package parquet

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"testing"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"

	"github.com/nysstream/nysstream/kernelgen/dataset"
)

type sample struct {
	Day   int32             `parquet:"day,date"`
	Price int64             `parquet:"price,decimal(2:10)"`
	Large uint32            `parquet:"large"`
	Word  *string           `parquet:"word,optional,dict"`
	List  []float32         `parquet:"list,list"`
	Inner struct{ On bool } `parquet:"inner"`
	Index int64             `parquet:"__index_level_0__"`
}

func sampleFile(t testing.TB) []byte {
	var file bytes.Buffer
	rows := []sample{
		{Day: 365, Price: -1205, Large: 1 << 31, Word: new("w"), List: []float32{0.1, 2}},
		{Day: -1, Index: 7},
	}
	if err := parquet.Write(&file, rows); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestTypes(t *testing.T) {
	content, got := sampleFile(t), ""
	file := io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content)))
	err := decode(file, dataset.Options{Memory: 1 << 20}, func(cells [][]byte) error {
		got += string(bytes.Join(cells, []byte{'|'})) + "\n"
		return nil
	})
	const want = "day|price|large|word|list_1|list_2|inner.On|Unnamed: 0\n" +
		"1971-01-01|-12.05|2147483648|\x1etw|0.10000000149011612|2|false|0\n1969-12-31|0|0||||false|7\n"
	if err != nil || got != want {
		t.Errorf("got %v and\n%s", err, got)
	}
}

func TestAPageMayNotOutgrowItsHeader(t *testing.T) {
	const size = 100_000
	for _, codec := range []compress.Codec{&parquet.Snappy, &parquet.Gzip, &parquet.Zstd, &parquet.Brotli, &parquet.Lz4Raw} {
		page, err := codec.Encode(nil, make([]byte, size))
		if err != nil {
			t.Fatal(err)
		}
		for _, said := range []int{size - 1, size, size + 1} {
			if err := decompress(codec.CompressionCodec(), make([]byte, said), page); (err == nil) != (said == size) {
				t.Errorf("%s, said to hold %d bytes: %v", codec, said, err)
			}
		}
	}
}

func TestEndlessNestingIsRefused(t *testing.T) {
	for _, header := range []byte{0x19, 0x1c} { // of a list of lists, and of a struct in a struct
		nested := append(bytes.Repeat([]byte{header}, 1000), make([]byte, 1001)...)
		if _, err := unmarshal(nested, &struct{}{}); err == nil {
			t.Errorf("1,000 headers %#x are accepted", header)
		}
	}
}

func TestRunsMayNotOutnumberThePage(t *testing.T) {
	run := func(n uint64) []byte { return append(binary.AppendUvarint(nil, n<<1), 1) }
	if _, _, err := decodeLevels(run(1<<30), len(run(1<<30)), 1, 5); err == nil {
		t.Error("a run of 2³⁰ levels is accepted for 5 values")
	}
	if levels, _, err := decodeLevels(run(5), len(run(5)), 1, 5); err != nil || len(levels) != 5 {
		t.Errorf("got %v, %v", levels, err)
	}
}

// FuzzDecode holds that a file gives an error or some rows, and never ends the process.
func FuzzDecode(f *testing.F) {
	f.Add(sampleFile(f))
	o := dataset.Options{Decoders: []dataset.Decoder{Decoder()}, Memory: 8 << 20, Missing: dataset.MissingMedian}
	f.Fuzz(func(t *testing.T, content []byte) {
		r, err := dataset.NewReader(t.Context(), bytes.NewReader(content), "data", o)
		rows := 0
		for err == nil {
			var b *dataset.Batch
			b, err = r.Next()
			rows += b.Rows()
		}
		if closeErr := r.Close(); closeErr != nil || errors.Is(err, io.EOF) && rows == 0 {
			t.Errorf("%d rows, %v, %v", rows, err, closeErr)
		}
	})
}
