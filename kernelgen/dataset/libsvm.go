package dataset

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
	"strconv"
	"unicode/utf8"

	"github.com/nysstream/nysstream/internal/problem"
)

var asTable = problem.Format.To(formatTable)

// libsvm parses lines of the form "label qid:n index:value ... # comment", in which every part is optional.
type libsvm struct {
	// textLabels is set if the first rows have words for labels. Otherwise a word alone on a line is no row.
	textLabels bool
}

// checkLIBSVM refuses the options and the schemas that are for tables.
func (s settings) checkLIBSVM() error {
	if s.labelSpecs != nil || len(s.IgnoreColumns)+len(s.Categorical) > 0 || s.WeightColumn+s.GroupColumn != "" && s.Schema == nil {
		return problem.New("wrong_format", "the file is read as LIBSVM, which has no columns for %s, %s, %s, %s or %s; "+
			"leave them out, or give %s", problem.LabelColumn, problem.IgnoreColumns, problem.Categorical, problem.WeightColumn,
			problem.GroupColumn, asTable)
	}
	if s.Schema != nil && s.Schema.Codings != nil {
		return errors.New("the file is read as LIBSVM, but the training file had categories, dates or amounts; give " +
			"a table with its columns")
	}
	if s.decimal == ',' {
		return problem.New("wrong_format", "the file is read as LIBSVM, which has no decimal commas; leave out %s, "+
			"or give %s", problem.Decimal, asTable)
	}
	return nil
}

func openLIBSVM(in *input, split *splitter, sample []byte) (batcher, error) {
	if err := in.checkLIBSVM(); err != nil {
		return nil, err
	}
	rows := newPipeline(in, split, libsvm{textLabels: surveyLines(sample).textLabelled > 0})
	promised, end := countsHeader(sample)
	if end == 0 {
		return rows, nil
	}
	split.skip(end)
	in.notice("header_assumed", "line %d is taken for a header of counts", split.line-1)
	rows.atEnd = func() {
		if uint64(rows.rows) != promised {
			in.notice("row_count_differs", "the header counts %d rows but the file has %d; is it cut short?", promised, rows.rows)
		}
	}
	return rows, nil
}

// countsHeader reads the line "rows features labels" of the Extreme Classification Repository. It returns the rows and
// where the line ends, which is 0 if there is none.
func countsHeader(sample []byte) (rows uint64, end int) {
	for line := range bytes.Lines(sample) {
		end += len(line)
		words := firstWords(line, 4)
		if len(words) == 0 {
			continue
		}
		if len(words) != 3 || !allDigits(words[1]) || !allDigits(words[2]) {
			break
		}
		if rows, err := strconv.ParseUint(string(words[0]), 10, 64); err == nil {
			return rows, end
		}
		break
	}
	return 0, 0
}

func allDigits(text []byte) bool {
	return len(text) > 0 && !slices.ContainsFunc(text, func(c byte) bool { return !isDigit(c) })
}

// nextWord splits off the first word of a line. There is none at a comment.
func nextWord(line []byte) (word, rest []byte) {
	line = bytes.TrimLeftFunc(line, isPadding)
	for i := 0; i < len(line); {
		r, size := utf8.DecodeRune(line[i:])
		// A label such as C# keeps its sign.
		if isPadding(r) || r == '#' && (i == 0 || line[i-1] < 'A') {
			return line[:i], line[i:]
		}
		i += size
	}
	return line, nil
}

func firstWords(line []byte, n int) (words [][]byte) {
	for word, rest := nextWord(line); len(word) > 0 && len(words) < n; word, rest = nextWord(rest) {
		words = append(words, word)
	}
	return words
}

func (libsvm) entries(text []byte) int { return bytes.Count(text, []byte{':'}) }

func (p libsvm) parse(c *chunk) error {
	number := c.line
	for line := range bytes.Lines(c.text) {
		if err := p.parseLine(c, line, number); err != nil {
			return &lineError{number, err}
		}
		number++
	}
	return nil
}

func (p libsvm) parseLine(c *chunk, line []byte, number int) error {
	if first, _ := nextWord(line); len(first) == 0 {
		return nil
	}
	label, rest := splitLabel(line)
	if bytes.IndexByte(label, ':') >= 0 { // a damaged entry
		label, rest = nil, line
	}
	if label != nil && !isNumericLabel(label) {
		if isNonFinite(label) {
			return errNonFinite("the label " + quote(label))
		}
		if !p.textLabels {
			return fmt.Errorf("the label %s is not a number, unlike those of the first rows; correct it, or start "+
				"a comment with #", quote(label))
		}
	}
	if err := parseEntries(&c.Batch, rest); err != nil {
		return err
	}
	c.endRow(toUTF8(label, &c.guessed), number)
	return nil
}

// splitLabel splits off a line's label, which is nil if there is none. Several may have spaces after their commas.
func splitLabel(line []byte) (label, rest []byte) {
	label, rest = nextWord(line)
	if len(label) == 0 || looksLikeEntry(label) {
		return nil, line
	}
	for label[len(label)-1] == ',' && isNumericLabel(label) && len(label) < longestLabels {
		more, after := nextWord(rest)
		if len(more) == 0 || !isNumericLabel(more) {
			break
		}
		label, rest = slices.Concat(label, more), after
	}
	return label, rest
}

