package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/cmd/internal/chart"
	"github.com/nysstream/nysstream/cmd/internal/sheet"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/tall"
)

// featureFormat returns the extension of a file that embed can write, or "".
func featureFormat(path string) string {
	if ext := strings.ToLower(filepath.Ext(path)); slices.Contains([]string{".npy", ".csv", ".libsvm"}, ext) {
		return ext
	}
	return ""
}

// labelSeparator stands between the labels of a row that has several.
const labelSeparator = "\x1f"

// featureWriter writes rows of coordinates to a file that appears whole or not at all.
type featureWriter struct {
	path   string
	file   *disk.File
	behind *disk.Behind
	out    *bufio.Writer
	table  *csv.Writer
	encode func(row []float64, label string) error

	columnName string  // followed by its number, in a CSV file's header
	ids        *rowIDs // for a CSV file's first column; may be nil
	isVector   bool    // whether a .npy array has one dimension

	rows, cols, unlabelled int
	labelNames             []string // of the CSV columns; nil until the first rows show one label or none
	line                   []byte
	cells                  []string
}

func newFeatureWriter(ctx context.Context, path string, cols, bufferBytes int) (*featureWriter, error) {
	file, err := disk.Create(ctx, path)
	if err != nil {
		return nil, err
	}
	w := &featureWriter{path: path, file: file, behind: disk.NewBehind(file, bufferBytes), cols: cols, columnName: "component_"}
	w.out = bufio.NewWriter(w.behind)
	w.table = csv.NewWriter(w.out) // which adopts a bufio.Writer as its own buffer
	encoders := map[string]func([]float64, string) error{".npy": w.npy, ".csv": w.csv, ".libsvm": w.libsvm}
	w.encode = encoders[featureFormat(path)]
	return w, nil
}

func (w *featureWriter) add(panel *mat.Dense, labels []string) error {
	if w.rows == 0 && w.labelNames == nil && slices.ContainsFunc(labels, func(label string) bool { return label != "" }) {
		w.labelNames = []string{"label"}
	}
	for i, label := range labels {
		if err := w.encode(panel.RawRowView(i), label); err != nil {
			return err
		}
		w.rows++
	}
	return nil
}

func (w *featureWriter) npy(row []float64, _ string) error {
	if w.rows == 0 { // a header is padded to 128 bytes whatever the shape, so finish can put the count in
		_, _ = w.out.Write(npy.Header(0, w.cols)) // the next write returns any error again
	}
	_, err := w.out.Write(tall.Bytes(row))
	return err
}

func (w *featureWriter) csv(row []float64, label string) error {
	if label != "" && w.labelNames == nil {
		return fmt.Errorf("row %d has a label and the first rows have none, so %s has no column for it: "+
			"label all rows or none, or write .npy", w.rows+1, w.path)
	}
	record := func(id string, labels []string, cell func(j int) string) error {
		w.cells = append(w.cells[:0], make([]string, len(w.labelNames))...)
		for k, label := range labels {
			w.cells[k] = sheet.Text(label)
		}
		if w.ids.known() {
			w.cells = slices.Insert(w.cells, 0, sheet.Text(id))
		}
		for j := range row {
			w.cells = append(w.cells, cell(j))
		}
		return w.table.Write(w.cells)
	}
	if w.rows == 0 {
		if err := record("id", w.labelNames, func(j int) string { return w.columnName + strconv.Itoa(j+1) }); err != nil {
			return err
		}
	}
	labels := strings.SplitN(label, labelSeparator, len(w.labelNames))
	return record(w.ids.of(w.rows), labels, func(j int) string { return strconv.FormatFloat(row[j], 'g', -1, 64) })
}

func (w *featureWriter) libsvm(row []float64, label string) error {
	if strings.ContainsFunc(label, unicode.IsSpace) || strings.Contains(label, ":") || strings.HasPrefix(label, "#") {
		return fmt.Errorf("row %d has the label %.40q, which a LIBSVM file cannot hold: write .csv", w.rows+1, label)
	}
	if label == "" {
		label = "0"
		w.unlabelled++
	}
	w.line = append(w.line[:0], strings.ReplaceAll(label, labelSeparator, ",")...)
	for j, v := range row {
		w.line = append(strconv.AppendInt(append(w.line, ' '), int64(j+1), 10), ':')
		w.line = strconv.AppendFloat(w.line, v, 'g', -1, 64)
	}
	w.line = append(w.line, '\n')
	_, err := w.out.Write(w.line)
	return err
}

// finish publishes the file, or discards it if the work ended in err.
func (w *featureWriter) finish(a *app, err error) error {
	w.table.Flush()
	err = cmp.Or(err, w.out.Flush(), w.behind.Flush())
	if err == nil && featureFormat(w.path) == ".npy" {
		header := npy.Header(w.rows, w.cols)
		if w.isVector {
			header = npy.VectorHeader(w.rows)
		}
		_, err = w.file.WriteAt(header, 0)
	}
	if err != nil {
		w.file.Abort()
		return err
	}
	if w.unlabelled > 0 {
		a.warn("unlabelled_output", "%s rows have no label, and LIBSVM's format needs one, so %s gives them 0",
			count(w.unlabelled), w.path)
	}
	return w.file.Commit()
}

// checkScatter refuses, before any work, a plot that could not be written. An empty path asks for none.
func checkScatter(path string, force bool) error {
	if path == "" {
		return nil
	}
	if err := chart.CheckPath(path); err != nil {
		return usageError{err}
	}
	return checkOutputFile(path, force)
}

// scatter gathers the first two coordinates of rows. Of very many it keeps a uniform sample.
type scatter struct {
	x, y   []float64
	groups []string
	seen   int
	rng    *rand.Rand
}

func (s *scatter) add(panel *mat.Dense, group func(i int) string) {
	const most = 100_000
	rows, cols := panel.Dims()
	for i := range rows {
		at := s.seen
		s.seen++
		if at < most {
			s.x, s.y, s.groups = append(s.x, 0), append(s.y, 0), append(s.groups, "")
		} else {
			if s.rng == nil {
				s.rng = rand.New(rand.NewPCG(1, 1))
			}
			if at = s.rng.IntN(s.seen); at >= most {
				continue
			}
		}
		s.x[at], s.groups[at] = panel.At(i, 0), strings.Clone(group(i))
		if cols > 1 {
			s.y[at] = panel.At(i, 1)
		}
	}
}

func (s *scatter) draw(ctx context.Context, path, title string) error {
	if !slices.ContainsFunc(s.groups, func(group string) bool { return group != "" }) {
		s.groups = nil
	}
	if s.seen > len(s.x) {
		title += fmt.Sprintf(", from a sample of the %s rows", count(s.seen))
	}
	return chart.Scatter(ctx, path, title, "component 1", "component 2", s.x, s.y, s.groups)
}
