package main

import (
	"fmt"
	"math"

	. "github.com/mmcloughlin/avo/build"   //nolint:revive,staticcheck // avo programs read as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive,staticcheck // likewise
	"github.com/mmcloughlin/avo/reg"
)

// Offsets in codec.unpackTable.
const (
	unpackLow = 64 * iota
	unpackHigh
	unpackRight
	unpackLeft
	unpackMask
	unpackSize
)

// Offsets in codec.packTable.
const (
	pairLeft = 64 * iota
	fourLeft
	fourRight
	runLow
	runLeft
	runHigh
	runRight
	packSize
)

func (s isa) quantize() {
	TEXT("quantize"+s.name, NOSPLIT,
		"func(levels []int32, src []float64, rows, perRow, stride int, inverse float64, squares *[16]float64) int32")
	Pragma("noescape")
	levels, row := start("levels"), start("src")
	rows, perRow, stride := integer("rows"), integer("perRow"), integer("stride")
	inverse := s.vector()
	VBROADCASTSD(Load(Param("inverse"), XMM()), inverse)
	largest := GP32()
	MOVL(U32(math.MaxInt32), largest)
	least := s.broadcast32(largest)
	sums := make([]reg.VecVirtual, 2*s.parts())
	for i := range sums {
		sums[i] = s.vector()
		VXORPD(inverse, inverse, sums[i])
	}

	Label("row")
	src, left := clone(row), clone(perRow)
	Label("group")
	for part := range s.parts() {
		halves := [2]reg.VecVirtual{s.vector(), s.vector()}
		for h, level := range halves {
			i, x := 2*part+h, s.vector()
			VMULPD(at(src, i*s.bytes), inverse, x)
			// NaN and overflow convert to the least integer, so the minimum reports them.
			s.pick(VCVTPD2DQY, VCVTPD2DQ)(x, s.half(level))
			VCVTDQ2PD(s.half(level), x)
			VMULPD(x, x, x)
			VADDPD(x, sums[i], sums[i])
		}
		if s.wide() {
			VINSERTI64X4(U8(1), halves[1].AsY(), halves[0], halves[0])
		} else {
			VINSERTI128(U8(1), halves[1].AsX(), halves[0], halves[0])
		}
		VPMINSD(halves[0], least, least)
		VMOVUPS(halves[0], at(levels, part*s.bytes))
	}
	ADDQ(U32(128), src)
	ADDQ(U8(64), levels)
	DECQ(left)
	JNZ(LabelRef("group"))
	LEAQ(Mem{Base: row, Index: stride, Scale: 8}, row)
	DECQ(rows)
	JNZ(LabelRef("row"))

	squares := integer("squares")
	for i, sum := range sums {
		VMOVUPD(sum, at(squares, i*s.bytes))
	}
	Store(s.reduce(least, func(a, b, dst Op) { VPMINSD(a, b, dst) }).As32(), ReturnIndex(0))
	VZEROUPPER()
	RET()
}

