package main

import (
	"fmt"
	"math"

	"github.com/mmcloughlin/avo/attr"
	b "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The routines here are those of the type integerKernels in internal/linalg.

func (s isa) word(x uint32) reg.VecVirtual {
	r, v := b.GP32(), s.vec()
	b.MOVL(operand.U32(x), r)
	b.VMOVD(r, v.AsX())
	b.VPBROADCASTD(v.AsX(), v)
	return v
}

// integerMicro writes a kernel that keeps s.rows rows of the given number of bands of C in registers.
func (s isa) integerMicro(bits, bands int) {
	s.text(fmt.Sprintf("mul%dBits%d", bits, bands), "func(k int, a, b []uint32, start []int32, "+
		"rowScales, scales, c []float64, ldc int, add bool)")
	c, start, parts := newGrid("c", "ldc", 3, s.rows), base("start"), 64/s.bytes
	acc := make([][]reg.VecVirtual, s.rows)
	for i := range acc {
		for j := range bands * parts {
			acc[i] = append(acc[i], s.vec())
			b.VMOVUPS(at(start, s.bytes*j), acc[i][j])
		}
	}
	k, left, right, band := integer("k"), base("a"), base("b"), integer("k")
	b.SHLQ(operand.U8(6), band)
	step, row, line := b.GP64(), b.GP64(), b.GP64()
	b.XORQ(step, step)
	b.Label("step")
	b.Comment("Each step asks for one line of C. Asking for all at once would stall the first steps.")
	b.MOVQ(step, row)
	b.MOVQ(step, line)
	b.ANDQ(operand.U8(s.rows-1), row)
	b.SUBQ(row, line)
	b.IMULQ(c.stride, row)
	b.ADDQ(c.halves[0], row)
	b.PREFETCHT0(operand.Mem{Base: row, Index: line, Scale: uint8(s.bytes / 8)})
	columns := make([]reg.VecVirtual, bands*parts)
	for j := range columns {
		from := at(right, j%parts*s.bytes)
		if j >= parts {
			from = from.Idx(band, uint8(j/parts))
		}
		columns[j] = s.vec()
		b.VMOVUPS(from, columns[j])
	}
	for i := range acc {
		x := s.vec()
		b.VPBROADCASTD(at(left, 4*i), x)
		for j := range columns {
			s.addDots(bits, columns[j], x, acc[i][j])
		}
	}
	b.ADDQ(operand.U8(64), left)
	b.ADDQ(operand.U8(64), right)
	b.INCQ(step)
	b.CMPQ(step, k)
	b.JLT(operand.LabelRef("step"))

	b.CMPB(address("add"), operand.U8(0))
	b.JEQ(operand.LabelRef("overwrite"))
	s.writeIntegers(acc, c, func(v, scale reg.VecVirtual, out operand.Mem) { b.VFMADD213PD(out, scale, v) })
	b.Label("overwrite")
	s.writeIntegers(acc, c, func(v, scale reg.VecVirtual, _ operand.Mem) { b.VMULPD(scale, v, v) })
}

// addDots adds to each lane of sum the dot product of the integers in that lane of x and y.
func (s isa) addDots(bits int, y, x, sum reg.VecVirtual) {
	switch {
	case bits == 8:
		b.VPDPBUSD(y, x, sum)
	case s.wide():
		b.VPDPWSSD(y, x, sum)
	default:
		dots := s.vec()
		b.VPMADDWD(y, x, dots)
		b.VPADDD(dots, sum, sum)
	}
}

// writeIntegers scales the sums in float64, combines them with C and returns.
func (s isa) writeIntegers(acc [][]reg.VecVirtual, c grid, combine func(v, rowScale reg.VecVirtual, out operand.Mem)) {
	rowScales, scales := base("rowScales"), base("scales")
	for i := range acc {
		scale := s.vec()
		b.VBROADCASTSD(at(rowScales, 8*i), scale)
		for j := range 2 * len(acc[i]) {
			v, sum, out := s.vec(), acc[i][j/2], c.row(i).Offset(s.bytes*j)
			half := sum.AsX()
			if s.wide() {
				half = sum.AsY()
			}
			if j%2 == 1 && s.wide() {
				b.VEXTRACTI64X4(operand.U8(1), sum, half)
			} else if j%2 == 1 {
				b.VEXTRACTI128(operand.U8(1), sum, half)
			}
			b.VCVTDQ2PD(half, v)
			b.VMULPD(at(scales, s.bytes*j), v, v)
			combine(v, scale, out)
			b.VMOVUPD(v, out)
		}
	}
	done()
}

func (s isa) measure() {
	s.text("measure", "func(rows int, a []float32, lda int, largest, squares *[16]float32)")
	for lane := 0; lane < 64; lane += s.bytes {
		a, rows, magnitude := newGrid("a", "lda", 2, 4), integer("rows"), s.word(math.MaxInt32)
		largest, squares := s.zero(), [4]reg.VecVirtual{s.zero(), s.zero(), s.zero(), s.zero()}
		loop := fmt.Sprint("rows", lane)
		b.Label(loop)
		for i, sum := range squares {
			x := s.vec()
			b.VANDPS(a.row(i).Offset(lane), magnitude, x)
			b.VPMAXSD(x, largest, largest) // magnitudes order as their bits do
			b.VFMADD231PS(x, x, sum)
		}
		b.LEAQ(operand.Mem{Base: a.halves[0], Index: a.stride, Scale: 4}, a.halves[0])
		b.SUBQ(operand.U8(4), rows)
		b.JNZ(operand.LabelRef(loop))
		for _, sum := range squares[1:] {
			b.VADDPS(sum, squares[0], squares[0])
		}
		b.VMOVUPS(largest, at(integer("largest"), lane))
		b.VMOVUPS(squares[0], at(integer("squares"), lane))
	}
	done()
}

func (s isa) round(bits int) {
	s.text(fmt.Sprintf("round%dBits", bits),
		"func(words []uint32, a []float32, lda int, gains *[16]float32, phases, sums *[16]int32, flip uint32)")
	turn, unit, mask, flip := s.word(0x9e3779b9), s.word(math.Float32bits(0x1p-32)), s.word(1<<bits-1), s.vec()
	b.VBROADCASTSS(address("flip"), flip)
	for lane := 0; lane < 64; lane += s.bytes {
		a, words, left := newGrid("a", "lda", 2, 4), base("words"), b.Load(b.Param("words").Len(), b.GP64())
		gains, phases, sums, out := s.vec(), s.vec(), s.zero(), s.vec()
		b.VMOVUPS(at(integer("gains"), lane), gains)
		b.VMOVUPS(at(integer("phases"), lane), phases)
		loop := fmt.Sprint("word", lane)
		b.Label(loop)
		b.VMOVAPS(flip, out)
		for i := range 32 / bits {
			x := s.vec()
			b.VPADDD(turn, phases, phases)
			b.VCVTDQ2PS(phases, x)
			b.VMULPS(unit, x, x)
			b.VFMADD231PS(a.row(i).Offset(lane), gains, x)
			b.VCVTPS2DQ(x, x)
			b.VPADDD(x, sums, sums)
			b.VANDPS(mask, x, x)
			if i > 0 {
				b.VPSLLD(operand.U8(i*bits), x, x)
			}
			b.VXORPS(x, out, out)
		}
		b.VMOVUPS(out, at(words, lane))
		b.LEAQ(operand.Mem{Base: a.halves[0], Index: a.stride, Scale: uint8(32 / bits)}, a.halves[0])
		b.ADDQ(operand.U8(64), words)
		b.SUBQ(operand.U8(16), left)
		b.JNZ(operand.LabelRef(loop))
		b.VMOVUPS(sums, at(integer("sums"), lane))
	}
	done()
}

func (s isa) below() {
	s.text("below", "func(index []int32, x []float64, limit float64) int")
	index, x, n, limit := base("index"), base("x"), b.Load(b.Param("x").Len(), b.GP64()), s.scalar("limit")
	lanes := b.GLOBL("lanes", attr.RODATA|attr.NOPTR)
	for i := range 8 {
		b.DATA(4*i, operand.U32(i))
	}
	numbers, eight, count, mask := b.YMM(), s.word(8), b.GP64(), b.K()
	b.VMOVDQU(lanes, numbers)
	b.XORQ(count, count)
	b.Label("vector")
	found, chosen := b.GP64(), b.YMM()
	b.VCMPPD(operand.U8(0x1e), at(x, 0), limit, mask) // limit > x
	b.VPCOMPRESSD_Z(numbers, mask, chosen)
	b.VMOVDQU32(chosen, operand.Mem{Base: index, Index: count, Scale: 4})
	b.KMOVB(mask, found.As32())
	b.POPCNTL(found.As32(), found.As32())
	b.ADDQ(found, count)
	b.VPADDD(eight.AsY(), numbers, numbers)
	b.ADDQ(operand.U8(64), x)
	b.SUBQ(operand.U8(8), n)
	b.JNZ(operand.LabelRef("vector"))
	b.Store(count, b.ReturnIndex(0))
	done()
}

func (s isa) crossed() {
	s.text("crossed", "func(x, y []int8, n int) int32")
	x, y, half, flip := base("x"), base("y"), b.Load(b.Param("x").Len(), b.GP64()), s.word(0x80808080)
	b.SHRQ(operand.U8(1), half)
	left, sums := integer("n"), [2]reg.VecVirtual{s.zero(), s.zero()}
	b.Label("vector")
	for i, pair := range [][2]reg.Register{{x, y}, {y, x}} {
		unsigned := s.vec()
		b.VPXORD(at(pair[0], 0), flip, unsigned)
		b.VPDPBUSD(at(pair[1], 0).Idx(half, 1), unsigned, sums[i])
	}
	b.ADDQ(operand.U8(64), x)
	b.ADDQ(operand.U8(64), y)
	b.SUBQ(operand.U8(64), left)
	b.JG(operand.LabelRef("vector"))
	sum, other, result := sums[0], sums[1], b.GP32()
	b.VPADDD(other, sum, sum)
	b.VEXTRACTI64X4(operand.U8(1), sum, other.AsY())
	b.VPADDD(other.AsY(), sum.AsY(), sum.AsY())
	b.VEXTRACTI128(operand.U8(1), sum.AsY(), other.AsX())
	b.VPADDD(other.AsX(), sum.AsX(), sum.AsX())
	for _, order := range []operand.U8{0x4e, 0xb1} {
		b.VPSHUFD(order, sum.AsX(), other.AsX())
		b.VPADDD(other.AsX(), sum.AsX(), sum.AsX())
	}
	b.VMOVD(sum.AsX(), result)
	b.Store(result, b.ReturnIndex(0))
	done()
}

func integers() {
	avx2, vnni := isa{"AVX2", 32, 4}, isa{"AVX512VNNI", 64, 8}
	avx2.measure()
	avx2.round(16)
	avx2.integerMicro(16, 1)
	vnni.measure()
	vnni.below()
	vnni.crossed()
	for _, bits := range []int{8, 16} {
		vnni.round(bits)
		for bands := 1; bands <= 3; bands++ {
			vnni.integerMicro(bits, bands)
		}
	}
}
