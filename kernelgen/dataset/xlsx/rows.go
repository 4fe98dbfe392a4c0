package xlsx

import (
	"cmp"
	"errors"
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
	ended         bool
}

func newRows(book *excelize.File, sheet string, timesAreDates bool) (*rows, error) {
	properties, err := book.GetWorkbookProps()
	if err != nil {
		return nil, err
	}
	markDates(book, timesAreDates)
	r := &rows{from1904: properties.Date1904 != nil && *properties.Date1904}
	if r.stored, err = book.Rows(sheet); err != nil {
		return r, err
	}
	r.shown, err = book.Rows(sheet)
	return r, err
}

// How every date, and every time of day without a date, is shown after markDates.
const dateMark, timeMark = "<date>", "<time>"

var (
	// literals are the parts of a number format that stand for themselves, or for a colour or a locale.
	literals = regexp.MustCompile(`"[^"]*"|\[[^\]]*\]|[\\_*].`)
	elapsed  = regexp.MustCompile(`(?i)\[(?:h+|m+|s+)\]`)
)

// markOf returns the mark for a number format, or "" if it shows a plain number or the time that has elapsed.
func markOf(id int, custom map[int]string) string {
	if code, ok := custom[id]; ok {
		switch letters := strings.ToLower(literals.ReplaceAllString(code, "")); {
		case elapsed.MatchString(code), !strings.ContainsAny(letters, "ymdhs"):
			return ""
		case strings.ContainsAny(letters, "hs") && !strings.ContainsAny(letters, "yd"):
			return timeMark
		}
		return dateMark
	}
	switch { // the built-in formats
	case id >= 18 && id <= 21, id == 32, id == 33, id == 45, id == 47:
		return timeMark
	case id >= 14 && id <= 22, id >= 27 && id <= 36, id >= 50 && id <= 58:
		return dateMark
	}
	return ""
}

// markDates replaces the number formats: dates and times show their marks, and other numbers have none.
func markDates(book *excelize.File, timesAreDates bool) {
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
	none := new(math.MaxInt32)
	marked := map[string]*int{"": none, dateMark: none, timeMark: none}
	for _, mark := range []string{dateMark, timeMark} {
		if style, err := book.NewStyle(&excelize.Style{CustomNumFmt: new(`"` + mark + `"0`)}); err == nil {
			marked[mark] = styles.CellXfs.Xf[style].NumFmtID
		}
	}
	if timesAreDates {
		marked[timeMark] = marked[dateMark]
	}
	marks := map[int]string{} // by format, of which many styles may share a long one
	for i, f := range formats {
		if styles.CellXfs.Xf[i].NumFmtID = none; f.NumFmtID == nil {
			continue
		}
		mark, known := marks[*f.NumFmtID]
		if !known {
			mark = markOf(*f.NumFmtID, custom)
			marks[*f.NumFmtID] = mark
		}
		styles.CellXfs.Xf[i].NumFmtID = marked[mark]
	}
}

// sample returns the first rows, and the length of the longest.
func (r *rows) sample() (first [][]string, width int, err error) {
	const enoughCells, enoughBytes = 20_000, 1 << 20
	for cells, bytes := 0, 0; cells < enoughCells && (bytes < enoughBytes || len(first) < 2); {
		row, err := r.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, 0, damaged(err)
		}
		first, width = append(first, row), max(width, len(row))
		cells += width + 1
		for _, value := range row {
			bytes += len(value)
		}
	}
	return first, width, nil
}

func (r *rows) next() ([]string, error) {
	if r.ended = r.ended || !r.stored.Next() || !r.shown.Next(); r.ended {
		return nil, cmp.Or(r.stored.Error(), io.EOF)
	}
	stored, err := r.stored.Columns(excelize.Options{RawCellValue: true})
	if err != nil {
		return nil, err
	}
	shown, err := r.shown.Columns()
	for j, value := range stored {
		if j < len(shown) && shown[j] != value {
			stored[j] = r.typed(value, shown[j])
		}
	}
	return stored, err
}

// typed writes dates and truth values as a CSV file would have them.
func (r *rows) typed(stored, shown string) string {
	if shown == "TRUE" || shown == "FALSE" {
		return shown
	}
	days, err := strconv.ParseFloat(stored, 64)
	const (
		lastDay     = 2958466 // of the year 9999
		longestTime = 366     // days; a larger number is a date of which only the time is shown
		unixEpoch   = 25569
		clock       = "15:04:05.999"
	)
	isTime := strings.Contains(shown, timeMark)
	if err != nil || !isTime && !strings.Contains(shown, dateMark) || !(math.Abs(days) < lastDay) {
		return stored
	}
	layout := time.DateOnly + " " + clock
	switch {
	case days >= 0 && days < 1:
		layout = clock
	case isTime && days < longestTime: // past midnight: times of day count from the start of 1970
		days += unixEpoch
	case r.from1904:
		days += 1462
	case days >= 1 && days < 60: // Excel counts a 29 February 1900
		days++
	}
	return time.UnixMilli(int64(math.Round((days - unixEpoch) * 86400e3))).UTC().Format(layout)
}
