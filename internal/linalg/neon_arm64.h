// Go's assembler lacks most vector floating-point instructions, so these macros encode them. Registers go by number,
// which lets other macros count through them. Sources come first, in the order of the formula; the last is the result.
// Lanes are float64 unless said.

#define ENCODE(op, a, b, d) WORD $((op) | (b)<<16 | (a)<<5 | (d))

#define VPLUS(a, b, d)       ENCODE(0x4e60d400, a, b, d) // FADD
#define VMINUS(a, b, d)      ENCODE(0x4ee0d400, a, b, d) // FSUB
#define VTIMES(a, b, d)      ENCODE(0x6e60dc00, a, b, d) // FMUL
#define VOVER(a, b, d)       ENCODE(0x6e60fc00, a, b, d) // FDIV
#define VMLA(a, b, d)        ENCODE(0x4e60cc00, a, b, d) // FMLA: d += a·b
#define VMLA_SINGLE(a, b, d) ENCODE(0x4e20cc00, a, b, d) // FMLA on float32
#define VMLS(a, b, d)        ENCODE(0x4ee0cc00, a, b, d) // FMLS: d −= a·b
#define VABD(a, b, d)        ENCODE(0x6ee0d400, a, b, d) // FABD: |a − b|
#define VLARGER(a, b, d)     ENCODE(0x4e60f400, a, b, d) // FMAX
#define VSMALLER(a, b, d)    ENCODE(0x4ee0f400, a, b, d) // FMIN
#define VABOVE(a, b, d)      ENCODE(0x6ee0e400, a, b, d) // FCMGT: all ones where a > b
#define VUNLESS(a, b, d)     ENCODE(0x4e601c00, a, b, d) // BIC: a &^ b
#define VROOT(a, d)          ENCODE(0x6ee1f800, a, 0, d) // FSQRT
#define TO_EXPONENT(a, d)    ENCODE(0x4f745400, a, 0, d) // SHL by 52
#define WIDEN_LOW(a, d)      ENCODE(0x0e617800, a, 0, d) // FCVTL
#define WIDEN_HIGH(a, d)     ENCODE(0x4e617800, a, 0, d) // FCVTL2
#define NARROW_LOW(a, d)     ENCODE(0x0e616800, a, 0, d) // FCVTN
#define NARROW_HIGH(a, d)    ENCODE(0x4e616800, a, 0, d) // FCVTN2
#define LANE_SUM(a, d)       ENCODE(0x7e70d800, a, 0, d) // FADDP to a scalar
#define LANE_MIN(a, d)       ENCODE(0x7ef0f800, a, 0, d) // FMINP to a scalar
#define COPY(a, d)           ENCODE(0x4ea01c00, a, a, d) // ORR
#define ZERO(d)              ENCODE(0x6f00e400, 0, 0, d) // MOVI
