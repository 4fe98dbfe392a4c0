package xlsx

import (
	"cmp"
	"io"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/xuri/excelize/v2"
)

// rows goes through a sheet twice at once. Stored values have all their digits, but only shown ones tell a date or
// a truth value from a number.
type rows struct {
	stored, shown *excelize.Rows
	from1904      bool
}

func newRows(book *excelize.File, sheet string) (*rows, error) {
	properties, err := book.GetWorkbookProps()
	if err != nil {
		return nil, err
	}
	markDates(book)
	r := &rows{from1904: properties.Date1904 != nil && *properties.Date1904}
	if r.stored, err = book.Rows(sheet); err == nil {
		r.shown, err = book.Rows(sheet)
	}
	return r, err
}

// dateMark is how every date is shown after markDates.
const dateMark = "<date>"

var (
	// literals are the parts of a number format that stand for themselves, or for a colour or a locale.
	literals = regexp.MustCompile(`"[^"]*"|\[[^\]]*\]|[\\_*].`)
	elapsed  = regexp.MustCompile(`(?i)\[(?:h+|m+|s+)\]`)
)

func isDateFormat(id int, custom map[int]string) bool {
	if code, ok := custom[id]; ok {
		return !elapsed.MatchString(code) && strings.ContainsAny(literals.ReplaceAllString(code, ""), "ymdhsYMDHS")
	}
	return id >= 14 && id <= 22 || id >= 27 && id <= 36 || id == 45 || id == 47 || id >= 50 && id <= 58
}

// markDates replaces the number formats: dates show dateMark, and other numbers have none.
func markDates(book *excelize.File) {
	styles, custom := book.Styles, map[int]string{}
	if styles.CellXfs == nil {
		return
	}
	if styles.NumFmts != nil {
		for _, f := range styles.NumFmts.NumFmt {
			custom[f.NumFmtID] = f.FormatCode
		}
	}
	formats := styles.CellXfs.Xf
	none := math.MaxInt32
	marked := &none
	if style, err := book.NewStyle(&excelize.Style{CustomNumFmt: new(`"` + dateMark + `"0`)}); err == nil {
		marked = styles.CellXfs.Xf[style].NumFmtID
	}
	for i, f := range formats {
		if styles.CellXfs.Xf[i].NumFmtID = &none; f.NumFmtID != nil && isDateFormat(*f.NumFmtID, custom) {
			styles.CellXfs.Xf[i].NumFmtID = marked
		}
	}
}

func (r *rows) next() ([][]byte, error) {
	if !r.stored.Next() || !r.shown.Next() {
		return nil, cmp.Or(r.stored.Error(), io.EOF)
	}
	stored, err := r.stored.Columns(excelize.Options{RawCellValue: true})
	if err != nil {
		return nil, err
	}
	shown, err := r.shown.Columns()
	cells := make([][]byte, len(stored))
	for j, value := range stored {
		if j < len(shown) && shown[j] != value {
			value = r.typed(value, shown[j])
		}
		cells[j] = []byte(value)
	}
	return cells, err
}

// typed writes dates and truth values as a CSV file would have them.
func (r *rows) typed(stored, shown string) string {
	if shown == "TRUE" || shown == "FALSE" {
		return shown
	}
	days, err := strconv.ParseFloat(stored, 64)
	const lastDay = 2958466 // of the year 9999
	if err != nil || !strings.Contains(shown, dateMark) || !(math.Abs(days) < lastDay) {
		return stored
	}
	const clock = "15:04:05.999"
	layout := time.DateOnly + " " + clock
	if days >= 0 && days < 1 {
		layout = clock
	}
	switch {
	case r.from1904:
		days += 1462
	case days >= 1 && days < 60: // Excel counts a 29 February 1900
		days++
	}
	const unixEpoch = 25569
	return time.UnixMilli(int64(math.Round((days - unixEpoch) * 86400e3))).UTC().Format(layout)
}
