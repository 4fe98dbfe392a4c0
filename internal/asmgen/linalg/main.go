// Command linalg writes the AVX2 and AVX-512 routines of internal/linalg.
package main

import (
	"fmt"

	b "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// isa is one vector instruction set.
type isa struct {
	name  string
	bytes int // in a vector
	rows  int // of the multiplication micro-kernel
}

func (s isa) wide() bool { return s.bytes == 64 }

func (s isa) vec() reg.VecVirtual {
	if s.wide() {
		return b.ZMM()
	}
	return b.YMM()
}

func (s isa) zero() reg.VecVirtual {
	v := s.vec()
	b.VXORPD(v, v, v)
	return v
}

// scalar broadcasts a float64 parameter.
func (s isa) scalar(param string) reg.VecVirtual {
	v := s.vec()
	b.VBROADCASTSD(address(param), v)
	return v
}

// constant broadcasts x.
func (s isa) constant(x float64) reg.VecVirtual {
	v := s.vec()
	b.VBROADCASTSD(literal(x), v)
	return v
}

func (s isa) text(name, signature string) {
	b.TEXT(name+s.name, b.NOSPLIT, signature)
	b.Pragma("noescape")
}

var literals = map[float64]operand.Mem{}

func literal(x float64) operand.Mem {
	if _, ok := literals[x]; !ok {
		literals[x] = b.ConstData(fmt.Sprintf("literal%d", len(literals)), operand.F64(x))
	}
	return literals[x]
}

func address(param string) operand.Mem {
	p, err := b.Param(param).Resolve()
	if err != nil {
		panic(err)
	}
	return p.Addr
}

func base(param string) reg.Register    { return b.Load(b.Param(param).Base(), b.GP64()) }
func integer(param string) reg.Register { return b.Load(b.Param(param), b.GP64()) }

func at(p reg.Register, offset int) operand.Mem { return operand.Mem{Base: p, Disp: offset} }

func done() {
	b.VZEROUPPER()
	b.RET()
}

func main() {
	b.ConstraintExpr("amd64,!purego")
	for _, s := range []isa{{"AVX2", 32, 4}, {"AVX512", 64, 8}} {
		for vectors := 1; vectors <= 3; vectors++ {
			for _, op := range []product{double, single, manhattan} {
				s.micro(op, vectors)
			}
		}
		s.sparse()
		s.sparseSingle()
		s.elementwise()
		s.exp()
		s.expSingle()
	}
	transpose()
	transposeSingle()
	integers()
	b.Generate()
}
