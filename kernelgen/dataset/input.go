package dataset

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/nysstream/nysstream/internal/problem"
)

const stdinName = "standard input"

// An input is what the layers that read one file share: its name and settings, and all that Close must undo.
type input struct {
	settings
	name    string
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup // the goroutines that cancel stops
	closers []func() error

	path       string   // if the input was opened by one
	archives   int      // that lie around the data
	converted  bool     // the text was made here, of another format
	guessed    bool     // the code page, and that was said
	notation   notation // of a table's or a label file's numbers; zero for other formats
	named      bool     // the format says that the first row is the header
	namedArray bool     // an array has taken ColumnNames

	labels     *labelSource   // for Options.LabelsFile
	covariates *covariateFile // for Options.CovariatesFile
	ids        []string       // of all rows or of the first ones, if they have any
	keyed      bool           // the labels' header names the column of the IDs
	plink      bool           // the IDs are PLINK's, and so are the labels' conventions
}

func newInput(ctx context.Context, name string, set settings) *input {
	in := &input{settings: set, name: name}
	in.ctx, in.cancel = context.WithCancel(ctx)
	return in
}

func (in *input) close() error {
	in.cancel()
	in.running.Wait()
	var err error
	for _, c := range slices.Backward(in.closers) {
		err = errors.Join(err, c())
	}
	in.closers = nil
	return err
}

// notice says what was taken for granted about the file. Its arguments are those of problem.New.
func (in *input) notice(code, format string, args ...any) {
	in.tell(in.Notice, in.OnNotice, problem.New(code, format, args...))
}

// warn is notice for what may well be a mistake.
func (in *input) warn(code, format string, args ...any) {
	if in.Warn == nil && in.OnWarning == nil {
		in.notice(code, format, args...)
		return
	}
	in.tell(in.Warn, in.OnWarning, problem.New(code, format, args...))
}

func (in *input) tell(asText func(string), asProblem func(*problem.Problem), p *problem.Problem) {
	named := problem.New(p.Code, "%s: %w", in.name, p)
	named.Options = p.Options
	if asText != nil {
		asText(named.Error())
	}
	if asProblem != nil {
		asProblem(named)
	}
}

// explain puts the file's name before err. Cancellation wins over the failures that it causes in the layers below.
func (in *input) explain(err error) error {
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	if in.ctx.Err() != nil {
		return in.ctx.Err()
	}
	return fmt.Errorf("%s: %w", in.name, err)
}

func (in *input) openFile(path string) (io.Reader, error) {
	type result struct {
		file *os.File
		err  error
	}
	opened := make(chan result)
	go func() { // opening a named pipe blocks until it has a writer
		f, err := os.Open(path)
		select {
		case opened <- result{f, err}:
		case <-in.ctx.Done():
			_ = f.Close() // nothing was read
		}
	}()
	select {
	case r := <-opened:
		if r.err != nil {
			return nil, r.err
		}
		in.closers = append(in.closers, r.file.Close)
		return r.file, nil
	case <-in.ctx.Done():
		return nil, in.ctx.Err()
	}
}

// A stream is the content of a file, decompressed.
type stream struct {
	*bufio.Reader
	// plain holds the same bytes, if they lie uncompressed in a regular file.
	plain *io.SectionReader
}

func newStream(src io.Reader, plain *io.SectionReader) *stream {
	return &stream{bufio.NewReaderSize(src, headBytes), plain}
}

func (in *input) stream(src io.Reader) (*stream, error) {
	plain, err := regularFile(src)
	if err != nil {
		return nil, err
	}
	if plain == nil {
		p := newPump(in.ctx)
		go p.run(src) // not waited for: nothing can interrupt a read of src
		src = p
	}
	return in.decompress(newStream(src, plain))
}

// regularFile returns what is left of src if it is a regular file, whose reads never block, and otherwise nil.
func regularFile(src io.Reader) (*io.SectionReader, error) {
	f, ok := src.(*os.File)
	if !ok {
		return nil, nil
	}
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errFolder
	case !info.Mode().IsRegular():
		return nil, nil
	}
	at, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return nil, err
	}
	return io.NewSectionReader(f, at, info.Size()-at), nil
}

// head returns the next n bytes without consuming them, or fewer at the end.
func (s *stream) head(n int) (string, error) {
	b, err := s.Peek(n)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return string(b), err
}
