package main

import (
	"math"

	b "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// span is the number of elements that one turn of a loop handles. Lengths are positive multiples of it.
const span = 16

// each loops over the slice x. The body gets the vector's number within a turn, and a way to address a slice there.
func (s isa) each(body func(v int, element func(p reg.Register, size int) operand.Mem)) {
	n, i := b.Load(b.Param("x").Len(), b.GP64()), b.GP64()
	b.XORQ(i, i)
	b.Label("loop")
	lanes := s.bytes / 8
	for v := range span / lanes {
		body(v, func(p reg.Register, size int) operand.Mem {
			return operand.Mem{Base: p, Index: i, Scale: uint8(size), Disp: v * lanes * size}
		})
	}
	b.ADDQ(operand.U8(span), i)
	b.CMPQ(i, n)
	b.JLT(operand.LabelRef("loop"))
}

// update replaces each vector of x by what f leaves in it. With paired set, f also gets the address in y.
func (s isa) update(paired bool, f func(x reg.VecVirtual, y operand.Mem)) {
	x := base("x")
	y := x
	if paired {
		y = base("y")
	}
	s.each(func(_ int, element func(reg.Register, int) operand.Mem) {
		v := s.vec()
		b.VMOVUPD(element(x, 8), v)
		f(v, element(y, 8))
		b.VMOVUPD(v, element(x, 8))
	})
}

// reduce folds the lanes of v with op and returns the result.
func (s isa) reduce(v reg.VecVirtual, op func(...operand.Op)) {
	t := s.vec()
	if s.wide() {
		b.VEXTRACTF64X4(operand.U8(1), v, t.AsY())
		op(t.AsY(), v.AsY(), v.AsY())
	}
	b.VEXTRACTF128(operand.U8(1), v.AsY(), t.AsX())
	op(t.AsX(), v.AsX(), v.AsX())
	b.VUNPCKHPD(v.AsX(), v.AsX(), t.AsX())
	op(t.AsX(), v.AsX(), v.AsX())
	b.VZEROUPPER()
	b.Store(v.AsX(), b.ReturnIndex(0))
	b.RET()
}

// elementwise writes the routines that vector.go in internal/linalg describes.
func (s isa) elementwise() {
	s.text("addScaled", "func(x, y []float64, alpha float64)")
	alpha := s.scalar("alpha")
	s.update(true, func(x reg.VecVirtual, y operand.Mem) { b.VFMADD231PD(y, alpha, x) })
	done()

	s.text("times", "func(x, y []float64)")
	s.update(true, func(x reg.VecVirtual, y operand.Mem) { b.VMULPD(y, x, x) })
	done()

	s.text("affine", "func(x []float64, scale, offset, floor float64)")
	scale, offset, floor := s.scalar("scale"), s.scalar("offset"), s.scalar("floor")
	s.update(false, func(x reg.VecVirtual, _ operand.Mem) {
		b.VFMADD213PD(offset, scale, x)
		b.VMAXPD(x, floor, x)
	})
	done()

	s.text("sqrt", "func(x []float64)")
	s.update(false, func(x reg.VecVirtual, _ operand.Mem) { b.VSQRTPD(x, x) })
	done()

	s.text("reciprocal", "func(x []float64)")
	one := s.constant(1)
	s.update(false, func(x reg.VecVirtual, _ operand.Mem) { b.VDIVPD(x, one, x) })
	done()

	s.text("distances", "func(x, y []float64, norm, share float64) float64")
	norm, share, two, least := s.scalar("norm"), s.scalar("share"), s.constant(2), s.zero()
	s.update(true, func(x reg.VecVirtual, y operand.Mem) {
		sum := s.vec()
		b.VADDPD(y, norm, sum)
		b.VFNMADD213PD(sum, two, x)
		b.VFNMADD213PD(x, share, sum)
		b.VMINPD(sum, least, least)
	})
	s.reduce(least, b.VMINPD)

	s.text("addSingle", "func(x []float64, y []float32)")
	x, y := base("x"), base("y")
	s.each(func(_ int, element func(reg.Register, int) operand.Mem) {
		v := s.vec()
		b.VCVTPS2PD(element(y, 4), v)
		b.VADDPD(element(x, 8), v, v)
		b.VMOVUPD(v, element(x, 8))
	})
	done()

	s.dot()
	s.narrow()
}

func (s isa) dot() {
	s.text("dot", "func(x, y []float64) float64")
	x, y := base("x"), base("y")
	sums := make([]reg.VecVirtual, span*8/s.bytes)
	for i := range sums {
		sums[i] = s.zero()
	}
	s.each(func(i int, element func(reg.Register, int) operand.Mem) {
		v := s.vec()
		b.VMOVUPD(element(x, 8), v)
		b.VFMADD231PD(element(y, 8), v, sums[i])
	})
	for _, sum := range sums[1:] {
		b.VADDPD(sum, sums[0], sums[0])
	}
	s.reduce(sums[0], b.VADDPD)
}

func (s isa) narrow() {
	s.text("narrow", "func(x []float64, y []float32)")
	x, y, bias := base("x"), base("y"), s.constant(0x1p-20)
	s.each(func(_ int, element func(reg.Register, int) operand.Mem) {
		v := s.vec()
		b.VADDPD(element(x, 8), bias, v)
		b.VSUBPD(bias, v, v)
		s.storeSingle(v, element(y, 4))
	})
	done()
}

// exp writes x = exp(scale·x) as 2^n·p(r), where x = n·ln 2 + r and p is Taylor's polynomial of degree 13.
func (s isa) exp() {
	const (
		ln2Hi = 6.93147180369123816490e-01 // 32 bits, so that n·ln2Hi is exact
		ln2Lo = 1.90821492927058770002e-10
		// Adding this rounds to an integer and leaves the biased exponent n+1023 in the low bits.
		rounder = 0x1.8p52 + 1023
		degree  = 13
	)
	s.text("exp", "func(x []float64, scale float64)")
	scale, least, most := s.scalar("scale"), s.constant(-709), s.constant(709)
	log2e, round, hi, lo := s.constant(math.Log2E), s.constant(rounder), s.constant(ln2Hi), s.constant(ln2Lo)
	coefficient := s.coefficients(degree)
	s.update(false, func(x reg.VecVirtual, _ operand.Mem) {
		power, n, p := s.vec(), s.vec(), s.vec()
		b.VMULPD(scale, x, x)
		b.VMAXPD(x, least, x) // −709 gives the exponent field 0, and so the result 0
		b.VMINPD(x, most, x)
		b.VMOVAPD(round, power)
		b.VFMADD231PD(log2e, x, power)
		b.VSUBPD(round, power, n)
		b.VFNMADD231PD(hi, n, x)
		b.VFNMADD231PD(lo, n, x)
		b.VMOVAPD(coefficient(degree), p)
		for i := degree - 1; i >= 0; i-- {
			b.VFMADD213PD(coefficient(i), x, p)
		}
		b.VPSLLQ(operand.U8(52), power, power)
		b.VMULPD(power, p, x)
	})
	done()
}

// expSingle writes out = exp(x + y + offset) as float32. It is exp with a polynomial of degree 8, and then narrow.
func (s isa) expSingle() {
	const rounder, degree = 0x1.8p52 + 1023, 8
	s.text("expSingle", "func(x, y []float64, offset float64, out []float32)")
	x, y, out := base("x"), base("y"), base("out")
	offset, least, bias := s.scalar("offset"), s.constant(-60), s.constant(0x1p-20)
	log2e, round, ln2 := s.constant(math.Log2E), s.constant(rounder), s.constant(math.Ln2)
	coefficient := s.coefficients(degree)
	s.each(func(_ int, element func(reg.Register, int) operand.Mem) {
		v, power, n, p := s.vec(), s.vec(), s.vec(), s.vec()
		b.VADDPD(element(x, 8), offset, v)
		b.VADDPD(element(y, 8), v, v)
		b.VMAXPD(v, least, v)
		b.VMOVAPD(round, power)
		b.VFMADD231PD(log2e, v, power)
		b.VSUBPD(round, power, n)
		b.VFNMADD231PD(ln2, n, v)
		b.VMOVAPD(coefficient(degree), p)
		for i := degree - 1; i >= 0; i-- {
			b.VFMADD213PD(coefficient(i), v, p)
		}
		b.VPSLLQ(operand.U8(52), power, power)
		b.VFMADD213PD(bias, power, p)
		b.VSUBPD(bias, p, p)
		s.storeSingle(p, element(out, 4))
	})
	done()
}

// coefficients returns those of Taylor's polynomial for exp. With registers enough, it loads them once.
func (s isa) coefficients(degree int) func(i int) reg.VecVirtual {
	load := func(i int) reg.VecVirtual { return s.constant(1 / math.Gamma(float64(i+1))) }
	if !s.wide() {
		return load
	}
	held := make([]reg.VecVirtual, degree+1)
	for i := range held {
		held[i] = load(i)
	}
	return func(i int) reg.VecVirtual { return held[i] }
}

func (s isa) storeSingle(v reg.VecVirtual, to operand.Mem) {
	if s.wide() {
		b.VCVTPD2PS(v, v.AsY())
		b.VMOVUPS(v.AsY(), to)
	} else {
		b.VCVTPD2PSY(v, v.AsX())
		b.VMOVUPS(v.AsX(), to)
	}
}

// transpose writes the routine that turns eight rows into eight columns, in 4×4 blocks. AVX-512 uses it too.
func transpose() {
	isa{name: "AVX2"}.text("transpose", "func(n int, a []float64, lda int, b []float64, ldb int)")
	from, to, n := newGrid("a", "lda", 3, 8), newGrid("b", "ldb", 3, 4), integer("n")
	b.Label("block")
	for half := range 2 {
		for pair := range 2 { // of columns
			var rows [2]reg.VecVirtual // two columns of rows 0 and 2, and of rows 1 and 3
			for i := range rows {
				rows[i] = b.YMM()
				b.VMOVUPD(from.row(4*half+i).Offset(16*pair), rows[i].AsX())
				b.VINSERTF128(operand.U8(1), from.row(4*half+i+2).Offset(16*pair), rows[i], rows[i])
			}
			for i, unpack := range []func(...operand.Op){b.VUNPCKLPD, b.VUNPCKHPD} {
				column := b.YMM()
				unpack(rows[1], rows[0], column)
				b.VMOVUPD(column, to.row(2*pair+i).Offset(32*half))
			}
		}
		b.ADDQ(operand.U8(32), from.halves[half])
	}
	b.LEAQ(operand.Mem{Base: to.halves[0], Index: to.stride, Scale: 4}, to.halves[0])
	b.SUBQ(operand.U8(4), n)
	b.JNZ(operand.LabelRef("block"))
	done()
}

// transposeSingle is transpose for float32. Each half of a vector turns a 4×4 block.
func transposeSingle() {
	isa{name: "AVX2"}.text("transposeSingle", "func(n int, a []float32, lda int, b []float32, ldb int)")
	from, to, n := newGrid("a", "lda", 2, 8), newGrid("b", "ldb", 2, 4), integer("n")
	b.Label("block")
	var rows [4]reg.VecVirtual
	for i := range rows {
		rows[i] = b.YMM()
		b.VMOVUPS(from.row(i), rows[i].AsX())
		b.VINSERTF128(operand.U8(1), from.row(i+4), rows[i], rows[i])
	}
	for pair, unpack := range []func(...operand.Op){b.VUNPCKLPS, b.VUNPCKHPS} {
		upper, lower := b.YMM(), b.YMM()
		unpack(rows[1], rows[0], upper)
		unpack(rows[3], rows[2], lower)
		for i, join := range []func(...operand.Op){b.VUNPCKLPD, b.VUNPCKHPD} {
			column := b.YMM()
			join(lower, upper, column)
			b.VMOVUPS(column, to.row(2*pair+i))
		}
	}
	for _, half := range from.halves {
		b.ADDQ(operand.U8(16), half)
	}
	b.LEAQ(operand.Mem{Base: to.halves[0], Index: to.stride, Scale: 4}, to.halves[0])
	b.SUBQ(operand.U8(4), n)
	b.JNZ(operand.LabelRef("block"))
	done()
}
