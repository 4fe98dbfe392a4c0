package dataset

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// A LineParser reads new rows one line at a time, for input whose later lines have not been written yet. A bad line does
// not affect the others. It is not safe for concurrent use.
//
// A line is a row of a table, a LIBSVM row, or JSON. The header or the first good row settles the format, the delimiter and
// the columns of the text that follows. JSON is judged line by line. An array holds the cells in order, and null is a gap.
// An object holds them by name or, if the training file had no header, is a sparse row with the features' numbers as keys.
type LineParser struct {
	in         *input
	covariates []featureRun
	chunk      chunk
	text       []byte // the line, ending in '\n'

	pastHeader bool
	isLIBSVM   bool
	table      *table // nil until it is settled
	json       jsonRows
}

// ErrHeader marks a header that does not suit the schema. The lines below it cannot be read.
var ErrHeader = errors.New("the header does not fit")

// NewLineParser returns a parser of rows like those of opt.Schema. Messages call the input name.
func NewLineParser(name string, opt Options) (*LineParser, error) {
	set, err := opt.check()
	if err != nil {
		return nil, err
	}
	if err := set.checkForLines(); err != nil {
		return nil, err
	}
	p := &LineParser{in: &input{settings: set, name: name}, isLIBSVM: set.Format == formatLIBSVM}
	p.chunk.found, p.chunk.rowFound = tally{}, tally{}
	if err := p.in.prepareCovariates(); err != nil {
		return nil, err
	}
	if opt.Schema.Covariates != nil {
		runs := featureRuns(p.in.Schema.allCodings())
		for _, place := range opt.Schema.covariatePlaces() {
			p.covariates = append(p.covariates, runs[place])
		}
	}
	return p, nil
}

// checkForLines refuses the options that need a whole file.
func (s settings) checkForLines() error {
	if s.Schema == nil {
		return errors.New("lines are parsed as new rows: give the Schema of the training points")
	}
	if s.Schema.Covariates != nil && s.Schema.Covariates[0].Column == 0 {
		return problem.New("no_covariates", "the training rows had covariates from a file of their own, which single lines cannot "+
			"have: give the rows as a file, or train with the covariates among the columns, named by %s", problem.Covariates)
	}
	for _, o := range []struct {
		isGiven bool
		option  problem.Option
	}{
		{s.LabelsFile != "", problem.LabelsFile},
		{s.CovariatesFile != "", problem.CovariatesFile},
		{s.DiagonalFile != "", problem.DiagonalFile},
		{s.Sheet != "", problem.Sheet},
		{s.Format != "" && s.Format != formatTable && s.Format != formatLIBSVM, problem.Format.To(s.Format)},
		{!s.endsLinesAsASCII(), problem.Encoding.To(s.Encoding)},
	} {
		if o.isGiven {
			return problem.New("conflicting_options", "%s does not work on lines that are read one at a time: leave it out", o.option)
		}
	}
	if s.Format == formatLIBSVM {
		return s.checkLIBSVM()
	}
	return nil
}

func (s settings) endsLinesAsASCII() bool {
	if s.charset == nil {
		return true
	}
	text, err := s.charset.NewDecoder().String("\n")
	return err == nil && text == "\n"
}

// Parse returns the row on a line, which has the given number and no line break. The row has no label, and is valid until
// the next call. A header gives a batch of no rows, and a blank line or a comment gives an error.
func (p *LineParser) Parse(line []byte, number int) (*Batch, error) {
	if p == nil || p.in == nil {
		return nil, errors.New("the LineParser is nil or zero: get one from NewLineParser")
	}
	c := &p.chunk
	c.reset()
	if err := p.parse(line, number); err != nil {
		if _, hasLine := errors.AsType[*lineError](err); !hasLine {
			err = &lineError{number, err}
		}
		return nil, err
	}
	p.in.noticeCharset(c.guessed)
	clear(c.Labels)
	if p.covariates != nil {
		moveToCovariates(&c.Batch, p.covariates)
	}
	return &c.Batch, nil
}

var errNoRow = problem.New("no_row", "the line is blank or a comment, and so has no row to read")

func (p *LineParser) parse(line []byte, number int) (err error) {
	if p.in.charset != nil {
		if line, err = p.in.charset.NewDecoder().Bytes(line); err != nil {
			return err
		}
	}
	line = bytes.TrimSuffix(bytes.TrimPrefix(line, []byte(byteOrderMark)), []byte{'\r'})
	p.text = append(append(p.text[:0], line...), '\n')
	switch content := trim(line); {
	case bytes.ContainsAny(line, "\x00\n"):
		return problem.New("not_text", "%s is not a line of text: write CSV, LIBSVM or JSON, in UTF-8", quote(line))
	case len(content) == 0 && p.table == nil, isRemark(p.text):
		return errNoRow
	case p.isJSON(content):
		return p.parseJSON(content, number)
	case p.table != nil:
		return p.parseCells(p.table, p.text, number)
	case p.isLIBSVM, p.in.Format == "" && p.in.Header == "" && p.in.Schema.Codings == nil && p.in.isLIBSVM(p.text):
		return p.parseLIBSVM(number)
	}
	if !p.pastHeader {
		p.pastHeader = true
		if d, names := p.findHeader(); names != nil {
			return p.takeHeader(d, names)
		}
	}
	return p.parseFirstRow(number)
}

