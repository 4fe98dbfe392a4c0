package dataset

import (
	"bytes"
)

func openText(in *input, s *stream) (batcher, Schema, error) {
	split, err := in.newSplitter(s)
	if err != nil {
		return nil, Schema{}, err
	}
	sample, err := split.sample()
	if err != nil {
		return nil, Schema{}, err
	}
	rows, err := openLIBSVM(in, split, sample)
	return rows, Schema{Format: formatLIBSVM}, err
}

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
		case entries > others && label == nil, entries > 0 && entries >= others && isNumericLabel(label),
			entries > others && isNonFinite(label):
			s.labelled++
		case others == 0:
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
