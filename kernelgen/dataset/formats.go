package dataset

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/problem"
)

const (
	formatLIBSVM   = "libsvm"
	formatTable    = "table"
	formatTriangle = "triangle"
	formatNPY      = "npy"
	formatIDX      = "idx"
	formatNPZ      = "npz"
	formatPLINK    = "plink"
)

// headBytes reach past the comments that open most ARFF files.
const headBytes = 64 << 10

// A format is a kind of file. Detection, Options.Format and its help all read the one list of them.
type format struct {
	name string
	// starts knows the file by its first bytes. It is nil for the kinds of text that only whole lines tell apart.
	starts func(head string) bool
	open   func(in *input, s *stream) (batcher, Schema, error)
}

func (o Options) formats() []format {
	text := func(name string) format {
		return format{name, nil, func(in *input, s *stream) (batcher, Schema, error) { return openText(in, s, name) }}
	}
	array := func(name string) format {
		return format{name, func(head string) bool { return arrayFormat(head) == name },
			func(in *input, s *stream) (batcher, Schema, error) { return openArray(in, s, name) }}
	}
	all := []format{
		text(formatLIBSVM),
		text(formatTable),
		text(formatTriangle),
		{"arff", isARFF, openARFF},
		array(formatNPY),
		array(formatIDX),
		{"zip", isZip, openZip},
		{formatNPZ, isZip, openZip},
	}
	for _, d := range o.Decoders {
		all = append(all, d.format())
	}
	return all
}

// Formats returns the values of Format, without the other names of a table.
func (o Options) Formats() (names []string) {
	for _, f := range o.formats() {
		names = append(names, f.name)
	}
	return names
}

// openRows tells the format of s and starts to read it.
func openRows(in *input, s *stream) (batcher, Schema, error) {
	head, err := s.head(headBytes)
	if err != nil {
		return nil, Schema{}, err
	}
	if head == "" {
		return nil, Schema{}, errNoRows
	}
	formats := in.formats()
	fits := func(f format) bool { return f.starts != nil && f.starts(head) }
	found := slices.IndexFunc(formats, fits)
	if given := slices.IndexFunc(formats, func(f format) bool { return f.name == in.Format }); given >= 0 {
		switch {
		case found < 0, fits(formats[given]):
			found = given
		case !isZip(head): // an archive may hold a file of that format
			return nil, Schema{}, problem.New("wrong_format", "the file is %s, not %s; leave out %s",
				formats[found].name, in.Format, problem.Format)
		}
	}
	if in.Sheet != "" && !isZip(head) {
		return nil, Schema{}, problem.New("no_such_sheet", "the data is in no workbook, so it has no part %s; leave out %s",
			quote(in.Sheet), problem.Sheet)
	}
	if found >= 0 {
		return formats[found].open(in, s)
	}
	if kind, cure := foreignFormat(head); kind != "" {
		return nil, Schema{}, fmt.Errorf("this is %s, which cannot be read; %s", kind, cure)
	}
	return openText(in, s, "")
}

// arrayFormat names the binary format that starts with head, if any.
func arrayFormat(head string) string {
	if strings.HasPrefix(head, npy.Magic) {
		return formatNPY
	}
	if _, ok := idxType(head); ok {
		return formatIDX
	}
	return ""
}
