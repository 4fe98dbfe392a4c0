package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

const streamHelp = `With --stream, each line of standard input gets one line of output at once. A row is CSV,
LIBSVM or JSON: an array of cells, or an object of cells by name. A bad or blank line gets
"error: …" and the stream goes on. Only a header gets no answer. With --json, each answer
is one object, which has the row's warnings or its error.`

const (
	streamName = "standard input"
	// Lines that are already waiting are predicted together, up to mostWaitingLines of them.
	mostWaitingLines = 1024
	streamReadBytes  = 256 << 10
	// A line may take longestLine bytes, or 1/lineMemoryShare of the memory if that is less.
	longestLine, lineMemoryShare = 64 << 20, 16
)

// checkStream refuses what cannot be done a line at a time.
func checkStream(cmd *cobra.Command, data []string) error {
	if name := firstGiven(cmd, "grid", "covariance", "draws", "force", "column-names"); name != "" {
		return misuse("%s answers one line at a time on standard output, so it cannot go with %s: leave one out",
			flagNamed("stream"), flagNamed(name))
	}
	if data[0] != "-" {
		return misuse("%s reads standard input: give - in place of %s, and send the rows there", flagNamed("stream"), data[0])
	}
	return nil
}

// stream answers the lines of standard input.
type stream struct {
	app       *app
	predictor *learn.Predictor
	variance  bool
	parser    *dataset.LineParser
	answers   *answerWriter

	lines, refused int // so far
	waiting        []answer
	rows           dataset.Batch // of the answers that wait for a prediction
	warnings       []message     // that no answer has taken yet
	said           map[string]bool
}

func (a *app) predictStream(ctx context.Context, f *predictFlags, p *learn.Predictor, format dataset.Options) (err error) {
	s := &stream{app: a, predictor: p, variance: f.variance, answers: newAnswerWriter(a, f, p), said: map[string]bool{}}
	format.Schema, format.OnNotice = new(p.Points().Schema()), s.notice
	if s.parser, err = dataset.NewLineParser(streamName, format); err != nil {
		return usageError{err}
	}
	a.takeWarning = s.warn
	if err := s.prepare(ctx, f); err != nil {
		return err
	}
	s.warnings = a.warningsSoFar()
	closedPipe := make(chan os.Signal, 1) // so that a write fails, in place of killing the process
	signal.Notify(closedPipe, syscall.SIGPIPE)
	defer signal.Stop(closedPipe)
	if err := s.run(ctx, cmp.Or[io.Reader](a.stdin, os.Stdin)); err != nil && !errors.Is(err, syscall.EPIPE) {
		return err
	}
	a.takeWarning = nil
	if s.refused > 0 {
		a.warn("lines_refused", "%s of %s got an error in place of a prediction", count(s.refused), several(s.lines, "line"))
	}
	return nil
}

// prepare predicts a row of zeros. That finds what the predictor cannot give before any line is read, and spares the first
// line the wait for the predictor's preparation.
func (s *stream) prepare(ctx context.Context, f *predictFlags) error {
	zeros := &dataset.Batch{Start: []int{0, 0}, Covariates: make([]float64, len(s.predictor.Points().Schema().Covariates))}
	s.app.takeWarning = func(*problem.Problem) {}
	defer func() { s.app.takeWarning = s.warn }()
	err := s.predict(ctx, zeros, func(run learn.Predictions) error {
		if f.probabilities && run.Probabilities == nil {
			return errNoProbabilities
		}
		return nil
	})
	if _, short := errors.AsType[*pass.MemoryError](err); short || errors.Is(err, learn.ErrNoVariance) || errors.Is(err, errNoProbabilities) {
		return err
	}
	return ctx.Err() // any other failure is that row's own
}

// warn keeps a warning for an answer in JSON. Otherwise it prints the first of each kind, since the stream may never end.
func (s *stream) warn(p *problem.Problem) {
	m := s.app.newMessage(levelWarning, p.Code, p)
	switch {
	case s.app.json:
		s.warnings = append(s.warnings, m)
	case !s.said[p.Code]:
		s.said[p.Code] = true
		s.app.progress.println(s.app.line(m))
	}
}

func (s *stream) notice(p *problem.Problem) {
	if !s.said[p.Code] {
		s.said[p.Code] = true
		s.app.notice(p)
	}
}

