package slurm

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/problem"
)

const (
	markerName = "nysstream-work.id"
	lockName   = "nysstream-work.lock"
	scriptName = "nysstream-work.sh"

	planSuffix     = ".plan"
	operandsSuffix = ".operands"

	madeByDriver = " made"
)

// workFile matches what is kept for a restart. Nothing else is ever swept.
var workFile = regexp.MustCompile(`^((pass|build)-[0-9a-f]{32}\.(plan|operands|result|[0-9]+\.(partial|log))` +
	`|source-[0-9a-f]{32}\.data|nysstream-work\.sh)$`)

func partialName(plan string, shard int) string { return fmt.Sprintf("%s.%d.partial", plan, shard) }
func logName(plan string, shard int) string     { return fmt.Sprintf("%s.%d.log", plan, shard) }

func digest(text []byte) string { return fmt.Sprintf("%x", xxh3.Hash128(text).Bytes()) }

// workFolder is a locked work folder.
type workFolder struct {
	dir string
	// jobPrefix starts the name of every job from this folder. It proves a job ours, for it comes from a random number
	// that was saved before any job began, and from the path, which a copy of the folder does not share.
	jobPrefix     string
	made, resumed bool
	unlock        func() error
}

// lockFolder makes the folder if it is missing, and locks it.
func lockFolder(ctx context.Context, dir string) (f *workFolder, err error) {
	if err := disk.MkdirAll(ctx, dir); err != nil {
		return nil, err
	}
	f = &workFolder{dir: disk.Resolve(dir)}
	if f.unlock, err = disk.Lock(f.path(lockName)); err != nil {
		return nil, err
	}
	return f, nil
}

func openFolder(ctx context.Context, dir string) (f *workFolder, err error) {
	_, statErr := os.Lstat(dir)
	f, err = lockFolder(ctx, dir)
	if errors.Is(err, disk.ErrLocked) {
		return nil, problem.New("work_folder", "another driver is using the work folder %s: "+
			"wait for it, or name another with %s", dir, problem.WorkDir)
	}
	if err != nil {
		return nil, problem.New("work_folder", "cannot use the work folder %s: %w; name another with %s",
			dir, err, problem.WorkDir)
	}
	marker, err := os.ReadFile(f.path(markerName))
	f.resumed = err == nil
	if errors.Is(err, fs.ErrNotExist) {
		marker = []byte(rand.Text())
		if statErr != nil {
			marker = append(marker, madeByDriver...)
		}
		err = disk.WriteBytes(ctx, f.path(markerName), marker)
	}
	if err != nil {
		return nil, errors.Join(err, f.unlock())
	}
	f.made = strings.HasSuffix(string(marker), madeByDriver)
	f.jobPrefix = "nysstream-" + digest(append(marker, f.dir...))[:16] + "-"
	return f, nil
}

func (f *workFolder) path(name string) string { return filepath.Join(f.dir, name) }

// files lists our files whose names start with prefix, and the halves of such files that killed writers left.
func (f *workFolder) files(prefix string) (names []string, err error) {
	entries, err := os.ReadDir(f.dir)
	for _, e := range entries {
		name := e.Name()
		if disk.IsTemp(name) {
			name = strings.TrimSuffix(name[1:], filepath.Ext(name))
		}
		if e.Type().IsRegular() && strings.HasPrefix(name, prefix) && workFile.MatchString(name) {
			names = append(names, e.Name())
		}
	}
	return names, err
}

func (f *workFolder) sweep(ctx context.Context, prefix string) error {
	names, err := f.files(prefix)
	for _, name := range names {
		err = errors.Join(err, disk.Remove(ctx, f.path(name)))
	}
	return err
}

// close unlocks the folder. Unless jobs may still need it, it also gives up one that holds neither results nor logs.
func (f *workFolder) close(inUse bool) error {
	ctx := context.Background()
	names, err := f.files("")
	worthKeeping := func(name string) bool {
		return inUse || slices.Contains([]string{".result", ".partial", ".log"}, filepath.Ext(name))
	}
	empty := err == nil && !slices.ContainsFunc(names, worthKeeping)
	if empty {
		err = errors.Join(f.sweep(ctx, ""), disk.Remove(ctx, f.path(markerName)))
	}
	err = errors.Join(err, f.unlock())
	if empty && f.made {
		_ = os.Remove(f.dir) // fails, as it should, if the user has put something there
	}
	return err
}

// tail returns the last lines of a log, or "" if there is none.
func tail(path string, lines int) string {
	const most = 4 << 10
	f, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer func() { _ = f.Close() }()
	if info, err := f.Stat(); err == nil && info.Size() > most {
		_, _ = f.Seek(-most, io.SeekEnd) // the start of a log is better than none
	}
	text, _ := io.ReadAll(io.LimitReader(f, most))
	all := strings.Split(strings.TrimSpace(string(text)), "\n")
	return strings.Join(all[max(0, len(all)-lines):], "\n")
}
