// Package xlsx lets package dataset read a sheet of an Excel workbook as a table.
package xlsx

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// Decoder is the entry for dataset.Options.Decoders.
func Decoder() dataset.Decoder {
	return dataset.Decoder{Format: "xlsx", Magic: "PK\x03\x04", Member: "xl/workbook.xml", Decode: decode}
}

func damaged(err error) error {
	return fmt.Errorf("the workbook is damaged (%.200s); copy or save it again", err.Error())
}

func decode(file *io.SectionReader, o dataset.Options, emit func([][]byte) error) error {
	survey, err := surveyWorkbook(file, o.Memory)
	if err != nil {
		return err
	}
	// With both limits alike the library makes no temporary files, which a kill would leave behind.
	book, err := excelize.OpenReader(file, excelize.Options{UnzipSizeLimit: survey.unpacked, UnzipXMLSizeLimit: survey.unpacked})
	if err != nil {
		return damaged(err)
	}
	defer func() { _ = book.Close() }() // nothing was written
	sheet, err := chooseSheet(book, o)
	if err != nil {
		return err
	}
	original := o.Schema != nil && o.Schema.Revision == 0 // which knew no merged cells, nor times past midnight
	rows, err := newRows(book, sheet, original)
	if err != nil {
		return damaged(err)
	}
	areas := survey.merged(sheet)
	if original {
		areas = nil
	}
	return emitRows(rows, newMerged(areas), cell.NewRow(o.Memory, file.Size()), emit)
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

// One stray cell can make a sheet thousands of columns wide. Past leastEmptyCells, it may have at most mostEmptyRatio
// cells for each that has a value.
const leastEmptyCells, mostEmptyRatio = 1 << 23, 1000

// emitRows makes the rows as long as the longest of the first ones, since a sheet leaves out empty cells at the end.
// Empty rows are passed on, so that a line's number is the row's.
func emitRows(r *rows, m *merged, out *cell.Row, emit func([][]byte) error) error {
	first, width, err := r.sample()
	if err != nil {
		return err
	}
	pad := func(row []string) []string {
		if len(row) == 0 {
			return nil
		}
		return append(row, make([]string, max(width-len(row), 0))...)
	}
	top, bottom := m.findHeader(first)
	for i := range first {
		first[i] = pad(first[i])
		m.fill(i, first[i])
	}
	if bottom > top {
		joinHeader(first[top : bottom+1])
	}
	filled, all := 0, 0 // cells
	write := func(i int, row []string) error {
		if filled, all = filled+countFilled(row), all+len(row); all > leastEmptyCells && all/mostEmptyRatio > filled {
			return fmt.Errorf("line %d: the sheet is %d columns wide and almost empty; clear its stray cells", i+1, len(row))
		}
		for _, value := range row {
			out.Add(cell.Untyped, []byte(value))
		}
		cells, err := out.Take()
		if err != nil {
			return fmt.Errorf("line %d: %w", i+1, err)
		}
		return emit(cells)
	}
	for i, row := range first {
		if err := write(i, row); err != nil {
			return err
		}
	}
	for i := len(first); ; i++ {
		row, err := r.next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return damaged(err)
		}
		row = pad(row)
		m.fill(i, row)
		if err := write(i, row); err != nil {
			return err
		}
	}
}
