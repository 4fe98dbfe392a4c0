package dataset

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"

	"github.com/nysstream/nysstream/internal/parallel"
)

// Options say how to read a file. The zero value decides everything by content.
type Options struct {
	// Format is one of [Options.Formats]. "csv" and "tsv" mean a table; "tsv" also sets the delimiter.
	Format string
	// Decoders read further formats.
	Decoders []Decoder
	// Sheet is the part to read of a file that has several: a workbook's sheet, an .npz file's array, or a zip's file.
	Sheet string
	// Precomputed says that the file is a kernel matrix. It may then be a triangle, or have a first column of names.
	Precomputed bool
	// LabelsFile holds the labels: an IDX file, a .npy array, or text with a row's labels on each line. If the rows have
	// IDs, the lines may start with them, and then come in any order. A row whose ID is absent has no label.
	LabelsFile string
	// LabelColumn is a column's name or its number from 1. "last" is the last column, and "none" makes a column headed
	// "label" a feature like any other. Several columns may stand between commas, unless a column has that very name.
	LabelColumn string
	// LabelColumns are further label columns, each given as LabelColumn is.
	LabelColumns []string
	// WeightColumn holds the weight of each row, a number from 0 up. It is no feature, and new rows need not have it.
	WeightColumn string
	// Categorical are columns, given as IgnoreColumns are, whose numbers name categories. Words always do.
	Categorical []string
	// Missing says what becomes of gaps.
	Missing Missing
	// DropIdentifiers leaves out a table's columns of IDs, row numbers and free text.
	DropIdentifiers bool
	// DateOrder is "dmy" or "mdy": whether 01/02/2024 has the day or the month first.
	DateOrder string
	// IgnoreColumns are names, numbers from 1, or ranges of numbers such as "3-7".
	IgnoreColumns []string
	// Delimiter is "comma", "semicolon", "tab", "pipe", "space" (any run of blanks), or one character.
	Delimiter string
	// Decimal is "point" or "comma". The other mark may then group thousands.
	Decimal string
	// Header is "yes" or "no": whether a table has a line of column names.
	Header string
	// Encoding names the character set of text without a byte-order mark, such as "windows-1251".
	Encoding string
	// Schema is the training file's. Columns are then matched to it, and the label column is optional.
	Schema *Schema
	// Threads bounds the goroutines that parse text; 0 means one a core.
	Threads int
	// Memory, in bytes, refuses a line or a decompression window that needs more; 0 means no limit.
	Memory int64
	// Scratch is the folder for a temporary copy, which a stream needs if it is a Fortran-order array or a large table
	// of more than numbers; "" means the system's.
	Scratch string
	// Notice is told what was taken for granted, a sentence a call, from within Open, NewReader and Next.
	Notice func(string)
	// Warn is told in the same way of what may well be a mistake. If it is nil, Notice is.
	Warn func(string)
}

// settings are Options checked and put in one spelling. Zero still means "by content".
type settings struct {
	Options
	delimiter  byte
	decimal    byte
	charset    encoding.Encoding
	labelSpecs []string // LabelColumn and LabelColumns
	nominal    []int    // the columns that the file itself declares to hold categories
}

var delimiterNames = map[byte]string{',': "comma", ';': "semicolon", '\t': "tab", '|': "pipe", ' ': "space"}

// Validate returns an error for options that are wrong whatever the file.
func (o Options) Validate() error {
	_, err := o.check()
	return err
}

func (o Options) check() (settings, error) {
	s := settings{Options: o}
	s.Threads = parallel.Threads(o.Threads)
	if o.Memory <= 0 {
		s.Memory = math.MaxInt64
	}
	switch s.Format = strings.ToLower(o.Format); s.Format {
	case "", "auto":
		s.Format = ""
	case "svmlight":
		s.Format = formatLIBSVM
	case "csv":
		s.Format = formatTable
	case "tsv":
		s.Format, s.delimiter = formatTable, '\t'
	default:
		if names := o.Formats(); !slices.Contains(names, s.Format) {
			return s, fmt.Errorf("Options.Format %q is unknown: use %s, csv or tsv", o.Format, strings.Join(names, ", "))
		}
	}
	switch strings.ToLower(o.Decimal) {
	case "":
	case "point", "dot", ".":
		s.decimal = '.'
	case "comma", ",":
		s.decimal = ','
	default:
		return s, fmt.Errorf("Options.Decimal %q is unknown: use point or comma", o.Decimal)
	}
	switch strings.ToLower(o.Header) {
	case "", "auto":
		s.Header = ""
	case "yes", "true":
		s.Header = "yes"
	case "no", "false":
		s.Header = "no"
	default:
		return s, fmt.Errorf("Options.Header %q is unknown: use yes or no", o.Header)
	}
	if s.DateOrder = strings.ToLower(o.DateOrder); !slices.Contains([]string{"", dayFirst, monthFirst}, s.DateOrder) {
		return s, fmt.Errorf("Options.DateOrder %q is unknown: use dmy or mdy", o.DateOrder)
	}
	if err := o.Missing.Validate(); err != nil {
		return s, err
	}
	for _, spec := range append([]string{o.LabelColumn}, o.LabelColumns...) {
		if spec != "" && !slices.Contains(s.labelSpecs, spec) {
			s.labelSpecs = append(s.labelSpecs, spec)
		}
	}
	none := slices.Contains(s.labelSpecs, "none")
	if none && len(s.labelSpecs) > 1 {
		return s, errors.New("Options.LabelColumn is given both as none and as a column: give one")
	}
	if o.LabelsFile != "" && s.labelSpecs != nil && !none {
		return s, errors.New("Options.LabelsFile and Options.LabelColumn both say where the labels are: give one")
	}
	var err error
	if o.Delimiter != "" {
		if s.delimiter, err = parseDelimiter(o.Delimiter); err != nil {
			return s, err
		}
	}
	if o.Encoding != "" {
		s.charset, err = parseEncoding(o.Encoding)
	}
	return s, err
}

// mentions reports whether an option names a column so.
func (s settings) mentions(name string) bool {
	specs := slices.Concat(s.labelSpecs, strings.Split(strings.Join(s.labelSpecs, ","), ","), s.IgnoreColumns,
		s.Categorical, []string{s.WeightColumn})
	return name != "" && slices.ContainsFunc(specs, func(spec string) bool { return strings.EqualFold(spec, name) })
}

func parseDelimiter(name string) (byte, error) {
	for c, known := range delimiterNames {
		if strings.EqualFold(name, known) {
			return c, nil
		}
	}
	if name == `\t` {
		return '\t', nil
	}
	if len(name) == 1 && name[0] < 0x80 && !strings.ContainsAny(name, "0123456789+-.eE\"#\r\n\x00") {
		return name[0], nil
	}
	return 0, fmt.Errorf("Options.Delimiter %q is unknown: use comma, semicolon, tab, pipe, space or one character "+
		"that is no part of a number", name)
}

func parseEncoding(name string) (encoding.Encoding, error) {
	if strings.EqualFold(name, "utf-8") || strings.EqualFold(name, "utf8") {
		return unicode.UTF8, nil
	}
	if e, err := htmlindex.Get(name); err == nil {
		return e, nil
	}
	// The IANA list adds the DOS code pages. It returns nil for names that it knows but cannot decode.
	if e, err := ianaindex.IANA.Encoding(name); err == nil && e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("Options.Encoding %q is unknown: use a name such as utf-8, windows-1252 or shift_jis", name)
}
