package dataset

import (
	"bytes"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
	"unsafe"
)

// exactPowers are the powers of ten that a float64 holds exactly.
var exactPowers = [...]float64{
	1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11,
	1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22,
}

func isDigit(c byte) bool { return c-'0' <= 9 }
func isBlank(c byte) bool { return c == ' ' || c == '\t' }

// scanNumber reads the decimal number at text[start:], correctly rounded, and returns where it ends: at start if there
// is none. A number out of range is infinite.
func scanNumber(text []byte, start int, mark byte) (v float64, end int) {
	i, sign := start, 1.0
	if i < len(text) && (text[i] == '-' || text[i] == '+') {
		sign = float64(',' - int(text[i])) // '+', ',' and '-' are neighbours
		i++
	}
	var mantissa uint64
	first := i
	for ; i < len(text) && isDigit(text[i]); i++ {
		mantissa = mantissa*10 + uint64(text[i]-'0')
	}
	digits, exponent := i-first, 0
	if i < len(text) && text[i] == mark {
		i++
		first = i
		for ; i < len(text) && isDigit(text[i]); i++ {
			mantissa = mantissa*10 + uint64(text[i]-'0')
		}
		digits, exponent = digits+i-first, first-i
	}
	if digits == 0 {
		return 0, start
	}
	if i < len(text) && text[i]|0x20 == 'e' {
		var e int
		e, i = scanExponent(text, i)
		exponent += e
	}
	// With both operands exact, the one rounding of the quotient or product is the right one (Clinger, 1990).
	if digits <= 19 && mantissa <= 1<<53 {
		if uint(-exponent) < uint(len(exactPowers)) {
			return sign * float64(int64(mantissa)) / exactPowers[-exponent], i
		}
		if uint(exponent) < uint(len(exactPowers)) {
			return sign * float64(int64(mantissa)) * exactPowers[exponent], i
		}
	}
	return parseLong(text[start:i], mark), i
}

// scanExponent reads the exponent whose 'e' is text[start]. Without digits it is none, and ends at start.
func scanExponent(text []byte, start int) (e, end int) {
	i, sign := start+1, 1
	if i < len(text) && (text[i] == '-' || text[i] == '+') {
		sign = ',' - int(text[i])
		i++
	}
	for end = start; i < len(text) && isDigit(text[i]); i++ {
		e, end = min(e*10+int(text[i]-'0'), 1e6), i+1
	}
	return sign * e, end
}

// parseLong converts a number whose syntax has been checked.
func parseLong(number []byte, mark byte) float64 {
	if mark != '.' {
		var buf [40]byte
		number = append(buf[:0], number...)
		if i := bytes.IndexByte(number, mark); i >= 0 {
			number[i] = '.'
		}
	}
	v, _ := strconv.ParseFloat(unsafe.String(unsafe.SliceData(number), len(number)), 64) // out of range gives ±Inf
	return v
}

// parseNumber reads text that is one number and nothing else. It takes the minus sign of typeset text too.
func parseNumber(text []byte, mark byte) (float64, bool) {
	if rest, ok := bytes.CutPrefix(text, []byte("−")); ok {
		text = append([]byte{'-'}, rest...)
	}
	v, end := scanNumber(text, 0, mark)
	return v, end > 0 && end == len(text)
}

func inRange(v float64) bool { return math.Abs(v) <= maxValue }

// isNonFinite reports whether text spells NaN or infinity.
func isNonFinite(text []byte) bool {
	text = bytes.TrimLeft(text, "+-")
	if len(text) < 3 || len(text) > len("infinity") || isDigit(text[0]) {
		return false
	}
	word := strings.ToLower(string(text))
	return word == "nan" || word == "inf" || word == "infinity" || word == "∞"
}

func isInfinite(text []byte) bool { return isNonFinite(text) && !isNumberGap(text) }

func isWeight(v float64) bool { return v >= 0 && inRange(v) }

func errWeight(what string) error {
	return fmt.Errorf("%s is no weight; it must be a finite number from 0 up", what)
}

// errNonFinite and errTooLarge take the offending text, quoted.
func errNonFinite(what string) error {
	return fmt.Errorf("%s is not a finite number; fill in the value or remove the row", what)
}

func errTooLarge(what string) error {
	return fmt.Errorf("%s is too large: sums of squares overflow past %g; rescale the feature", what, maxValue)
}

// isPadding takes in what editors leave unseen: a byte-order mark where files were joined, and DOS's end of file.
func isPadding(r rune) bool {
	return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\x1a'
}

func trim(text []byte) []byte { return bytes.TrimFunc(text, isPadding) }
