package dataset

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// A covariateFile is Options.CovariatesFile. It is held in memory, since its lines may come in any order.
type covariateFile struct {
	*input
	content []byte   // decompressed
	records []record // its first lines, if it is text
	start   int      // of the text that follows PLINK's comments
	split   delimiter
	keyed   bool // its header names the data's column of IDs
}

// unnamedCovariate starts the name of a covariate in a file without a header, as in PLINK.
const unnamedCovariate = "COVAR"

// openCovariateFile reads the file, and takes from the data's options those that speak of its columns.
func openCovariateFile(data *input) (*covariateFile, error) {
	f := &covariateFile{input: newInput(data.ctx, data.CovariatesFile, data.settings)}
	data.closers = append(data.closers, f.close)
	if err := f.load(); err != nil {
		return nil, f.explain(err)
	}
	isOwn := func(spec string) bool {
		return data.Precomputed || unnamedNumber(spec) > 0 ||
			f.records != nil && slices.ContainsFunc(f.records[0].cells, func(name []byte) bool { return strings.EqualFold(string(name), spec) })
	}
	specs := data.Categorical
	f.Categorical, data.Categorical, data.Covariates = nil, nil, nil
	for _, spec := range specs {
		if isOwn(spec) {
			f.Categorical = append(f.Categorical, spec)
		} else {
			data.Categorical = append(data.Categorical, spec)
		}
	}
	return f, nil
}

// unnamedNumber returns 3 for COVAR3, and 0 for any other kind of name.
func unnamedNumber(name string) int {
	number, found := strings.CutPrefix(strings.ToUpper(name), unnamedCovariate)
	if !found {
		return 0
	}
	return max(0, atoi(number))
}

func (f *covariateFile) explain(err error) error {
	return problem.New("bad_covariates_file", "%s %w", problem.CovariatesFile, f.input.explain(err))
}

func (f *covariateFile) load() error {
	src, err := f.openFile(f.name)
	if err != nil {
		return err
	}
	s, err := f.stream(src)
	if err != nil {
		return err
	}
	const bytesPerByte = 16 // as text twice, and as numbers and IDs
	room := f.Memory / bytesPerByte
	if f.content, err = io.ReadAll(io.LimitReader(s, room+1)); err != nil {
		return err
	}
	if int64(len(f.content)) > room {
		return errMemory("the covariates are too many")
	}
	split, err := f.newSplitter(newStream(bytes.NewReader(f.content), nil))
	if err != nil {
		return err
	}
	sample, err := split.tableSample()
	if err != nil || len(sample) == 0 || bytes.IndexByte(sample, 0) >= 0 {
		return nil //nolint:nilerr // it is no text, so the reader of its format will judge it
	}
	for bytes.HasPrefix(sample[f.start:], []byte("##")) {
		f.start += len(firstLine(sample[f.start:])) + 1
	}
	if f.start == len(sample) {
		return errNoRows
	}
	f.split = f.findDelimiter(sample[f.start:])
	if f.records = sampleRecords(sample, f.start, f.split); len(f.records) > 0 && f.records[0].width < 2 {
		f.split = ' '
		f.records = sampleRecords(sample, f.start, f.split)
	}
	return nil
}

// idName returns the name that the data's column of IDs would have, and whether the file starts with that column.
func (f *covariateFile) idName() (name string, isFirst bool) {
	if f == nil || f.records == nil || f.records[0].width < 2 {
		return "", false
	}
	if name = strings.TrimPrefix(string(f.records[0].cell(0)), "#"); name == "FID" {
		return "IID", false
	}
	return name, true
}

// A sideTable is a small file of numbers and categories that goes with the data's rows.
type sideTable struct {
	schema Schema
	values []float64 // row after row, as in Batch.Covariates
	lines  []int
}