func (p *LineParser) parseLIBSVM(number int) error {
	if err := p.in.checkLIBSVM(); err != nil {
		return err
	}
	hasEntries := bytes.IndexByte(p.text, ':') >= 0
	if err := (libsvm{textLabels: hasEntries}).parseLine(&p.chunk, p.text, number); err != nil {
		return err
	}
	if p.chunk.Rows() == 0 {
		return errNoRow
	}
	p.isLIBSVM = true
	return nil
}

// delimiters returns those that the line may have, the likeliest first.
func (p *LineParser) delimiters() (found []delimiter) {
	if p.in.delimiter != 0 {
		return []delimiter{delimiter(p.in.delimiter)}
	}
	has := func(c byte) bool { return bytes.IndexByte(p.text, c) >= 0 }
	for _, c := range []byte("\t;|,") {
		if has(c) && (c != p.in.decimal || has('"')) {
			found = append(found, delimiter(c))
		}
	}
	if found == nil {
		found = append(found, '\t') // one column, whose cells may hold spaces
	}
	if has(' ') {
		found = append(found, ' ')
	}
	return found
}

// findHeader returns the line's cells if it is a header. Without an option that says so, it must name most of the features:
// a damaged row that passed for a header would get no answer.
func (p *LineParser) findHeader() (best delimiter, names []string) {
	if p.in.Header == "no" {
		return 0, nil
	}
	features := map[string]bool{}
	for _, name := range p.in.Schema.FeatureNames {
		features[strings.ToLower(name)] = name != "" && !isNumber([]byte(name))
	}
	most := len(features) / 2
	if p.in.Header == "yes" {
		most = -1
	}
	for _, d := range p.delimiters() {
		cells, _, err := d.split(nil, p.text)
		if err != nil && p.in.Header == "" {
			continue
		}
		own, known := make([]string, len(cells)), 0
		for j, text := range cells {
			own[j] = toUTF8(text, &p.chunk.guessed)
			if features[strings.ToLower(own[j])] {
				known++
			}
		}
		if known > most {
			best, names, most = d, own, known
		}
	}
	return best, names
}

func (p *LineParser) takeHeader(d delimiter, names []string) (err error) {
	if p.table, err = p.newTable(p.in.settings, d, len(names), names); err != nil {
		return fmt.Errorf("%w: %w", ErrHeader, err)
	}
	return nil
}

// parseFirstRow settles a table without a header, by the first delimiter that makes a good row of the line.
func (p *LineParser) parseFirstRow(number int) error {
	var ofWidth, ofCells error
	for _, d := range p.delimiters() {
		cells, _, err := d.split(nil, p.text)
		if err != nil {
			return fmt.Errorf("in %s %w", quote(firstLine(p.text)), err)
		}
		t, err := p.newTable(p.in.settings, d, len(cells), nil)
		if err != nil {
			ofWidth = cmp.Or(ofWidth, err)
			continue
		}
		if err = p.parseCells(t, p.text, number); err == nil {
			p.table = t
			return nil
		}
		ofCells = cmp.Or(ofCells, err)
	}
	return cmp.Or(ofCells, ofWidth)
}

func (p *LineParser) newTable(set settings, d delimiter, width int, names []string) (*table, error) {
	var unnamed []int
	if len(names) > 1 && names[0] == "" { // an index, as pandas writes it
		unnamed = []int{0}
	}
	c, err := assignColumns(set, width, names, unnamed)
	if err != nil {
		return nil, err
	}
	t := &table{columns: c, in: p.in, gaps: set.allowsGaps(), delimiter: d, id: -1}
	t.makeCoders(new(layout))
	return t, nil
}

// parseCells reads text as one row of t.
func (p *LineParser) parseCells(t *table, text []byte, number int) (err error) {
	c, before := &p.chunk, t.notation
	c.reset()
	clear(c.found)
	c.dense = slices.Grow(c.dense[:0], t.features)[:t.features]
	c.labels = slices.Grow(c.labels[:0], len(t.labels))[:len(t.labels)]
	if t.notation, err = p.notationOf(t, text, number); err == nil {
		_, err = t.parseRecord(c, text, number)
	}
	if err == nil && len(c.found) > 0 {
		err = c.found.firstFault()
	}
	if err == nil && c.Rows() == 0 {
		err = errNoRow
	}
	if err != nil {
		t.notation = before // a bad line settles nothing
		return err
	}
	if len(c.found) > 0 {
		t.report(c.found)
	}
	return nil
}

// notationOf returns the notation of a row. As in a file, the first number that shows the decimal mark settles it.
func (p *LineParser) notationOf(t *table, text []byte, number int) (notation, error) {
	if t.notation.sure {
		return t.notation, nil
	}
	if t.delimiter == ',' && p.in.decimal == 0 && bytes.IndexByte(text, '"') < 0 { // no cell can hold a comma
		return notation{mark: '.'}, nil
	}
	l := &layout{in: p.in, delimiter: t.delimiter, rows: sampleRecords(text, 0, t.delimiter)}
	for i := range l.rows {
		l.rows[i].line = number
	}
	return findNotation(l, t.roles)
}
