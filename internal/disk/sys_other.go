//go:build !linux

package disk

import (
	"errors"
	"os"
)

func startWriteback(*os.File, int64, int64) {}

func exchange(_, _ string) error { return errors.ErrUnsupported }

func evict(*os.File) bool { return false }
