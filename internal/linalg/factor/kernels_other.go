//go:build !amd64 || purego

package factor

import "github.com/nysstream/nysstream/internal/cpu"

func kernelsFor(cpu.Level) kernelSet { return portable }