func (s isa) pack() {
	TEXT("pack"+s.name, NOSPLIT, "func(dst, widths []byte, levels []int32, base int32) int")
	Pragma("noescape")
	dst, widths, left, levels := start("dst"), start("widths"), length("widths"), start("levels")
	tables := global("packTables")
	base := s.broadcast32(Load(Param("base"), GP32()))
	lowWords, firstFour := s.vector(), s.vector()
	Comment("Masks of the low half of each 64 bits, and of each 256 bits.")
	VPCMPEQD(firstFour.AsX(), firstFour.AsX(), firstFour.AsX())
	VPBROADCASTQ(firstFour.AsX(), lowWords)
	VPSRLQ(U8(32), lowWords, lowWords)
	if s.wide() {
		VINSERTI64X4(U8(1), firstFour.AsY(), firstFour, firstFour)
	}

	Label("group")
	parts := make([]reg.VecVirtual, s.parts())
	for i := range parts {
		parts[i] = s.vector()
		VMOVUPS(at(levels, i*s.bytes), parts[i])
		VPSUBD(base, parts[i], parts[i])
	}
	all := parts[0]
	if !s.wide() {
		all = s.vector()
		s.or(parts[0], parts[1], all)
	}
	zeros, width, table := s.reduce(all, s.or), GP64(), GP64()
	LZCNTL(zeros.As32(), zeros.As32())
	MOVL(U32(32), width.As32())
	SUBL(zeros.As32(), width.As32())
	MOVB(width.As8(), at(widths, 0))
	IMUL3Q(U32(packSize), width, table)
	ADDQ(tables, table)
	for _, x := range parts {
		t, u := s.vector(), s.vector()
		Comment("Pairs, in 64 bits.")
		VPSRLQ(U8(32), x, t)
		VPSLLVQ(at(table, pairLeft), t, t)
		s.and(lowWords, x, x)
		s.or(t, x, x)
		Comment("Fours, in 128 bits.")
		VPSHUFD(U8(0x4e), x, t)
		VPSLLVQ(at(table, fourLeft), t, t)
		VPSRLVQ(at(table, fourRight), x, x)
		s.or(t, x, x)
		Comment("Runs of eight, in 256 bits, of which width bytes count.")
		VMOVUPS(at(table, runLow), t)
		VMOVUPS(at(table, runHigh), u)
		VPERMD(x, t, t)
		VPERMD(x, u, u)
		VPSLLVQ(at(table, runLeft), t, t)
		VPSRLVQ(at(table, runRight), u, u)
		s.and(firstFour, x, x)
		s.or(t, u, u)
		s.or(u, x, x)
		VMOVUPS(x.AsY(), at(dst, 0))
		ADDQ(width, dst)
		if s.wide() {
			VEXTRACTI64X4(U8(1), x, at(dst, 0))
			ADDQ(width, dst)
		}
	}
	ADDQ(U8(64), levels)
	INCQ(widths)
	DECQ(left)
	JNZ(LabelRef("group"))

	SUBQ(start("dst"), dst)
	Store(dst, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

func (s isa) unpack(bits int) {
	TEXT(fmt.Sprint("unpack", bits, s.name), NOSPLIT,
		fmt.Sprintf("func(dst []float%d, src, widths []byte, perRow, stride int, base int32, step float64)", bits))
	Pragma("noescape")
	row, src, widths, end := start("dst"), start("src"), start("widths"), length("widths")
	ADDQ(widths, end)
	perRow, stride, tables := integer("perRow"), integer("stride"), global("unpackTables")
	scalar, step := Load(Param("step"), XMM()), s.vector()
	if bits == 32 {
		VCVTSD2SS(scalar, scalar, scalar)
		VBROADCASTSS(scalar, step)
	} else {
		VBROADCASTSD(scalar, step)
	}
	base := s.broadcast32(Load(Param("base"), GP32()))

	Label("row")
	dst, left := clone(row), clone(perRow)
	Label("group")
	width, table, low, high := GP64(), GP64(), s.vector(), s.vector()
	MOVBQZX(at(widths, 0), width)
	IMUL3Q(U32(unpackSize), width, table)
	ADDQ(tables, table)
	VMOVUPS(at(table, unpackLow), low)
	VMOVUPS(at(table, unpackHigh), high)
	for part := range s.parts() {
		x, t := s.vector(), s.vector()
		VMOVUPS(Mem{Base: src, Index: []reg.Register{nil, width}[part], Scale: uint8(part)}, t)
		VPERMD(t, low, x)
		VPERMD(t, high, t)
		VPSRLVD(at(table, unpackRight), x, x)
		VPSLLVD(at(table, unpackLeft), t, t)
		s.or(t, x, x)
		s.and(at(table, unpackMask), x, x)
		VPADDD(base, x, x)
		if bits == 32 {
			VCVTDQ2PS(x, x)
			VMULPS(step, x, x)
			VMOVUPS(x, at(dst, part*s.bytes))
			continue
		}
		for h, half := range []reg.Register{s.half(x), s.upper(x)} {
			VCVTDQ2PD(half, t)
			VMULPD(step, t, t)
			VMOVUPD(t, at(dst, (2*part+h)*s.bytes))
		}
	}
	LEAQ(Mem{Base: src, Index: width, Scale: 2}, src)
	ADDQ(U32(2*bits), dst)
	INCQ(widths)
	DECQ(left)
	JNZ(LabelRef("group"))
	LEAQ(Mem{Base: row, Index: stride, Scale: uint8(bits / 8)}, row)
	CMPQ(widths, end)
	JB(LabelRef("row"))
	VZEROUPPER()
	RET()
}
