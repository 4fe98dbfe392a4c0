// Package npy reads and writes the header of NumPy's .npy files. The elements that follow it are the caller's.
package npy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Magic starts every .npy file.
const Magic = "\x93NUMPY"

const (
	alignment = 64
	maxHeader = 1 << 16
)

// Type is an element type.
type Type struct {
	Kind      byte // NumPy's letter: 'f' float, 'i' signed, 'u' unsigned, 'b' boolean, 'S' bytes, 'U' UTF-32
	Size      int  // in bytes
	BigEndian bool
}

// IsText reports whether the elements are strings.
func (t Type) IsText() bool { return t.Kind == 'S' || t.Kind == 'U' }

// Info is what a header says.
type Info struct {
	Shape   []int
	Fortran bool  // the first axis varies fastest
	Offset  int64 // where the elements start
	Type    Type
}

// IsFloat64 reports whether the elements are little-endian float64.
func (i Info) IsFloat64() bool { return i.Type == Type{Kind: 'f', Size: 8} }

// Header returns the header of a rows×cols matrix of little-endian float64 in C order.
func Header(rows, cols int) []byte { return header(fmt.Sprintf("(%d, %d)", rows, cols)) }

// VectorHeader returns the header of a vector of n little-endian float64.
func VectorHeader(n int) []byte { return header(fmt.Sprintf("(%d,)", n)) }

func header(shape string) []byte {
	const prefix = len(Magic) + 4
	dict := "{'descr': '<f8', 'fortran_order': False, 'shape': " + shape + ", }"
	dict += strings.Repeat(" ", alignment-1-(prefix+len(dict))%alignment) + "\n"
	h := binary.LittleEndian.AppendUint16([]byte(Magic+"\x01\x00"), uint16(len(dict)))
	return append(h, dict...)
}

// ReadHeader reads a header and not a byte more. The size in bytes of the array that it describes fits an int.
func ReadHeader(r io.Reader) (Info, error) {
	info, err := ReadTextHeader(r)
	if err == nil && info.Type.IsText() {
		return Info{}, errors.New("the .npy file holds strings, which only labels may be; " + cure)
	}
	return info, err
}

// ReadTextHeader is ReadHeader for an array that may also hold strings.
func ReadTextHeader(r io.Reader) (Info, error) {
	var start [len(Magic) + 2]byte
	if err := readFull(r, start[:]); err != nil {
		return Info{}, err
	}
	if string(start[:len(Magic)]) != Magic {
		return Info{}, errors.New("not a .npy file")
	}
	width := 4
	switch major := start[len(Magic)]; major {
	case 1:
		width = 2
	case 2, 3:
	default:
		return Info{}, fmt.Errorf(".npy format version %d is not supported", major)
	}
	var length [4]byte
	if err := readFull(r, length[:width]); err != nil {
		return Info{}, err
	}
	n := binary.LittleEndian.Uint32(length[:])
	if n > maxHeader {
		return Info{}, fmt.Errorf("the .npy header claims %d bytes; the limit is %d", n, maxHeader)
	}
	dict := make([]byte, n)
	if err := readFull(r, dict); err != nil {
		return Info{}, err
	}
	info, err := parseDict(string(dict))
	if err != nil {
		return Info{}, err
	}
	info.Offset = int64(len(start) + width + len(dict))
	return info, nil
}

func readFull(r io.Reader, p []byte) error {
	_, err := io.ReadFull(r, p)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the .npy header is cut short: %w", io.ErrUnexpectedEOF)
	}
	return err
}

var (
	descrKey = regexp.MustCompile(`['"]descr['"]\s*:\s*(?:['"]([^'"]*)['"]|\[)`)
	orderKey = regexp.MustCompile(`['"]fortran_order['"]\s*:\s*(True|False)`)
	shapeKey = regexp.MustCompile(`['"]shape['"]\s*:\s*\(([^)]*)\)`)
)

func parseDict(dict string) (Info, error) {
	damaged := fmt.Errorf("the .npy header is damaged: %.80q", strings.TrimSpace(dict))
	descr := descrKey.FindStringSubmatch(dict)
	order := orderKey.FindStringSubmatch(dict)
	shape := shapeKey.FindStringSubmatch(dict)
	if descr == nil || order == nil || shape == nil {
		return Info{}, damaged
	}
	typ, err := parseType(descr[1])
	if err != nil {
		return Info{}, err
	}
	info := Info{Fortran: order[1] == "True", Type: typ}
	axes := strings.TrimSuffix(strings.TrimSpace(shape[1]), ",")
	if axes == "" {
		return info, nil
	}
	size := typ.Size
	for axis := range strings.SplitSeq(axes, ",") {
		n, err := strconv.Atoi(strings.TrimSuffix(strings.TrimSpace(axis), "L")) // Python 2 wrote 3L
		if err != nil || n < 0 || n > (math.MaxInt-2*maxHeader)/size {
			return Info{}, damaged
		}
		size *= max(n, 1)
		info.Shape = append(info.Shape, n)
	}
	return info, nil
}

const cure = "save a plain array of numbers, as with astype(float)"

var textType = regexp.MustCompile(`^(?:\|S|[<>]U)([1-9]\d{0,6})$`)

func parseType(descr string) (Type, error) {
	if descr == "" {
		return Type{}, errors.New("the .npy file holds records; " + cure)
	}
	if m := textType.FindStringSubmatch(descr); m != nil {
		size, _ := strconv.Atoi(m[1]) // digits
		if descr[1] == 'U' {
			size *= 4
		}
		return Type{Kind: descr[1], Size: size, BigEndian: descr[0] == '>'}, nil
	}
	switch code := descr[1:]; code {
	case "O":
		return Type{}, errors.New("the .npy file holds pickled Python objects; save numbers after astype(float), " +
			"and labels after astype(str)")
	case "b1", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8":
		size := int(code[1] - '0')
		if descr[0] == '<' || descr[0] == '>' || descr[0] == '|' && size == 1 {
			return Type{Kind: code[0], Size: size, BigEndian: descr[0] == '>'}, nil
		}
	}
	return Type{}, fmt.Errorf("the .npy element type %.20q is not supported; %s", descr, cure)
}

// Half converts IEEE 754 binary16. Its bits become those of a float32, whose exponent has a bias larger by 112.
func Half(h uint16) float64 {
	bits := uint32(h>>15)<<31 | uint32(h&0x7fff)<<13
	if h&0x7c00 == 0x7c00 {
		bits |= 0xff << 23 // infinity or NaN
	}
	return float64(math.Float32frombits(bits)) * 0x1p112
}
