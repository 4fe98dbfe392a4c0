package dataset

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
)

// An amount is a number with a sign of money, a percent sign or a unit, or a negative one in brackets.
type amount struct {
	digits   []byte // the number alone, in some notation
	unit     string
	negative bool
}

const (
	currencyPattern = `[A-Z]{0,3}\p{Sc}|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|Rs\.?|kr\.?|zł|Kč`
	spacePattern    = `[ \x{a0}\x{202f}]*`
	digitsPattern   = `(?:\d+(?:[.,'’ \x{a0}\x{202f}]\d+)*|[.,]\d+)(?:[eE][-+]?\d+)?`
	unitPattern     = `[\p{L}\p{Sc}%‰°℃℉/][\p{L}\p{Sc}\p{No}°/.·^ ]{0,15}[23]?`
)

var (
	// amountPattern captures a currency before the digits, the digits, and a unit after them.
	// Signs and brackets may stand inside or outside the currency and the unit.
	amountPattern = regexp.MustCompile(`^[-+−(]?` + spacePattern + `(` + currencyPattern + `)?` + spacePattern + `[-+−(]?` +
		`(` + digitsPattern + `)[-)]?` + spacePattern + `(` + unitPattern + `)?\)?$`)
	// noMoney is how a spreadsheet's accounting format shows 0.
	noMoney  = regexp.MustCompile(`^(\p{Sc})` + spacePattern + `-$`)
	currency = regexp.MustCompile(`^(?:` + currencyPattern + `)$`)
)

// parseAmount splits a cell into its digits and what stands around them. A plain number is an amount without a unit.
func parseAmount(text []byte) (amount, bool) {
	const longest = 64
	if len(text) > longest || !bytes.ContainsAny(text, "0123456789-") {
		return amount{}, false
	}
	if allDigits(text) {
		return amount{digits: text}, true
	}
	at := amountPattern.FindSubmatchIndex(text)
	if at == nil {
		if m := noMoney.FindSubmatch(text); m != nil {
			return amount{digits: []byte("0"), unit: string(m[1])}, true
		}
		return amount{}, false
	}
	part := func(i int) []byte { return text[max(at[2*i], 0):max(at[2*i+1], 0)] }
	a := amount{digits: part(2), unit: strings.TrimSpace(string(part(1)) + " " + string(part(3)))}
	before, after := string(text[:at[4]]), string(text[at[5]:])
	brackets, minuses := strings.Count(before, "("), strings.Count(before, "-")+strings.Count(before, "−")
	if strings.HasPrefix(after, "-") {
		if !bytes.ContainsAny(a.digits, ".,") { // 120.45- is an accountant's, and 2- is a grade
			return amount{}, false
		}
		minuses++
	}
	a.negative = brackets+minuses > 0
	isOrdinal := slices.Contains([]string{"st", "nd", "rd", "th"}, a.unit)
	return a, brackets == strings.Count(after, ")") && brackets+minuses <= 1 && !isOrdinal
}

// value reads the digits. A percentage is a fraction, as it is in a spreadsheet.
func (a amount) value(n notation) (float64, bool) {
	v, ok := n.parse(a.digits)
	if a.negative {
		v = -v
	}
	if a.unit == "%" {
		v /= 100
	}
	return v, ok
}

// surelyNumber reports whether the amount cannot well be the name of a category, as "4 GB" can.
func (a amount) surelyNumber() bool {
	return a.unit == "" || a.unit == "%" || currency.MatchString(a.unit)
}

// sameUnit takes "year" and "years" for one unit, but not "m" and "ms", nor "mW" and "MW".
func sameUnit(a, b string) bool {
	const shortestWord = 3
	if a == b {
		return true
	}
	a, b = strings.TrimSuffix(a, "s"), strings.TrimSuffix(b, "s")
	return a == b && len(a) >= shortestWord-1 && strings.ToLower(a) == a || len(a) > shortestWord && strings.EqualFold(a, b)
}

// multiplies reports whether a unit may be a factor, so that 5 without it need not be 5 with it.
func multiplies(unit string) bool {
	last := unit[strings.LastIndexByte(unit, ' ')+1:]
	return slices.Contains([]string{"%", "‰", "k", "K", "M", "B", "bn", "mn", "million", "billion"}, last)
}

// durationUnit is the Unit of a column of durations, which count seconds.
const durationUnit = "duration"

var (
	// elapsedPattern has days as Python and pandas write them, and then [hours:]minutes:seconds.
	elapsedPattern = regexp.MustCompile(`^(?:(-?\d+) days?,? \+?|(-))?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?$`)
	// spelledPattern is 1h 30m, 2 days, or ISO 8601's PT1H30M.
	spelledPattern = regexp.MustCompile(`(?i)^P?(?:(\d+) ?d(?:ays?)?,? ?)?T?(?:(\d+) ?h(?:rs?|ours?)?,? ?)?` +
		`(?:(\d+) ?m(?:ins?|inutes?)?,? ?)?(?:(\d+(?:[.,]\d+)?) ?s(?:ecs?|econds?)?)?$`)
)

