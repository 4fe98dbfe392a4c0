// Package folder reads and writes models and predictors: a folder of files behind a sealed JSON manifest that lists
// their checksums.
package folder

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/tall"
)

// Kind is a sort of folder.
type Kind struct {
	Name    string   // such as "model"; the manifest is Name.json
	Version int      // of the format that is written, and the newest that is read
	Files   []string // all that any such folder may hold beside its manifest
	Maker   string   // the command that writes one

	// lostManifest knows a folder of this kind by its other files.
	lostManifest func(lacks func(name string) bool) bool
}

// Header is the part of a manifest that every kind has. Manifests embed it.
type Header struct {
	FormatVersion int                 `json:"format_version"`
	Files         map[string]disk.Sum `json:"files"`
}

func (h *Header) header() *Header { return h }

// Manifest is a pointer to a struct that embeds Header.
type Manifest interface{ header() *Header }

func (k Kind) manifest(dir string) string { return filepath.Join(dir, k.Name+".json") }

// Holds reports whether dir looks like a folder of this kind, whole or not.
func (k Kind) Holds(dir string) bool {
	lacks := func(name string) bool {
		info, err := os.Stat(filepath.Join(dir, name))
		return err != nil || !info.Mode().IsRegular()
	}
	return !lacks(k.Name+".json") || k.lostManifest(lacks)
}

// CheckTarget returns an error unless dir is free, empty, or a folder of this kind that may be replaced.
func (k Kind) CheckTarget(dir string) error {
	entries, err := os.ReadDir(dir)
	if disk.Absent(dir) || err == nil && len(entries) == 0 {
		return nil
	}
	if _, err := os.Lstat(dir); err != nil { // such as a name that the system does not allow
		return fmt.Errorf("%w: choose another name for the %s", err, k.Name)
	}
	// Another program's model.json is a user's file. Ours is known by its keys, whatever its checksum.
	var h Header
	if text, err := os.ReadFile(k.manifest(dir)); err == nil && json.Unmarshal(text, &h) == nil &&
		h.FormatVersion > 0 && slices.ContainsFunc(k.Files, func(name string) bool { return h.Files[name].Bytes > 0 }) {
		return nil
	}
	return fmt.Errorf("%s exists and is not a %s, so it is left alone: remove it or choose another name", dir, k.Name)
}

// Writer writes the files of a folder. The first failure sticks, and Save returns it.
type Writer struct {
	ctx   context.Context
	dir   string
	files map[string]disk.Sum
	err   error
}

// Save makes dir appear whole or not at all, with the files that fill writes and then the manifest.
func (k Kind) Save(ctx context.Context, dir string, m Manifest, fill func(*Writer)) error {
	if err := k.CheckTarget(dir); err != nil {
		return err
	}
	owned := func(name string) bool { return name == k.Name+".json" || slices.Contains(k.Files, name) }
	return disk.WriteDir(ctx, dir, owned, func(tmp string) error {
		w := &Writer{ctx: ctx, dir: tmp, files: map[string]disk.Sum{}}
		fill(w)
		if w.err != nil {
			return w.err
		}
		*m.header() = Header{k.Version, w.files}
		text, err := json.Marshal(m)
		if err != nil {
			return err
		}
		return disk.WriteBytes(ctx, k.manifest(tmp), disk.Seal(text))
	})
}

// File writes one file.
func (w *Writer) File(name string, write func(context.Context, io.Writer) error) {
	if w.err == nil {
		w.files[name], w.err = disk.WriteFile(w.ctx, filepath.Join(w.dir, name), func(out io.Writer) error {
			return write(w.ctx, out)
		})
	}
}

// Matrix writes a float64 .npy file.
func Matrix[M tall.AnyMatrix](w *Writer, name string, a *M) {
	w.File(name, func(ctx context.Context, out io.Writer) error {
		if _, err := out.Write(npy.Header(tall.Dims(a))); err != nil {
			return err
		}
		return tall.Encode(ctx, a, out)
	})
}

// Vector writes a float64 .npy file of one dimension.
func (w *Writer) Vector(name string, x []float64) {
	w.File(name, func(_ context.Context, out io.Writer) error {
		_, err := out.Write(append(npy.VectorHeader(len(x)), tall.Bytes(x)...))
		return err
	})
}

// Reader opens the files of a folder, each after checking it.
type Reader struct {
	kind  Kind
	dir   string
	files map[string]disk.Sum
}

