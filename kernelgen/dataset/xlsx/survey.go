package xlsx

import (
	"archive/zip"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// maxDepth limits how deeply XML elements may lie within each other. Excel's reach about ten.
const maxDepth = 100

// What the library takes for each byte and each element that it holds.
const (
	bufferGrowth = 3   // of a part's bytes
	structBytes  = 400 // of an element outside a sheet's rows, or in the row at hand
	stringBytes  = 100 // of an element of the shared strings
)

// A survey walks a workbook's XML before the library does. The library builds whatever the file asks for, takes broken
// XML for the end of a sheet, and tells of merged cells only by loading a whole sheet.
type survey struct {
	memory   int64
	need     float64 // bytes that the library will hold
	unpacked int64

	lengths []int32           // of the shared strings
	targets map[string]string // the part that each of the workbook's relationships names
	sheets  map[string]string // the relationship of each sheet
	merges  map[string][]area // by the last element of a part's name
}

// An area is a range of merged cells. Its rows and columns count from 0, and include the last.
type area struct{ top, left, bottom, right int }

func surveyWorkbook(file *io.SectionReader, memory int64) (*survey, error) {
	z, err := zip.NewReader(file, file.Size())
	if err != nil {
		return nil, damaged(err)
	}
	s := &survey{memory: memory, targets: map[string]string{}, sheets: map[string]string{}, merges: map[string][]area{}}
	s.need = bufferGrowth * float64(file.Size())
	for _, part := range z.File {
		s.need += bufferGrowth * float64(part.UncompressedSize64)
		s.unpacked += int64(part.UncompressedSize64)
	}
	if err := s.take(0); err != nil {
		return nil, err
	}
	for _, sheets := range []bool{false, true} { // the sheets refer to the shared strings
		for _, part := range z.File {
			name := strings.ToLower(strings.ReplaceAll(part.Name, `\`, "/"))
			if isXML(name) && strings.Contains(name, "worksheets/") == sheets {
				if err := s.walk(part, path.Base(name)); err != nil {
					return nil, err
				}
			}
		}
	}
	return s, nil
}

// isXML reports whether a part is one that the library may parse for the cells. Drawings and caches are not.
func isXML(name string) bool {
	folder := path.Base(path.Dir(name))
	unread := []string{"drawings", "charts", "media", "pivotcache", "externallinks", "embeddings", "customxml", "docprops"}
	return !slices.Contains(unread, folder) && path.Base(name) != "calcchain.xml" &&
		slices.Contains([]string{".xml", ".rels"}, path.Ext(name))
}

// take adds to the memory that the library will hold.
func (s *survey) take(bytes float64) error {
	if s.need += bytes; s.need > 0.75*float64(s.memory) {
		return problem.New("out_of_memory", "the workbook takes %.0f MiB or more unpacked, which is too much for the memory "+
			"allowed; save the sheet as CSV, or raise %s", s.need/(1<<20), problem.ReadMemory)
	}
	return nil
}

// A walker is the state of a survey within one part.
type walker struct {
	*survey
	part      string
	open      []string // the enclosing elements
	shared    bool     // the cell at hand names a shared string
	text      int      // bytes of the cell or the shared string at hand
	rowText   int64
	rowMemory int64
}

func (s *survey) walk(part *zip.File, name string) error {
	r, err := part.Open()
	if err != nil {
		return damaged(err)
	}
	defer func() { _ = r.Close() }() // it repeats Read's error
	w, d := &walker{survey: s, part: name}, xml.NewDecoder(&tagLimiter{Reader: r})
	d.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	for {
		token, err := d.RawToken()
		switch {
		case errors.Is(err, io.EOF) && len(w.open) == 0:
			return nil
		case errors.Is(err, errLongTag):
			return err
		case err != nil:
			return damaged(err)
		}
		switch t := token.(type) {
		case xml.StartElement:
			err = w.start(t)
		case xml.EndElement:
			err = w.end(t.Name.Local)
		case xml.CharData:
			err = w.addText(t)
		}
		if err != nil {
			return err
		}
	}
}

func attribute(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

func (w *walker) within(name string) bool { return slices.Contains(w.open, name) }

func (w *walker) start(e xml.StartElement) error {
	if w.open = append(w.open, e.Name.Local); len(w.open) > maxDepth {
		return fmt.Errorf("the workbook's XML is nested past the limit of %d levels; save it again", maxDepth)
	}
	switch e.Name.Local {
	case "row":
		w.rowText, w.rowMemory = 0, 0
	case "c", "si":
		w.shared, w.text = attribute(e, "t") == "s", 0
	case "sheet":
		w.sheets[attribute(e, "name")] = attribute(e, "id")
	case "Relationship":
		if w.part == "workbook.xml.rels" {
			w.targets[attribute(e, "Id")] = strings.ToLower(path.Base(attribute(e, "Target")))
		}
	case "mergeCell":
		if a, ok := parseArea(attribute(e, "ref")); ok {
			w.merges[w.part] = append(w.merges[w.part], a)
		}
	}
	switch {
	case w.within("row"): // the library holds one row at a time
		if w.rowMemory += structBytes; w.rowMemory > w.memory/4 {
			return w.take(float64(w.memory))
		}
		return nil
	case w.open[0] == "sst", w.open[0] == "worksheet":
		return w.take(stringBytes)
	}
	return w.take(structBytes)
}

func (w *walker) end(name string) error {
	if len(w.open) == 0 || w.open[len(w.open)-1] != name {
		return damaged(fmt.Errorf("the element %s of %s is closed but not open", name, w.part))
	}
	if w.open = w.open[:len(w.open)-1]; name == "si" {
		w.lengths = append(w.lengths, int32(w.text))
	}
	return nil
}

// addText counts the text of a shared string or of a cell.
func (w *walker) addText(text []byte) error {
	n, inCell := len(text), w.within("c")
	if !inCell && !w.within("si") {
		return nil
	}
	if w.shared && inCell {
		if i, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil && i >= 0 && i < len(w.lengths) {
			n = int(w.lengths[i])
		}
	}
	w.text += n
	if err := cell.CheckLength(w.text); err != nil || !inCell {
		return err
	}
	w.rowText += int64(n)
	return cell.CheckText(w.rowText, w.memory)
}

func parseArea(reference string) (area, bool) {
	from, to, _ := strings.Cut(reference, ":")
	left, top, err := excelize.CellNameToCoordinates(from)
	if err != nil {
		return area{}, false
	}
	right, bottom, err := excelize.CellNameToCoordinates(to)
	return area{top - 1, left - 1, bottom - 1, right - 1}, err == nil && top <= bottom && left <= right
}

// merged returns the merged areas of a sheet.
func (s *survey) merged(sheet string) []area { return s.merges[s.targets[s.sheets[sheet]]] }

var errLongTag = errors.New("an XML tag of the workbook has too many attributes; save it again")

// A tagLimiter fails when one tag has very many attributes, which the XML decoder would hold all at once.
type tagLimiter struct {
	io.Reader
	signs int // of equality, since the last tag began
}

func (l *tagLimiter) Read(p []byte) (int, error) {
	const mostAttributes = 10_000
	n, err := l.Reader.Read(p)
	for _, c := range p[:n] {
		switch c {
		case '<':
			l.signs = 0
		case '=':
			l.signs++
		}
	}
	if l.signs > mostAttributes+excelize.TotalCellChars { // a cell's text may be all such signs
		return 0, errLongTag
	}
	return n, err
}
