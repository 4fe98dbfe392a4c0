package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/xuri/excelize/v2"
)

type typedRow struct {
	Size  float64   `parquet:"size"`
	Count *int32    `parquet:"count,optional"`
	When  time.Time `parquet:"when,timestamp(millisecond)"`
	Sold  bool      `parquet:"sold"`
	Kind  string    `parquet:"kind,dict"`
	Pair  []float32 `parquet:"pair,list"`
	Y     float64   `parquet:"y"`
}

// writeTypedForms writes the same rows as t.csv, t.parquet in several row groups, and t.xlsx under a title.
func writeTypedForms(t *testing.T) {
	t.Chdir(t.TempDir())
	book, csv := excelize.NewFile(), "size,count,when,sold,kind,pair_1,pair_2,y\n"
	_, err := book.NewSheet("Sales")
	err = errors.Join(err, book.SetCellStr("Sheet1", "A1", "Notes"), book.SetCellStr("Sales", "B1", "Sales in 2024"),
		book.SetSheetRow("Sales", "B3", new(strings.Split(strings.TrimSpace(csv), ","))))
	var rows []typedRow
	for i := range 30 {
		r := typedRow{
			Size: math.Sin(float64(i)), When: time.Date(2024, 1, 5*i, i%24, 30, 0, 0, time.UTC), Sold: i%2 == 0,
			Kind: []string{"#a", `b, "c"`, "é"}[i%3], Pair: []float32{float32(i%4) / 8, float32(i % 5)},
			Y: math.Cos(float64(i)),
		}
		cells, count := []any{r.Size, nil, r.When, r.Sold, r.Kind, r.Pair[0], r.Pair[1], r.Y}, ""
		if i != 4 {
			r.Count, cells[1], count = new(int32(i%7-3)), i%7-3, strconv.Itoa(i%7-3)
		}
		rows, err = append(rows, r), errors.Join(err, book.SetSheetRow("Sales", fmt.Sprint("B", i+4), &cells))
		// The library's writer keeps 15 digits unless it is told otherwise.
		err = errors.Join(err, book.SetCellFloat("Sales", fmt.Sprint("B", i+4), r.Size, 20, 64),
			book.SetCellFloat("Sales", fmt.Sprint("I", i+4), r.Y, 20, 64))
		csv += fmt.Sprintf("%v,%s,%s,%t,\"%s\",%v,%v,%v\n", r.Size, count, r.When.Format(time.DateTime), r.Sold,
			strings.ReplaceAll(r.Kind, `"`, `""`), r.Pair[0], r.Pair[1], r.Y)
	}
	percent, styleErr := book.NewStyle(&excelize.Style{NumFmt: 9})
	err = errors.Join(err, styleErr, book.SetColStyle("Sales", "B", percent), book.SaveAs("t.xlsx"),
		parquet.WriteFile("t.parquet", rows, parquet.MaxRowsPerRowGroup(7), parquet.Compression(&parquet.Snappy)))
	if err != nil {
		t.Fatal(err)
	}
	writeFile(t, "t.csv", csv)
}

func TestTypedFormatsAgreeWithCSV(t *testing.T) {
	writeTypedForms(t)
	var want string
	forms := []string{"t.csv", "t.parquet", "t.xlsx --sheet sales"}
	for i, train := range forms {
		succeed(t, fmt.Sprintf("fit %s --missing median --scale standard --out p%d", train, i))
		for _, data := range forms {
			got := succeed(t, fmt.Sprintf("predict p%d %s", i, data)).stdout
			if want == "" {
				want = got
			}
			if got != want || strings.Count(got, "\n") != 30 {
				t.Errorf("from %s for %s: got\n%s\nwant\n%s", train, data, got, want)
			}
		}
	}
	fail(t, 1, "fit t.xlsx --sheet 2", "line 8", "count", "--missing median")
	fail(t, 1, "fit t.xlsx --sheet Costs", `--sheet "Costs"`, "Sales")
	fail(t, 1, "fit t.parquet --sheet Sales", "leave out --sheet")
}

