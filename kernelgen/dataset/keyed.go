package dataset

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// idBytes is the memory of an ID in a list and a map, besides its letters.
const idBytes = 128

var (
	errManyIDs           = errMemory("the IDs are too many")
	errSharedIndividuals = errors.New("individuals of different families share an ID; start each line with both IDs")
	// keyName heads a column of IDs, where identifierName does not.
	keyName = regexp.MustCompile(`(?i)^#?(?:fid|iid|id|name|sample|)$`)
)

// namesItsRows reports whether the first record names the columns of a kernel, as the first cells below name its rows.
func namesItsRows(records []record) bool {
	if len(records) < 2 {
		return false
	}
	names := records[0].cells
	if records[0].width == records[1].width {
		if isNumber(names[0]) { // the first row and column of any symmetric matrix agree
			return false
		}
		names = names[1:]
	}
	for i, r := range records[1:] {
		if i >= len(names) || !bytes.Equal(names[i], r.cells[0]) {
			return false
		}
	}
	return true
}

// idColumn returns the column that names the rows, or −1: the one that heads the file of labels or covariates too, or
// the first of a kernel.
func (l *layout) idColumn() int {
	words := func(j int) bool { return j < len(l.numeric) && !l.numeric[j] }
	find := func(key string) int {
		j := slices.IndexFunc(l.names, func(name string) bool { return strings.EqualFold(name, key) })
		if key != "" && j >= 0 && (words(j) || identifierName.MatchString(key) || keyName.MatchString(key)) {
			return j
		}
		return -1
	}
	key, isFirst := l.in.covariates.idName()
	byLabels, byCovariates := find(l.in.labels.firstName()), find(key)
	if byCovariates >= 0 {
		l.in.covariates.keyed = isFirst
	}
	if l.in.keyed = byLabels >= 0; l.in.keyed {
		return byLabels
	}
	if byCovariates >= 0 {
		return byCovariates
	}
	if l.in.Precomputed && (l.rowNames || words(0) || l.names != nil && l.names[0] == "") {
		if l.names == nil || !isLabelName(l.names[0]) && !strings.EqualFold(l.names[0], "y") {
			return 0
		}
	}
	return -1
}

// findIDs notes the IDs that the sample shows, once the columns have their roles.
func (t *table) findIDs(l *layout) {
	if t.in.Schema != nil && t.id < 0 && t.roles[0] == ignored && (!l.numeric[0] || l.names != nil && l.names[0] == "") {
		t.id = 0
	}
	for j, name := range l.names {
		namesIDs := name != "" && (identifierName.MatchString(name) || keyName.MatchString(name))
		if t.id < 0 && t.in.OnID != nil && t.in.labels == nil && namesIDs && j < len(t.roles) && t.roles[j] == ignored {
			t.id = j
		}
	}
	if t.id >= 0 && t.roles[t.id] == label {
		t.id = -1
	}
	for _, r := range l.rows {
		if t.id >= 0 {
			t.in.ids = append(t.in.ids, toUTF8(r.cell(t.id), new(bool)))
		}
	}
	if t.in.Precomputed && l.names != nil && (t.id < 0 || l.rowNames) {
		t.in.ids = slices.DeleteFunc(t.schema(formatTable).FeatureNames, func(name string) bool {
			return slices.ContainsFunc(t.covariates, func(j int) bool { return t.names[j] == name })
		})
	}
}

// tellIDs gives the batch's IDs to Options.OnID. PLINK's have their families only where columnNames has them.
func (r *Reader) tellIDs(b *Batch) {
	if r.in.OnID == nil {
		return
	}
	if r.count == 0 {
		r.withFamily = repeatsIndividuals(r.in.ids)
	}
	for _, id := range b.ids {
		if !r.withFamily {
			id = individual(id)
		}
		r.in.OnID(strings.ReplaceAll(id, idSeparator, " "))
	}
}

// firstName returns the first cell of a file of labels that has several on its first line.
func (s *labelSource) firstName() string {
	if s == nil {
		return ""
	}
	head, _ := s.stream.head(headBytes) // the error comes again when the labels are read
	line, _, _ := strings.Cut(strings.TrimPrefix(head, byteOrderMark), "\n")
	end := strings.IndexAny(line, ",;\t|")
	if end < 0 {
		end = strings.IndexByte(line, ' ')
	}
	return strings.Trim(line[:max(end, 0)], `"# `)
}

// A keying says where a line of labels has its ID: in the cells from first up to end. The labels follow.
type keying struct{ first, end int }

func (k keying) of(cells [][]byte) string {
	return toUTF8(bytes.Join(cells[min(k.first, len(cells)):min(k.end, len(cells))], []byte(idSeparator)), new(bool))
}

// match returns the part of a row's ID that such a line has.
func (k keying) match(id string) string {
	if k.end-k.first == 1 {
		return individual(id)
	}
	return id
}

// findKeying tries PLINK's family and individual, the individual alone after a family, and a first column of IDs.
func findKeying(data *input, records []record) (best keying, ok bool) {
	most := 0
	for _, k := range []keying{{0, 2}, {1, 2}, {0, 1}} {
		if k.end >= records[0].width || data.keyed && k.end > 1 {
			continue
		}
		known, keys, matched := map[string]bool{}, map[string]bool{}, 0
		for _, id := range data.ids {
			known[k.match(id)] = true
		}
		words := 0
		for _, r := range records {
			if key := k.of(r.cells); !keys[key] {
				keys[key] = true
				if known[key] {
					matched++
				}
				if !isNumber([]byte(key)) {
					words++
				}
			}
		}
		// Several numeric labels may hit a numeric ID by chance, and classes of two words recur.
		distinct, named := 2*len(keys) > len(records), 2*words > len(keys)
		if matched > most && distinct && (named || 2*matched >= min(len(keys), len(known))) {
			best, most = k, matched
		}
		if most == 0 && k.end == 1 && (data.keyed || named && len(keys) == len(records)) {
			return k, true
		}
	}
	return best, most > 0
}

