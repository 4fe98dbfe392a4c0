package dataset

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// chunkBytes of text and the rows made of them stay within a core's cache.
const chunkBytes = 128 << 10

// A splitter cuts text into chunks of whole records, each ending in '\n'.
type splitter struct {
	in    *input
	src   io.Reader
	cut   func(text []byte) int // the length of the whole records that start text
	table bool                  // whether a line must have few enough cells for a table
	rest  []byte                // read and not yet handed out
	line  int                   // of the next byte to hand out
	err   error                 // from src
}

func (in *input) newSplitter(s *stream) (*splitter, error) {
	text, err := in.decodeText(s)
	return &splitter{in: in, src: text, cut: wholeLines, line: 1}, err
}

func wholeLines(text []byte) int { return bytes.LastIndexByte(text, '\n') + 1 }

func countLines(text []byte) int { return bytes.Count(text, []byte{'\n'}) }

// next returns the next chunk, in buf if that has room, and the number of its first line.
func (s *splitter) next(buf []byte) (text []byte, line int, err error) {
	if len(s.rest) > max(cap(buf), chunkBytes) {
		text, s.rest = s.rest, nil // spares a copy of a long line
	} else {
		text = append(buf[:0], s.rest...)
	}
	n := 0
	for want := chunkBytes; n == 0; want = len(text) + len(text)/2 {
		text = s.fill(text, want)
		if errors.Is(s.err, io.EOF) {
			if len(text) == 0 {
				return nil, 0, io.EOF
			}
			if text[len(text)-1] != '\n' {
				text = append(text, '\n')
			}
			n = len(text)
		} else if n = s.cut(text); n == 0 {
			if err := s.stuck(text); errors.As(err, new(sourceError)) {
				return nil, 0, err
			} else if err != nil {
				return nil, 0, &lineError{s.line, err}
			}
		}
	}
	if s.table {
		if err := s.checkWidths(text[:n], s.line); err != nil {
			return nil, 0, err
		}
	}
	s.rest = append(s.rest[:0], text[n:]...)
	line = s.line
	s.line += countLines(text[:n])
	return text[:n], line, nil
}

// checkWidths refuses a line with too many cells before it is split, which takes many times the memory of its text.
// It counts the commonest of the possible delimiters. text starts at the given line.
func (s *splitter) checkWidths(text []byte, number int) error {
	if cell.CheckColumns(len(text), s.in.Memory) == nil {
		return nil
	}
	cells, inQuotes := 0, false
	for line := range bytes.Lines(text) {
		if !inQuotes { // or else the row goes on
			cells = 0
		}
		most := 0
		for _, d := range []byte{',', ';', '\t', '|', s.in.delimiter} {
			most = max(most, bytes.Count(line, []byte{d}))
		}
		cells, inQuotes = cells+most, inQuotes != (bytes.Count(line, []byte{'"'})%2 == 1)
		words := 0
		for range bytes.FieldsSeq(line) {
			words++
		}
		if err := cell.CheckColumns(max(cells+1, words), s.in.Memory); err != nil {
			return &lineError{number, err}
		}
		number++
	}
	return nil
}

// tableSample is sample for text that is to be split into cells.
func (s *splitter) tableSample() ([]byte, error) {
	s.table = true
	return s.sample()
}

// fill reads until text has want bytes or the source ends.
func (s *splitter) fill(text []byte, want int) []byte {
	text = slices.Grow(text, max(want-len(text), 0))
	for len(text) < want && s.err == nil {
		var n int
		if s.err = s.in.ctx.Err(); s.err == nil {
			n, s.err = s.src.Read(text[len(text):want])
		}
		text = text[:len(text)+n]
	}
	return text
}

var errBinary = problem.New("not_text",
	"the file is not text, nor of a known format: it has zero bytes; if it is text, give %s", problem.Encoding)

// stuck says why a record that has not ended yet cannot be read further, if so.
func (s *splitter) stuck(record []byte) error {
	const maxQuoted = 16 << 20
	switch {
	case s.err != nil:
		return s.err
	case bytes.IndexByte(record, 0) >= 0:
		return errBinary
	case len(record) > maxQuoted && bytes.IndexByte(record, '\n') >= 0:
		return fmt.Errorf("a quotation mark in %s is never closed", quote(record))
	case len(record) > maxLine:
		return fmt.Errorf("%s is longer than the limit of 1 GiB", quote(record))
	case 3*int64(len(record)) > s.in.Memory: // the buffer and its larger successor
		return errLongLine(record)
	}
	return nil
}

func errLongLine(text []byte) error { return errMemory("%s is too long", quote(text)) }

// sample returns the first lines, enough to tell the layout, and leaves them to be read again.
func (s *splitter) sample() ([]byte, error) {
	const (
		enoughLines = 32
		enoughBytes = 1 << 20
		leastChunks = 4 // so that long lines give a header and rows
		mostBytes   = 16 << 20
	)
	var sample []byte
	for lines, chunks := 0, 0; lines < enoughLines; chunks++ {
		if min(lines, chunks) >= leastChunks && len(sample) >= enoughBytes {
			break
		}
		text, _, err := s.next(nil)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		if sample == nil {
			sample = text
		} else {
			sample = append(sample, text...)
		}
		if int64(len(sample)) > min(s.in.Memory/16, mostBytes) {
			break
		}
		for line := range bytes.Lines(text) {
			if line = trim(line); len(line) > 0 && line[0] != '#' {
				lines++
			}
		}
	}
	s.rest, s.line = append(sample, s.rest...), 1
	return s.rest[:len(sample)], nil
}

// skip drops the first n bytes of the sample.
func (s *splitter) skip(n int) {
	s.line += countLines(s.rest[:n])
	s.rest = s.rest[n:]
}

// preview shows see the rest of the text, and leaves it to be read again: from plain, where it begins start bytes in,
// or else from a copy.
func (s *splitter) preview(plain *io.SectionReader, start int, see func(text []byte)) error {
	line := s.line
	var held bytes.Buffer
	var file *os.File // takes over from held
	var text []byte
	for {
		var err error
		if text, _, err = s.next(text); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		see(text)
		switch {
		case plain != nil:
		case file == nil && int64(held.Len()+len(text)) <= min(s.in.Memory/32, 32<<20):
			held.Write(text)
		default:
			if file == nil {
				file, err = s.in.spoolFile()
			}
			if err == nil {
				_, err = file.Write(text)
			}
			if err != nil {
				return errScratch("a large table of more than numbers", err)
			}
		}
	}
	s.src, s.rest, s.line, s.err = &held, nil, line, nil
	if file != nil {
		s.src = io.MultiReader(&held, io.NewSectionReader(file, 0, math.MaxInt64))
	}
	if plain == nil {
		return nil
	}
	var err error
	again := &stream{Reader: bufio.NewReader(io.NewSectionReader(plain, 0, plain.Size()))}
	if s.src, err = s.in.decodeText(again); err != nil {
		return err
	}
	_, err = io.CopyN(io.Discard, s.src, int64(start))
	return err
}

// A lineReader hands out a splitter's text by the line.
type lineReader struct {
	split     *splitter
	buf, rest []byte
	line      int // the number of the last one
}

// nextLine returns a line with its '\n', valid until the next call.
func (l *lineReader) nextLine() (text []byte, err error) {
	l.line++
	if len(l.rest) == 0 {
		if l.buf, l.line, err = l.split.next(l.buf); err != nil {
			return nil, err
		}
		l.rest = l.buf
	}
	n := len(firstLine(l.rest)) + 1
	text, l.rest = l.rest[:n], l.rest[n:]
	return text, nil
}