func TestDamagedAndHostileParquetAndWorkbooks(t *testing.T) {
	writeTypedForms(t)
	for _, name := range []string{"t.parquet", "t.xlsx"} {
		content := readFile(t, name)
		writeFile(t, "cut", string(content[:len(content)*2/3]))
		fail(t, 1, "fit cut", "cut short or damaged")
	}
	// A footer whose list of columns claims 2³¹−1 entries.
	footer := []byte("\x15\x02\x19\xfc\xff\xff\xff\xff\x07\x00")
	hostile := slices.Concat([]byte("PAR1\x15"), footer, binary.LittleEndian.AppendUint32(nil, uint32(len(footer))))
	writeFile(t, "hostile", string(hostile)+"PAR1")
	fail(t, 1, "fit hostile", "damaged")

	long := strings.Repeat("a", 8<<20)
	if err := parquet.WriteFile("long", []struct{ S string }{{long}}, parquet.Compression(&parquet.Snappy)); err != nil {
		t.Fatal(err)
	}
	fail(t, 1, "fit long --memory 8MiB", "Parquet", "--memory")

	book := excelize.NewFile()
	err := book.SetSheetCol("Sheet1", "A1", new(make([]int, 10_000)))
	if err := errors.Join(err, book.SaveAs("long.xlsx")); err != nil {
		t.Fatal(err)
	}
	fail(t, 1, "fit long.xlsx --memory 1MiB", "workbook", "--memory")
}

// TestRowsWithoutLabelsArePredicted holds the predictions to those of a fit that never saw the third individual.
func TestRowsWithoutLabelsArePredicted(t *testing.T) {
	t.Chdir(t.TempDir())
	grm, _ := binary.Append(nil, binary.LittleEndian, []float32{2, 0, 3, 1, 0.5, 2})
	writeFile(t, "herd.grm.bin", string(grm))
	writeFile(t, "herd.grm.id", "f a\nf b\nf c\n")
	writeFile(t, "milk", "f b 8\nf a 1.5\n")
	succeed(t, "fit herd.grm.bin --kernel precomputed --labels milk --task regress --ridge 1 --exact")
	got := result[struct{ Predictions []float64 }](t, "predict herd.predictor herd.grm.bin").Predictions
	want := []float64{2 * 1.5 / 3, 3 * 8.0 / 4, 1.5/3 + 0.5*8/4}
	if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) < 1e-5 }) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestTriangleCase(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "triangle.txt", string(readFile(t, repoRoot+"/testdata/cases/triangle.txt")))
	fail(t, 1, "build-kernel triangle.txt", "triangle", "--kernel precomputed")
	succeed(t, "build-kernel triangle.txt --kernel precomputed")
}

func TestDeclaredClassesAreKept(t *testing.T) {
	t.Chdir(t.TempDir())
	table := "@relation r\n@attribute x real\n@attribute class {07,7,NA}\n@data\n9,?\n"
	for i := range 30 {
		table += fmt.Sprintf("%g,%s\n", float64(i%3)+float64(i)/1000, []string{"07", "7", "NA"}[i%3])
	}
	writeFile(t, "t.arff", table)
	succeed(t, "fit t.arff --exact --alpha 0.1 --ridge 0.01")
	got := succeed(t, "predict t.predictor t.arff")
	if !strings.HasSuffix(got.stdout, "07\n7\nNA\n") || !strings.Contains(got.stderr, "(30 of 30)") {
		t.Errorf("got %+v", got)
	}
}

func TestAFolderOfPartsIsData(t *testing.T) {
	parts := repoRoot + "/testdata/formats/parts"
	t.Chdir(t.TempDir())
	if got := succeed(t, "build-kernel --missing median "+parts).stderr; !strings.Contains(got, "3 rows, 4 features") {
		t.Error(got)
	}
	succeed(t, "approximate --missing median --method standard --columns 2 "+parts)
}
