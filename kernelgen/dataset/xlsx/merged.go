package xlsx

import (
	"slices"
	"strconv"
	"strings"
)

// merged applies a sheet's merged cells, of which only the top left has a value in the file.
type merged struct {
	waiting []area // by their top rows
	active  []filledArea
}

type filledArea struct {
	area
	value string
}

func newMerged(areas []area) *merged {
	slices.SortStableFunc(areas, func(a, b area) int { return a.top - b.top })
	return &merged{waiting: areas}
}

func at(row []string, j int) string {
	if j < len(row) {
		return row[j]
	}
	return ""
}

func countFilled(row []string) (n int) {
	for _, value := range row {
		if value != "" {
			n++
		}
	}
	return n
}

func isText(value string) bool {
	_, err := strconv.ParseFloat(value, 64)
	return value != "" && err != nil
}

// fill gives every cell of an area its value, in row i of the sheet. Rows come in order, and have the table's width.
// A row with one cell of its own, such as a title, is left as it is.
func (m *merged) fill(i int, row []string) {
	m.active = slices.DeleteFunc(m.active, func(a filledArea) bool { return a.bottom < i })
	spans := len(m.active) > 0 || countFilled(row) > 1
	for ; len(m.waiting) > 0 && m.waiting[0].top <= i; m.waiting = m.waiting[1:] {
		if a := m.waiting[0]; a.top == i && spans && len(m.active) < len(row) {
			m.active = append(m.active, filledArea{a, at(row, a.left)})
		}
	}
	left := len(row) // areas do not overlap, so this is enough
	for _, a := range m.active {
		for j := a.left; j <= a.right && j < len(row) && left > 0; j++ {
			row[j], left = a.value, left-1
		}
	}
}

// findHeader returns the rows among the sheet's first over which merged cells spread a header. There are none
// if top is bottom.
func (m *merged) findHeader(rows [][]string) (top, bottom int) {
	top = slices.IndexFunc(rows, func(row []string) bool { return countFilled(row) > 1 })
	if top < 0 {
		return 0, 0
	}
	bottom = top
	allText := func(row []string) bool {
		return countFilled(row) > 0 && !slices.ContainsFunc(row, func(value string) bool { return value != "" && !isText(value) })
	}
	isHeader := allText(rows[top])
	for _, a := range m.waiting {
		if a.top < top || a.top > bottom {
			continue
		}
		last := a.bottom
		if a.right > a.left && last+1 < len(rows) && allText(rows[last+1]) { // a name over the names of several columns
			last, isHeader = last+1, true
		}
		bottom = min(max(bottom, last), len(rows)-1)
	}
	if !isHeader {
		return 0, 0
	}
	return top, bottom
}

// joinHeader leaves the columns' names in the last of a header's filled rows, and empties the others. Unless the last
// has a different name for each column, a name is made of all those above its column, as "size min" is.
func joinHeader(rows [][]string) {
	last := rows[len(rows)-1]
	names, seen, enough := make([]string, len(last)), map[string]bool{}, true
	for j, own := range last {
		var parts []string
		for _, row := range rows {
			if part := at(row, j); part != "" {
				parts = append(parts, part)
			}
		}
		names[j] = strings.Join(slices.Compact(parts), " ")
		enough = enough && (names[j] == "" || isText(own) && !seen[own])
		seen[own] = true
	}
	if !enough {
		copy(last, names)
	}
	clear(rows[:len(rows)-1])
}
