package dataset

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	twoLines = "1 1:0.5 3:2\n-1 2:-4\n"
	// twoLinesBzip2 is spelled out because Go has no encoder.
	twoLinesBzip2 = "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\x7a\xf7\x74\xe6\x00\x00\x04\xd8\x00\x00\x10\x40\x03" +
		"\x7e\x10\x20\x00\x21\xa0\x0c\x82\x01\xa6\x9a\x30\xe8\x55\xc9\xe0\x99\x71\x09\x1e\xf1\x77\x24" +
		"\x53\x85\x09\x07\xaf\x77\x4e\x60"
	// twoLinesXZ has a dictionary of 1 MiB. Our xz library has no encoder either.
	twoLinesXZ = "\xfd\x37\x7a\x58\x5a\x00\x00\x04\xe6\xd6\xb4\x46\x02\x00\x21\x01\x10\x00\x00\x00\xa8\x70\x8e" +
		"\x86\x01\x00\x13\x31\x20\x31\x3a\x30\x2e\x35\x20\x33\x3a\x32\x0a\x2d\x31\x20\x32\x3a\x2d\x34" +
		"\x0a\x00\x6c\xad\xd2\x0c\x62\xc2\x59\xa0\x00\x01\x2c\x14\xf8\x0a\x6d\x03\x1f\xb6\xf3\x7d\x01" +
		"\x00\x00\x00\x00\x04\x59\x5a"
)

func newGzip(w io.Writer) (*gzip.Writer, error) { return gzip.NewWriter(w), nil }
func newZstd(w io.Writer) (*zstd.Encoder, error) {
	return zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20))
}

func compressedForms(t testing.TB) map[string]string {
	return map[string]string{
		"gzip":  compressed(t, twoLines, newGzip),
		"zstd":  compressed(t, twoLines, newZstd),
		"xz":    twoLinesXZ,
		"bzip2": twoLinesBzip2,
	}
}

func TestCompression(t *testing.T) {
	for format, content := range compressedForms(t) {
		checkRows(t, []example{
			{name: format, content: content, want: twoRows},
			{name: format + " joined", content: content + content, want: twoRows + "|" + twoRows},
			{name: format + " gzipped", content: compressed(t, content, newGzip), want: twoRows},
		})
		for n := 6; n < len(content); n++ {
			_, err := read(t, content[:n], Options{})
			wantError(t, err, "data: …"+format+" data is cut short")
		}
		for i := range content {
			damaged := []byte(content)
			damaged[i] ^= 0x10
			if got, err := read(t, string(damaged), Options{Memory: 16 << 20}); err == nil && got != twoRows {
				t.Errorf("%s with byte %d flipped gave %q", format, i, got)
			}
		}
	}
}

func TestDecoderWindowsAreCapped(t *testing.T) {
	content, opt := strings.Repeat(twoLines, 60_000), Options{Memory: 512 << 10}
	checkErrors(t, []example{
		{"zstd", compressed(t, content, newZstd), opt, "zstd window…raise"},
		{"xz", twoLinesXZ, opt, "xz window…raise"},
	})
}

func TestEncodings(t *testing.T) {
	for name, e := range map[string]encoding.Encoding{
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"unmarked UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"unmarked UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE":          utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":          utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		content, err := e.NewEncoder().String("é 1:2\r\n")
		if err != nil {
			t.Fatal(err)
		}
		checkRows(t, []example{{name: name, content: content, want: "é 1:2"}})
	}
}

func TestLineEndsSplitBetweenReads(t *testing.T) {
	const text, want = "a\r\nb\r\r\nc\rd\n\ne\r", "a\nb\n\nc\nd\n\ne\n"
	for _, src := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
		if got, err := io.ReadAll(&lineEnds{src: src}); err != nil || string(got) != want {
			t.Errorf("got %q, %v", got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	checkErrors(t, []example{
		{name: "empty", want: "no rows"},
		{name: "zip", content: "PK\x03\x04\x14\x00", want: "zip archive"},
		{name: "web page", content: "\n<!DOCTYPE html>\n", want: "web page"},
		{name: "binary", content: "\x01\x02\x00\x00\x00\x07\n", want: "not text"},
		{name: "format", opt: Options{Format: "xls"}, want: `Options.Format "xls"`},
		{name: "delimiter", opt: Options{Delimiter: "."}, want: `Options.Delimiter "."`},
		{name: "decimal", opt: Options{Decimal: ";"}, want: `Options.Decimal ";"`},
		{name: "header", opt: Options{Header: "2"}, want: `Options.Header "2"`},
		{name: "encoding", opt: Options{Encoding: "morse"}, want: `Options.Encoding "morse"`},
	})
	_, err := Open(t.Context(), t.TempDir(), Options{})
	wantError(t, err, "folder")
	if _, err := Open(t.Context(), "absent", Options{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestReadErrorIsNotTheEnd(t *testing.T) {
	broken := errors.New("broken")
	src := io.MultiReader(strings.NewReader(strings.Repeat(twoLines, 20_000)+"1 1:"), iotest.ErrReader(broken))
	r, err := NewReader(t.Context(), src, "data", Options{})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := drain(t, r); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
}

// synctest fails these if a goroutine is left, or if they all block.
func TestCancelWhileTheSourceBlocks(t *testing.T) {
	long := strings.Repeat(twoLines, 20_000)
	for _, start := range []string{"", long, compressed(t, long, newGzip)} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			stalled, w := io.Pipe()
			go func() {
				synctest.Wait()
				cancel()
			}()
			r, err := NewReader(ctx, io.MultiReader(strings.NewReader(start), stalled), "data", Options{})
			if err == nil {
				_, err = drain(t, r)
			}
			if !errors.Is(errors.Join(err, w.Close()), context.Canceled) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestCloseHalfway(t *testing.T) {
	content := compressed(t, strings.Repeat(twoLines, 200_000), newZstd)
	synctest.Test(t, func(t *testing.T) {
		r, err := NewReader(context.Background(), strings.NewReader(content), "data", Options{})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := r.Next(); errors.Join(err, r.Close(), r.Close()) != nil {
			t.Fatal(err)
		}
		if _, err := r.Next(); !errors.Is(err, os.ErrClosed) {
			t.Errorf("got %v", err)
		}
	})
}
