//go:build !purego

#include "textflag.h"
#include "neon_arm64.h"

// Each step takes eight entries: of x at R0 into V0 to V3, and of y at R2 into V4 to V7. R1 counts what is left.

#define START MOVD x_base+0(FP), R0; MOVD x_len+8(FP), R1
#define LOAD_X VLD1 (R0), [V0.D2, V1.D2, V2.D2, V3.D2]
#define LOAD_Y VLD1.P 64(R2), [V4.D2, V5.D2, V6.D2, V7.D2]
#define STORE_X VST1.P [V0.D2, V1.D2, V2.D2, V3.D2], 64(R0)
#define EACH(f) f(0); f(1); f(2); f(3)
#define REPEAT SUBS $8, R1; BGT loop

// SPREAD fills a vector with a float64 argument or constant.
#define SPREAD(from, v) FMOVD from, F0; VDUP V0.D[0], v.D2

#define CLEAR_SUM(i) ZERO(16+i)
#define DOT(i) VMLA(i, 4+i, 16+i)

TEXT ·dotNEON(SB), NOSPLIT, $0-56
	START
	MOVD y_base+24(FP), R2
	EACH(CLEAR_SUM)

loop:
	LOAD_X; LOAD_Y; EACH(DOT)
	ADD $64, R0
	REPEAT
	VPLUS(16, 17, 16); VPLUS(18, 19, 18); VPLUS(16, 18, 16); LANE_SUM(16, 0)
	FMOVD F0, ret+48(FP)
	RET

#define ADD_SCALED(i) VMLA(4+i, 16, i)

TEXT ·addScaledNEON(SB), NOSPLIT, $0-56
	START
	MOVD y_base+24(FP), R2
	SPREAD(alpha+48(FP), V16)

loop:
	LOAD_X; LOAD_Y; EACH(ADD_SCALED); STORE_X; REPEAT
	RET

#define TIMES(i) VTIMES(i, 4+i, i)

TEXT ·timesNEON(SB), NOSPLIT, $0-48
	START
	MOVD y_base+24(FP), R2

loop:
	LOAD_X; LOAD_Y; EACH(TIMES); STORE_X; REPEAT
	RET

#define AFFINE(i) COPY(17, 4); VMLA(i, 16, 4); VLARGER(4, 18, i)

TEXT ·affineNEON(SB), NOSPLIT, $0-48
	START
	SPREAD(scale+24(FP), V16)
	SPREAD(offset+32(FP), V17)
	SPREAD(floor+40(FP), V18)

loop:
	LOAD_X; EACH(AFFINE); STORE_X; REPEAT
	RET

#define ROOT(i) VROOT(i, i)

TEXT ·sqrtNEON(SB), NOSPLIT, $0-24
	START

loop:
	LOAD_X; EACH(ROOT); STORE_X; REPEAT
	RET

#define RECIPROCAL(i) VOVER(16, i, i)

TEXT ·reciprocalNEON(SB), NOSPLIT, $0-24
	START
	SPREAD($1.0, V16)

loop:
	LOAD_X; EACH(RECIPROCAL); STORE_X; REPEAT
	RET

// exp(x) = 2ⁿ·exp(r) with |r| ≤ ln(2)/2, where the Taylor series to r¹³ is exact to rounding. Adding V16 rounds x/ln(2)
// to n and leaves the biased exponent of 2ⁿ in the low bits. V4 marks underflow, and V5 becomes 2ⁿ.
#define HORNER2(r, c, next) COPY(c, 7); VMLA(6, r, 7); COPY(next, 6); VMLA(7, r, 6)
#define EXP(i) \
	VTIMES(i, 12, i); VABOVE(13, i, 4); VSMALLER(i, 14, i); \
	COPY(16, 5); VMLA(i, 15, 5); VMINUS(5, 16, 6); TO_EXPONENT(5, 5); \
	VMLS(6, 17, i); VMLS(6, 18, i); \
	COPY(30, 6); VMLA(31, i, 6); \
	HORNER2(i, 29, 28); HORNER2(i, 27, 26); HORNER2(i, 25, 24); \
	HORNER2(i, 23, 22); HORNER2(i, 21, 20); HORNER2(i, 19, 19); \
	VTIMES(6, 5, i); VUNLESS(i, 4, i)

TEXT ·expNEON(SB), NOSPLIT, $0-32
	START
	SPREAD(scale+24(FP), V12)
	SPREAD($-708.7, V13)
	SPREAD($709.0, V14)
	SPREAD($1.4426950408889634, V15)     // 1/ln(2)
	SPREAD($6755399441056767.0, V16)     // 1.5·2⁵² + 1023
	SPREAD($0.6931471805599453, V17)     // ln(2)
	SPREAD($2.3190468138462996e-17, V18) // what V17 lacks

	// V19 to V31 hold 1/1! to 1/13!.
	SPREAD($1.0, V19)
	SPREAD($0.5, V20)
	SPREAD($0.16666666666666666, V21)
	SPREAD($0.041666666666666664, V22)
	SPREAD($0.008333333333333333, V23)
	SPREAD($0.001388888888888889, V24)
	SPREAD($0.0001984126984126984, V25)
	SPREAD($2.48015873015873e-05, V26)
	SPREAD($2.7557319223985893e-06, V27)
	SPREAD($2.755731922398589e-07, V28)
	SPREAD($2.505210838544172e-08, V29)
	SPREAD($2.08767569878681e-09, V30)
	SPREAD($1.6059043836821613e-10, V31)

loop:
	LOAD_X; EACH(EXP); STORE_X; REPEAT
	RET

#define DISTANCE(i) \
	VPLUS(4+i, 20, 4+i); VPLUS(i, i, i); VMINUS(4+i, i, i); \
	COPY(i, 22); VMLS(4+i, 21, 22); VSMALLER(16+i, 22, 16+i)

TEXT ·distancesNEON(SB), NOSPLIT, $0-72
	START
	MOVD y_base+24(FP), R2
	SPREAD(norm+48(FP), V20)
	SPREAD(share+56(FP), V21)
	EACH(CLEAR_SUM)

loop:
	LOAD_X; LOAD_Y; EACH(DISTANCE); STORE_X; REPEAT
	VSMALLER(16, 17, 16); VSMALLER(18, 19, 18); VSMALLER(16, 18, 16); LANE_MIN(16, 0)
	FMOVD F0, ret+64(FP)
	RET

#define FLUSH(i) VPLUS(i, 16, i); VMINUS(i, 16, i)

TEXT ·narrowNEON(SB), NOSPLIT, $0-48
	START
	MOVD y_base+24(FP), R2
	SPREAD($9.5367431640625e-07, V16) // 2⁻²⁰

loop:
	LOAD_X; EACH(FLUSH)
	NARROW_LOW(0, 4); NARROW_HIGH(1, 4); NARROW_LOW(2, 5); NARROW_HIGH(3, 5)
	VST1.P [V4.S4, V5.S4], 32(R2)
	ADD    $64, R0
	REPEAT
	RET
