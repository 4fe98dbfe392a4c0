package linalg

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"unsafe"

	"github.com/nysstream/nysstream/internal/cpu"
)

const (
	band = 16 // columns of Integers that lie together
	// signBits turns the four signed bytes of a word into unsigned ones, 128 greater. Processors multiply one of each.
	signBits = 0x80808080
)

// integerMicro computes a few rows and whole bands of Aᵀ·B from k words of each column, the sums beginning at start.
// It scales them by row and by column, and adds them to C or overwrites C.
type integerMicro func(k int, a, b []uint32, start []int32, rowScales, scales, c []float64, ldc int, add bool)

// integerKernels is the table of routines for Integers. Pairs are for 8 and for 16 bits.
type integerKernels struct {
	fast        bool                        // whether they beat float32
	rows, bands int                         // of the largest micro-kernel
	leastBits   int                         // in which integers are held
	mul         [2][maxVectors]integerMicro // entry i is i+1 bands wide
	// measure finds the largest magnitude and the sum of squares in each column of a band. rows is a multiple of 4.
	measure func(rows int, a []float32, lda int, largest, squares *[band]float32)
	// round fills a band with a times gains, dithered and rounded, and flips bits in each word. A column's dither is its
	// phase, turned by the golden ratio for each row. sums gets the sum of each column's integers.
	round [2]func(words []uint32, a []float32, lda int, gains *[band]float32, phases, sums *[band]int32, flip uint32)

	below   func(index []int32, x []float64, limit float64) int
	crossed func(x, y []int8, n int) int32
}

// activeIntegers changes only in tests.
var activeIntegers = integersFor(cpu.Best())

// IntegerBits returns the fewest bits in which this processor holds Integers.
func IntegerBits() int { return activeIntegers.leastBits }

// FastIntegers reports whether this processor multiplies Integers faster than float32.
func FastIntegers() bool { return activeIntegers.fast }

// Side says which operand of MulIntegers a matrix is to be.
type Side bool

// The two operands.
const (
	Left  Side = true
	Right Side = false
)

// Integers is a matrix of 8- or 16-bit integers with a scale for each column. Successive rows share a 32-bit word, and
// the words lie in bands of 16 columns. Once filled, goroutines may share it. The zero value is ready to be filled.
type Integers struct {
	bits, rows, cols int
	side             Side
	k                int // words in a column
	words            []uint32
	scales           []float64
	start            []int32 // takes a left operand's added 128 out of the sums again

	ragged []float32 // a band at the edge, padded with zeros
	lanes  struct {  // of the band being rounded
		largest, squares, gains [band]float32
		phases, sums            [band]int32
	}
}

func (p *Integers) reset(bits, rows, cols int, side Side) {
	p.bits, p.rows, p.cols, p.side, p.k = bits, rows, cols, side, (rows+3)/4*bits/8
	n := Padded(cols)
	if cap(p.words) < p.k*n {
		p.words = unsafe.Slice((*uint32)(unsafe.Pointer(&Aligned[float32](p.k * n)[0])), p.k*n)
	}
	p.words, p.scales, p.start = p.words[:p.k*n], Grow(p.scales, n), slices.Grow(p.start[:0], n)[:n]
}

func (p *Integers) flip() uint32 {
	if p.bits == 8 && p.side == Left {
		return signBits
	}
	return 0
}

