package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	line  = 8 // float64s in a cache line
	strip = 4 // rows that a kernel takes at once
)

// stripRows returns the address of each row.
func stripRows() (rows [strip]reg.Register) {
	stride := integer("stride")
	rows[0] = base("rows")
	for r := 1; r < strip; r++ {
		rows[r] = build.GP64()
		build.LEAQ(at(rows[r-1], stride), rows[r])
	}
	return rows
}

func (s isa) zeros() [strip]reg.VecVirtual {
	return [strip]reg.VecVirtual{s.zero(), s.zero(), s.zero(), s.zero()}
}

func (s isa) broadcasts(m operand.Mem) (v [strip]reg.VecVirtual) {
	for r := range v {
		v[r] = s.broadcast(m.Offset(8 * r))
	}
	return v
}

// totals returns a vector whose lane r is the sum of the lanes of v[r].
func (s isa) totals(v [strip]reg.VecVirtual) reg.VecVirtual {
	a, b, crossed := build.YMM(), build.YMM(), build.YMM()
	build.VHADDPD(s.narrow(v[1], build.VADDPD), s.narrow(v[0], build.VADDPD), a)
	build.VHADDPD(s.narrow(v[3], build.VADDPD), s.narrow(v[2], build.VADDPD), b)
	build.VPERM2F128(operand.U8(0x21), b, a, crossed)
	build.VBLENDPD(operand.U8(0b1100), b, a, a)
	build.VADDPD(crossed, a, a)
	return a
}

func (s isa) symmetric() {
	s.begin("symmetric", "func(y, rows []float64, stride int, x []float64, i int)")
	y, rows, x, i, n := base("y"), stripRows(), base("x"), integer("i"), integer("i")
	build.ANDQ(operand.I8(-line), n)
	sums, weights := s.zeros(), s.broadcasts(at(x, i))
	s.loop(n, func(j reg.Register) {
		xj, yj := s.load(at(x, j)), s.load(at(y, j))
		for r, row := range rows {
			a := s.load(at(row, j))
			build.VFMADD231PD(a, xj, sums[r])
			build.VFMADD231PD(a, weights[r], yj)
		}
		build.VMOVUPD(yj, at(y, j))
	})
	build.Comment("The diagonal block is stored whole, so it counts once.")
	for offset := 0; offset < 8*line; offset += 8 * s.lanes {
		yj := s.load(at(y, n).Offset(offset))
		for r, row := range rows {
			build.VFMADD231PD(at(row, n).Offset(offset), weights[r], yj)
		}
		build.VMOVUPD(yj, at(y, n).Offset(offset))
	}
	total := s.totals(sums)
	build.VADDPD(at(y, i), total, total)
	build.VMOVUPD(total, at(y, i))
	end()
}

func (s isa) dots() {
	s.begin("dots", "func(out *[4]float64, rows []float64, stride int, x []float64)")
	rows, x, sums := stripRows(), base("x"), s.zeros()
	s.loop(length("x"), func(j reg.Register) {
		xj := s.load(at(x, j))
		for r, row := range rows {
			build.VFMADD231PD(at(row, j), xj, sums[r])
		}
	})
	build.VMOVUPD(s.totals(sums), operand.Mem{Base: integer("out")})
	end()
}

func (s isa) subtract() {
	s.begin("subtract", "func(y, rows []float64, stride int, weights *[4]float64)")
	y, rows, weights := base("y"), stripRows(), s.broadcasts(operand.Mem{Base: integer("weights")})
	s.loop(length("y"), func(j reg.Register) {
		yj := s.load(at(y, j))
		for r, row := range rows {
			build.VFNMADD231PD(at(row, j), weights[r], yj)
		}
		build.VMOVUPD(yj, at(y, j))
	})
	end()
}
