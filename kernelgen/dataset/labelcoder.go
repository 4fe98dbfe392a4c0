package dataset

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// labelSeparator stands between the labels of a row that has several.
const labelSeparator = "\x1f"

// codedLabels reads the labels of any format as features are read. It writes numbers plainly with a decimal point,
// and gives each truth value one spelling.
type codedLabels struct {
	rows    batcher
	in      *input  // that has the labels
	schema  *Schema // receives the codings
	columns []labelCoder
}

// A labelCoder reads one column of labels. It chooses how from the first batch in which the column has any.
type labelCoder struct {
	Coding
	in       *input
	title    string
	notation notation
	chosen   bool
	numeric  bool       // the labels of that batch are numbers
	classes  lookalikes // nil once there is nothing more to warn of
}

func codeLabels(in *input, rows batcher, schema *Schema) batcher {
	l := &codedLabels{rows: rows, in: in, schema: schema, columns: make([]labelCoder, max(1, len(schema.LabelNames)))}
	for k := range l.columns {
		c := labelCoder{in: in, notation: in.notation, title: "the label column"}
		if names := schema.labelNames(); k < len(names) {
			c.title += " " + quote(names[k])
		}
		if in.Schema == nil {
			c.classes = lookalikes{}
		} else if k < len(in.Schema.LabelCodings) {
			c.Coding = in.Schema.LabelCodings[k]
		}
		l.columns[k] = c
	}
	return l
}

func (l *codedLabels) next() (*Batch, error) {
	b, err := l.rows.next()
	if err != nil {
		return nil, err
	}
	if len(l.columns) == 1 {
		err = l.columns[0].code(b.Labels, b.Lines)
	} else {
		err = l.codeSeveral(b)
	}
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(l.columns, func(c labelCoder) bool { return !c.plain() }) {
		l.schema.LabelCodings = nil
		for _, c := range l.columns {
			l.schema.LabelCodings = append(l.schema.LabelCodings, c.Coding)
		}
	}
	return b, nil
}

func (l *codedLabels) codeSeveral(b *Batch) error {
	rows := make([][]string, b.Rows())
	for i, labels := range b.Labels {
		rows[i] = make([]string, len(l.columns))
		copy(rows[i], strings.Split(labels, labelSeparator))
	}
	column := make([]string, len(rows))
	for k := range l.columns {
		for i, row := range rows {
			column[i] = row[k]
		}
		if err := l.columns[k].code(column, b.Lines); err != nil {
			return err
		}
		for i, row := range rows {
			row[k] = column[i]
		}
	}
	for i, row := range rows {
		b.Labels[i] = joinLabels(row)
	}
	return nil
}

// code rewrites the labels in place.
func (c *labelCoder) code(labels []string, lines []int) (err error) {
	if !c.chosen && slices.ContainsFunc(labels, func(label string) bool { return !isGap([]byte(label)) }) {
		c.choose(labels)
	}
	for i, label := range labels {
		if label == "" || allDigits([]byte(label)) && c.plain() {
			continue
		}
		if labels[i], err = c.read(label); err != nil {
			return &lineError{lines[i], err}
		}
	}
	return nil
}

func (c *labelCoder) choose(labels []string) {
	c.chosen = true
	if c.in.originalRules() {
		return
	}
	var texts [][]byte
	declared, different := cell.Untyped, map[string]bool{}
	for _, label := range labels {
		value := cell.Parse([]byte(label))
		if value.Declared() {
			declared = value.Kind
		}
		texts, different[label] = append(texts, value.Text), true
	}
	agreed := c.survey(texts)
	unit, numeric := agreed.result()
	// Labels such as "5 stars", or strings of digits, are classes unless they vary as measurements do.
	varied := isVaried(len(different), agreed.count)
	switch {
	case c.in.Schema != nil:
		c.numeric = !c.Declared && (c.Unit != "" || numeric && (unit == "" || currency.MatchString(unit) && varied))
	case declared == cell.Category, declared == cell.Text && (!numeric || !varied):
		c.Declared = true
	case numeric && (varied || amount{unit: unit}.surelyNumber() || unit == durationUnit && agreed.notClocks):
		if c.numeric, c.Unit = true, unit; unit != "" {
			c.in.notice("amount_columns", "%s: %s", describeUnit(unit), c.title)
		}
	}
}

