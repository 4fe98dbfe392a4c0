package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

func dieWithParent(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

// watchChild follows a started process. After it has ended, finish returns its peak resident size and scratch.
//
// The kernel starts a child's ru_maxrss at its parent's peak. So that figure is the child's own only if it is larger;
// otherwise the last reading of the child's VmHWM, which starts at zero, stands in.
func watchChild(pid int) (finish func(*os.ProcessState) (peak, scratch int64)) {
	dir, inherited := "/proc/"+strconv.Itoa(pid), procBytes("/proc/self/status", "VmHWM:")
	var peak, scratch int64
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for wait := time.Millisecond; ; wait = min(wait+wait/8, 50*time.Millisecond) {
			peak, scratch = max(peak, procBytes(dir+"/status", "VmHWM:")), max(scratch, unlinkedBytes(dir))
			select {
			case <-stop:
				return
			case <-time.After(wait):
			}
		}
	}()
	return func(state *os.ProcessState) (int64, int64) {
		close(stop)
		<-stopped
		if state == nil {
			return peak, scratch
		}
		// The kernel's counters lag by some pages, hence the margin.
		if use, ok := state.SysUsage().(*syscall.Rusage); ok && use.Maxrss<<10 > inherited+(2<<20) {
			peak = max(peak, use.Maxrss<<10)
		}
		return peak, scratch
	}
}

// unlinkedBytes sums the disk under a process's open files that have no name.
func unlinkedBytes(dir string) (total int64) {
	files, _ := filepath.Glob(dir + "/fd/*")
	for _, file := range files {
		var s syscall.Stat_t
		if syscall.Stat(file, &s) == nil && s.Nlink == 0 {
			total += s.Blocks * 512
		}
	}
	return total
}

// procField returns what follows key on its line, or "".
func procField(path, key string) string {
	text, _ := os.ReadFile(path)
	_, rest, _ := strings.Cut(string(text), key)
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Trim(line, " \t:")
}

func procBytes(path, key string) int64 {
	var kib int64
	_, _ = fmt.Sscan(procField(path, key), &kib)
	return kib << 10
}

// processorName includes the family and the model, because virtual machines give one name to several generations.
func processorName() string {
	const info = "/proc/cpuinfo"
	name, family := procField(info, "model name"), procField(info, "cpu family")
	if family == "" {
		return name
	}
	return fmt.Sprintf("%s (family %s, model %s)", name, family, procField(info, "model\t"))
}

// systemMemory returns zeros if it is unknown.
func systemMemory() (total, available int64) {
	return procBytes("/proc/meminfo", "MemTotal:"), procBytes("/proc/meminfo", "MemAvailable:")
}
