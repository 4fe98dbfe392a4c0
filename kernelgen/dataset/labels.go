package dataset

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// labelled gives rows the labels from another file.
type labelled struct {
	rows      batcher
	file      *input
	nextLabel func() (string, error)
	count     int
}

func withLabels(in *input, rows batcher) (batcher, error) {
	l := &labelled{rows: rows, file: newInput(in.ctx, in.LabelsFile, in.settings)}
	in.closers = append(in.closers, l.file.close)
	var src io.Reader = os.Stdin
	var err error
	if in.LabelsFile == "-" {
		l.file.name = stdinName
	} else if src, err = l.file.openFile(in.LabelsFile); err != nil {
		return nil, fmt.Errorf("Options.LabelsFile: %w", err)
	}
	if l.nextLabel, err = openLabels(l.file, src); err != nil {
		return nil, l.explain(err)
	}
	in.notice("the labels come from " + l.file.name)
	return l, nil
}

func (l *labelled) explain(err error) error {
	return fmt.Errorf("Options.LabelsFile %w", l.file.explain(err))
}

func (l *labelled) next() (*Batch, error) {
	b, err := l.rows.next()
	if errors.Is(err, io.EOF) && l.count > 0 {
		if _, err := l.nextLabel(); err == nil {
			return nil, l.explain(fmt.Errorf("there are more labels than the %s of data; do the files belong "+
				"together?", counted(l.count, "row")))
		} else if !errors.Is(err, io.EOF) {
			return nil, l.explain(err)
		}
	}
	if err != nil {
		return nil, err
	}
	for i := range b.Labels {
		if b.Labels[i], err = l.nextLabel(); errors.Is(err, io.EOF) {
			err = fmt.Errorf("the data has more rows than these %s; do the files belong together?",
				counted(l.count, "label"))
		}
		if err != nil {
			return nil, l.explain(err)
		}
		l.count++
	}
	return b, nil
}

// openLabels returns a function that yields the labels in src, then io.EOF.
func openLabels(in *input, src io.Reader) (func() (string, error), error) {
	s, err := in.stream(src)
	if err != nil {
		return nil, err
	}
	head, err := s.head(headBytes)
	if err != nil {
		return nil, err
	}
	format := arrayFormat(head)
	if format == "" {
		split, err := in.newSplitter(s)
		return (&labelLines{split: split}).next, err
	}
	m, err := openMatrix(in, s, format)
	if err != nil {
		return nil, err
	}
	if m.cols != 1 {
		return nil, fmt.Errorf("the array has shape %v, not one label a row; are the data and the labels swapped?",
			m.Shape)
	}
	return func() (string, error) {
		row, err := m.nextRow()
		if err != nil {
			return "", err
		}
		return formatLabel(row[0]), m.check(row[0], 0)
	}, nil
}

// labelLines reads text with one label a line.
type labelLines struct {
	split   *splitter
	buf     []byte
	rest    []byte // of buf
	line    int    // of rest
	started bool
	guessed bool
}

func (l *labelLines) next() (string, error) {
	in := l.split.in
	for {
		if len(l.rest) == 0 {
			var err error
			if l.buf, l.line, err = l.split.next(l.buf); err != nil {
				return "", err
			}
			l.rest = l.buf
		}
		var text []byte
		text, l.rest, _ = bytes.Cut(l.rest, []byte{'\n'})
		l.line++
		if text = trim(text); len(text) == 0 {
			continue
		}
		if len(text) > 2 && text[0] == '"' && text[len(text)-1] == '"' {
			text = bytes.ReplaceAll(text[1:len(text)-1], []byte(`""`), []byte(`"`))
		}
		if bytes.IndexByte(text, 0) >= 0 {
			return "", errBinary
		}
		if isNonFinite(text) {
			return "", &lineError{l.line - 1, errNonFinite("the label " + quote(text))}
		}
		if _, ok := parseNumber(text, ','); ok && in.decimal == ',' {
			text = bytes.Replace(text, []byte{','}, []byte{'.'}, 1)
		}
		known, first := l.guessed, !l.started
		name := toUTF8(text, &l.guessed)
		l.started = true
		if l.guessed && !known {
			in.notice(guessedCharset)
		}
		if !first || !isLabelName(name) && !strings.EqualFold(name, "y") {
			return name, nil
		}
		// A wrong guess shows: the labels then fall one short.
		in.notice("the first line, " + quote(name) + ", is taken for a header")
	}
}
