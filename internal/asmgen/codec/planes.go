package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive,staticcheck // avo programs read as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive,staticcheck // likewise
	"github.com/mmcloughlin/avo/reg"
)

// riffle interleaves the halves of 128 bytes, which rotates the seven bits of each byte's position left by one. A
// position is (value, plane) in a row and (plane, value) in the planes, so four riffles split and three join.
func riffle(in [8]reg.VecVirtual, times int) [8]reg.VecVirtual {
	for range times {
		var out [8]reg.VecVirtual
		for i := range 4 {
			out[2*i], out[2*i+1] = XMM(), in[i]
			VPUNPCKLBW(in[i+4], in[i], out[2*i])
			VPUNPCKHBW(in[i+4], in[i], out[2*i+1])
		}
		in = out
	}
	return in
}

// eachGroup loops over the groups of a row, giving body the addresses of a group's pieces in the row and the planes.
func eachGroup(body func(inRow, inPlanes [8]Mem)) {
	Pragma("noescape")
	row, left, planes, stride := start("row"), length("row"), start("planes"), integer("stride")
	var inRow, inPlanes [8]Mem
	for p := range 8 {
		inRow[p], inPlanes[p] = at(row, 16*p), at(planes, 0)
		if p > 0 {
			offset := GP64()
			IMUL3Q(U32(p), stride, offset)
			inPlanes[p] = inPlanes[p].Idx(offset, 1)
		}
	}
	Label("group")
	body(inRow, inPlanes)
	ADDQ(U32(128), row)
	ADDQ(U8(16), planes)
	SUBQ(U8(16), left)
	JG(LabelRef("group"))
	RET()
}

func transpose(from, to [8]Mem, riffles int) {
	var x [8]reg.VecVirtual
	for i := range x {
		x[i] = XMM()
		VMOVDQU(from[i], x[i])
	}
	for i, v := range riffle(x, riffles) {
		VMOVDQU(v, to[i])
	}
}

func split() {
	TEXT("splitAVX2", NOSPLIT, "func(planes []byte, row []float64, stride int)")
	eachGroup(func(inRow, inPlanes [8]Mem) { transpose(inRow, inPlanes, 4) })
}

func join() {
	TEXT("joinAVX2", NOSPLIT, "func(row []float64, planes []byte, stride int)")
	eachGroup(func(inRow, inPlanes [8]Mem) { transpose(inPlanes, inRow, 3) })
}
