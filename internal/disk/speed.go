package disk

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"time"
)

// Speeds returns the bytes a second at which the disk that holds dir writes and reads a temporary file of that size.
func Speeds(ctx context.Context, dir string, size int64) (write, read float64, err error) {
	f, err := Scratch(ctx, dir)
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	write, err = speed(ctx, size, func(b []byte, at int64) (int, error) {
		defer startWriteback(f, at, int64(len(b)))
		return f.WriteAt(b, at)
	}, f.Sync)
	if err != nil || !evict(f) { // reading would only time the page cache
		return write, write, err
	}
	read, err = speed(ctx, size, f.ReadAt, ctx.Err)
	return write, read, err
}

// ReadSpeed returns the bytes a second at which the start of a file comes from the disk.
func ReadSpeed(ctx context.Context, path string, size int64) (read float64, err error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	end, err := f.Seek(0, io.SeekEnd)
	if err != nil || end < probeStep || !evict(f) {
		return 0, errors.Join(err, errors.ErrUnsupported)
	}
	return speed(ctx, min(size, end/probeStep*probeStep), f.ReadAt, ctx.Err)
}

const probeStep = 1 << 20

func speed(ctx context.Context, size int64, move func([]byte, int64) (int, error), finish func() error) (float64, error) {
	buffer := make([]byte, probeStep)
	_, _ = rand.NewChaCha8([32]byte{}).Read(buffer) // a file system may compress
	start := time.Now()
	for at := int64(0); at < size; at += probeStep {
		if _, err := move(buffer, at); err != nil || ctx.Err() != nil {
			return 0, errors.Join(err, ctx.Err())
		}
	}
	err := finish()
	return float64(size) / max(time.Since(start).Seconds(), 1e-9), err
}