// Open reads the manifest of dir into m.
func (k Kind) Open(dir string, m Manifest) (*Reader, error) {
	disk.Restore(dir)
	if !k.Holds(dir) {
		if _, err := os.Stat(dir); err != nil {
			return nil, fmt.Errorf("%w: name a %s that `nysstream %s` wrote", err, k.Name, k.Maker)
		}
		return nil, fmt.Errorf("%s is not a %s, for %s is missing: name a folder that `nysstream %s` wrote",
			dir, k.Name, k.manifest(dir), k.Maker)
	}
	text, err := disk.ReadSealed(k.manifest(dir), k.Name, k.Version)
	r := &Reader{kind: k, dir: dir}
	if err != nil {
		return nil, r.cure(err)
	}
	if err := json.Unmarshal(text, m); err != nil {
		return nil, r.Damaged(k.Name + ".json")
	}
	r.files = m.header().Files
	return r, nil
}

func (r *Reader) cure(err error) error {
	if errors.Is(err, disk.ErrDamaged) || errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; restore it from a copy, or run `nysstream %s` again", err, r.kind.Maker)
	}
	return err
}

// Damaged returns the error for a file whose content does not fit the rest.
func (r *Reader) Damaged(name string) error {
	return r.cure(fmt.Errorf("%s is %w: it does not fit the rest of the %s",
		filepath.Join(r.dir, name), disk.ErrDamaged, r.kind.Name))
}

// Has reports whether the manifest lists a file.
func (r *Reader) Has(name string) bool {
	_, ok := r.files[name]
	return ok
}

// Names lists the files.
func (r *Reader) Names() []string { return slices.Sorted(maps.Keys(r.files)) }

// File checks a file and opens it.
func (r *Reader) File(ctx context.Context, name string) (*os.File, error) {
	if !r.Has(name) {
		return nil, r.Damaged(r.kind.Name + ".json")
	}
	f, err := disk.OpenChecked(ctx, filepath.Join(r.dir, name), r.files[name])
	return f, r.cure(err)
}

// Loader reads the arrays of a folder. The first failure sticks, and later calls return nothing.
type Loader struct {
	*Reader
	Err error

	ctx context.Context
}

// Load is Open for a folder whose files are to be read.
func (k Kind) Load(ctx context.Context, dir string, m Manifest) (*Loader, error) {
	r, err := k.Open(dir, m)
	return &Loader{Reader: r, ctx: ctx}, err
}

// Require marks a file as damaged unless it fits the rest.
func (l *Loader) Require(name string, fits bool) {
	if l.Err == nil && !fits {
		l.Err = l.Damaged(name)
	}
}

// Decode reads a file with a function that owns it from then on.
func Decode[W, T any](l *Loader, w W, name string, decode func(context.Context, W, *os.File) (T, error)) (v T) {
	var f *os.File
	if l.Err == nil {
		f, l.Err = l.File(l.ctx, name)
	}
	if l.Err == nil {
		v, l.Err = decode(l.ctx, w, f)
	}
	return v
}

// Array opens a .npy matrix or vector of the given shape. Its rows are read as they are needed.
func Array[S tall.AnySpace, M tall.AnyMatrix, W tall.Maker[S, M]](l *Loader, w W, name string, shape ...int) *M {
	return Decode(l, w, name, func(_ context.Context, w W, f *os.File) (*M, error) {
		rows, cols := shape[0], 1
		if len(shape) > 1 {
			cols = shape[1]
		}
		info, err := npy.ReadHeader(f)
		if err != nil || !info.IsFloat64() || info.Fortran || !slices.Equal(info.Shape, shape) || rows < 1 || cols < 1 ||
			float64(info.Offset)+8*float64(rows)*float64(cols) != float64(l.files[name].Bytes) {
			return nil, errors.Join(l.Damaged(name), f.Close())
		}
		return tall.FromFile(w, f, info.Offset, rows, cols), nil
	})
}

// Vector reads a .npy file of n finite numbers.
func (l *Loader) Vector(name string, n int) []float64 {
	var x linalg.Mat
	if m := Array(l, new(tall.Space), name, n); m != nil {
		defer tall.Close(m)
		x, l.Err = tall.Dense(l.ctx, m)
		l.Require(name, linalg.Finite(x))
	}
	return x.Data
}
