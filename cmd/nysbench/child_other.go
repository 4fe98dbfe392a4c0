//go:build !linux

package main

import (
	"os"
	"os/exec"
)

// Only Linux says how much memory a child used by itself. Elsewhere the tables leave those cells empty.

func dieWithParent(*exec.Cmd) {}

func watchChild(int) func(*os.ProcessState) (peak, scratch int64) {
	return func(*os.ProcessState) (int64, int64) { return 0, 0 }
}

func processorName() string { return "" }

func systemMemory() (total, available int64) { return 0, 0 }
