//go:build !linux

package slurm

import "syscall"

func childAttributes() *syscall.SysProcAttr { return nil }

func machineMemory() int64 { return 0 }
