package dataset

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// jsonRows turns rows of JSON into rows of a table, so that their cells are read as a file's are.
type jsonRows struct {
	byPlace, byName *table // of the last array, and of objects
	cells           [][]byte
	record          []byte
}

var jsonNotation = notation{mark: '.', given: true, sure: true}

// isJSON reports whether a line is meant as JSON. A table's row may start with a bracket too, as in the category "[0-10)".
func (p *LineParser) isJSON(line []byte) bool {
	if len(line) == 0 || line[0] != '[' && line[0] != '{' {
		return false
	}
	startsAlike := func(name string) bool { return name != "" && name[0] == line[0] }
	mayBeCells := p.table != nil ||
		slices.ContainsFunc(p.in.Schema.Codings, func(c Coding) bool { return slices.ContainsFunc(c.Categories, startsAlike) })
	return !mayBeCells || json.Valid(line)
}

func errJSON(line []byte, err error) error {
	return problem.New("bad_json", "%s is not JSON: %w; write one array or object a line, with null for a gap", quote(line), err)
}

func (p *LineParser) parseJSON(line []byte, number int) error {
	if line[0] == '[' {
		return p.parseArray(line, number)
	}
	var members map[string]json.RawMessage
	if err := json.Unmarshal(line, &members); err != nil {
		return errJSON(line, err)
	}
	if p.in.Schema.FeatureNames == nil {
		return p.parseSparse(members, number)
	}
	return p.parseNamed(members, number)
}

func (p *LineParser) parseArray(line []byte, number int) (err error) {
	j := &p.json
	j.cells = j.cells[:0]
	if isFlat := !bytes.ContainsAny(line[1:], `"[{`); isFlat && len(line) > len("[]") && json.Valid(line) {
		for value := range bytes.SplitSeq(line[1:len(line)-1], []byte{','}) { // many times faster than decoding
			j.cells = append(j.cells, bytes.TrimSpace(value))
		}
	} else {
		var values []json.RawMessage
		if err := json.Unmarshal(line, &values); err != nil {
			return errJSON(line, err)
		}
		for _, value := range values {
			j.cells = append(j.cells, value)
		}
	}
	if len(j.cells) == 0 || len(j.cells[0]) == 0 {
		return problem.New("no_row", "the array is empty: give a cell for each column")
	}
	if j.byPlace == nil || len(j.byPlace.roles) != len(j.cells) {
		if j.byPlace, err = p.newTable(p.in.settings, ',', len(j.cells), nil); err != nil {
			return err
		}
	}
	return p.parseValues(j.byPlace, number)
}

func (p *LineParser) parseNamed(members map[string]json.RawMessage, number int) (err error) {
	j, names := &p.json, p.in.Schema.FeatureNames
	j.cells = j.cells[:0]
	var absent []string
	for _, name := range names {
		value := memberNamed(members, name)
		if value == nil {
			absent = append(absent, quote(name))
		}
		j.cells = append(j.cells, value)
	}
	if absent != nil {
		return problem.New("columns_differ", "the object lacks the training file's %s: give each a value, or null for a gap", abridge(absent))
	}
	if j.byName == nil {
		set := settings{Options: Options{Schema: p.in.Schema, Missing: p.in.Missing}} // the cells are just the features
		if j.byName, err = p.newTable(set, ',', len(names), names); err != nil {
			return err
		}
	}
	return p.parseValues(j.byName, number)
}

// memberNamed returns the value with a name, in any letter case if none has it exactly, or nil.
func memberNamed(members map[string]json.RawMessage, name string) json.RawMessage {
	if value, found := members[name]; found {
		return value
	}
	for _, key := range slices.Sorted(maps.Keys(members)) {
		if strings.EqualFold(strings.TrimSpace(key), name) {
			return members[key]
		}
	}
	return nil
}

// parseValues reads the JSON values in p.json.cells as a row of t.
func (p *LineParser) parseValues(t *table, number int) error {
	j := &p.json
	for k, value := range j.cells {
		switch {
		case value[0] == '"':
			var text string
			if err := json.Unmarshal(value, &text); err != nil {
				return errJSON(value, err)
			}
			if j.cells[k] = trim([]byte(text)); len(j.cells[k]) == 0 {
				j.cells[k] = []byte(cell.ExplicitGap)
			}
		case value[0] == 'n':
			j.cells[k] = []byte(cell.ExplicitGap)
		case (value[0] == '[' || value[0] == '{') && t.roles[k] >= 0:
			return problem.New("bad_json", "%s is not one value: give a number, a string or null", t.describeCell(value, k))
		}
	}
	j.record, t.notation = appendRecord(j.record[:0], j.cells), jsonNotation
	return p.parseCells(t, j.record, number)
}

func (p *LineParser) parseSparse(members map[string]json.RawMessage, number int) error {
	trained, b := p.in.Schema, &p.chunk.Batch
	if trained.Codings != nil || p.covariates != nil {
		return errors.New("the training file had no header, and more than plain features: give the cells in order, as an array")
	}
	for _, key := range slices.Sorted(maps.Keys(members)) {
		index, err := strconv.ParseUint(key, 10, 63)
		if err != nil || trained.Features > 0 && (index < 1 || index > uint64(trained.Features)) {
			return problem.New("columns_differ", "%s is not the number of a feature, and the training file had no names for them: "+
				"count them from 1, or give an array", quote(key))
		}
		value, err := p.sparseValue(key, members[key])
		if err != nil {
			return err
		}
		b.Index, b.Value = append(b.Index, index), append(b.Value, value)
	}
	if err := tidyRow(b, 0); err != nil {
		return err
	}
	b.endRow("", number)
	return nil
}

func (p *LineParser) sparseValue(key string, text []byte) (float64, error) {
	value, isNumber := parseNumber(text, '.')
	switch isGap := text[0] == 'n'; {
	case isGap && p.in.allowsGaps():
		return math.NaN(), nil
	case isGap:
		return 0, p.in.errGap(fmt.Sprintf("feature %s is a gap", key), 0)
	case !isNumber:
		return 0, problem.New("not_a_number", "%s for feature %s is not a number; correct it", quote(text), key)
	case !inRange(value):
		return 0, errTooLarge(quote(text) + " for feature " + key)
	}
	return value, nil
}
