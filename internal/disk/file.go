package disk

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const (
	bufferSize    = 64 << 10
	writebackSize = 8 << 20
	tempSuffix    = "nysstream-tmp-"
)

func tempName(path string) string { return Sibling(path, tempSuffix+rand.Text()[:10]) }

// IsTemp reports whether a file name is that of a File that was never committed.
func IsTemp(name string) bool {
	return strings.HasPrefix(name, ".") && strings.Contains(name, "."+tempSuffix)
}

// File is a file being written aside. It takes its name on Commit.
type File struct {
	ctx              context.Context
	file             *os.File
	path             string
	temp             string // empty for a device or a pipe, which is written in place
	written, started int64  // bytes written, and those of them already sent to the disk
}

// Create starts a file that will replace path. The caller ends with Commit or Abort.
func Create(ctx context.Context, path string) (*File, error) {
	f := &File{ctx: ctx, path: Resolve(path)}
	err := do(ctx, "create", path, func() (err error) {
		if info, statErr := os.Stat(path); statErr == nil && !info.Mode().IsRegular() {
			f.file, err = os.OpenFile(path, os.O_WRONLY, 0)
			return err
		}
		f.temp = tempName(f.path)
		f.file, err = os.OpenFile(f.temp, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666)
		return named(err, path)
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// named puts the file's real name in an error about its temporary one.
func named(err error, path string) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		e.Path = path
	}
	return err
}

// Write appends p, unbuffered. It starts writeback as it goes, so that Commit finds little left to sync.
func (f *File) Write(p []byte) (n int, err error) {
	if err := f.ctx.Err(); err != nil {
		return 0, err
	}
	err = do(f.ctx, "write", f.path, func() error {
		n, err = f.file.Write(p)
		return named(err, f.path)
	})
	f.written += int64(n)
	// Whole multiples only: a page under writeback may stall the next write to it.
	if end := f.written &^ (writebackSize - 1); end > f.started {
		startWriteback(f.file, f.started, end-f.started)
		f.started = end
	}
	return n, err
}

// WriteAt writes p at an offset. Goroutines may call it at once.
func (f *File) WriteAt(p []byte, offset int64) (n int, err error) {
	err = do(f.ctx, "write", f.path, func() error {
		n, err = f.file.WriteAt(p, offset)
		return named(err, f.path)
	})
	return n, err
}

// ReadAt reads back what was written.
func (f *File) ReadAt(p []byte, offset int64) (int, error) { return f.file.ReadAt(p, offset) }

// Commit syncs the file, gives it its name and syncs the folder. It leaves no temporary file on failure.
func (f *File) Commit() error {
	if f.temp == "" {
		return f.file.Close()
	}
	defer f.Abort() // which finds nothing to discard once the file has its name
	if err := do(f.ctx, "sync", f.path, f.file.Sync); err != nil {
		return named(err, f.path)
	}
	if err := do(f.ctx, "close", f.path, f.file.Close); err != nil {
		return named(err, f.path)
	}
	if err := Rename(f.ctx, f.temp, f.path); err != nil {
		return named(err, f.path)
	}
	return SyncDir(f.ctx, filepath.Dir(f.path))
}

// Abort discards the file, unless it is committed. It runs after some other failure, which is the one worth reporting.
func (f *File) Abort() {
	_ = f.file.Close()
	if f.temp != "" {
		_ = os.Remove(f.temp)
	}
}

// WriteFile replaces path by what write produces, whole or not at all. The writer is buffered.
func WriteFile(ctx context.Context, path string, write func(w io.Writer) error) (Sum, error) {
	f, err := Create(ctx, path)
	if err != nil {
		return Sum{}, err
	}
	defer f.Abort()
	crc := crc32.NewIEEE()
	w := bufio.NewWriterSize(io.MultiWriter(f, crc), bufferSize)
	if err := write(w); err != nil {
		return Sum{}, err
	}
	if err := w.Flush(); err != nil {
		return Sum{}, err
	}
	return Sum{Bytes: f.written, CRC: crc.Sum32()}, f.Commit()
}

// WriteBytes is WriteFile for content that is in memory.
func WriteBytes(ctx context.Context, path string, content []byte) error {
	_, err := WriteFile(ctx, path, func(w io.Writer) error {
		_, err := w.Write(content)
		return err
	})
	return err
}

// ErrDamaged marks a file whose content is not what was written.
var ErrDamaged = errors.New("damaged")

// Sum is the length and the IEEE CRC-32 of a file.
type Sum struct {
	Bytes int64  `json:"bytes"`
	CRC   uint32 `json:"crc32"`
}

// OpenChecked opens a file at its start, after reading it through to compare it with want.
func OpenChecked(ctx context.Context, path string, want Sum) (*os.File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := check(ctx, f, want); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

func check(ctx context.Context, f *os.File, want Sum) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.Size() != want.Bytes {
		return fmt.Errorf("%s is %w: it has %d bytes, not %d", f.Name(), ErrDamaged, info.Size(), want.Bytes)
	}
	var got Sum
	buf := make([]byte, bufferSize)
	for err == nil {
		if err := ctx.Err(); err != nil {
			return err
		}
		var n int
		n, err = f.ReadAt(buf, got.Bytes)
		got = Sum{Bytes: got.Bytes + int64(n), CRC: crc32.Update(got.CRC, crc32.IEEETable, buf[:n])}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if got != want {
		return fmt.Errorf("%s is %w: its checksum does not match", f.Name(), ErrDamaged)
	}
	return nil
}
