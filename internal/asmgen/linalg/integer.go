package main

import (
	"fmt"
	"math"

	b "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The routines here are those of the type integerKernels in internal/linalg.

var vnni = isa{"AVX512VNNI", 64, 8}

func word(x uint32) reg.VecVirtual {
	r, v := b.GP32(), b.ZMM()
	b.MOVL(operand.U32(x), r)
	b.VPBROADCASTD(r, v)
	return v
}

// integerMicro writes a kernel that keeps eight rows of so many bands of C in registers.
func (s isa) integerMicro(bits, bands int) {
	s.text(fmt.Sprintf("mul%dBits%d", bits, bands), "func(k int, a, b []uint32, start []int32, "+
		"rowScales, scales, c []float64, ldc int, add bool)")
	c, start := newGrid("c", "ldc", 3, s.rows), base("start")
	acc := make([][]reg.VecVirtual, s.rows)
	for i := range acc {
		for j := range bands {
			acc[i] = append(acc[i], s.vec())
			b.VMOVDQU32(at(start, 64*j), acc[i][j])
			b.PREFETCHT0(c.row(i).Offset(128 * j))
			b.PREFETCHT0(c.row(i).Offset(128*j + 64))
		}
	}
	k, left, right, band := integer("k"), base("a"), base("b"), integer("k")
	b.SHLQ(operand.U8(6), band)
	dot := map[int]func(...operand.Op){8: b.VPDPBUSD, 16: b.VPDPWSSD}[bits]
	b.Label("step")
	columns := make([]reg.VecVirtual, bands)
	for j := range columns {
		columns[j] = s.vec()
		b.VMOVDQU32(operand.Mem{Base: right, Index: []reg.Register{nil, band, band}[j], Scale: uint8(j)}, columns[j])
	}
	for i := range acc {
		x := s.vec()
		b.VPBROADCASTD(at(left, 4*i), x)
		for j := range columns {
			dot(columns[j], x, acc[i][j])
		}
	}
	b.ADDQ(operand.U8(64), left)
	b.ADDQ(operand.U8(64), right)
	b.DECQ(k)
	b.JNZ(operand.LabelRef("step"))

	rowScales, scales := base("rowScales"), base("scales")
	write := func(combine func(v, scale reg.VecVirtual, out operand.Mem)) {
		for i := range acc {
			scale := s.vec()
			b.VBROADCASTSD(at(rowScales, 8*i), scale)
			for j := range 2 * bands {
				v, sum, out := s.vec(), acc[i][j/2], c.row(i).Offset(64*j)
				if j%2 == 1 {
					b.VEXTRACTI64X4(operand.U8(1), sum, sum.AsY())
				}
				b.VCVTDQ2PD(sum.AsY(), v)
				b.VMULPD(at(scales, 64*j), v, v)
				combine(v, scale, out)
				b.VMOVUPD(v, out)
			}
		}
		done()
	}
	b.CMPB(address("add"), operand.U8(0))
	b.JEQ(operand.LabelRef("overwrite"))
	write(func(v, scale reg.VecVirtual, out operand.Mem) { b.VFMADD213PD(out, scale, v) })
	b.Label("overwrite")
	write(func(v, scale reg.VecVirtual, _ operand.Mem) { b.VMULPD(scale, v, v) })
}

func (s isa) measure() {
	s.text("measure", "func(rows int, a []float32, lda int, largest, squares *[16]float32)")
	a, rows, magnitude := newGrid("a", "lda", 2, 4), integer("rows"), word(math.MaxInt32)
	largest, squares := s.zero(), [4]reg.VecVirtual{s.zero(), s.zero(), s.zero(), s.zero()}
	b.Label("rows")
	for i, sum := range squares {
		x := s.vec()
		b.VPANDD(a.row(i), magnitude, x)
		b.VPMAXSD(x, largest, largest) // magnitudes order as their bits do
		b.VFMADD231PS(x, x, sum)
	}
	b.LEAQ(operand.Mem{Base: a.halves[0], Index: a.stride, Scale: 4}, a.halves[0])
	b.SUBQ(operand.U8(4), rows)
	b.JNZ(operand.LabelRef("rows"))
	for _, sum := range squares[1:] {
		b.VADDPS(sum, squares[0], squares[0])
	}
	b.VMOVUPS(largest, at(integer("largest"), 0))
	b.VMOVUPS(squares[0], at(integer("squares"), 0))
	done()
}

func (s isa) round(bits int) {
	s.text(fmt.Sprintf("round%dBits", bits),
		"func(words []uint32, a []float32, lda int, gains *[16]float32, phases, sums *[16]int32, flip uint32)")
	a, words, left := newGrid("a", "lda", 2, 4), base("words"), b.Load(b.Param("words").Len(), b.GP64())
	gains, phases, sums, flip := s.vec(), s.vec(), s.zero(), s.vec()
	b.VMOVUPS(at(integer("gains"), 0), gains)
	b.VMOVDQU32(at(integer("phases"), 0), phases)
	b.VPBROADCASTD(b.Load(b.Param("flip"), b.GP32()), flip)
	turn, unit, mask := word(0x9e3779b9), word(math.Float32bits(0x1p-32)), word(1<<bits-1)
	b.Label("word")
	out := s.vec()
	b.VMOVDQA32(flip, out)
	for i := range 32 / bits {
		x := s.vec()
		b.VPADDD(turn, phases, phases)
		b.VCVTDQ2PS(phases, x)
		b.VMULPS(unit, x, x)
		b.VFMADD231PS(a.row(i), gains, x)
		b.VCVTPS2DQ(x, x)
		b.VPADDD(x, sums, sums)
		b.VPANDD(mask, x, x)
		if i > 0 {
			b.VPSLLD(operand.U8(i*bits), x, x)
		}
		b.VPXORD(x, out, out)
	}
	b.VMOVDQU32(out, at(words, 0))
	b.LEAQ(operand.Mem{Base: a.halves[0], Index: a.stride, Scale: uint8(32 / bits)}, a.halves[0])
	b.ADDQ(operand.U8(64), words)
	b.SUBQ(operand.U8(16), left)
	b.JNZ(operand.LabelRef("word"))
	b.VMOVDQU32(sums, at(integer("sums"), 0))
	done()
}

func integers() {
	vnni.measure()
	for _, bits := range []int{8, 16} {
		vnni.round(bits)
		for bands := 1; bands <= 3; bands++ {
			vnni.integerMicro(bits, bands)
		}
	}
}