// survey settles the notation of some labels, and returns their agreement if most of them have digits.
func (c *labelCoder) survey(texts [][]byte) (agreed agreement) {
	n := &c.notation
	if n.mark == 0 {
		return agreed
	}
	if own, _ := markOfAmounts(texts); !n.sure && own != 0 {
		*n = notation{mark: own, sure: true}
	}
	words := 0
	for _, text := range texts {
		if _, ok := n.parse(text); !ok && isNumericLabel(text) && !n.given {
			n.sure = false // 1,100 beside 3,7 is two labels, and 3.893 beside 2.5 is a fraction
		}
	}
	for _, text := range texts {
		if bytes.ContainsAny(text, "0123456789") {
			agreed.add(text, *n)
		} else if !isNumberGap(text) {
			words++
		}
	}
	if words >= agreed.count {
		return agreement{}
	}
	return agreed
}

// read returns one label in its usual spelling.
func (c *labelCoder) read(label string) (string, error) {
	value := cell.Parse([]byte(label))
	text := value.Text
	if c.Declared && value.Kind == cell.Gap {
		return "", nil
	}
	label = label[len(label)-len(text):]
	if n := c.notation; n.mark != 0 && !c.Declared {
		_, plain := parseNumber(text, n.mark)
		switch v, ok := c.number(text); {
		case ok && plain:
			return string(withPoint(text)), nil
		case ok:
			return formatLabel(v), nil
		case c.numeric && c.Unit != "" && isNumber(text):
			return "", fmt.Errorf("the label %s lacks the %s of the others; correct it", quote(text), quote(c.Unit))
		case c.numeric && n.mark == ',' && isNumber(text):
			return "", n.errOtherMark("the label " + quote(text))
		}
	}
	if c.in.originalRules() {
		return label, nil
	}
	return c.spell(label), nil
}

func (c *labelCoder) number(text []byte) (float64, bool) {
	if c.numeric && c.in.Schema != nil {
		return c.notation.readNew(text, c.Unit)
	}
	if c.numeric {
		return c.notation.read(text, c.Unit)
	}
	if c.notation.mark == '.' && !c.notation.sure && !slices.Contains(text, '.') {
		return 0, false // 1,234,567 may be three labels
	}
	return c.notation.parse(text)
}

// spell gives a truth value the spelling that it had first, and warns of classes that look alike.
func (c *labelCoder) spell(label string) string {
	word := truthWord([]byte(label))
	if word == "" {
		c.checkLookalike(label)
		return label
	}
	newRows := c.in.Schema != nil
	if i := slices.IndexFunc(c.Categories, func(first string) bool { return strings.EqualFold(first, word) }); i >= 0 {
		return c.Categories[i]
	}
	sameValue := func(first string) bool { return truthValue(strings.ToLower(first)) == truthValue(word) }
	switch i := slices.IndexFunc(c.Categories, sameValue); {
	case newRows && i >= 0:
		return c.Categories[i]
	case newRows && c.Categories == nil: // training had 0 and 1, if it had truth values
		return formatLabel(float64(truthValue(word)))
	case !newRows && !isDigit(word[0]):
		c.Categories = append(c.Categories, label)
	}
	return label
}

func (c *labelCoder) checkLookalike(label string) {
	const mostClasses = 1000
	if c.classes == nil || isGap([]byte(label)) {
		return
	}
	if first := c.classes.add(label); first != "" && !isNumber([]byte(label)) {
		c.in.warn("lookalike_categories", lookalikeWarning, c.title, quote(first), quote(label))
		c.classes = nil
	}
	if len(c.classes) > mostClasses {
		c.classes = nil
	}
}