const longestLabels = 4 << 10 // bytes of a row's labels that are joined

// isNumericLabel reports whether label is numbers between commas.
func isNumericLabel(label []byte) bool {
	for part := range bytes.SplitSeq(bytes.TrimSuffix(label, []byte{','}), []byte{','}) {
		if _, ok := parseNumber(part, '.'); !ok {
			return false
		}
	}
	return true
}

// parseEntries appends the entries of a line, which ends in '\n'.
func parseEntries(b *Batch, line []byte) error {
	const safeDigits = 18
	indices, values := b.Index, b.Value
	start := len(indices)
	tidy, least := true, uint64(0)
	for i := 0; ; {
		for line[i] == ' ' {
			i++
		}
		if line[i] == '\n' {
			break
		}
		// The common case, "12:0.5", is read in one sweep, and all else by parseEntry.
		word := i
		var index uint64
		for ; isDigit(line[i]); i++ {
			index = index*10 + uint64(line[i]-'0')
		}
		var value float64
		plain := line[i] == ':' && i > word && i-word <= safeDigits
		if plain {
			colon := i
			value, i = scanNumber(line, colon+1, '.')
			plain = i > colon+1 && (isBlank(line[i]) || line[i] == '\n') && inRange(value)
		}
		if !plain {
			e, rest, err := parseEntry(line[word:])
			if err != nil {
				return err
			}
			if rest == nil {
				break
			}
			i = len(line) - len(rest)
			if e.query {
				continue
			}
			index, value = e.index, e.value
		}
		if index < least || value == 0 {
			tidy = false
		}
		least = index + 1
		indices, values = append(indices, index), append(values, value)
	}
	b.Index, b.Value = indices, values
	if tidy {
		return nil
	}
	return tidyRow(b, start)
}

type entry struct {
	index uint64
	value float64
	query bool // a qid, which is no feature
}

// parseEntry reads the first entry of text in any spelling. The rest is nil if the line has no more.
func parseEntry(text []byte) (e entry, rest []byte, err error) {
	word, rest := nextWord(text)
	if len(word) == 0 {
		return e, nil, nil
	}
	key, value, found := bytes.Cut(word, []byte{':'})
	if !found {
		return e, nil, problem.New("bad_entry", "%s is not index:value; if the file is a table, give %s", quote(word), asTable)
	}
	if len(value) == 0 { // "5: .25"
		if next, after := nextWord(rest); len(next) > 0 && bytes.IndexByte(next, ':') < 0 {
			value, rest = next, after
			word = trim(text[:len(text)-len(rest)])
		}
	}
	switch {
	case len(value) == 0:
		return e, nil, fmt.Errorf("%s has no value; is the file cut short?", quote(word))
	case bytes.IndexByte(value, ':') >= 0:
		return e, nil, fmt.Errorf("%s looks like two entries run together; put a space between them", quote(word))
	case string(key) == "qid":
		return entry{query: true}, rest, nil
	}
	e.index, err = strconv.ParseUint(string(bytes.TrimPrefix(key, []byte{'+'})), 10, 64)
	if err != nil || e.index > math.MaxInt64+1 {
		return e, nil, fmt.Errorf("the index in %s is not a whole number from 0 to 2^63", quote(word))
	}
	var ok bool
	switch e.value, ok = parseNumber(value, '.'); {
	case isNonFinite(value):
		err = errNonFinite("the value in " + quote(word))
	case !ok && bytes.IndexByte(value, ',') >= 0:
		err = problem.New("bad_entry", "the value in %s is not a number: LIBSVM has decimal points, and spaces between "+
			"entries; if the file is a table, give %s", quote(word), asTable)
	case !ok:
		err = fmt.Errorf("the value in %s is not a number; correct it or remove the row", quote(word))
	case !inRange(e.value):
		err = errTooLarge("the value in " + quote(word))
	}
	return e, rest, err
}

// tidyRow sorts the entries from start on, refuses a repeated index, and drops zeros.
func tidyRow(b *Batch, start int) error {
	row := byIndex{b.Index[start:], b.Value[start:]}
	sort.Sort(row)
	for i := 1; i < len(row.index); i++ {
		if index := row.index[i]; index == row.index[i-1] {
			return fmt.Errorf(`index %d is repeated, in "%d:%g" and "%d:%g"; keep one, or see whether a line break `+
				"is missing", index, index, row.value[i-1], index, row.value[i])
		}
	}
	b.Index, b.Value = b.Index[:start], b.Value[:start]
	for i, v := range row.value {
		if v != 0 {
			b.Index, b.Value = append(b.Index, row.index[i]), append(b.Value, v)
		}
	}
	return nil
}

type byIndex struct {
	index []uint64
	value []float64
}

func (r byIndex) Len() int           { return len(r.index) }
func (r byIndex) Less(i, j int) bool { return r.index[i] < r.index[j] }
func (r byIndex) Swap(i, j int) {
	r.index[i], r.index[j] = r.index[j], r.index[i]
	r.value[i], r.value[j] = r.value[j], r.value[i]
}
