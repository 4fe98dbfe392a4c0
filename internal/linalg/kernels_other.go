//go:build !(amd64 || arm64) || purego

package linalg

import "github.com/nysstream/nysstream/internal/cpu"

func kernelsFor(cpu.Level) kernels { return portable(4) }

func integersFor(cpu.Level) integerKernels { return portableIntegers() }
