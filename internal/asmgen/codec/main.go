// Command codec generates the vector loops of internal/codec, whose type kernels says what each does.
package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive,staticcheck // avo programs read as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive,staticcheck // likewise
	"github.com/mmcloughlin/avo/reg"
)

// isa is an instruction set, in which a group of sixteen 32-bit values takes one vector or two.
type isa struct {
	name  string
	bytes int // in a vector
}

func (s isa) wide() bool { return s.bytes == 64 }

// parts returns the number of vectors in a group of 32-bit values.
func (s isa) parts() int { return 64 / s.bytes }

func (s isa) vector() reg.VecVirtual {
	if s.wide() {
		return ZMM()
	}
	return YMM()
}

// half returns the lower half of v.
func (s isa) half(v reg.VecVirtual) reg.Register {
	if s.wide() {
		return v.AsY()
	}
	return v.AsX()
}

// upper copies the upper half of v to a new register's lower half.
func (s isa) upper(v reg.VecVirtual) reg.Register {
	out := s.half(s.vector())
	if s.wide() {
		VEXTRACTI64X4(U8(1), v, out)
	} else {
		VEXTRACTI128(U8(1), v, out)
	}
	return out
}

// pick returns the form of an instruction that this set has.
func (s isa) pick(avx2, avx512 func(...Op)) func(...Op) {
	if s.wide() {
		return avx512
	}
	return avx2
}

func (s isa) or(a, b, dst Op)  { s.pick(three(VPOR), VPORD)(a, b, dst) }
func (s isa) and(a, b, dst Op) { s.pick(three(VPAND), VPANDD)(a, b, dst) }

func three(f func(a, b, dst Op)) func(...Op) { return func(o ...Op) { f(o[0], o[1], o[2]) } }

// broadcast32 fills a vector from a 32-bit register.
func (s isa) broadcast32(r reg.Register) reg.VecVirtual {
	v := s.vector()
	VMOVD(r, v.AsX())
	VPBROADCASTD(v.AsX(), v)
	return v
}

// reduce folds the 32-bit lanes of v into a general register.
func (s isa) reduce(v reg.VecVirtual, fold func(a, b, dst Op)) reg.GPVirtual {
	acc, t := YMM(), YMM()
	if s.wide() {
		fold(s.upper(v), v.AsY(), acc)
		v = acc
	}
	VEXTRACTI128(U8(1), v.AsY(), t.AsX())
	fold(t.AsX(), v.AsX(), acc.AsX())
	for _, order := range []U8{0x4e, 0xb1} {
		VPSHUFD(order, acc.AsX(), t.AsX())
		fold(t.AsX(), acc.AsX(), acc.AsX())
	}
	r := GP64()
	VMOVD(acc.AsX(), r.As32())
	return r
}

func integer(name string) reg.Register { return Load(Param(name), GP64()) }
func start(name string) reg.Register   { return Load(Param(name).Base(), GP64()) }
func length(name string) reg.Register  { return Load(Param(name).Len(), GP64()) }

// global loads a pointer variable of package codec.
func global(name string) reg.Register {
	r := GP64()
	MOVQ(NewDataAddr(Symbol{Name: "·" + name}, 0), r)
	return r
}

func clone(r reg.Register) reg.Register {
	c := GP64()
	MOVQ(r, c)
	return c
}

func at(base reg.Register, offset int) Mem { return Mem{Base: base, Disp: offset} }

func main() {
	ConstraintExpr("amd64,!purego")
	for _, s := range []isa{{"AVX2", 32}, {"AVX512", 64}} {
		s.quantize()
		s.pack()
		s.unpack(32)
		s.unpack(64)
	}
	split()
	join()
	Generate()
}
