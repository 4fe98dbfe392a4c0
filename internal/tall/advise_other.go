//go:build !linux

package tall

func adviseHugePages([]byte) {}
