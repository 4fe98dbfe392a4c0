// Package xlsx lets package dataset read a sheet of an Excel workbook as a table.
package xlsx

import (
	"archive/zip"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// Decoder is the entry for dataset.Options.Decoders.
func Decoder() dataset.Decoder {
	return dataset.Decoder{Format: "xlsx", Magic: "PK\x03\x04", Member: "xl/workbook.xml", Decode: decode}
}

func damaged(err error) error {
	return fmt.Errorf("the workbook is damaged (%.200s); copy or save it again", err.Error())
}

func decode(file *io.SectionReader, o dataset.Options, emit func([][]byte) error) error {
	size, err := checkParts(file, o.Memory)
	if err != nil {
		return err
	}
	// With both limits alike the library makes no temporary files, which a kill would leave behind.
	book, err := excelize.OpenReader(file, excelize.Options{UnzipSizeLimit: size, UnzipXMLSizeLimit: size})
	if err != nil {
		return damaged(err)
	}
	defer func() { _ = book.Close() }() // nothing was written
	sheet, err := chooseSheet(book, o)
	if err != nil {
		return err
	}
	rows, err := newRows(book, sheet)
	if err != nil {
		return damaged(err)
	}
	return emitPadded(rows, emit)
}

// checkParts returns the unpacked size. It refuses a workbook that memory cannot hold, and broken XML, which the
// library takes for the end of a sheet.
func checkParts(file *io.SectionReader, memory int64) (size int64, err error) {
	z, err := zip.NewReader(file, file.Size())
	if err != nil {
		return 0, damaged(err)
	}
	need := 3 * float64(file.Size())
	for _, part := range z.File {
		growth := 3.0 // of a buffer
		if isXML(part) && !strings.Contains(part.Name, "worksheets/") {
			growth = 10 // strings and styles become structs
		}
		need, size = need+growth*float64(part.UncompressedSize64), size+int64(part.UncompressedSize64)
	}
	if need > 0.75*float64(memory) {
		return 0, problem.New("out_of_memory", "the workbook takes %.0f MiB unpacked, which is too much for the memory "+
			"allowed; save the sheet as CSV, or raise %s", need/(1<<20), problem.ReadMemory)
	}
	for _, part := range z.File {
		if isXML(part) && (strings.Contains(part.Name, "worksheets/") || strings.Contains(part.Name, "sharedStrings")) {
			if err := checkXML(part); err != nil {
				return 0, damaged(err)
			}
		}
	}
	return size, nil
}

func isXML(part *zip.File) bool { return strings.HasSuffix(part.Name, ".xml") }

func checkXML(part *zip.File) error {
	r, err := part.Open()
	if err != nil {
		return err
	}
	for d := xml.NewDecoder(r); err == nil; {
		_, err = d.Token()
	}
	if errors.Is(err, io.EOF) {
		return r.Close()
	}
	return err
}

// chooseSheet takes a name, in any letter case, or a number. Without either it takes the first sheet that shows a cell.
func chooseSheet(book *excelize.File, o dataset.Options) (string, error) {
	sheets := book.GetSheetList()
	if o.Sheet != "" {
		if i := slices.IndexFunc(sheets, func(name string) bool { return strings.EqualFold(name, o.Sheet) }); i >= 0 {
			return sheets[i], nil
		}
		if n, err := strconv.Atoi(o.Sheet); err == nil && n >= 1 && n <= len(sheets) {
			return sheets[n-1], nil
		}
		return "", problem.New("no_such_sheet", "%s %q is not in the workbook, which has %q", problem.Sheet, o.Sheet, sheets)
	}
	sheets = slices.DeleteFunc(sheets, func(name string) bool {
		visible, _ := book.GetSheetVisible(name)
		return !visible || isEmpty(book, name)
	})
	if len(sheets) == 0 {
		return "", errors.New("the workbook has no sheet with data")
	}
	if len(sheets) > 1 {
		o.OnNotice(problem.New("part_chosen", "reading the sheet %q; %s chooses one of %q", sheets[0], problem.Sheet, sheets[1:]))
	}
	return sheets[0], nil
}

func isEmpty(book *excelize.File, sheet string) bool {
	rows, err := book.Rows(sheet)
	for err == nil && rows.Next() {
		var cells []string
		if cells, err = rows.Columns(); len(cells) > 0 {
			return false
		}
	}
	return err == nil
}

// emitPadded makes the rows as long as the longest of the first ones, since a sheet leaves out empty cells at the end.
// Empty rows are passed on, so that a line's number is the row's.
func emitPadded(r *rows, emit func([][]byte) error) error {
	const sampleCells = 20_000
	var held [][][]byte
	for width, seen, ended := 0, 0, false; !ended; {
		row, err := r.next()
		if ended = errors.Is(err, io.EOF); err != nil && !ended {
			return damaged(err)
		}
		if held = append(held, row); seen < sampleCells && !ended {
			width, seen = max(width, len(row)), seen+len(row)+1
			continue
		}
		for _, row := range held {
			if len(row) > 0 {
				row = append(row, make([][]byte, max(width-len(row), 0))...)
			}
			if err := emit(row); err != nil {
				return err
			}
		}
		held = held[:0]
	}
	return nil
}
