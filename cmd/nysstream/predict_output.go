package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// predictionWriter holds predictions back, so that a bad row leaves nothing on standard output.
type predictionWriter struct {
	json    bool
	lists   []list
	spools  []spool // as JSON, the elements of each list; otherwise the first holds whole lines
	started bool
	grid    *learn.Grid // nil for a data file
}

// list is one thing that is printed for each row.
type list struct {
	key    string
	append func(text []byte, run learn.Predictions, i int) []byte
}

func newPredictionWriter(a *app, f *predictFlags, grid *learn.Grid) *predictionWriter {
	w := &predictionWriter{json: a.json, grid: grid}
	add := func(wanted bool, key string, values func(run learn.Predictions, i int) []float64) {
		if wanted {
			w.lists = append(w.lists, list{key, func(text []byte, run learn.Predictions, i int) []byte {
				return w.appendNumbers(text, values(run, i))
			}})
		}
	}
	node := -1
	add(grid != nil && !a.json, "", func(learn.Predictions, int) []float64 {
		node++
		x, y := grid.Node(node)
		return []float64{x, y}
	})
	w.lists = append(w.lists, list{"predictions", w.appendPrediction})
	add(f.scores, "scores", func(run learn.Predictions, i int) []float64 {
		scores := run.Values.RawRowView(i)
		if len(scores) == 1 { // two classes share one
			return []float64{-scores[0], scores[0]}
		}
		return scores
	})
	add(f.probabilities, "probabilities", func(run learn.Predictions, i int) []float64 {
		return run.Probabilities.RawRowView(i)
	})
	add(f.variance, "variances", func(run learn.Predictions, i int) []float64 { return run.Variances[i : i+1] })
	w.spools = slices.Repeat([]spool{{space: a.workspace}}, len(w.lists))
	return w
}

func (w *predictionWriter) appendPrediction(text []byte, run learn.Predictions, i int) []byte {
	switch {
	case run.Classes == nil:
		return w.appendNumbers(text, run.Values.RawRowView(i))
	case w.json:
		quoted, _ := json.Marshal(run.Classes[i]) // a string never fails
		return append(text, quoted...)
	}
	return append(text, oneLine(run.Classes[i])...)
}

// appendNumbers writes several between tabs, or as a JSON list.
func (w *predictionWriter) appendNumbers(text []byte, numbers []float64) []byte {
	before, between, after := "", "\t", ""
	if w.json && len(numbers) > 1 {
		before, between, after = "[", ", ", "]"
	}
	for _, v := range numbers {
		text, before = strconv.AppendFloat(append(text, before...), v, 'g', -1, 64), between
	}
	return append(text, after...)
}

var errNoProbabilities = errors.New("this predictor is from an earlier release, and has no probabilities: fit again, or use --scores")

func (w *predictionWriter) add(ctx context.Context, run learn.Predictions) (err error) {
	if run.Probabilities == nil && slices.ContainsFunc(w.lists, func(l list) bool { return l.key == "probabilities" }) {
		return errNoProbabilities
	}
	texts := make([][]byte, len(w.lists))
	for i := range run.Lines {
		for l, list := range w.lists {
			switch {
			case !w.json && l > 0:
				texts[0] = list.append(append(texts[0], '\t'), run, i)
			case w.json && w.started:
				texts[l] = list.append(append(texts[l], ", "...), run, i)
			default:
				texts[l] = list.append(texts[l], run, i)
			}
		}
		w.started = true
		if !w.json {
			texts[0] = append(texts[0], '\n')
		}
	}
	for l, text := range texts {
		err = errors.Join(err, w.spools[l].write(ctx, text))
	}
	return err
}

func (w *predictionWriter) print(a *app, p *learn.Predictor, score learn.Score) error {
	if !w.json {
		return w.spools[0].copyTo(a.stdout)
	}
	head, err := jsonMembers(a, struct {
		Task     learn.Task                `json:"task"`
		Classes  []string                  `json:"classes,omitempty"`
		Targets  []string                  `json:"targets,omitempty"`
		Noise    float64                   `json:"noise"`
		FarField *kernelgen.FarFieldReport `json:"far_field,omitempty"`
		Grid     *learn.Grid               `json:"grid,omitempty"`
		learn.Score
	}{p.Task, p.Classes, p.Targets, cmp.Or(p.Noise, p.Ridge), a.farField, w.grid, score})
	if err != nil {
		return err
	}
	out := bufio.NewWriter(a.stdout) // which keeps its first error for Flush
	fmt.Fprintf(out, "{%s", head)
	for l, list := range w.lists {
		fmt.Fprintf(out, ",\n  %q: [", list.key)
		if err := w.spools[l].copyTo(out); err != nil {
			return err
		}
		fmt.Fprint(out, "]")
	}
	fmt.Fprint(out, "\n}\n")
	return out.Flush()
}

// Close removes the scratch files.
func (w *predictionWriter) Close() (err error) {
	for i := range w.spools {
		err = errors.Join(err, w.spools[i].close())
	}
	return err
}

// spool is text that goes to a scratch file when it is long.
type spool struct {
	space *pass.Workspace
	file  *os.File
	tail  []byte
}

func (s *spool) write(ctx context.Context, text []byte) (err error) {
	s.tail = append(s.tail, text...)
	if len(s.tail) < 1<<20 {
		return nil
	}
	if s.file == nil {
		if s.file, err = tall.Scratch(ctx, s.space); err != nil {
			return err
		}
	}
	_, err = s.file.Write(s.tail)
	s.tail = s.tail[:0]
	return tall.ScratchError(err)
}

func (s *spool) copyTo(w io.Writer) error {
	if s.file != nil {
		if _, err := s.file.Seek(0, io.SeekStart); err != nil {
			return err
		}
		if _, err := io.Copy(w, s.file); err != nil {
			return err
		}
	}
	_, err := w.Write(s.tail)
	return err
}

func (s *spool) close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
