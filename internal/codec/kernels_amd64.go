//go:build amd64 && !purego

package codec

import "github.com/nysstream/nysstream/internal/cpu"

//go:generate go run -C ../asmgen ./codec -out ../codec/vector_amd64.s -stubs ../codec/vector_amd64.go -pkg codec

func kernelsFor(level cpu.Level) kernels {
	switch level {
	case cpu.AVX512:
		return kernels{quantizeAVX512, packAVX512, unpack32AVX512, unpack64AVX512, splitAVX2, joinAVX2}
	case cpu.AVX2:
		return kernels{quantizeAVX2, packAVX2, unpack32AVX2, unpack64AVX2, splitAVX2, joinAVX2}
	}
	return portable
}

// The assembly looks up these tables by width. The generator in internal/asmgen/codec knows their layout.
var unpackTables, packTables = tables()

var _, _ = unpackTables, packTables // linters do not read assembly

// unpackTable says, for each value of a group, which two 32-bit words hold it and how to shift them together.
type unpackTable struct{ low, high, right, left, mask [16]uint32 }

// packTable steers the merging of eight values, in each half of a 512-bit vector, into pairs, fours and one run.
// A shift by 64 gives zero.
type packTable struct {
	pairLeft            [8]uint64
	fourLeft, fourRight [8]uint64
	low, left           [8]uint64 // which word of the second four starts in each word of the run, and where
	high, right         [8]uint64 // which one spills into it
}

func tables() (*[maxWidth + 1]unpackTable, *[maxWidth + 1]packTable) {
	unpack, pack := aligned[[maxWidth + 1]unpackTable](), aligned[[maxWidth + 1]packTable]()
	for w := range maxWidth + 1 {
		u := &unpack[w]
		for i := range groupSize {
			bit := uint32(i * w)
			u.low[i], u.high[i], u.right[i], u.left[i], u.mask[i] = bit/32, bit/32+1, bit%32, 32-bit%32, 1<<w-1
		}
		p := &pack[w]
		for i := range 8 {
			p.pairLeft[i] = uint64(w)
			p.fourLeft[i], p.fourRight[i] = uint64(2*w), 0
			if i%2 == 1 {
				p.fourLeft[i], p.fourRight[i] = 64, uint64(64-2*w)
			}
			word, bit := i%4-4*w/64, 4*w%64
			p.low[i], p.left[i] = pick(i/4, word, bit)
			p.high[i], p.right[i] = pick(i/4, word-1, 64-bit)
		}
	}
	return unpack, pack
}

// pick returns the VPERMD indices of a 64-bit word of the second four in a half, and its shift if there is such a word.
func pick(half, word, shift int) (indices, count uint64) {
	if word < 0 || word > 1 {
		return 0, 64
	}
	first := uint64(8*half + 4 + 2*word)
	return first | (first+1)<<32, uint64(shift)
}
