//go:build !amd64 || purego

package codec

import "github.com/nysstream/nysstream/internal/cpu"

func kernelsFor(cpu.Level) kernels { return portable }
