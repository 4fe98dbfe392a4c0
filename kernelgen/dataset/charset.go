package dataset

import (
	"bytes"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/nysstream/nysstream/internal/problem"
)

const byteOrderMark = "\ufeff"

// decodeText returns the text of s with "\n" for every line end. It is UTF-8, unless the file is in a code page that
// nobody named: numbers are the same in all of them, so that is left to [toUTF8] on names and labels.
func (in *input) decodeText(s *stream) (io.Reader, error) {
	head, err := s.head(64)
	if err != nil {
		return nil, err
	}
	charset := in.charset
	switch {
	case strings.HasPrefix(head, byteOrderMark):
		charset = nil
		if _, err := s.Discard(len(byteOrderMark)); err != nil {
			return nil, err
		}
	case strings.HasPrefix(head, "\xff\xfe\x00\x00"), strings.HasPrefix(head, "\x00\x00\xfe\xff"):
		charset = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case strings.HasPrefix(head, "\xff\xfe"), strings.HasPrefix(head, "\xfe\xff"):
		charset = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case charset == nil:
		charset = unmarkedUTF16(head)
	}
	if charset == nil || charset == unicode.UTF8 {
		return &lineEnds{src: s}, nil
	}
	return &lineEnds{src: charset.NewDecoder().Reader(s)}, nil
}

// unmarkedUTF16 knows UTF-16 by the zero in every other byte of ASCII.
func unmarkedUTF16(head string) encoding.Encoding {
	var zeros [2]int
	for i := range len(head) {
		if head[i] == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[0] == 0 && zeros[1] > len(head)/4:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case zeros[1] == 0 && zeros[0] > len(head)/4:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// noticeCharset says, once for a file, that its code page was guessed.
func (in *input) noticeCharset(guessed bool) {
	if guessed && !in.guessed {
		in.guessed = true
		in.notice("encoding_assumed", "the text is not UTF-8, so names and labels are read as windows-1252; "+
			"%s names another code page", problem.Encoding)
	}
}

// toUTF8 returns text as it is if it is UTF-8. Otherwise it reads it as Windows-1252, and sets *guessed.
func toUTF8(text []byte, guessed *bool) string {
	if utf8.Valid(text) {
		return string(text)
	}
	*guessed = true
	var s strings.Builder
	for _, c := range text {
		r := charmap.Windows1252.DecodeByte(c)
		if r == utf8.RuneError {
			r = rune(c) // distinct labels must stay distinct
		}
		s.WriteRune(r)
	}
	return s.String()
}

// lineEnds turns CRLF and CR into LF.
type lineEnds struct {
	src     io.Reader
	afterCR bool
}

func (l *lineEnds) Read(p []byte) (int, error) {
	n, err := l.src.Read(p)
	kept := 0
	for rest := p[:n]; len(rest) > 0; {
		if l.afterCR && rest[0] == '\n' {
			rest = rest[1:]
		}
		var line []byte
		line, rest, l.afterCR = bytes.Cut(rest, []byte{'\r'})
		if len(line) == n {
			return n, err
		}
		kept += copy(p[kept:], line)
		if l.afterCR {
			p[kept] = '\n'
			kept++
		}
	}
	return kept, err
}
