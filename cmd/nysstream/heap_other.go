//go:build !linux

package main

func warmHeap(int64) {}
