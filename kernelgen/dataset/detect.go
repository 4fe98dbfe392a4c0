package dataset

import (
	"bytes"
	"io"
	"regexp"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// openText reads text in the given format, or if that is empty in the one that its first lines show.
func openText(in *input, s *stream, format string) (batcher, Schema, error) {
	split, err := in.newSplitter(s)
	if err != nil {
		return nil, Schema{}, err
	}
	return openLines(in, split, format, s.plain)
}

func openLines(in *input, split *splitter, format string, plain *io.SectionReader) (batcher, Schema, error) {
	sample, err := split.sample()
	if err != nil {
		return nil, Schema{}, err
	}
	if bytes.IndexByte(sample[:min(len(sample), 512)], 0) >= 0 {
		return nil, Schema{}, errBinary
	}
	if format == formatLIBSVM || format == "" && in.isLIBSVM(sample) {
		rows, err := openLIBSVM(in, split, sample)
		return rows, Schema{Format: formatLIBSVM}, err
	}
	split.table = true
	if err := split.checkWidths(sample, 1); err != nil {
		return nil, Schema{}, err
	}
	if in.isGRMList(sample) {
		return openGRMList(in, split)
	}
	var ids []string
	if in.Precomputed || in.Schema != nil {
		if ids, err = in.plinkIDs(); err != nil {
			return nil, Schema{}, err
		}
	}
	wanted := in.Precomputed || format == formatTriangle || in.Schema != nil && in.Schema.Format == formatTriangle
	start := sample
	if !wanted { // the first rows of a lower triangle are short, so other tables need not be split four more times
		start = sample[:wholeLines(sample[:min(len(sample), 4<<10)])]
	}
	switch t := findTriangle(start, in.delimiter); {
	case t != nil && (wanted || t.ragged && in.Schema != nil):
		return openTriangle(in, split, t, ids)
	case t != nil && t.ragged && t.rows > 3:
		return nil, Schema{}, problem.New("kernel_matrix",
			"the rows form a triangle; if it is half of a kernel matrix, give %s", problem.Kernel.To("precomputed"))
	case ids != nil:
		return openTriangle(in, split, &triangle{delimiter: ' ', storage: wholeSquare}, ids)
	case format == formatTriangle:
		return nil, Schema{}, problem.New("wrong_format",
			"the rows do not grow or shrink by one number each; leave out %s", problem.Format)
	}
	return openTable(in, split, sample, plain)
}

// foreignFormat knows the files that people mistake for data that can be read here.
func foreignFormat(head string) (kind, cure string) {
	const (
		convert  = "save it as CSV or .npy"
		download = "download the data itself"
	)
	starts := func(prefix string) bool { return strings.HasPrefix(head, prefix) }
	text := strings.ToLower(strings.TrimLeftFunc(head, isPadding))
	switch {
	case len(head) > 262 && head[257:262] == "ustar" && strings.Contains(head[:min(len(head), 512)], "\x00"):
		return "a tar archive", "unpack it"
	case starts("\xd0\xcf\x11\xe0"):
		return "an Excel workbook of the old kind, or with a password", "save it as a plain .xlsx or as CSV"
	case starts("PAR1\x15"):
		return "a Parquet file", "import its decoder from package dataset/parquet, or save it as CSV"
	case starts("\x89HDF"):
		return "an HDF5 file", convert
	case starts("MATLAB ") && strings.Contains(head, "MAT-file"):
		return "a MATLAB file", convert
	case starts("%%MatrixMarket"):
		return "a Matrix Market file", "save it as LIBSVM or .npy"
	case starts("version https://git-lfs"):
		return "a Git LFS pointer", download
	case strings.HasPrefix(text, "<!doctype"), strings.HasPrefix(text, "<html"):
		return "a web page", download
	}
	return "", ""
}

// isLIBSVM tells LIBSVM from a table, in which times of day can look like entries.
func (in *input) isLIBSVM(sample []byte) bool {
	if in.delimiter != 0 {
		return false
	}
	s := surveyLines(sample)
	if s.labelled+s.textLabelled+s.spaced == 0 {
		// One word a line is a narrow table, or rows without features.
		return in.Schema != nil && in.Schema.Format == formatLIBSVM && s.delimited == 0
	}
	if _, end := countsHeader(sample); end > 0 {
		s.spaced--
	}
	if s.entries == s.clocks && s.entries > 0 && s.spaced+s.delimited+s.strays > 0 {
		return false // every entry may be a time, and some line is no LIBSVM
	}
	return s.labelled > 0 && s.labelled >= s.spaced || s.labelled+s.textLabelled > s.spaced+s.delimited
}

// endsInDate is what stands before a time of day in a table's row.
var endsInDate = regexp.MustCompile(`\d[-/.]\d\d?[-/.]\d+$`)

// startsWithClock is a time such as 11:21, alone or before the next cell of a row.
var startsWithClock = regexp.MustCompile(`^\d+:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?:$|,)`)

// A survey counts the kinds of line in a sample of text.
type survey struct {
	labelled     int // index:value entries after a numeric label or none
	textLabelled int // entries after a word
	spaced       int // several words that are not mostly entries
	delimited    int // one word with delimiters: a table's row, or several labels without features

	entries, clocks int // words that look like entries, and those of them that look like times too
	strays          int // words that are neither entries nor numeric labels
}

func surveyLines(sample []byte) (s survey) {
	for line := range bytes.Lines(sample) {
		label, rest := splitLabel(line)
		words := firstWords(rest, 7)
		if label == nil && len(words) == 0 {
			continue
		}
		if label != nil && len(words) == 0 && !isNumericLabel(label) {
			s.strays++
		}
		entries, others := 0, 0
		for i, word := range words {
			if looksLikeEntry(word) {
				entries++
				if startsWithClock.Match(word) {
					s.clocks++
				}
			} else if i == 0 || !bytes.HasSuffix(words[i-1], []byte{':'}) {
				others++
			}
		}
		s.entries, s.strays = s.entries+entries, s.strays+others
		switch {
		case len(words) == 0:
			if bytes.ContainsAny(label, ",;|") {
				s.delimited++
			}
		case label == nil && bytes.Count(words[0], []byte{':'})+bytes.Count(words[0], []byte{','}) > 1 &&
			startsWithClock.Match(words[0]):
			s.delimited++
		case endsInDate.Match(label):
			s.spaced++
		case entries > others && label == nil, entries > 0 && entries >= others && isNumericLabel(label),
			entries > others && isNonFinite(label):
			s.labelled++
		case others == 0 && bytes.IndexByte(words[0], ',') < 0:
			s.textLabelled++
		default:
			s.spaced++
		}
	}
	return s
}

// looksLikeEntry is loose about the value, so that a damaged LIBSVM file gets LIBSVM's messages.
func looksLikeEntry(word []byte) bool {
	key, value, found := bytes.Cut(word, []byte{':'})
	return found && (allDigits(bytes.TrimLeft(key, "+-")) || string(key) == "qid") &&
		!bytes.ContainsAny(value, `;|"`) && bytes.Count(value, []byte{','}) < 2
}
