package block

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/disk"
)

// Errors about what a folder holds.
var (
	ErrNotStore   = errors.New("not a kernel store")
	ErrUnfinished = errors.New("an unfinished store")
	ErrFinished   = errors.New("a finished store already")
	ErrDiffers    = errors.New("a store of other data or parameters")
)

const (
	manifestName  = "manifest.json"
	markerName    = "nysstream-unfinished.json" // the manifest so far
	innerLockName = ".nysstream.lock"
	rebuildSuffix = ".rebuilding"
)

var blockPattern = regexp.MustCompile(`^block-[0-9]{6,}\.tiles$`)

func blockPath(dir string, j int) string {
	return filepath.Join(dir, fmt.Sprintf("block-%06d.tiles", j))
}

// reserved reports whether the format has a use for a file name.
func reserved(name string) bool {
	return name == manifestName || name == markerName || blockPattern.MatchString(name) || disk.IsTemp(name)
}

func checkAttachmentName(name string) error {
	if !filepath.IsLocal(name) || strings.ContainsAny(name, `/\`) || name[0] == '.' || reserved(name) {
		return fmt.Errorf("%q cannot name a side file of a store", name)
	}
	return nil
}

type state int

const (
	vacant     state = iota // missing, or empty but for what a killed writer left
	foreign                 // no store: never to be touched
	unfinished              // has a marker
	finished                // has a manifest
	unreadable              // a store whose manifest is lost, damaged or too new
)

// folder is what a look at a path found.
type folder struct {
	dir      string
	state    state
	names    []string
	manifest Manifest // if finished or unfinished
	problem  error    // why the folder is not a finished store
}

func inspect(dir string) (folder, error) {
	f := folder{dir: dir, state: foreign}
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		f.state, f.problem = vacant, fmt.Errorf("%s is %w: %w", dir, ErrNotStore, fs.ErrNotExist)
		return f, nil
	case err != nil:
		return f, err
	case !info.IsDir():
		f.problem = fmt.Errorf("%s is %w: it is a file, and a store is a folder", dir, ErrNotStore)
		return f, nil
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return f, err
	}
	for _, e := range entries {
		f.names = append(f.names, e.Name())
	}
	f.classify()
	return f, nil
}

func (f *folder) classify() {
	var err error
	hasManifest, hasMarker := slices.Contains(f.names, manifestName), slices.Contains(f.names, markerName)
	switch {
	case hasManifest:
		f.state = finished
		f.manifest, err = readManifest(filepath.Join(f.dir, manifestName))
	case hasMarker:
		f.state = unfinished
		f.manifest, err = readManifest(filepath.Join(f.dir, markerName))
		f.problem = fmt.Errorf("%s is %w: run the same `nysstream build-kernel` again to finish it",
			f.dir, ErrUnfinished)
	default:
		err = fmt.Errorf("%s is %w: it has no %s", f.dir, ErrNotStore, manifestName)
	}
	switch {
	case err == nil:
	case hasMarker || slices.ContainsFunc(f.names, f.isBlock):
		f.state, f.problem = unreadable, fmt.Errorf("%w; `nysstream build-kernel --force` builds the store anew", err)
	case hasManifest:
		f.state, f.problem = foreign, fmt.Errorf("%s is %w: %w", f.dir, ErrNotStore, err)
	case slices.ContainsFunc(f.names, func(name string) bool { return !disk.IsTemp(name) && name != innerLockName }):
		f.state, f.problem = foreign, err
	default:
		f.state, f.problem = vacant, err
	}
}

func (f *folder) isBlock(name string) bool {
	return blockPattern.MatchString(name) && hasMagic(filepath.Join(f.dir, name))
}

// owns reports whether a file belongs to the store, and not to its user.
func (f *folder) owns(name string) bool {
	_, attached := f.manifest.Attachments[name]
	return attached || reserved(name)
}

// sweep removes the files that match.
func (f *folder) sweep(ctx context.Context, match func(name string) bool) error {
	for _, name := range f.names {
		if match(name) {
			if err := disk.Remove(ctx, filepath.Join(f.dir, name)); err != nil {
				return err
			}
		}
	}
	return nil
}

// tidy removes what a killed writer left in a finished store.
func (f *folder) tidy(ctx context.Context) error {
	return f.sweep(ctx, func(name string) bool { return disk.IsTemp(name) || name == markerName })
}

// lock keeps other writers out of dir. The lock file lies beside the folder, so that it stays put during a swap.
func lock(dir string) (unlock func() error, err error) {
	unlock, err = disk.Lock(disk.Sibling(dir, "lock"))
	if err != nil && !errors.Is(err, disk.ErrLocked) {
		// The parent may be closed to us, as above a mounted volume. No swap can happen there.
		if inner, innerErr := disk.Lock(filepath.Join(dir, innerLockName)); !errors.Is(innerErr, fs.ErrNotExist) {
			unlock, err = inner, innerErr
		}
	}
	if errors.Is(err, disk.ErrLocked) {
		return nil, fmt.Errorf("%s is %w: wait for it to finish, or stop it", dir, disk.ErrLocked)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot write the store %s: %w", dir, err)
	}
	return unlock, nil
}

func openAttachment(ctx context.Context, dir string, m Manifest, name string) (*os.File, error) {
	sum, ok := m.Attachments[name]
	if !ok {
		return nil, fmt.Errorf("the store %s has no %s: %w", dir, name, fs.ErrNotExist)
	}
	path := filepath.Join(dir, name)
	f, err := disk.OpenChecked(ctx, path, disk.Sum(sum))
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%s is %w: it is missing", path, disk.ErrDamaged)
	}
	if errors.Is(err, disk.ErrDamaged) {
		err = fmt.Errorf("%w; `nysstream build-kernel --force` builds the store anew", err)
	}
	return f, err
}
