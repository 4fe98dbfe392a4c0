package disk

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

// Speeds returns the bytes a second at which the disk that holds dir writes and reads a temporary file of that size.
func Speeds(ctx context.Context, dir string, size int64) (write, read float64, err error) {
	f, err := Scratch(ctx, dir)
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	buffer := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(buffer) // a file system may compress
	timed := func(move func([]byte, int64) (int, error), finish func() error) (float64, error) {
		start := time.Now()
		for at := int64(0); at < size; at += int64(len(buffer)) {
			if _, err := move(buffer, at); err != nil || ctx.Err() != nil {
				return 0, errors.Join(err, ctx.Err())
			}
		}
		err := finish()
		return float64(size) / max(time.Since(start).Seconds(), 1e-9), err
	}
	write, err = timed(func(b []byte, at int64) (int, error) {
		defer startWriteback(f, at, int64(len(b)))
		return f.WriteAt(b, at)
	}, f.Sync)
	if err != nil || !evict(f) { // reading would only time the page cache
		return write, write, err
	}
	read, err = timed(f.ReadAt, ctx.Err)
	return write, read, err
}
