package dataset

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	dayFirst   = "dmy"
	monthFirst = "mdy"
)

var (
	clockPattern = regexp.MustCompile(`(?:^|,? +|t)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?` +
		` ?(?:z|utc|gmt)?(?:([-+]\d\d):?(\d\d)?)?$`)
	// lateClock is a time of day that may run past midnight, as 25:30 does.
	lateClock   = regexp.MustCompile(`^(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?$`)
	datePattern = regexp.MustCompile(`^(\d{4}|\d\d?|[a-z]{3,9})([-/. ]) ?(\d\d?|[a-z]{3,9})` +
		`(?:(?:[-/.]|,? )(\d{4}|\d\d?))?$`)
)

// parseDate returns a date, a time of day or both, in days. order settles 01/02/2024.
func parseDate(cell []byte, order string) (days float64, ok bool) {
	if len(cell) < len("0:00") || len(cell) > 48 {
		return 0, false
	}
	text := strings.ToLower(string(cell))
	if strings.Contains(text, ":") {
		m := clockPattern.FindStringSubmatch(text)
		if m == nil {
			return 0, false
		}
		if days, ok = clockDays(m[1:]); !ok || len(m[0]) == len(text) {
			return days, ok
		}
		text = text[:len(text)-len(m[0])]
	}
	m := datePattern.FindStringSubmatch(text)
	if m == nil {
		return 0, false
	}
	year, month, day := m[4], m[3], m[1]
	switch {
	case len(m[1]) == 4 && isDigit(m[1][0]) && (m[4] != "" || m[2] == "-" && len(m[3]) == 2):
		year, day = m[1], cmp.Or(m[4], "1")
	case len(year) < 2, m[2] == "." && len(year) == 2 && len(day+month) < 4: // 1.2.10 is a version
		return 0, false
	case !isDigit(day[0]), isDigit(month[0]) && m[2] != "." && order == monthFirst:
		month, day = day, month
	}
	y, mo, d := atoi(year), monthNumber(month), atoi(day)
	if len(year) == 2 {
		y = fullYear(y)
	}
	t := time.Date(y, time.Month(mo), d, 0, 0, 0, 0, time.UTC)
	return float64(t.Unix()/86400) + days, int(t.Month()) == mo && t.Day() == d
}

// fullYear puts a year of two digits between 1969 and 2068, as POSIX does.
func fullYear(year int) int { return 1969 + (year+31)%100 }

// clockDays takes the hour, minute, second, half of the day, and the zone's hours and minutes.
func clockDays(part []string) (float64, bool) {
	hour, minute := atoi(part[0]), atoi(part[1])
	second, _ := strconv.ParseFloat(strings.Replace(part[2], ",", ".", 1), 64) // 0 if absent
	ok := hour <= 24 && minute < 60 && second < 61
	if part[3] != "" {
		hour %= 12
	}
	if part[3] == "pm" {
		hour += 12
	}
	if zone := part[4]; zone != "" {
		hour, minute = hour-atoi(zone), minute-atoi(zone[:1]+part[5])
	}
	return (float64(3600*hour+60*minute) + second) / 86400, ok
}

// atoi returns 0 for text that is no whole number.
func atoi(text string) int {
	n, _ := strconv.Atoi(text)
	return n
}

var months = strings.Fields("january february march april may june july august september october november december")

func monthNumber(text string) int {
	if isDigit(text[0]) {
		return atoi(text)
	}
	return 1 + slices.IndexFunc(months, func(name string) bool { return strings.HasPrefix(name, text) })
}

// readDate is parseDate for an order that may be unknown. The date is in doubt if the order would change it.
func readDate(cell []byte, order string) (days float64, ok, doubt bool) {
	days, ok = parseDate(cell, order)
	if order != "" || ok && allDigits(cell[:4]) {
		return days, ok, false
	}
	other, otherOK := parseDate(cell, monthFirst)
	if !ok {
		return other, otherOK, false
	}
	return days, true, otherOK && other != days
}

func isDate(cell []byte) bool {
	_, ok, _ := readDate(cell, "")
	return ok
}
