package main

import (
	"fmt"
	"math"

	b "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// product is what a micro-kernel sums over k.
type product struct {
	name, element string
	shift         int // log2 of the element's size
}

var (
	double    = product{"mulDouble", "float64", 3}
	single    = product{"mulSingle", "float32", 2}
	manhattan = product{"absDiff", "float64", 3}
)

// grid addresses up to eight rows with two pointers, the stride and three times the stride.
type grid struct {
	halves          []reg.Register
	stride, stride3 reg.Register
}

func newGrid(pointer, stride string, shift, rows int) grid {
	g := grid{halves: []reg.Register{base(pointer)}, stride: integer(stride), stride3: b.GP64()}
	b.SHLQ(operand.U8(shift), g.stride)
	b.LEAQ(operand.Mem{Base: g.stride, Index: g.stride, Scale: 2}, g.stride3)
	if rows > 4 {
		second := b.GP64()
		b.LEAQ(operand.Mem{Base: g.halves[0], Index: g.stride, Scale: 4}, second)
		g.halves = append(g.halves, second)
	}
	return g
}

func (g grid) row(i int) operand.Mem {
	m := operand.Mem{Base: g.halves[i/4]}
	switch i % 4 {
	case 1, 2:
		m.Index, m.Scale = g.stride, uint8(i%4)
	case 3:
		m.Index, m.Scale = g.stride3, 1
	}
	return m
}

// micro writes a kernel that keeps s.rows × vectors of C in registers. See the type micro in internal/linalg.
func (s isa) micro(op product, vectors int) {
	s.text(fmt.Sprintf("%s%d", op.name, vectors), fmt.Sprintf(
		"func(k int, a []%[1]s, rs, cs int, b []%[1]s, c []float64, ldc int, alpha float64, add bool)", op.element))
	c := newGrid("c", "ldc", 3, s.rows)
	acc := make([][]reg.VecVirtual, s.rows)
	for i := range acc {
		for range vectors {
			acc[i] = append(acc[i], s.zero())
		}
		for offset := 0; offset < vectors*s.bytes<<(3-op.shift); offset += 64 {
			b.PREFETCHT0(c.row(i).Offset(offset))
		}
	}
	a := newGrid("a", "rs", op.shift, s.rows)
	k, cs, panel := integer("k"), integer("cs"), base("b")
	b.SHLQ(operand.U8(op.shift), cs)
	var sign reg.VecVirtual
	if op == manhattan {
		sign = s.vec()
		b.VBROADCASTSD(b.ConstData(fmt.Sprintf("magnitude%s%d", s.name, vectors), operand.U64(math.MaxInt64)), sign)
	}

	b.Label("step")
	if op == manhattan {
		s.absDiffStep(acc, a, panel, sign)
	} else {
		s.multiplyStep(op, acc, a, panel)
	}
	for _, half := range a.halves {
		b.ADDQ(cs, half)
	}
	b.ADDQ(operand.U32(vectors*s.bytes), panel)
	b.DECQ(k)
	b.JNZ(operand.LabelRef("step"))

	alpha := s.scalar("alpha")
	b.CMPB(address("add"), operand.U8(0))
	b.JEQ(operand.LabelRef("overwrite"))
	s.write(op, acc, c, func(v reg.VecVirtual, m operand.Mem) { b.VFMADD213PD(m, alpha, v) })
	b.Label("overwrite")
	s.write(op, acc, c, func(v reg.VecVirtual, _ operand.Mem) { b.VMULPD(alpha, v, v) })
}

func (s isa) multiplyStep(op product, acc [][]reg.VecVirtual, a grid, panel reg.Register) {
	broadcast, fma := b.VBROADCASTSD, b.VFMADD231PD
	if op == single {
		broadcast, fma = b.VBROADCASTSS, b.VFMADD231PS
	}
	columns := make([]reg.VecVirtual, len(acc[0]))
	for j := range columns {
		columns[j] = s.vec()
		b.VMOVUPS(at(panel, j*s.bytes), columns[j])
	}
	for i := range acc {
		x := s.vec()
		broadcast(a.row(i), x)
		for j := range columns {
			fma(columns[j], x, acc[i][j])
		}
	}
}

func (s isa) absDiffStep(acc [][]reg.VecVirtual, a grid, panel reg.Register, magnitude reg.VecVirtual) {
	columns := make([]operand.Op, len(acc[0]))
	for j := range columns {
		columns[j] = at(panel, j*s.bytes)
		if s.wide() { // AVX2 has no registers to spare for the panel
			v := s.vec()
			b.VMOVUPD(columns[j], v)
			columns[j] = v
		}
	}
	for i := range acc {
		x := s.vec()
		b.VBROADCASTSD(a.row(i), x)
		for j := range columns {
			d := s.vec()
			b.VSUBPD(columns[j], x, d)
			b.VANDPD(magnitude, d, d)
			b.VADDPD(d, acc[i][j], acc[i][j])
		}
	}
}

// write widens the sums to float64, combines them with C and returns.
func (s isa) write(op product, acc [][]reg.VecVirtual, c grid, combine func(reg.VecVirtual, operand.Mem)) {
	for i := range acc {
		out := c.row(i)
		for _, sum := range acc[i] {
			parts := []reg.VecVirtual{sum}
			if op == single {
				parts = s.widen(sum)
			}
			for _, v := range parts {
				combine(v, out)
				b.VMOVUPD(v, out)
				out = out.Offset(s.bytes)
			}
		}
	}
	done()
}

func (s isa) widen(v reg.VecVirtual) []reg.VecVirtual {
	lo, hi := s.vec(), s.vec()
	if s.wide() {
		b.VCVTPS2PD(v.AsY(), lo)
		b.VEXTRACTF64X4(operand.U8(1), v, hi.AsY())
		b.VCVTPS2PD(hi.AsY(), hi)
	} else {
		b.VCVTPS2PD(v.AsX(), lo)
		b.VEXTRACTF128(operand.U8(1), v, hi.AsX())
		b.VCVTPS2PD(hi.AsX(), hi)
	}
	return []reg.VecVirtual{lo, hi}
}

// sparse writes the kernel that adds sparse rows times an eight-vector panel to C. See kernels.sparse.
func (s isa) sparse() {
	s.text("sparse", "func(runs, offsets []int32, values, panel, c []float64)")
	s.runs(3, b.VBROADCASTSD, b.VFMADD231PD)
}

// runs writes the body of a sparse kernel, for elements of 1<<shift bytes.
func (s isa) runs(shift int, broadcast, fma func(...operand.Op)) {
	runs, offsets, values, panel, c := base("runs"), base("offsets"), base("values"), base("panel"), base("c")
	left := b.Load(b.Param("runs").Len(), b.GP64())
	b.Label("run")
	out, count := b.GP64(), b.GP64()
	b.MOVLQSX(at(runs, 0), out)
	b.MOVLQSX(at(runs, 4), count)
	b.LEAQ(operand.Mem{Base: c, Index: out, Scale: 1 << shift}, out)
	var acc [8]reg.VecVirtual
	for j := range acc {
		acc[j] = s.vec()
		b.VMOVUPD(at(out, j*s.bytes), acc[j])
	}
	if shift == 2 { // a sketch's rows of C are too many for the nearer caches
		b.CMPQ(left, operand.U8(4))
		b.JLE(operand.LabelRef("entry"))
		ahead := b.GP64()
		b.MOVLQSX(at(runs, 16), ahead)
		for offset := 0; offset < len(acc)*s.bytes; offset += 64 {
			b.PREFETCHT0(operand.Mem{Base: c, Index: ahead, Scale: 4, Disp: offset})
		}
	}
	b.Label("entry")
	row, x := b.GP64(), s.vec()
	b.MOVLQSX(at(offsets, 0), row)
	broadcast(at(values, 0), x)
	b.LEAQ(operand.Mem{Base: panel, Index: row, Scale: 1 << shift}, row)
	for j := range acc {
		fma(at(row, j*s.bytes), x, acc[j])
	}
	b.ADDQ(operand.U8(4), offsets)
	b.ADDQ(operand.U8(1<<shift), values)
	b.DECQ(count)
	b.JNZ(operand.LabelRef("entry"))
	for j := range acc {
		b.VMOVUPD(acc[j], at(out, j*s.bytes))
	}
	b.ADDQ(operand.U8(8), runs)
	b.SUBQ(operand.U8(2), left)
	b.JNZ(operand.LabelRef("run"))
	done()
}

// signs writes the kernel that adds and subtracts rows of a float32 panel. See kernels.sparseSingle.
func (s isa) sparseSingle() {
	s.text("sparseSingle", "func(runs, offsets []int32, values, panel, c []float32)")
	s.runs(2, b.VBROADCASTSS, b.VFMADD231PS)
}