// keyedLabels gives each row the labels that stand beside its ID.
type keyedLabels struct {
	rows batcher
	in   *input
	file *labelSource
	keying
	labels         map[string]string
	used           map[string]bool // the keys of labels that a row had
	count, matched int             // rows
	example        string
}

// readKeyed returns nil if the lines of split have no IDs, and then leaves them to be read.
func readKeyed(in *input, file *labelSource, split *splitter) (k *keyedLabels, names []string, err error) {
	sample, err := split.tableSample()
	if err != nil || len(sample) == 0 || in.ids == nil {
		return nil, nil, err
	}
	start := 0
	for in.plink && bytes.HasPrefix(sample[start:], []byte("##")) { // PLINK's comments
		start += len(firstLine(sample[start:])) + 1
	}
	d := in.findDelimiter(sample[start:])
	records := sampleRecords(sample, start, d)
	if len(records) > 0 && records[0].width < 2 || d == '\t' && in.plink {
		d = ' '
		records = sampleRecords(sample, start, d)
	}
	if len(records) == 0 {
		return nil, nil, nil
	}
	keys, ok := findKeying(in, records)
	if !ok {
		return nil, nil, nil
	}
	if in.plink && keys.end-keys.first == 1 && repeatsIndividuals(in.ids) {
		return nil, nil, errSharedIndividuals
	}
	k = &keyedLabels{in: in, file: file, keying: keys, labels: map[string]string{}, used: map[string]bool{}}
	first := records[0]
	header := make([]string, first.width)
	if k.isHeader(first, records[1:]) {
		for j := range header {
			header[j] = toUTF8(first.cell(j), new(bool))
		}
		start = first.end
	}
	split.skip(start)
	columns := phenotypeColumns(file.name, header, keys.end)
	if columns == nil {
		return nil, nil, errors.New("the file describes the individuals, and has no phenotype")
	}
	for _, j := range columns {
		names = append(names, header[j])
	}
	if err := k.read(lineReader{split: split}, d, columns, first.width); err != nil {
		return nil, nil, err
	}
	if in.plink || sampleFile.MatchString(file.name) {
		blankMissingPhenotypes(k.labels, len(columns), in.originalRules())
	}
	return k, names, nil
}

func (k *keyedLabels) isHeader(first record, below []record) bool {
	key := k.of(first.cells)
	if slices.ContainsFunc(k.in.ids, func(id string) bool { return k.match(id) == key }) {
		return false
	}
	return k.in.keyed || keyName.Match(first.cells[0]) || identifierName.Match(first.cells[0]) ||
		!first.hasNumber() && !slices.ContainsFunc(first.cells, isGap) && slices.ContainsFunc(below, record.hasNumber)
}

func (k *keyedLabels) read(lines lineReader, d delimiter, columns []int, width int) error {
	var cells [][]byte
	labels := make([]string, len(columns))
	for room := k.in.Memory / 4; room > 0; {
		text, err := lines.nextLine()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if cells, _, err = d.split(cells[:0], text); err == nil && (isRemark(text) || len(dropEmptyTail(cells)) == 0) {
			continue
		}
		if err != nil || len(cells) != width {
			return &lineError{lines.line, fmt.Errorf("%s does not have the %d cells of the first line; correct it",
				quote(firstLine(text)), width)}
		}
		for i, j := range columns {
			if isInfinite(cells[j]) {
				return &lineError{lines.line, errNonFinite("the label " + quote(cells[j]))}
			}
			if d == ',' {
				labels[i] = toUTF8(cells[j], new(bool))
			} else {
				labels[i] = k.file.labelText(cells[j], new(bool))
			}
		}
		key, label := k.of(cells), joinLabels(labels)
		if old, ok := k.labels[key]; ok && old != label {
			return &lineError{lines.line, fmt.Errorf("the ID %s comes again with another label; keep one", quoteID(key))}
		}
		k.labels[key] = label
		room -= idBytes + int64(len(text))
	}
	return errManyIDs
}

// idOf returns the ID of row i of b, before which the file has count rows, or "" if it has none.
func (in *input) idOf(b *Batch, i, count int) string {
	switch {
	case len(b.ids) > 0:
		return b.ids[i]
	case count < len(in.ids): // a kernel whose header alone has them
		return in.ids[count]
	}
	return ""
}

func quoteID(id string) string { return quote(strings.ReplaceAll(id, idSeparator, " ")) }

func (k *keyedLabels) next() (*Batch, error) {
	b, err := k.rows.next()
	if errors.Is(err, io.EOF) && k.count > 0 {
		if k.matched == 0 {
			return nil, k.file.explain(fmt.Errorf("no ID is one of the data's, such as %s; do the files belong together?",
				quoteID(k.example)))
		}
		note := fmt.Sprintf("%d of the %s are found by ID in %s", k.matched, counted(k.count, "row"), k.file.name)
		if others := len(k.labels) - len(k.used); others > 0 {
			note += fmt.Sprintf(", which has %s besides", counted(others, "ID"))
		}
		k.in.notice("labels_matched", "%s", note)
	}
	if err != nil {
		return nil, err
	}
	for i := range b.Labels {
		k.example = k.in.idOf(b, i, k.count)
		key := k.match(k.example)
		label, ok := k.labels[key]
		if ok {
			k.matched++
			k.used[key] = true
		}
		b.Labels[i] = label
		k.count++
	}
	return b, nil
}
