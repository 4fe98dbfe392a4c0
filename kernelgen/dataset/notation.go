package dataset

import (
	"bytes"
	"regexp"

	"github.com/nysstream/nysstream/internal/problem"
)

// A notation is how a table writes numbers.
type notation struct {
	mark  byte // the decimal mark
	given bool // by the user, so that the other mark can only group thousands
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
	if m == nil || m[1][0] == n.mark || len(m[2]) > 0 && m[2][0] != n.mark || !n.given && twoFaced.Match(cell) {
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

// findNotation takes the decimal mark from the first feature that only one mark can read, or else from the labels.
func findNotation(l *layout, roles []role, given byte) (notation, error) {
	if given != 0 {
		return notation{mark: given, given: true}, nil
	}
	point := notation{mark: '.'}
	var doubt error
	for _, labels := range []bool{false, true} {
		for _, r := range l.rows {
			for j, cell := range r.cells[:min(len(r.cells), len(roles))] {
				if roles[j] == ignored || (roles[j] == label) != labels {
					continue
				}
				_, byPoint := point.parse(cell)
				_, byComma := point.other().parse(cell)
				switch {
				case byPoint == byComma, labels && l.delimiter == ',': // "3,7" is two labels
				case !twoFaced.Match(cell) && byPoint:
					return point, nil
				case !twoFaced.Match(cell):
					return point.other(), nil
				case doubt == nil && (byComma || l.delimiter == ';'): // semicolons are the sign of a comma locale
					doubt = &lineError{r.line, errTwoFaced(quote(cell))}
				}
			}
		}
	}
	return point, doubt
}

func errTwoFaced(what string) error {
	return problem.New("ambiguous_number", "%s can be a fraction or a number of thousands; give %s or %s", what,
		problem.Decimal.To("point"), problem.Decimal.To("comma"))
}
