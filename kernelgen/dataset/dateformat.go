package dataset

import (
	"fmt"
	"regexp"
	"strings"
	"time"
)

// A dateFormat reads dates by a pattern of Java's SimpleDateFormat, such as "yy-MM-dd", which ARFF files declare.
type dateFormat struct {
	source  string
	fields  []string // runs of one letter, such as "yy"
	matcher *regexp.Regexp
}

// dateToken is a quoted literal, a character that stands for itself, or the first letter of a field.
var dateToken = regexp.MustCompile(`^(?:''|'[^']*'|(?s:.))`)

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

func newDateFormat(pattern string) (*dateFormat, error) {
	const longest = 200
	if len(pattern) > longest {
		return nil, fmt.Errorf("the date pattern %s is too long; correct it", quote(pattern))
	}
	f, expression := &dateFormat{source: pattern}, `(?i)^`
	for rest := strings.ToValidUTF8(pattern, "?"); rest != ""; {
		token := dateToken.FindString(rest)
		if !isLetter(token[0]) {
			literal := strings.Trim(token, "'")
			if token == "''" {
				literal = "'"
			}
			expression, rest = expression+regexp.QuoteMeta(literal), rest[len(token):]
			continue
		}
		after := strings.TrimLeft(rest, token)
		field := rest[:len(rest)-len(after)]
		switch letter := field[0]; {
		case letter == 'E', letter == 'a', (letter == 'M' || letter == 'L') && len(field) >= 3:
			expression += `([a-z]+)`
		case letter == 'z', letter == 'Z', letter == 'X':
			expression += `(z|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?|utc|gmt)`
		case !strings.Contains("yYMLdDHhkKmsS", token):
			return nil, fmt.Errorf("the date pattern %s has the letter %s, which cannot be read; write the dates as "+
				"yyyy-MM-dd", quote(pattern), token)
		case after != "" && strings.Contains("yYMLdDHhkKmsS", after[:1]) && !strings.HasPrefix(after, "MMM"):
			expression += fmt.Sprintf(`(\d{%d})`, len(field)) // only its width tells it from the next number
		default:
			expression += `(\d{1,9})`
		}
		f.fields, rest = append(f.fields, field), after
	}
	var err error
	f.matcher, err = regexp.Compile(expression + `$`)
	return f, err
}

// parse returns the moment that text stands for. Fields that the pattern lacks are those of the start of 1970.
func (f *dateFormat) parse(text string) (time.Time, bool) {
	m := f.matcher.FindStringSubmatch(strings.ToLower(text))
	if m == nil {
		return time.Time{}, false
	}
	year, month, day, dayOfYear := 1970, 1, 1, 1
	var clock time.Duration
	valid := true
	for i, field := range f.fields {
		value := m[i+1]
		n := atoi(value)
		switch field[0] {
		case 'y', 'Y':
			if year = n; len(field) <= 2 && len(value) == 2 {
				year = fullYear(n)
			}
		case 'M', 'L':
			month = monthNumber(value)
		case 'd':
			day = n
		case 'D':
			dayOfYear, valid = n, valid && n >= 1 && n <= 366
		case 'H', 'k':
			clock, valid = clock+time.Duration(n%24)*time.Hour, valid && n <= 24
		case 'h', 'K':
			clock, valid = clock+time.Duration(n%12)*time.Hour, valid && n <= 12
		case 'a':
			if valid = valid && (value == "am" || value == "pm"); value == "pm" {
				clock += 12 * time.Hour
			}
		case 'm':
			clock, valid = clock+time.Duration(n)*time.Minute, valid && n < 60
		case 's':
			clock, valid = clock+time.Duration(n)*time.Second, valid && n <= 60
		case 'S': // Java counts milliseconds, and other programs write further digits of the fraction
			clock += time.Duration(float64(n) * float64(time.Second) / exactPowers[max(len(value), 3)])
		case 'z', 'Z', 'X':
			clock -= zoneOffset(value)
		}
	}
	date := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	valid = valid && int(date.Month()) == month && date.Day() == day && year <= 9999
	return date.AddDate(0, 0, dayOfYear-1).Add(clock), valid
}

// zoneOffset reads a zone such as z, gmt+01:00 or -0530.
func zoneOffset(zone string) time.Duration {
	zone = strings.ReplaceAll(strings.TrimLeft(zone, "zutcgm"), ":", "")
	if zone == "" {
		return 0
	}
	sign, hours, minutes := zone[:1], zone[1:3], zone[3:]
	return time.Duration(atoi(sign+hours))*time.Hour + time.Duration(atoi(sign+minutes))*time.Minute
}
