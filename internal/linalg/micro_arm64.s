//go:build !purego

#include "textflag.h"
#include "neon_arm64.h"

// A micro-kernel keeps 8 rows of 1 to 3 vectors in V8 to V31. V0 to V2 hold a row of B, V3 and V4 entries of A, V5 a
// temporary. R0 is k, R1 to R8 walk the rows of A in steps of R9, and R10 walks B.

// ACROSSn applies f to the first n sums of a row, beside the vectors of B that belong to them.
#define ACROSS1(f, a, sum) f(a, 0, sum)
#define ACROSS2(f, a, sum) ACROSS1(f, a, sum); f(a, 1, sum+1)
#define ACROSS3(f, a, sum) ACROSS2(f, a, sum); f(a, 2, sum+2)

#define DOWN(f, across, op) \
	f(across, op, 8); f(across, op, 11); f(across, op, 14); f(across, op, 17); \
	f(across, op, 20); f(across, op, 23); f(across, op, 26); f(across, op, 29)

#define LOAD_B1 VLD1.P 16(R10), [V0.B16]
#define LOAD_B2 VLD1.P 32(R10), [V0.B16, V1.B16]
#define LOAD_B3 VLD1.P 48(R10), [V0.B16, V1.B16, V2.B16]

#define LOAD_DOUBLES(p, q) VLD1R.P (p)(R9), [V3.D2]; VLD1R.P (q)(R9), [V4.D2]
#define LOAD_SINGLES(p, q) VLD1R.P (p)(R9), [V3.S4]; VLD1R.P (q)(R9), [V4.S4]

#define CLEAR(a, b, sum) ZERO(sum)
#define CLEAR_ROW(across, op, sum) across(op, 0, sum)

#define ADD_ABS_DIFF(a, b, sum) VABD(a, b, 5); VPLUS(sum, 5, sum)

// STORE writes a vector times alpha, in V0, to R12, plus what was there if R13 is set.
#define STORE(v) \
	ZERO(1); \
	CBZ R13, 2(PC); \
	VLD1 (R12), [V1.D2]; \
	VMLA(0, v, 1); \
	VST1.P [V1.D2], 16(R12)

#define STORE_DOUBLES(a, b, sum) STORE(sum)
#define STORE_SINGLES(a, b, sum) WIDEN_LOW(sum, 2); STORE(2); WIDEN_HIGH(sum, 2); STORE(2)
#define STORE_ROW(across, op, sum) MOVD R11, R12; across(op, 0, sum); ADD R14<<3, R11

// MICRO is a whole kernel for elements of 1<<shift bytes.
#define MICRO(shift, across, loadB, loadA, term, store) \
	MOVD k+0(FP), R0; \
	MOVD a_base+8(FP), R1; \
	MOVD rs+32(FP), R11; \
	MOVD cs+40(FP), R9; \
	MOVD b_base+48(FP), R10; \
	LSL $shift, R11; \
	LSL $shift, R9; \
	ADD R11, R1, R2; ADD R11, R2, R3; ADD R11, R3, R4; ADD R11, R4, R5; \
	ADD R11, R5, R6; ADD R11, R6, R7; ADD R11, R7, R8; \
	DOWN(CLEAR_ROW, across, CLEAR); \
loop: \
	loadB; \
	loadA(R1, R2); across(term, 3, 8); across(term, 4, 11); \
	loadA(R3, R4); across(term, 3, 14); across(term, 4, 17); \
	loadA(R5, R6); across(term, 3, 20); across(term, 4, 23); \
	loadA(R7, R8); across(term, 3, 26); across(term, 4, 29); \
	SUBS $1, R0; \
	BGT loop; \
	MOVD c_base+72(FP), R11; \
	MOVD ldc+96(FP), R14; \
	FMOVD alpha+104(FP), F0; \
	MOVBU add+112(FP), R13; \
	VDUP V0.D[0], V0.D2; \
	DOWN(STORE_ROW, across, store); \
	RET

TEXT ·mulDouble1NEON(SB), NOSPLIT, $0-113
	MICRO(3, ACROSS1, LOAD_B1, LOAD_DOUBLES, VMLA, STORE_DOUBLES)

TEXT ·mulDouble2NEON(SB), NOSPLIT, $0-113
	MICRO(3, ACROSS2, LOAD_B2, LOAD_DOUBLES, VMLA, STORE_DOUBLES)

TEXT ·mulDouble3NEON(SB), NOSPLIT, $0-113
	MICRO(3, ACROSS3, LOAD_B3, LOAD_DOUBLES, VMLA, STORE_DOUBLES)

TEXT ·mulSingle1NEON(SB), NOSPLIT, $0-113
	MICRO(2, ACROSS1, LOAD_B1, LOAD_SINGLES, VMLA_SINGLE, STORE_SINGLES)

TEXT ·mulSingle2NEON(SB), NOSPLIT, $0-113
	MICRO(2, ACROSS2, LOAD_B2, LOAD_SINGLES, VMLA_SINGLE, STORE_SINGLES)

TEXT ·mulSingle3NEON(SB), NOSPLIT, $0-113
	MICRO(2, ACROSS3, LOAD_B3, LOAD_SINGLES, VMLA_SINGLE, STORE_SINGLES)

TEXT ·absDiff1NEON(SB), NOSPLIT, $0-113
	MICRO(3, ACROSS1, LOAD_B1, LOAD_DOUBLES, ADD_ABS_DIFF, STORE_DOUBLES)

TEXT ·absDiff2NEON(SB), NOSPLIT, $0-113
	MICRO(3, ACROSS2, LOAD_B2, LOAD_DOUBLES, ADD_ABS_DIFF, STORE_DOUBLES)

TEXT ·absDiff3NEON(SB), NOSPLIT, $0-113
	MICRO(3, ACROSS3, LOAD_B3, LOAD_DOUBLES, ADD_ABS_DIFF, STORE_DOUBLES)

TEXT ·sparseNEON(SB), NOSPLIT, $0-120
	MOVD runs_base+0(FP), R0
	MOVD runs_len+8(FP), R1
	MOVD offsets_base+24(FP), R2
	MOVD values_base+48(FP), R3
	MOVD panel_base+72(FP), R4
	MOVD c_base+96(FP), R5
	CBZ  R1, done

run:
	LDPSW.P 8(R0), (R6, R7)
	ADD     R6<<3, R5, R6
	ADD     $64, R6, R8
	VLD1    (R6), [V16.D2, V17.D2, V18.D2, V19.D2]
	VLD1    (R8), [V20.D2, V21.D2, V22.D2, V23.D2]

entry:
	MOVW.P  4(R2), R9
	ADD     R9<<3, R4, R9
	VLD1R.P 8(R3), [V8.D2]
	VLD1.P  64(R9), [V0.D2, V1.D2, V2.D2, V3.D2]
	VLD1    (R9), [V4.D2, V5.D2, V6.D2, V7.D2]
	VMLA(0, 8, 16); VMLA(1, 8, 17); VMLA(2, 8, 18); VMLA(3, 8, 19)
	VMLA(4, 8, 20); VMLA(5, 8, 21); VMLA(6, 8, 22); VMLA(7, 8, 23)
	SUBS    $1, R7
	BGT     entry

	VST1 [V16.D2, V17.D2, V18.D2, V19.D2], (R6)
	VST1 [V20.D2, V21.D2, V22.D2, V23.D2], (R8)
	SUBS $2, R1
	BGT  run

done:
	RET
