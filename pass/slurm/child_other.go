//go:build !linux

package slurm

import "syscall"

func childAttributes() *syscall.SysProcAttr { return nil }
