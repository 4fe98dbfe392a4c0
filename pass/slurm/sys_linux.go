package slurm

import "syscall"

// childAttributes keeps the terminal's Ctrl-C from Slurm's programs, which the driver ends in its own order, and has
// srun end its step even when the driver is killed.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}

// machineMemory returns the bytes that this machine has, or 0.
func machineMemory() int64 {
	var info syscall.Sysinfo_t
	_ = syscall.Sysinfo(&info) // fails only for a bad pointer
	return int64(info.Totalram) * int64(info.Unit)
}
