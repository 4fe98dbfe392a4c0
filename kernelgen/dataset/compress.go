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
	case strings.HasPrefix(head, "\x28\xb5\x2f\xfd"),
		len(head) >= 4 && head[0]&0xf0 == 0x50 && head[1:4] == "\x2a\x4d\x18": // a skippable frame, as pzstd writes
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
		e := &decompressor{format: compression(head), window: min(in.Memory, maxWindow)}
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
		s = newStream(p, nil)
	}
}

func (in *input) newDecoder(format string, src *bufio.Reader, window int64) (io.Reader, error) {
	switch format {
	case "gzip":
		z, err := gzip.NewReader(src)
		return paddedGzip{z, src}, err
	case "bzip2":
		return bzip2.NewReader(&paddedBzip2{Reader: src}), nil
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

// skipZeros passes over the padding that tapes and block devices leave after a stream.
func skipZeros(src *bufio.Reader) error {
	for {
		b, err := src.ReadByte()
		if err != nil {
			return err
		}
		if b != 0 {
			return src.UnreadByte()
		}
	}
}

// paddedGzip decodes gzip members that may be followed by zeros.
type paddedGzip struct {
	member *gzip.Reader
	src    *bufio.Reader
}

func (g paddedGzip) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		g.member.Multistream(false)
		if n, err = g.member.Read(p); errors.Is(err, io.EOF) {
			if err = skipZeros(g.src); err == nil {
				err = g.member.Reset(g.src)
			}
		}
	}
	return n, err
}

// paddedBzip2 hides the zeros after each stream from the decoder, which reads by the byte and cannot stop there.
// A stream ends with a 48-bit mark, a 32-bit checksum and up to 7 bits that fill the byte.
type paddedBzip2 struct {
	*bufio.Reader
	last   uint32 // the latest four bytes
	before uint64 // the eight before those
}

func (z *paddedBzip2) ReadByte() (byte, error) {
	const endMark = 0x177245385090
	b, err := z.Reader.ReadByte()
	for fill := 0; fill < 8 && b == 0 && err == nil; fill++ {
		if z.before>>fill&(1<<48-1) == endMark {
			if err = skipZeros(z.Reader); err == nil {
				b, err = z.Reader.ReadByte()
			}
		}
	}
	z.before, z.last = z.before<<8|uint64(z.last>>24), z.last<<8|uint32(b)
	return b, err
}

// A decompressor bounds a decoder's output and puts its errors in the user's terms.
type decompressor struct {
	decoder io.Reader
	format  string
	window  int64
	total   int64
}

func (e *decompressor) Read(p []byte) (int, error) {
	n, err := e.decoder.Read(p)
	e.total += int64(n)
	if e.total > maxExpanded {
		return 0, errors.New("the file expands past the limit of 1 TiB")
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = e.explain(err)
	}
	return n, err
}

// explain never wraps io.EOF or io.ErrUnexpectedEOF, which the layers above would take for the end of the content.
func (e *decompressor) explain(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, xz.ErrBuf):
		return fmt.Errorf("the %s data is cut short; copy or download the file again", e.format)
	case errors.Is(err, xz.ErrMemlimit), errors.Is(err, zstd.ErrWindowSizeExceeded),
		errors.Is(err, zstd.ErrDecoderSizeExceeded):
		if e.window == maxWindow {
			return fmt.Errorf("the %s window is past the limit of 1 GiB; decompress the file first", e.format)
		}
		return fmt.Errorf("%w, or decompress the file first", errMemory("the %s window is too large", e.format))
	}
	return fmt.Errorf("the %s data is damaged (%w); copy or download the file again", e.format, err)
}