// readSideTable reads all of a file, in any format that has columns.
func readSideTable(in *input, open func(Options) (*Reader, error), o Options) (t sideTable, err error) {
	o.LabelColumn, o.Decoders, o.Decimal, o.DateOrder = "none", in.Decoders, in.Decimal, in.DateOrder
	o.Threads, o.Memory, o.Scratch = in.Threads, in.Memory, in.Scratch
	o.OnWarning = func(p *problem.Problem) {
		if p.Code != "row_of_gaps" { // only those of the rows that are used matter
			in.warn(p.Code, "%w", p)
		}
	}
	r, err := open(o)
	if err != nil {
		return t, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if t.schema = r.Schema(); t.schema.Features == 0 {
		return t, fmt.Errorf("%s: this is no table of columns", r.Name())
	}
	runs := featureRuns(t.schema.allCodings())
	for b, err := r.Next(); !errors.Is(err, io.EOF); b, err = r.Next() {
		if err != nil {
			return t, err
		}
		moveToCovariates(b, runs)
		t.values, t.lines = append(t.values, b.Covariates...), append(t.lines, b.Lines...)
	}
	return t, nil
}

// attach returns the rows with their covariates, and a description of those.
func (f *covariateFile) attach(data *input, rows batcher) (batcher, []Covariate, error) {
	c := &covariateRows{rows: rows, data: data, file: f}
	o := Options{Categorical: slices.Clone(f.Categorical), Missing: MissingMedian, Schema: f.trainedSchema(), Encoding: f.Encoding}
	lines, err := c.findIDs(&o)
	if err != nil {
		return nil, nil, f.explain(err)
	}
	for i, spec := range o.Categorical {
		if number := unnamedNumber(spec); number > 0 && !c.hasHeader {
			o.Categorical[i] = strconv.Itoa(c.end + number)
		}
	}
	open := func(o Options) (*Reader, error) { return NewReader(f.ctx, bytes.NewReader(f.content), f.name, o) }
	if c.table, err = readSideTable(data, open, o); err != nil {
		return nil, nil, problem.New("bad_covariates_file", "%s %w", problem.CovariatesFile, err)
	}
	f.content = nil
	if err := errors.Join(c.describe(), c.indexIDs(lines)); err != nil {
		return nil, nil, f.explain(err)
	}
	return c, c.covariates, nil
}

// trainedSchema returns the schema by which to read the covariates of new rows, or nil for training rows.
func (f *covariateFile) trainedSchema() *Schema {
	if f.Schema == nil {
		return nil
	}
	s, named := &Schema{Format: formatTable, Revision: f.Schema.Revision, Missing: MissingMedian}, false
	for k, c := range f.Schema.Covariates {
		s.FeatureNames, s.Codings, s.Features = append(s.FeatureNames, c.Name), append(s.Codings, c.Coding), s.Features+c.Features()
		named = named || unnamedNumber(c.Name) != k+1
	}
	if s.Codings = nilIfPlain(s.Codings); !named {
		s.FeatureNames = nil
	}
	return s
}

// covariateRows gives each row the covariates that stand beside its ID, or else those in its own place in the file.
type covariateRows struct {
	rows batcher
	data *input
	file *covariateFile
	keying
	hasHeader bool // known only of a file with IDs

	table      sideTable
	byID       map[string]int // the table's rows; nil if it has no IDs
	columns    []int          // of the table, for each covariate
	covariates []Covariate

	count, matched, gaps int
}

// findIDs returns the ID on each line if the file has any. It then leaves the file's content as a plain table, which the
// options describe.
func (c *covariateRows) findIDs(o *Options) (lines map[int]string, err error) {
	f := c.file
	if f.records == nil {
		return nil, nil
	}
	known, found := &input{ids: c.data.ids, keyed: f.keyed}, false
	if known.ids != nil {
		c.keying, found = findKeying(known, f.records)
	}
	first := f.records[0]
	if !found && len(first.cells[0]) > 0 && (keyName.Match(first.cells[0]) || identifierName.Match(first.cells[0])) {
		return nil, fmt.Errorf("the column %s holds IDs, and the data's rows have none of them: give the data such a column, or "+
			"remove this one and list the covariates in the order of the rows", quote(first.cells[0]))
	}
	if !found {
		return nil, nil
	}
	if c.data.plink && c.end-c.first == 1 && repeatsIndividuals(known.ids) {
		return nil, errSharedIndividuals
	}
	c.hasHeader = (&keyedLabels{in: known, keying: c.keying}).isHeader(first, f.records[1:])
	o.Format, o.Delimiter, o.Encoding, o.Header = formatTable, string(rune(f.split)), "", "no"
	if o.IgnoreColumns = []string{fmt.Sprint("1-", c.end)}; c.hasHeader {
		o.Header = "yes"
	}
	if c.hasHeader && string(first.cell(c.end)) == "SID" { // PLINK's third kind of ID
		o.IgnoreColumns = append(o.IgnoreColumns, "SID")
	}
	name, isFirst := f.idName()
	return c.readLines(c.data.plink || name == "IID" && !isFirst)
}

// readLines rewrites the file's content without PLINK's comments and, if asked, with its marks of gaps spelt as usual.
func (c *covariateRows) readLines(asPLINK bool) (ids map[int]string, err error) {
	f, ids := c.file, map[int]string{}
	split, err := f.newSplitter(newStream(bytes.NewReader(f.content), nil))
	if err != nil {
		return nil, err
	}
	var plain []byte
	for lines := (lineReader{split: split}); ; {
		text, err := lines.nextLine()
		if errors.Is(err, io.EOF) {
			f.content = plain
			return ids, nil
		} else if err != nil {
			return nil, err
		}
		cells, _, err := f.split.split(nil, text)
		if err != nil {
			return nil, &lineError{lines.line, err}
		}
		ids[lines.line] = c.of(cells)
		if asPLINK && bytes.IndexByte(text, '"') < 0 {
			text = withUsualGaps(cells, c.end, f.split)
		}
		if bytes.HasPrefix(text, []byte("##")) {
			text = []byte("\n")
		}
		plain = append(plain, text...)
	}
}

// withUsualGaps returns the line of the cells, with NA for PLINK's −9 and NONE in those from first on.
func withUsualGaps(cells [][]byte, first int, d delimiter) []byte {
	for j := first; j < len(cells); j++ {
		if v, _ := parseNumber(cells[j], '.'); v == -9 || string(cells[j]) == "NONE" {
			cells[j] = []byte("NA")
		}
	}
	return append(bytes.Join(cells, []byte{byte(d)}), '\n')
}

// describe lists the covariates: all of the table's columns, or those that Options.Covariates names.
func (c *covariateRows) describe() error {
	f, s := c.file, &c.table.schema
	all := &columns{names: make([]string, s.Columns), roles: make([]role, s.Columns)}
	var positions []int // of the table's columns in the file
	for j := range s.Columns {
		if !slices.Contains(s.IgnoredColumns, j+1) {
			positions = append(positions, j)
		}
	}
	for k, j := range positions {
		if all.names[j] = fmt.Sprint(unnamedCovariate, k+1); s.FeatureNames != nil {
			all.names[j] = cmp.Or(s.FeatureNames[k], all.names[j])
		}
	}
	wanted, err := f.wantedColumns(all, positions, s.FeatureNames != nil)
	if err != nil {
		return err
	}
	for k, coding := range s.allCodings() {
		if slices.Contains(wanted, positions[k]) {
			c.columns = append(c.columns, k)
			c.covariates = append(c.covariates, Covariate{Name: all.names[positions[k]], Coding: coding, Gaps: f.Missing == MissingMedian})
		}
	}
	if f.Schema != nil {
		c.covariates = f.Schema.Covariates
	}
	return nil
}

// wantedColumns returns those of the usable columns that are covariates.
func (f *covariateFile) wantedColumns(all *columns, usable []int, hasHeader bool) (wanted []int, err error) {
	if f.Covariates == nil || f.Schema != nil {
		return usable, nil
	}
	if !hasHeader {
		return nil, problem.New("no_such_column", "%s picks columns of the file, which needs a header for that", problem.Covariates)
	}
	for _, spec := range f.Covariates {
		found, err := all.findAll(spec)
		if err == nil && slices.ContainsFunc(found, func(j int) bool { return !slices.Contains(usable, j) }) {
			err = errors.New("it holds IDs, or only gaps")
		}
		if err != nil {
			return nil, problem.New("no_such_column", "%s %q: %w", problem.Covariates, spec, err)
		}
		wanted = append(wanted, found...)
	}
	return wanted, nil
}

func (c *covariateRows) tableRow(row int) []float64 {
	width := c.table.schema.featureColumns()
	return c.table.values[row*width:][:width]
}

// indexIDs takes the ID on each line, or nil if there are none.
func (c *covariateRows) indexIDs(lines map[int]string) error {
	if lines == nil {
		return nil
	}
	c.byID = make(map[string]int, len(c.table.lines))
	same := func(a, b float64) bool { return cmp.Compare(a, b) == 0 } // which takes NaN for equal to itself
	for row, line := range c.table.lines {
		if earlier, seen := c.byID[lines[line]]; seen && !slices.EqualFunc(c.tableRow(earlier), c.tableRow(row), same) {
			return &lineError{line, fmt.Errorf("the ID %s comes again with other covariates; keep one", quoteID(lines[line]))}
		}
		c.byID[lines[line]] = row
	}
	return nil
}

func (c *covariateRows) next() (*Batch, error) {
	b, err := c.rows.next()
	if errors.Is(err, io.EOF) && c.count > 0 {
		return nil, c.finish()
	}
	if err != nil {
		return nil, err
	}
	for i := range b.Rows() {
		if err := c.add(b, i); err != nil {
			return nil, err
		}
		c.count++
	}
	return b, nil
}

// add gives a row its covariates. A training row without a label may lack them, since no fit uses it.
func (c *covariateRows) add(b *Batch, i int) error {
	row, found, id := c.count, c.count < len(c.table.lines), c.data.idOf(b, i, c.count)
	if c.byID != nil {
		row, found = c.byID[c.match(id)]
	} else if !found {
		return c.errCount()
	}
	needsAll := !c.allowsGaps() && (c.file.Schema != nil || !isNumberGap([]byte(b.Labels[i])))
	if !found && needsAll {
		return c.errGap(fmt.Errorf("there is no line for the ID %s", quoteID(id)))
	}
	if found {
		c.matched++
	}
	for k, column := range c.columns {
		v, categories := math.NaN(), c.covariates[k].Categories
		if found {
			v = c.tableRow(row)[column]
		}
		b.Covariates = append(b.Covariates, v)
		switch isGap := math.IsNaN(v) || categories != nil && v > 0 && categories[int(v)-1] == ""; {
		case isGap && needsAll:
			return c.errGap(&lineError{c.table.lines[row], fmt.Errorf("the covariate %s is missing", quote(c.covariates[k].Name))})
		case isGap:
			c.gaps++
		}
	}
	return nil
}

func (c *covariateRows) allowsGaps() bool {
	return c.file.Missing == MissingMedian || c.covariates[0].Gaps && c.file.Missing != MissingError
}

func (c *covariateRows) errGap(what error) error {
	cure := "fill it in"
	if c.file.Schema == nil {
		cure += ", remove the row's label"
	}
	return problem.New("gap", "%s %s: %w; %s, or give %s", problem.CovariatesFile, c.file.name, what, cure, problem.Missing.To("median"))
}

func (c *covariateRows) errCount() error {
	return c.file.explain(fmt.Errorf("it has %s and no IDs of the data's, and the data has another number of rows; do the files "+
		"belong together?", counted(len(c.table.lines), "row")))
}

// finish returns io.EOF if the file has fitted the data, and says what was taken from it.
func (c *covariateRows) finish() error {
	how := fmt.Sprintf("%d of the %s are found by ID", c.matched, counted(c.count, "row"))
	switch {
	case c.byID == nil && c.count != len(c.table.lines):
		return c.errCount()
	case c.byID == nil:
		how = "its rows are taken in order"
	case c.matched == 0:
		return c.file.explain(errors.New("no ID is one of the data's; do the files belong together?"))
	}
	var names []string
	for _, covariate := range c.covariates {
		if names = append(names, quote(covariate.Name)); covariate.Categories != nil {
			names[len(names)-1] += " (categories)"
		}
	}
	if c.gaps > 0 && c.allowsGaps() {
		how += ", and leave " + counted(c.gaps, "gap")
	}
	c.data.notice("covariates_matched", "%s has the covariates %s; %s", c.file.name, abridge(names), how)
	return io.EOF
}
