package main

import (
	"math"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

func (s isa) ones() reg.VecVirtual {
	bits, v := build.GP64(), s.vector()
	build.MOVQ(operand.U64(math.Float64bits(1)), bits)
	build.VMOVQ(bits, v.AsX())
	build.VBROADCASTSD(v.AsX(), v)
	return v
}

// distances returns (poles − origin) − offset. The order matters: the first difference is exact for near poles.
func (s isa) distances(poles operand.Mem, origin, offset reg.VecVirtual) reg.VecVirtual {
	v := s.load(poles)
	build.VSUBPD(origin, v, v)
	build.VSUBPD(offset, v, v)
	return v
}

func (s isa) poleSums() {
	s.begin("poleSums", "func(poles, weights []float64, origin, offset float64) (sum, slope float64)")
	poles, weights, origin, offset := base("poles"), base("weights"), s.scalar("origin"), s.scalar("offset")
	one, sum, slope := s.ones(), s.zero(), s.zero()
	s.loop(length("poles"), func(j reg.Register) {
		inverse, term := s.distances(at(poles, j), origin, offset), s.vector()
		build.VDIVPD(inverse, one, inverse)
		build.VMULPD(at(weights, j), inverse, term)
		build.VADDPD(term, sum, sum)
		build.VFMADD231PD(term, inverse, slope)
	})
	s.result(0, sum, build.VADDPD)
	s.result(1, slope, build.VADDPD)
	end()
}

func (s isa) gapRatios() {
	s.begin("gapRatios", "func(poles, origins, offsets []float64, pole float64) float64")
	poles, origins, offsets := base("poles"), base("origins"), base("offsets")
	pole, product := s.scalar("pole"), s.ones()
	s.loop(length("poles"), func(j reg.Register) {
		ratio, gap := s.load(at(origins, j)), s.load(at(poles, j))
		build.VSUBPD(pole, ratio, ratio)
		build.VADDPD(at(offsets, j), ratio, ratio)
		build.VSUBPD(pole, gap, gap)
		build.VDIVPD(gap, ratio, ratio)
		build.VMULPD(ratio, product, product)
	})
	s.result(0, product, build.VMULPD)
	end()
}

func (s isa) quotients() {
	s.begin("quotients", "func(x, poles, coupling []float64, origin, offset float64) float64")
	x, poles, coupling := base("x"), base("poles"), base("coupling")
	origin, offset, squares := s.scalar("origin"), s.scalar("offset"), s.zero()
	s.loop(length("x"), func(j reg.Register) {
		q := s.load(at(coupling, j))
		build.VDIVPD(s.distances(at(poles, j), origin, offset), q, q)
		build.VMOVUPD(q, at(x, j))
		build.VFMADD231PD(q, q, squares)
	})
	s.result(0, squares, build.VADDPD)
	end()
}

func (s isa) scaleBy() {
	s.begin("scaleBy", "func(x []float64, factor float64)")
	x, factor := base("x"), s.scalar("factor")
	s.loop(length("x"), func(j reg.Register) {
		v := s.vector()
		build.VMULPD(at(x, j), factor, v)
		build.VMOVUPD(v, at(x, j))
	})
	end()
}
