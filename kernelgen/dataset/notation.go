package dataset

import (
	"bytes"
	"cmp"
	"regexp"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
)

// A notation is how a table writes numbers.
type notation struct {
	mark  byte // the decimal mark
	given bool // by the user or by the format
	sure  bool // given, or shown by some number, so that the other mark can only group thousands
}

var (
	grouped = regexp.MustCompile(`^(?:[-+−])?[1-9]\d{0,2}((?:\.\d{3})+|(?:,\d{3})+|(?:[ '’\x{a0}\x{202f}]\d{3})+)` +
		`([.,]\d+)?$`)
	// twoFaced is a number that either mark reads, as 1.234 is.
	twoFaced = regexp.MustCompile(`^(?:[-+−])?[1-9]\d{0,2}[.,]\d{3}$`)
)

func (n notation) other() notation { return notation{mark: '.' + ',' - n.mark} }

// parse reads a cell that is one number, with thousands grouped if that leaves no doubt.
func (n notation) parse(cell []byte) (float64, bool) {
	if v, ok := parseNumber(cell, n.mark); ok {
		return v, true
	}
	if len(cell) == 0 || !isDigit(cell[len(cell)-1]) {
		return 0, false
	}
	m := grouped.FindSubmatch(cell)
	if m == nil || m[1][0] == n.mark || len(m[2]) > 0 && m[2][0] != n.mark || !n.sure && twoFaced.Match(cell) {
		return 0, false
	}
	return parseNumber(bytes.Map(func(r rune) rune {
		if r == '-' || r == '−' || r == rune(n.mark) || '0' <= r && r <= '9' {
			return r
		}
		return -1
	}, cell), n.mark)
}

// isNumber reports whether cell is a number in either notation.
func isNumber(cell []byte) bool {
	_, ok := notation{mark: '.'}.parse(cell)
	if !ok {
		_, ok = notation{mark: ','}.parse(cell)
	}
	return ok
}

// isMissing reports whether cell stands where a number should.
func isMissing(cell []byte) bool {
	return isNonFinite(cell) || isGap(cell)
}

// markOf returns the only decimal mark that can read a number, or 0. Numbers such as 1.234 are in doubt.
func markOf(text []byte) (mark byte, doubt bool) {
	_, byPoint := notation{mark: '.'}.parse(text)
	_, byComma := notation{mark: ','}.parse(text)
	switch {
	case byPoint == byComma:
		return 0, false
	case twoFaced.Match(text):
		return 0, true
	case byPoint:
		return '.', false
	}
	return ',', false
}

// markOfAmounts returns the decimal mark that a column shows, if most of its cells have a unit or brackets.
// Otherwise it returns the digits of a cell that is in doubt, if there is one.
func markOfAmounts(column [][]byte) (mark byte, doubt []byte) {
	amounts, others := 0, 0
	for _, text := range column {
		a, ok := parseAmount(text)
		if !ok || len(a.digits) == len(text) || isNumber(text) {
			if !isNumberGap(text) {
				others++
			}
			continue
		}
		amounts++
		own, inDoubt := markOf(a.digits)
		if inDoubt && slices.Contains(a.digits, ',') && slices.Contains([]string{"$", "£", "¥"}, a.unit) {
			own = '.' // these are written with a decimal point
		}
		if mark = cmp.Or(mark, own); inDoubt {
			doubt = a.digits
		}
	}
	if amounts <= others {
		return 0, nil
	}
	return mark, doubt
}

// thousandsOf returns the mark of a column such as 950, 3,893, 12,400, or 0. Fractions would not all have three digits
// or none.
func thousandsOf(column [][]byte) (mark byte) {
	const leastMarked = 8
	marked, whole := 0, 0
	for _, text := range column {
		switch a, ok := parseAmount(text); {
		case isNumberGap(text):
		case ok && twoFaced.Match(a.digits) && (mark == 0 || mark == a.digits[len(a.digits)-4]):
			marked, mark = marked+1, a.digits[len(a.digits)-4]
		case !ok || len(a.digits) > 3 || !allDigits(a.digits):
			return 0
		case len(a.digits) == 3:
			whole++
		}
	}
	if marked < leastMarked || whole == 0 {
		return 0
	}
	return mark
}

// findNotation takes the decimal mark from the first plain number that only one mark can read, and failing that from
// whole columns.
func findNotation(l *layout, roles []role) (notation, error) {
	if given := l.in.decimal; given != 0 {
		return notation{mark: given, given: true, sure: true}, nil
	}
	mark, doubt := l.markOfNumbers(roles)
	if l.in.originalRules() {
		return notation{mark: cmp.Or(mark, '.')}, doubt
	}
	for j := 0; j < len(roles) && mark == 0; j++ {
		if roles[j] == ignored || roles[j] == group {
			continue
		}
		column := l.column(j)
		var digits []byte
		if mark, digits = markOfAmounts(column); doubt == nil && l.isDoubtful(digits) {
			doubt = errTwoFaced(quote(digits))
		}
		if thousands := thousandsOf(column); mark == 0 && thousands != 0 && (thousands == ',' || doubt != nil) {
			mark = notation{mark: thousands}.other().mark
		}
	}
	if s := l.in.Schema; mark == 0 && s != nil && (s.Thousands == "," || s.Thousands == "." && doubt != nil) {
		mark = notation{mark: s.Thousands[0]}.other().mark
	}
	if mark == 0 {
		return notation{mark: '.'}, doubt
	}
	return notation{mark: mark, sure: true}, nil
}

// markOfNumbers looks at the features, and then at the labels. If no cell shows the mark, it returns any doubt.
func (l *layout) markOfNumbers(roles []role) (mark byte, doubt error) {
	for _, labels := range []bool{false, true} {
		for _, r := range l.rows {
			for j, text := range r.cells[:min(len(r.cells), len(roles))] {
				if roles[j] == ignored || roles[j] == group || (roles[j] == label) != labels {
					continue
				}
				mark, inDoubt := markOf(text)
				switch {
				case labels && l.delimiter == ',' && mark != '.': // "3,7" is two labels
				case mark != 0:
					return mark, nil
				case inDoubt && doubt == nil && l.isDoubtful(text):
					doubt = &lineError{r.line, errTwoFaced(quote(text))}
				}
			}
		}
	}
	return 0, doubt
}

// isDoubtful reports whether a number that either mark reads must be asked about. 1.234 is taken for a fraction,
// except between semicolons, which are the sign of a comma locale.
func (l *layout) isDoubtful(digits []byte) bool {
	return digits != nil && (slices.Contains(digits, ',') || l.delimiter == ';')
}

// doubtfulThousands returns the first number of the sample, such as 1,234, whose mark n takes to group thousands.
func (l *layout) doubtfulThousands(n notation, roles []role) []byte {
	for _, r := range l.rows {
		for j, text := range r.cells[:min(len(r.cells), len(roles))] {
			if !n.sure || roles[j] == ignored || !slices.Contains(text, n.other().mark) {
				continue
			}
			if a, ok := parseAmount(text); ok && twoFaced.Match(a.digits) && !slices.Contains(a.digits, n.mark) {
				return text
			}
		}
	}
	return nil
}

func (n notation) errOtherMark(what string) error {
	return problem.New("not_a_number", "%s is not a number when the decimal mark is %q; correct it, or give %s or %s",
		what, n.mark, problem.Decimal.To("point"), problem.Decimal.To("comma"))
}

func errTwoFaced(what string) error {
	return problem.New("ambiguous_number", "%s can be a fraction or a number of thousands; give %s or %s", what,
		problem.Decimal.To("point"), problem.Decimal.To("comma"))
}