// interruptibly waits for a read or a write, which nothing can stop, only as long as ctx lasts.
func interruptibly(ctx context.Context, transfer func([]byte) (int, error), data []byte) (int, error) {
	type result struct {
		n   int
		err error
	}
	done := make(chan result, 1)
	go func() {
		n, err := transfer(data)
		done <- result{n, err}
	}()
	select {
	case r := <-done:
		return r.n, r.err
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// run answers all the whole lines of one read before it makes the next.
func (s *stream) run(ctx context.Context, in io.Reader) error {
	s.app.progress.stop() // waiting for a line is no work to show
	limit := int(min(longestLine, cmp.Or(s.app.memory/lineMemoryShare, longestLine)))
	buffer := make([]byte, streamReadBytes)
	var line []byte // as far as it has come, and cut short just beyond the limit
	for {
		n, readErr := interruptibly(ctx, in.Read, buffer)
		text, atEnd := buffer[:n], errors.Is(readErr, io.EOF)
		for len(text) > 0 || atEnd && len(line) > 0 {
			piece, rest, isWhole := bytes.Cut(text, []byte{'\n'})
			line, text = append(line, piece[:min(len(piece), limit+1-len(line))]...), rest
			if !isWhole && !atEnd {
				break
			}
			if err := s.take(ctx, line, limit); err != nil {
				return err
			}
			line = line[:0]
		}
		if err := s.answer(ctx); err != nil || atEnd {
			return err
		}
		if readErr != nil {
			return readErr
		}
	}
}

// take reads a line, and leaves it waiting for its answer.
func (s *stream) take(ctx context.Context, line []byte, limit int) error {
	s.lines++
	var row *dataset.Batch
	var err error
	if len(line) > limit {
		err = problem.New("line_too_long", "line %d is longer than the limit of %s: is a line break missing?", s.lines, memorySize(int64(limit)))
	} else {
		row, err = s.parser.Parse(line, s.lines)
	}
	switch {
	case errors.Is(err, dataset.ErrHeader):
		return errors.Join(s.answer(ctx), fmt.Errorf("%s: %w", streamName, err))
	case err == nil && row.Rows() == 0: // the header
		return nil
	case err == nil:
		appendRow(&s.rows, row, 0)
	}
	s.waiting = append(s.waiting, answer{line: s.lines, err: err, warnings: s.takeWarnings()})
	if len(s.waiting) < mostWaitingLines {
		return nil
	}
	return s.answer(ctx)
}

func (s *stream) takeWarnings() []message {
	warnings := s.warnings
	s.warnings = nil
	return warnings
}

func appendRow(to, from *dataset.Batch, i int) {
	lo, hi, covariates := from.Start[i], from.Start[i+1], len(from.Covariates)/from.Rows()
	to.Index, to.Value = append(to.Index, from.Index[lo:hi]...), append(to.Value, from.Value[lo:hi]...)
	if len(to.Start) == 0 {
		to.Start = append(to.Start, 0)
	}
	to.Start, to.Lines = append(to.Start, len(to.Index)), append(to.Lines, from.Lines[i])
	to.Covariates = append(to.Covariates, from.Covariates[i*covariates:][:covariates]...)
}

// answer writes a line for each that is waiting.
func (s *stream) answer(ctx context.Context) error {
	if len(s.waiting) == 0 {
		return nil
	}
	var good []*answer
	for i := range s.waiting {
		if s.waiting[i].err == nil {
			good = append(good, &s.waiting[i])
		}
	}
	if len(good) > 0 && s.predictInto(ctx, good, &s.rows) != nil {
		for i := range good { // one row can spoil them all, as when the kernel overflows on it
			var one dataset.Batch
			appendRow(&one, &s.rows, i)
			good[i].err = s.predictInto(ctx, good[i:i+1], &one)
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	var text []byte
	for _, a := range s.waiting {
		if text = s.answers.appendLine(text, a); a.err != nil {
			s.refused++
		}
	}
	b := &s.rows
	s.waiting, *b = slices.Delete(s.waiting, 0, len(s.waiting)), dataset.Batch{Index: b.Index[:0], Value: b.Value[:0]}
	_, err := interruptibly(ctx, s.app.stdout.Write, text)
	return err
}

// predictInto gives each answer the prediction for its row. The first also gets the warnings about them all.
func (s *stream) predictInto(ctx context.Context, answers []*answer, rows *dataset.Batch) error {
	left := answers
	err := s.predict(ctx, rows, func(run learn.Predictions) error {
		for i := range run.Lines {
			left[i].values = s.answers.values(run, i)
		}
		left = left[len(run.Lines):]
		return nil
	})
	if warnings := s.takeWarnings(); err == nil {
		answers[0].warnings = append(answers[0].warnings, warnings...)
	}
	return err
}

func (s *stream) predict(ctx context.Context, b *dataset.Batch, emit func(learn.Predictions) error) (err error) {
	rows := &streamedRows{s.predictor.Points().Schema(), b}
	if s.variance {
		_, err = s.predictor.PredictVariance(ctx, rows, emit)
	} else {
		_, err = s.predictor.Predict(ctx, rows, emit)
	}
	return err
}

// streamedRows is one batch as kernelgen.Rows.
type streamedRows struct {
	schema dataset.Schema
	batch  *dataset.Batch
}

func (*streamedRows) Name() string             { return streamName }
func (r *streamedRows) Schema() dataset.Schema { return r.schema }

func (r *streamedRows) Next() (*dataset.Batch, error) {
	b := r.batch
	if r.batch = nil; b == nil {
		return nil, io.EOF
	}
	return b, nil
}