// Round fills p with scale·a, of 1 to 256 rows. Each entry goes up or down at random, so that it is right on average
// and the many small entries of a kernel are not all lost. The same seed gives the same choices.
//
// A step is 1/127 of a column's largest entry in 8 bits. In 16 bits it is at most 1/32,000 of the column's norm, which
// by the Cauchy–Schwarz inequality keeps every sum within 32 bits.
func (p *Integers) Round(a View[float32], scale float64, bits int, side Side, seed uint64) {
	bits = max(bits, activeIntegers.leastBits)
	p.reset(bits, a.Rows, a.Cols, side)
	rng, rows := rand.NewPCG(seed, seed), (a.Rows+3)&^3
	s := &p.lanes
	for j := 0; j < a.Cols; j += band {
		part := a.ColRange(j, min(j+band, a.Cols))
		if part.Rows != rows || part.Cols != band {
			p.ragged = Grow(p.ragged, rows*band)
			clear(p.ragged)
			padded := Shape(p.ragged, rows, band)
			padded.RowRange(0, a.Rows).CopyFrom(part)
			part = padded
		}
		activeIntegers.measure(rows, part.Data, part.Stride, &s.largest, &s.squares)
		for i, largest := range s.largest {
			step := largest * (1 / 126.99)
			if bits == 16 {
				step = max(largest*(1.0/32766), float32(math.Sqrt(float64(s.squares[i])))*(1.0/46300))
			}
			s.gains[i], p.scales[j+i], s.phases[i] = 0, 0, int32(rng.Uint64())
			if largest > 0x1p-55 { // below that the squares underflow
				s.gains[i], p.scales[j+i] = 1/step, scale*float64(step)
			}
		}
		words := p.words[j*p.k:][:band*p.k]
		activeIntegers.round[bits/16](words, part.Data, part.Stride, &s.gains, &s.phases, &s.sums, p.flip())
		for i, sum := range s.sums {
			p.start[j+i] = 0
			if bits == 8 {
				p.start[j+i] = -128 * sum
			}
		}
	}
}

// SetColumns fills p with these bytes as they are, each column being the first n of stride. With n at most
// 65,000, products are exact.
func (p *Integers) SetColumns(columns []int8, n, stride int, side Side) {
	p.reset(activeIntegers.leastBits, n, len(columns)/stride, side)
	clear(p.scales)
	for j := range p.cols {
		p.scales[j], p.start[j] = 1, 0
		column, words := columns[j*stride:][:n], p.words[j/band*band*p.k+j%band:]
		if p.bits == 16 {
			setPairs(words, column)
			continue
		}
		setQuads(words, column, p.flip())
		if side == Right {
			for _, x := range column {
				p.start[j] -= 128 * int32(x)
			}
		}
	}
}

// setQuads writes a column to every band-th word, four bytes to a word, and flips bits in each.
func setQuads(words []uint32, column []int8, flip uint32) {
	bytes, at := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(column))), len(column)), 0
	for ; len(bytes) >= 4; bytes, at = bytes[4:], at+band {
		words[at] = binary.LittleEndian.Uint32(bytes) ^ flip
	}
	if len(bytes) > 0 {
		var last [4]byte
		copy(last[:], bytes)
		words[at] = binary.LittleEndian.Uint32(last[:]) ^ flip
	}
}

// setPairs is setQuads for words of two 16-bit integers.
func setPairs(words []uint32, column []int8) {
	for at := 0; len(column) > 0; at += 2 * band {
		var x [4]int8
		if len(column) >= 4 {
			x, column = [4]int8(column), column[4:]
		} else {
			column = column[copy(x[:], column):]
		}
		words[at] = uint32(uint16(x[0])) | uint32(x[1])<<16
		words[at+band] = uint32(uint16(x[2])) | uint32(x[3])<<16
	}
}

// MulIntegers computes aᵀ·b, and adds it to c or overwrites c, which needs room for b's columns as Padded counts them.
func MulIntegers(c Mat, a, b *Integers, add bool) {
	n, k, mr := Padded(b.cols), a.k, activeIntegers.rows
	if a.side != Left || b.side != Right || a.bits != b.bits || a.rows != b.rows || c.Rows != a.cols || c.Cols < n {
		panic("linalg: shapes do not match")
	}
	for i := 0; i < c.Rows; i += mr {
		out, left := c.RowRange(i, min(i+mr, c.Rows)), a.words[i/band*band*k+i%band:]
		whole := out
		if out.Rows < mr {
			whole = New(mr, n)
			whole.RowRange(0, out.Rows).CopyFrom(out)
		}
		for j, w := 0, 0; j < n; j += w {
			w = min(panelWidth(n-j, band), activeIntegers.bands*band)
			kernel := activeIntegers.mul[a.bits/16][w/band-1]
			kernel(k, left, b.words[j*k:], b.start[j:], a.scales[i:], b.scales[j:], whole.Data[j:], whole.Stride, add)
		}
		if out.Rows < mr {
			out.CopyFrom(whole)
		}
	}
}

