package dataset

import (
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/npy"
)

func npyFile[T uint8 | int8 | uint16 | int16 | int32 | int64 | uint64 | float32 | float64](
	descr string, fortran bool, shape string, elements []T,
) string {
	dict := fmt.Sprintf("{'descr': '%s', 'fortran_order': %s, 'shape': (%s), }\n", descr,
		map[bool]string{false: "False", true: "True"}[fortran], shape)
	var order binary.ByteOrder = binary.LittleEndian
	if descr[0] == '>' {
		order = binary.BigEndian
	}
	file, _ := binary.Append([]byte(npy.Magic+"\x01\x00"+string([]byte{byte(len(dict)), 0})+dict), order, elements)
	return string(file)
}

const (
	signedRows = " 1:1 3:-3| 1:4 2:5"
	idxImages  = "\x00\x00\x08\x03\x00\x00\x00\x02\x00\x00\x00\x01\x00\x00\x00\x02\x01\xff\x00\x07"
	idxLabels  = "\x00\x00\x08\x01\x00\x00\x00\x02\x09\x00"
)

var arrayRows = []example{
	{name: "f8", content: npyFile("<f8", false, "2, 3", []float64{1, 0, -3, 4, 5, 0}), want: signedRows},
	{name: "big f4", content: npyFile(">f4", false, "2, 3", []float32{1, 0, -3, 4, 5, 0}), want: signedRows},
	{name: "i1", content: npyFile("|i1", false, "2, 3", []int8{1, 0, -3, 4, 5, 0}), want: signedRows},
	{name: "big i2", content: npyFile(">i2", false, "2, 3", []int16{1, 0, -3, 4, 5, 0}), want: signedRows},
	{name: "Fortran i4", content: npyFile("<i4", true, "2, 3", []int32{1, 4, 0, 5, -3, 0}), want: signedRows},
	{name: "big Fortran i8", content: npyFile(">i8", true, "2, 3", []int64{1, 4, 0, 5, -3, 0}), want: signedRows},
	{name: "u8", content: npyFile("<u8", false, "1,", []uint64{1 << 63}), want: " 1:9.223372036854776e+18"},
	{name: "bool", content: npyFile("|b1", false, "1, 2", []uint8{0, 1}), want: " 2:1"},
	{
		name: "f2", content: npyFile("<f2", false, "1, 3", []uint16{0xc100, 0x7bff, 1}),
		want: " 1:-2.5 2:65504 3:5.960464477539063e-08",
	},
	{
		name: "Fortran images", content: npyFile("|u1", true, "2, 2, 2", []uint8{1, 5, 3, 7, 2, 6, 4, 8}),
		want: " 1:1 2:2 3:3 4:4| 1:5 2:6 3:7 4:8",
	},
	{
		name: "columns", content: npyFile("<f8", false, "2, 3", []float64{math.NaN(), 0, -3, 4, 5e6, 2}),
		opt: Options{LabelColumn: "2", IgnoreColumns: []string{"1"}}, want: "0 1:-3|5000000 1:2",
	},
	{name: "IDX", content: idxImages, want: " 1:1 2:255| 2:7"},
	{name: "IDX f4", content: "\x00\x00\x0d\x02\x00\x00\x00\x01\x00\x00\x00\x01\xc0\x20\x00\x00", want: " 1:-2.5"},
}

var arrayErrors = []example{
	{name: "NaN", content: npyFile("<f8", false, "2, 1", []float64{1, math.NaN()}), want: "row 2: NaN in column 1"},
	{name: "huge", content: npyFile("<f8", false, "1, 2", []float64{1, 1e200}), want: "1e+200 in column 2…overflow"},
	{name: "short", content: npyFile("<f8", false, "2, 2", []float64{1, 2}), want: "cut short"},
	{name: "short Fortran", content: npyFile("<f8", true, "2, 2", []float64{1, 2, 3}), want: "cut short"},
	{name: "long", content: npyFile("<f8", false, "1, 2", []float64{1, 2, 3}), want: "goes on after"},
	{name: "long Fortran", content: npyFile("|u1", true, "2, 2", []uint8{1, 2, 3, 4, 5}), want: "goes on after"},
	{name: "no rows", content: npyFile("<f8", false, "0, 2", []float64{}), want: "no rows"},
	{name: "no columns", content: npyFile("<f8", false, "2, 0", []float64{}), want: "no columns"},
	{name: "scalar", content: npyFile("<f8", false, "", []float64{1}), want: "single number"},
	{name: "too tall", content: npyFile("<f8", false, "9999999999, 2", []float64{}), want: "limit"},
	{name: "too wide", content: "\x00\x00\x08\x04" + strings.Repeat("\xff", 16), want: "limit"},
	{name: "IDX header", content: idxImages[:9], want: "cut short"},
	{name: "labels for data", content: idxLabels, want: "Options.LabelsFile"},
	{name: "not IDX", content: "1,2\n", opt: Options{Format: "idx"}, want: "not an IDX file"},
	{name: "not text", content: idxImages, opt: Options{Format: "csv"}, want: "leave out dataset.Options.Format"},
}

func TestArray(t *testing.T) {
	checkRows(t, arrayRows)
	checkErrors(t, arrayErrors)
}

func TestFortranOrderInPanels(t *testing.T) {
	const rows, cols = 1001, 7
	c, fortran := make([]int32, rows*cols), make([]int32, rows*cols)
	for k := range c {
		c[k], fortran[k%cols*rows+k/cols] = int32(k), int32(k)
	}
	want, err := read(t, npyFile("<i4", false, "1001, 7", c), Options{})
	if err != nil || !strings.HasSuffix(want, " 6:7005 7:7006") {
		t.Fatal(err)
	}
	spool := t.TempDir()
	t.Setenv("TMPDIR", spool)
	t.Setenv("TMP", spool) // as Windows calls it
	checkRows(t, []example{{"panels", npyFile("<i4", true, "1001, 7", fortran), Options{Memory: 20_000}, want}})
	if left, err := os.ReadDir(spool); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestLabelsFile(t *testing.T) {
	with := func(labels string) Options { return Options{LabelsFile: tempFile(t, labels)} }
	const want = "9 1:1 2:255|0 2:7"
	checkRows(t, []example{
		{"IDX", idxImages, with(compressed(t, idxLabels, newGzip)), want},
		{"npy", "1,255\n0,7\n", with(npyFile("<f8", false, "2,", []float64{9, 0})), want},
		{"text", "1:1 2:255\n2:7\n", with("Label\r\n\"9\"\r\n\r\n0"), want},
	})
	checkErrors(t, []example{
		{"too few", idxImages, with("1\n"), "more rows than these 1 label"},
		{"too many", idxImages, with("1\n2\n3\n"), "more labels than the 2 rows"},
		{"infinite", idxImages, with("1\ninf\n"), `Options.LabelsFile …line 2: the label "inf"`},
		{"a matrix", idxImages, with(idxImages), "swapped"},
		{"absent", idxImages, Options{LabelsFile: "absent.txt"}, "Options.LabelsFile…absent.txt"},
	})
}
