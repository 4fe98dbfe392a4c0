package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/problem"
)

// answer is what a line of a stream gets.
type answer struct {
	line     int
	values   []byte // from answerWriter.values
	err      error
	warnings []message
}

// answerWriter gives an answer one line: that of a prediction for a file, or a JSON object.
type answerWriter struct {
	app   *app
	lists []list
	noise float64
}

// answerKeys name one row's element of each list.
var answerKeys = map[string]string{"predictions": "prediction", "variances": "variance"}

func newAnswerWriter(a *app, f *predictFlags, p *learn.Predictor) *answerWriter {
	return &answerWriter{app: a, lists: newPredictionWriter(a, f, nil).lists, noise: cmp.Or(p.Noise, p.Ridge)}
}

// values returns all that is printed of row i, between tabs or as members of an object.
func (w *answerWriter) values(run learn.Predictions, i int) (text []byte) {
	for l, list := range w.lists {
		if w.app.json {
			text = append(append(append(text, `,"`...), cmp.Or(answerKeys[list.key], list.key)...), `":`...)
		} else if l > 0 {
			text = append(text, '\t')
		}
		text = list.append(text, run, i)
	}
	if w.app.json && run.Variances != nil {
		text = strconv.AppendFloat(append(text, `,"noise":`...), w.noise, 'g', -1, 64)
	}
	return text
}

var lineBreaks = strings.NewReplacer("\n  ", " ", "\n", " ", "\r", " ")

func (w *answerWriter) appendLine(text []byte, a answer) []byte {
	switch {
	case w.app.json:
		return append(w.appendObject(text, a), '\n')
	case a.err != nil:
		return fmt.Appendf(text, "error: %s\n", lineBreaks.Replace(w.app.spell(a.err)))
	}
	return append(append(text, a.values...), '\n')
}

func (w *answerWriter) appendObject(text []byte, a answer) []byte {
	text = strconv.AppendInt(append(text, `{"line":`...), int64(a.line), 10)
	if a.err == nil {
		text = append(text, a.values...)
	} else {
		code := "other"
		if p, ok := errors.AsType[*problem.Problem](a.err); ok {
			code = p.Code
		}
		object, _ := json.Marshal(w.app.newMessage(levelError, code, a.err)) // strings never fail
		text = append(append(text, `,"error":`...), object...)
	}
	if len(a.warnings) > 0 {
		objects, _ := json.Marshal(a.warnings)
		text = append(append(text, `,"warnings":`...), objects...)
	}
	return append(text, '}')
}