// parseDuration returns seconds. Two numbers around a colon are minutes and seconds.
func parseDuration(text []byte) (seconds float64, ok bool) {
	const day, hour, minute = 86400, 3600, 60
	if !bytes.ContainsAny(text, "0123456789") {
		return 0, false
	}
	number := func(digits []byte) float64 {
		v, _ := parseNumber(withPoint(digits), '.') // 0 if absent
		return v
	}
	if m := elapsedPattern.FindSubmatch(text); m != nil {
		seconds = minute*number(m[3]) + number(m[4])
		if m[5] != nil {
			seconds = minute*seconds + number(m[5])
		}
		if seconds += number(m[6]); m[2] != nil {
			seconds = -seconds
		}
		return day*number(m[1]) + seconds, true
	}
	m := spelledPattern.FindSubmatch(text)
	// Capitals belong to ISO's form alone, in which P1M is a month. T2D and 3D are names.
	isISO := text[0] == 'P' && (bytes.IndexByte(text, 'T') > 0 || text[len(text)-1] == 'D')
	if m == nil || !isISO && (!isDigit(text[0]) || bytes.ContainsAny(text, "DHMS")) {
		return 0, false
	}
	return day*number(m[1]) + hour*number(m[2]) + minute*number(m[3]) + number(m[4]), true
}

// read is the one parser of a table's numbers, for features, labels and weights. It takes a plain number,
// or an amount in the unit of its column.
func (n notation) read(text []byte, unit string) (float64, bool) {
	if v, ok := n.parse(text); ok {
		return v, v == 0 || unit == "" || !multiplies(unit)
	}
	if unit == durationUnit {
		return parseDuration(text)
	}
	a, ok := parseAmount(text)
	if !ok || !sameUnit(a.unit, unit) && (a.unit != "" || multiplies(unit)) {
		return 0, false
	}
	return a.value(n)
}

// readNew is read for new rows, which may have a sign of money that training lacked: a spreadsheet exports its numbers
// as it shows them.
func (n notation) readNew(text []byte, unit string) (float64, bool) {
	if v, ok := n.read(text, unit); ok || unit != "" {
		return v, ok
	}
	a, ok := parseAmount(text)
	if !ok || !currency.MatchString(a.unit) {
		return 0, false
	}
	return a.value(n)
}

// An agreement finds out whether all cells of a column are numbers of one kind. The zero value has seen no cell.
type agreement struct {
	unit        string
	count, bare int  // cells, and those of them without a unit that are not 0
	fraction    bool // some cell is not a whole number
	spaced      bool // some unit stands apart from its digits

	notAmounts, notDurations bool
	notClocks                bool // some duration is no time of day
}

func (g *agreement) add(text []byte, n notation) {
	if g.notAmounts && g.notDurations || isNumberGap(text) {
		return
	}
	g.count++
	if !g.notDurations && string(text) != "0" {
		_, ok := parseDuration(text)
		g.notDurations, g.notClocks = !ok, g.notClocks || !isDate(text)
	}
	if g.notAmounts {
		return
	}
	a, ok := parseAmount(text)
	v, readable := a.value(n)
	if g.unit == "" {
		g.unit = a.unit
	}
	if a.unit == "" && v != 0 {
		g.bare++
	}
	g.notAmounts = !ok || !readable || a.unit != "" && !sameUnit(a.unit, g.unit)
	g.fraction = g.fraction || bytes.ContainsAny(a.digits, ".,")
	g.spaced = g.spaced || bytes.IndexByte(text, ' ') >= 0
}

// result returns the unit in which every cell can be read, which is empty for plain numbers.
func (g *agreement) result() (unit string, ok bool) {
	isCode := len(g.unit) == 1 && 'A' <= g.unit[0] && g.unit[0] <= 'Z' && !g.fraction && !g.spaced // as 12A and 4G are
	switch {
	case g.count == 0:
		return "", false
	case !g.notAmounts && !isCode && (g.bare == 0 || g.unit == "" || currency.MatchString(g.unit)):
		return g.unit, true
	case !g.notDurations:
		return durationUnit, true
	}
	return "", false
}

// describeUnit says how the cells of a column with a unit are read.
func describeUnit(unit string) string {
	switch unit {
	case durationUnit:
		return "durations, counted in seconds (1:30 is 90)"
	case "%":
		return "percentages, read as fractions (5% is 0.05)"
	}
	return "amounts in " + quote(unit) + ", read as numbers"
}
