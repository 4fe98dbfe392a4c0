// Command factor generates the amd64 kernels of internal/linalg/factor, whose portable twins say what each computes.
package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// isa is an instruction set.
type isa struct {
	name   string
	lanes  int
	vector func() reg.VecVirtual
}

func main() {
	build.ConstraintExpr("amd64,!purego")
	for _, s := range []isa{{"AVX2", 4, build.YMM}, {"AVX512", 8, build.ZMM}} {
		s.symmetric()
		s.dots()
		s.subtract()
		s.poleSums()
		s.gapRatios()
		s.quotients()
		s.scaleBy()
	}
	build.Generate()
}

func (s isa) begin(name, signature string) {
	build.TEXT(name+s.name, build.NOSPLIT, signature)
	build.Pragma("noescape")
}

func end() {
	build.VZEROUPPER()
	build.RET()
}

func integer(name string) reg.Register { return build.Load(build.Param(name), build.GP64()) }
func base(name string) reg.Register    { return build.Load(build.Param(name).Base(), build.GP64()) }
func length(name string) reg.Register  { return build.Load(build.Param(name).Len(), build.GP64()) }

// at addresses element j of the float64s at p.
func at(p, j reg.Register) operand.Mem { return operand.Mem{Base: p, Index: j, Scale: 8} }

func (s isa) zero() reg.VecVirtual {
	v := s.vector()
	build.VXORPD(v, v, v)
	return v
}

func (s isa) load(m operand.Mem) reg.VecVirtual {
	v := s.vector()
	build.VMOVUPD(m, v)
	return v
}

func (s isa) broadcast(m operand.Mem) reg.VecVirtual {
	v := s.vector()
	build.VBROADCASTSD(m, v)
	return v
}

// scalar broadcasts a float64 parameter.
func (s isa) scalar(name string) reg.VecVirtual {
	p, err := build.Param(name).Resolve()
	if err != nil {
		panic(err)
	}
	return s.broadcast(p.Addr)
}

// loop emits body for j = 0, lanes, … below n.
func (s isa) loop(n reg.Register, body func(j reg.Register)) {
	j := build.GP64()
	build.XORQ(j, j)
	build.JMP(operand.LabelRef("test"))
	build.Label("loop")
	body(j)
	build.ADDQ(operand.U8(s.lanes), j)
	build.Label("test")
	build.CMPQ(j, n)
	build.JLT(operand.LabelRef("loop"))
}

// narrow folds v to four lanes with op.
func (s isa) narrow(v reg.VecVirtual, op func(...operand.Op)) reg.Register {
	if s.lanes == 8 {
		high := build.YMM()
		build.VEXTRACTF64X4(operand.U8(1), v, high)
		op(high, v.AsY(), v.AsY())
	}
	return v.AsY()
}

// result folds the lanes of v with op into result i.
func (s isa) result(i int, v reg.VecVirtual, op func(...operand.Op)) {
	high := build.XMM()
	build.VEXTRACTF128(operand.U8(1), s.narrow(v, op), high)
	op(high, v.AsX(), v.AsX())
	build.VUNPCKHPD(v.AsX(), v.AsX(), high)
	op(high, v.AsX(), v.AsX())
	r, err := build.ReturnIndex(i).Resolve()
	if err != nil {
		panic(err)
	}
	build.VMOVSD(v.AsX(), r.Addr)
}
