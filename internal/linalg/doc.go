// Package linalg holds the tuned arithmetic: matrix products and elementwise functions on vector instructions.
//
// Every product runs on one family of micro-kernels. A micro-kernel keeps a few rows and up to three vectors of C in
// registers, reads A where it lies through two strides, and streams a packed panel of B. So a tile of K is multiplied
// as it is and transposed without being copied, and only the tall operand is packed. The float32 kernels sum at most
// depth terms before they add to a float64 C.
//
// The table of routines is chosen once, by package cpu. Each entry has a portable twin.
package linalg

//go:generate go run -C ../asmgen ./linalg -pkg linalg -out ../linalg/simd_amd64.s -stubs ../linalg/simd_amd64.go
