package dataset

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"

	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/pass"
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
	// GroupColumn names each row's group, such as its patient. It is no feature, and new rows need not have it.
	GroupColumn string
	// Covariates are columns, given as IgnoreColumns are, that enter the trend of a fit and not the kernel. New rows need them too.
	Covariates []string
	// CovariatesFile is a table of covariates. If the rows have IDs, its lines may start with them as those of LabelsFile
	// do, and otherwise they come in the order of the rows. Covariates then picks among its columns, and Categorical may
	// name them. Without a header they are COVAR1, COVAR2 and on.
	CovariatesFile string
	// DiagonalFile has a number for each new row of a precomputed kernel: the kernel of that row with itself.
	DiagonalFile string
	// Categorical are columns, given as IgnoreColumns are, whose numbers name categories. Words always do.
	Categorical []string
	// Missing says what becomes of gaps.
	Missing Missing
	// OnID is given each row's ID in order, from within Next, if the rows have IDs. A table's are in the column by which
	// its labels are matched, or else in the first ignored column that has a name such as "id" or "sample".
	OnID func(id string)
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
	// ColumnNames name the columns of a dense array, as a header does those of a table. Any other file is then refused.
	ColumnNames []string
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
	// Warn is told in the same way of what may well be a mistake. If it and OnWarning are nil, that is a notice.
	Warn func(string)
	// OnNotice and OnWarning receive the same sentences with their codes, and the options that they name.
	OnNotice, OnWarning func(*pass.Problem)
}

// settings are Options checked and put in one spelling. Zero still means "by content".
type settings struct {
	Options
	delimiter  byte
	decimal    byte
	charset    encoding.Encoding
	labelSpecs []string // LabelColumn and LabelColumns
}

var (
	delimiterNames = map[byte]string{',': "comma", ';': "semicolon", '\t': "tab", '|': "pipe", ' ': "space"}
	decimalMarks   = map[string]byte{"": 0, "point": '.', "dot": '.', ".": '.', "comma": ',', ",": ','}
	headerAnswers  = map[string]string{"": "", "auto": "", "yes": "yes", "true": "yes", "no": "no", "false": "no"}
)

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
			return s, errUnknown(problem.Format, o.Format, strings.Join(names, ", ")+", csv or tsv")
		}
	}
	var known bool
	if s.decimal, known = decimalMarks[strings.ToLower(o.Decimal)]; !known {
		return s, errUnknown(problem.Decimal, o.Decimal, "point or comma")
	}
	if s.Header, known = headerAnswers[strings.ToLower(o.Header)]; !known {
		return s, errUnknown(problem.Header, o.Header, "yes or no")
	}
	if s.DateOrder = strings.ToLower(o.DateOrder); !slices.Contains([]string{"", dayFirst, monthFirst}, s.DateOrder) {
		return s, errUnknown(problem.DateOrder, o.DateOrder, "dmy or mdy")
	}
	if o.Schema != nil && o.Schema.Revision > Revision {
		return s, fmt.Errorf("the schema has the revision %d, and this nysstream reads up to %d: upgrade nysstream",
			o.Schema.Revision, Revision)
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
		return s, problem.New("conflicting_options", "%s is given both as none and as a column: give one", problem.LabelColumn)
	}
	if o.LabelsFile != "" && s.labelSpecs != nil && !none {
		return s, problem.New("conflicting_options", "%s and %s both say where the labels are: give one",
			problem.LabelsFile, problem.LabelColumn)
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

func errUnknown(option problem.Option, value, choices string) error {
	return problem.New("unknown_value", "%s %q is unknown: use %s", option, value, choices)
}

// mentions reports whether an option names a column so.
func (s settings) mentions(name string) bool {
	specs := slices.Concat(s.labelSpecs, strings.Split(strings.Join(s.labelSpecs, ","), ","), s.IgnoreColumns,
		s.Categorical, s.Covariates, []string{s.WeightColumn, s.GroupColumn})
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
	return 0, errUnknown(problem.Delimiter, name,
		"comma, semicolon, tab, pipe, space or one character that is no part of a number")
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
	return nil, errUnknown(problem.Encoding, name, "a name such as utf-8, windows-1252 or shift_jis")
}
