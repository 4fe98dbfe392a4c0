package dataset

import (
	"bufio"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
)

// maxLayers allows a compressed file that a download compressed again.
const maxLayers = 2

// compression names the compressed format that starts with head, if any.
func compression(head string) string {
	switch {
	case strings.HasPrefix(head, "\x1f\x8b"):
		return "gzip"
	case strings.HasPrefix(head, "\xfd7zXZ"):
		return "xz"
	case strings.HasPrefix(head, "\x28\xb5\x2f\xfd"):
		return "zstd"
	case len(head) >= 4 && head[0]&0xf0 == 0x50 && head[1:4] == "\x2a\x4d\x18": // a skippable frame, as pzstd writes
		return "zstd"
	case len(head) >= 4 && head[:3] == "BZh" && isDigit(head[3]):
		return "bzip2"
	}
	return ""
}

func (in *input) decompress(s *stream) (*stream, error) {
	for layer := 0; ; layer++ {
		head, err := s.head(6)
		if err != nil {
			return nil, err
		}
		e := &expander{format: compression(head), window: min(in.Memory, maxWindow)}
		if e.format == "" {
			return s, nil
		}
		if layer == maxLayers {
			return nil, errors.New("the file is compressed several times over; decompress it first")
		}
		if e.decoder, err = in.newDecoder(e.format, s.Reader, e.window); err != nil {
			return nil, e.explain(err)
		}
		p := newPump(in.ctx)
		in.running.Go(func() { p.run(e) })
		s = &stream{Reader: bufio.NewReader(p)}
	}
}

func (in *input) newDecoder(format string, src *bufio.Reader, window int64) (io.Reader, error) {
	switch format {
	case "gzip":
		return gzip.NewReader(src)
	case "bzip2":
		return bzip2.NewReader(src), nil
	case "xz":
		return xz.NewReader(src, uint32(window))
	}
	limit := uint64(max(window, zstd.MinWindowSize))
	d, err := zstd.NewReader(src, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
		zstd.WithDecoderMaxWindow(limit), zstd.WithDecoderMaxMemory(limit))
	if err != nil {
		return nil, err
	}
	in.closers = append(in.closers, func() error { d.Close(); return nil })
	return d, nil
}

// An expander bounds a decoder's output and puts its errors in the user's terms.
type expander struct {
	decoder io.Reader
	format  string
	window  int64
	total   int64
}

func (e *expander) Read(p []byte) (int, error) {
	n, err := e.decoder.Read(p)
	if e.total += int64(n); e.total > maxExpanded {
		return 0, errors.New("the file expands past the limit of 1 TiB")
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = e.explain(err)
	}
	return n, err
}

// explain never wraps io.EOF or io.ErrUnexpectedEOF, which the layers above would take for the end of the content.
func (e *expander) explain(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, xz.ErrBuf):
		return fmt.Errorf("the %s data is cut short; copy or download the file again", e.format)
	case errors.Is(err, xz.ErrMemlimit), errors.Is(err, zstd.ErrWindowSizeExceeded),
		errors.Is(err, zstd.ErrDecoderSizeExceeded):
		if e.window == maxWindow {
			return fmt.Errorf("the %s window is past the limit of 1 GiB; decompress the file first", e.format)
		}
		return fmt.Errorf("the %s window needs more than the %d bytes allowed; raise --memory, or decompress the "+
			"file first", e.format, e.window)
	}
	return fmt.Errorf("the %s data is damaged (%w); copy or download the file again", e.format, err)
}