// Below lists the places where x is less than limit in index, which is at least as long as x.
func Below(index []int32, x []float64, limit float64) []int32 {
	n, count, index := whole(x), 0, index[:len(x)]
	if n > 0 {
		count = activeIntegers.below(index, x[:n], limit)
	}
	for i := n; i < len(x); i++ {
		if x[i] < limit {
			index[count], count = int32(i), count+1
		}
	}
	return index[:count]
}

// Crossed returns (x₁ + 128)·y₂ + (y₁ + 128)·x₂ for the halves of x and y, whose length is a positive multiple of 64.
// The second halves must be 0 from n on.
func Crossed(x, y []int8, n int) int32 {
	return activeIntegers.crossed(x, y[:len(x)], min(n, len(x)/2))
}

func belowGo(index []int32, x []float64, limit float64) (count int) {
	for i, v := range x {
		if v < limit {
			index[count], count = int32(i), count+1
		}
	}
	return count
}

func crossedGo(x, y []int8, n int) (sum int32) {
	half := len(x) / 2
	for i := range n {
		sum += (int32(x[i])+128)*int32(y[half+i]) + (int32(y[i])+128)*int32(x[half+i])
	}
	return sum
}

func portableIntegers() integerKernels {
	t := integerKernels{rows: maxRows, bands: maxVectors, leastBits: 8, measure: measureGo}
	t.below, t.crossed = belowGo, crossedGo
	for size, bits := range []int{8, 16} {
		t.round[size] = roundGo(bits)
		for i := range maxVectors {
			t.mul[size][i] = mulIntegersGo(bits, (i+1)*band)
		}
	}
	return t
}

func mulIntegersGo(bits, width int) integerMicro {
	return func(k int, a, b []uint32, start []int32, rowScales, scales, c []float64, ldc int, add bool) {
		for i := range maxRows {
			for j := range width {
				sum := start[j]
				for p := range k {
					x, y := a[p*band+i], b[(j/band*k+p)*band+j%band]
					for shift := 0; shift < 32; shift += bits {
						if bits == 8 {
							sum += int32(uint8(x>>shift)) * int32(int8(y>>shift))
						} else {
							sum += int32(int16(x>>shift)) * int32(int16(y>>shift))
						}
					}
				}
				combine(&c[i*ldc+j], float64(sum)*scales[j]*rowScales[i], add)
			}
		}
	}
}

func measureGo(rows int, a []float32, lda int, largest, squares *[band]float32) {
	clear(largest[:])
	clear(squares[:])
	for i := range rows {
		for j, v := range a[i*lda:][:band] {
			largest[j], squares[j] = max(largest[j], v, -v), squares[j]+v*v
		}
	}
}

func roundGo(bits int) func([]uint32, []float32, int, *[band]float32, *[band]int32, *[band]int32, uint32) {
	return func(words []uint32, a []float32, lda int, gains *[band]float32, phases, sums *[band]int32, flip uint32) {
		clear(sums[:])
		for w := range words {
			words[w] = flip
			for e := range 32 / bits {
				i, j := w/band*32/bits+e, w%band
				dither := float32(phases[j]+int32(uint32(i+1)*0x9e3779b9)) * 0x1p-32
				level := int32(math.RoundToEven(float64(a[i*lda+j]*gains[j] + dither)))
				sums[j] += level
				words[w] ^= uint32(level) & (1<<bits - 1) << (e * bits)
			}
		}
	}
}
