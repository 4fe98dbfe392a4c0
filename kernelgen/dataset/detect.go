package dataset

import (
	"bytes"
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/nysstream/nysstream/internal/npy"
)

// headBytes reach the signature of a tar archive.
const headBytes = 512

// openRows tells the format of s and starts to read it.
func openRows(in *input, s *stream) (batcher, Schema, error) {
	head, err := s.head(headBytes)
	if err != nil {
		return nil, Schema{}, err
	}
	if head == "" {
		return nil, Schema{}, errNoRows
	}
	format := cmp.Or(in.Format, arrayFormat(head))
	if format == formatNPY || format == formatIDX {
		return openArray(in, s, format)
	}
	if kind, cure := foreignFormat(head); kind != "" && format == "" {
		return nil, Schema{}, fmt.Errorf("this is %s, which cannot be read; %s", kind, cure)
	}
	if found := arrayFormat(head); found != "" {
		return nil, Schema{}, fmt.Errorf("the file is %s, not text; leave out Options.Format", found)
	}
	split, err := in.newSplitter(s)
	if err != nil {
		return nil, Schema{}, err
	}
	sample, err := split.sample()
	if err != nil {
		return nil, Schema{}, err
	}
	if bytes.IndexByte(sample[:min(len(sample), headBytes)], 0) >= 0 {
		return nil, Schema{}, errBinary
	}
	if format == formatLIBSVM || format == "" && in.isLIBSVM(sample) {
		rows, err := openLIBSVM(in, split, sample)
		return rows, Schema{Format: formatLIBSVM}, err
	}
	return openTable(in, split, sample, s.plain)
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

// foreignFormat knows the files that people mistake for data that can be read here.
func foreignFormat(head string) (kind, cure string) {
	const (
		convert  = "save it as CSV or .npy"
		download = "download the data itself"
	)
	starts := func(prefix string) bool { return strings.HasPrefix(head, prefix) }
	text := strings.ToLower(strings.TrimLeftFunc(head, isPadding))
	switch {
	case starts("PK\x03\x04"):
		return "a zip archive (or .npz, .xlsx, .ods)", "unpack it, or " + convert
	case len(head) > 262 && head[257:262] == "ustar" && strings.Contains(head, "\x00"):
		return "a tar archive", "unpack it"
	case starts("\xd0\xcf\x11\xe0"):
		return "an Excel workbook", convert
	case starts("PAR1\x15"):
		return "a Parquet file", convert
	case starts("\x89HDF"):
		return "an HDF5 file", convert
	case starts("MATLAB ") && strings.Contains(head, "MAT-file"):
		return "a MATLAB file", convert
	case starts("%%MatrixMarket"):
		return "a Matrix Market file", "save it as LIBSVM or .npy"
	case strings.HasPrefix(text, "@relation"):
		return "an ARFF file", convert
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
	return s.labelled > 0 && s.labelled >= s.spaced || s.labelled+s.textLabelled > s.spaced+s.delimited
}

// endsInDate is what stands before a time of day in a table's row.
var endsInDate = regexp.MustCompile(`\d[-/.]\d\d?[-/.]\d+$`)

// A survey counts the kinds of line in a sample of text.
type survey struct {
	labelled     int // index:value entries after a numeric label or none
	textLabelled int // entries after a word
	spaced       int // several words that are not mostly entries
	delimited    int // one word with delimiters: a table's row, or several labels without features
}

func surveyLines(sample []byte) (s survey) {
	for line := range bytes.Lines(sample) {
		words := firstWords(line, 8)
		if len(words) == 0 {
			continue
		}
		var label []byte
		if !looksLikeEntry(words[0]) {
			label, words = words[0], words[1:]
		}
		entries, others := 0, 0
		for i, word := range words {
			if looksLikeEntry(word) {
				entries++
			} else if i == 0 || !bytes.HasSuffix(words[i-1], []byte{':'}) {
				others++
			}
		}
		switch {
		case len(words) == 0:
			if bytes.ContainsAny(label, ",;|") {
				s.delimited++
			}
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
