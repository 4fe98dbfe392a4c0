package slurm

import "syscall"

// childAttributes keeps the terminal's Ctrl-C from Slurm's programs, which the driver ends in its own order, and has
// srun end its step even when the driver is killed.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}
