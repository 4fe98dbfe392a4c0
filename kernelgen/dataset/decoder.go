package dataset

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A Decoder adds a format of tables, so that this package need not import its library. The cells then go the way of
// a CSV file's: through the choice of columns, and the coding of categories, dates and gaps.
type Decoder struct {
	// Format is its value of Options.Format.
	Format string
	// Magic starts every such file. If the file is a zip archive, Member is a file that it always holds.
	Magic, Member string
	// Header says that the first row is always the columns' names. Otherwise that is told by content.
	Header bool
	// Decode passes the rows to emit, all equally long, and stops at its first error. Numbers have a decimal point,
	// dates are as in RFC 3339, and a gap is empty. It keeps within o.Memory, and may give notices before the first row.
	Decode func(file *io.SectionReader, o Options, emit func(cells [][]byte) error) error
}

func (d Decoder) format() format {
	f := format{d.Format, func(head string) bool { return strings.HasPrefix(head, d.Magic) }, openZip}
	if d.Member == "" {
		f.open = func(in *input, s *stream) (batcher, Schema, error) {
			file, err := in.wholeFile(s)
			if err != nil {
				return nil, Schema{}, err
			}
			return d.open(in, file)
		}
	}
	return f
}

func (d Decoder) open(in *input, file *io.SectionReader) (batcher, Schema, error) {
	in.named = d.Header
	o := in.decoderOptions()
	return openCells(in, func(emit func([][]byte) error) error { return d.decode(file, o, emit) })
}

func (in *input) decoderOptions() Options {
	o := in.Options
	o.Notice = func(sentence string) { in.notice("layout", "%s", sentence) }
	o.OnNotice = func(p *problem.Problem) { in.tell(in.Notice, in.OnNotice, p) }
	return o
}

func (d Decoder) decode(file *io.SectionReader, o Options, emit func([][]byte) error) (err error) {
	defer func() {
		if fault := recover(); fault != nil { // libraries trust the offsets in a file
			err = fmt.Errorf("the %s data is damaged (%v); copy or download the file again", d.Format, fault)
		}
	}()
	return d.Decode(file, o, emit)
}

// wholeFile returns s for reading at random, which takes a copy if it is compressed or piped.
func (in *input) wholeFile(s *stream) (*io.SectionReader, error) {
	if s.plain != nil {
		return s.plain, nil
	}
	f, err := in.spoolFile()
	if err != nil {
		return nil, errScratch("a stream of this format", err)
	}
	n, err := io.Copy(f, s.Reader)
	return io.NewSectionReader(f, 0, n), err
}

// A sourceError arose before the cells became text, so the line that the text has reached says nothing of it.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

// openCells reads as a table the rows that produce emits on another goroutine. A nil row is an empty line.
func openCells(in *input, produce func(emit func(cells [][]byte) error) error) (batcher, Schema, error) {
	r, w := io.Pipe()
	in.running.Go(func() {
		<-in.ctx.Done()
		r.CloseWithError(in.ctx.Err())
	})
	in.delimiter, in.decimal, in.converted = ',', '.', true
	in.running.Go(func() {
		out := bufio.NewWriterSize(w, chunkBytes)
		var line []byte
		err := produce(func(cells [][]byte) error {
			line = line[:0]
			if in.named && cells != nil && len(dropEmptyTail(cells)) == 0 {
				line = append(line, cell.ExplicitGap...) // a row of gaps is still a row
			}
			line = appendRecord(line, cells)
			_, err := out.Write(line)
			return err
		})
		switch {
		case err == nil:
			err = out.Flush()
		case errors.Is(err, io.EOF):
			err = sourceError{errors.New(err.Error())} // the layers above would take it for the end
		default:
			err = sourceError{err}
		}
		w.CloseWithError(err)
	})
	return openLines(in, &splitter{in: in, src: r, cut: wholeLines, line: 1}, formatTable, nil)
}

// appendRecord appends a line of CSV.
func appendRecord(line []byte, cells [][]byte) []byte {
	special := func(c byte) bool { return c <= ',' && (c == ',' || c == '"' || c == '#' || c == '\n') }
	for j, text := range cells {
		if j > 0 {
			line = append(line, ',')
		}
		if slices.ContainsFunc(text, special) {
			line = append(append(append(line, '"'), bytes.ReplaceAll(text, []byte(`"`), []byte(`""`))...), '"')
		} else {
			line = append(line, text...)
		}
	}
	return append(line, '\n')
}
