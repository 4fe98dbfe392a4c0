package dataset

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// parts reads a folder of files as one table, as Spark, Dask and pyarrow write it.
// A subfolder named key=value gives its files' rows that value in a further column.
type parts struct {
	folder  string
	decoder Decoder
	options Options
	header  map[string]int // the place of each column of the first file
	row     [][]byte
}

var errFolder = errors.New("this is a folder, not a data file")

func openParts(in *input) (batcher, Schema, error) {
	paths, err := listParts(in.path)
	if err != nil {
		return nil, Schema{}, err
	}
	p := &parts{folder: in.path, options: in.decoderOptions()}
	found := slices.IndexFunc(in.Decoders, func(d Decoder) bool {
		return d.Header && len(paths) > 0 && p.startsWith(paths[0], d.Magic[:min(len(d.Magic), 4)])
	})
	if found < 0 {
		return nil, Schema{}, errFolder
	}
	p.decoder, in.named = in.Decoders[found], true
	if in.Format != "" && in.Format != p.decoder.Format || in.Sheet != "" {
		return nil, Schema{}, problem.New("wrong_format", "the folder holds %s files; leave out %s and %s",
			p.decoder.Format, problem.Format, problem.Sheet)
	}
	in.notice("part_chosen", "reading %s as one table", counted(len(paths), p.decoder.Format+" file"))
	return openCells(in, func(emit func([][]byte) error) error {
		for _, path := range paths {
			if err := p.read(path, emit); err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
		}
		return nil
	})
}

var digitRun = regexp.MustCompile(`\d+`)

// listParts returns the paths of the data files within folder, with part.2 before part.10.
func listParts(folder string) (paths []string, err error) {
	err = fs.WalkDir(os.DirFS(folder), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == "." {
			return err
		}
		name := entry.Name()
		hidden := name[0] == '.' || name[0] == '_' && !strings.Contains(name, "=") // as _SUCCESS and checksums are
		switch {
		case name == "_delta_log":
			return errors.New("this is a Delta table, whose files may hold deleted rows; export it as Parquet")
		case hidden && entry.IsDir():
			return fs.SkipDir
		case entry.IsDir() && !strings.Contains(name, "="):
			return errFolder
		case !hidden && !entry.IsDir():
			paths = append(paths, path)
		}
		return nil
	})
	keys := make(map[string]string, len(paths))
	for _, path := range paths {
		keys[path] = digitRun.ReplaceAllStringFunc(path, func(digits string) string { return fmt.Sprintf("%020s", digits) })
	}
	slices.SortStableFunc(paths, func(a, b string) int { return cmp.Compare(keys[a], keys[b]) })
	return paths, err
}

func (p *parts) startsWith(path, magic string) bool {
	path = filepath.Join(p.folder, path)
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // opening a pipe would block
		return false
	}
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }() // nothing was written
	head := make([]byte, len(magic))
	_, err = io.ReadFull(f, head)
	return err == nil && string(head) == magic
}

// read emits the rows of one file, with their cells in the order of the first file's.
func (p *parts) read(path string, emit func([][]byte) error) error {
	if !p.startsWith(path, p.decoder.Magic[:min(len(p.decoder.Magic), 4)]) {
		return fmt.Errorf("this is no %s file, unlike the first; move it out of the folder", p.decoder.Format)
	}
	f, err := os.Open(filepath.Join(p.folder, path))
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // nothing was written
	file, err := regularFile(f)
	if err != nil {
		return err
	}
	var places []int // in the row, of the file's cells and then of the folders' values
	var values [][]byte
	return p.decoder.decode(file, p.options, func(cells [][]byte) error {
		if places != nil {
			clear(p.row)
			for j, place := range places {
				if j < len(cells) {
					p.row[place] = cells[j]
				} else {
					p.row[place] = values[j-len(cells)]
				}
			}
			return emit(p.row)
		}
		var names [][]byte
		names, values = withPartitions(cells, path)
		first := p.header == nil
		if places, err = p.place(names); err != nil || !first {
			return err
		}
		return emit(names)
	})
}

// place returns where each named column goes. The first file decides, and those of its columns that another lacks are gaps.
func (p *parts) place(names [][]byte) (places []int, err error) {
	first := p.header == nil
	if first {
		p.header, p.row = map[string]int{}, make([][]byte, len(names))
	}
	repeats := map[string]int{}
	for j, name := range names {
		repeats[string(name)]++
		key := fmt.Sprint(repeats[string(name)], " ", string(name))
		if first {
			p.header[key] = j
		}
		place, ok := p.header[key]
		if !ok {
			return nil, fmt.Errorf("the column %s is not in the first file; write all parts with the same columns", quote(name))
		}
		places = append(places, place)
	}
	return places, nil
}

// withPartitions adds the keys in a file's path to its columns' names, and returns their values.
func withPartitions(columns [][]byte, path string) (names, values [][]byte) {
	unescape := func(text string) []byte {
		if plain, err := url.PathUnescape(text); err == nil {
			return []byte(plain)
		}
		return []byte(text)
	}
	names = slices.Clone(columns)
	folders := strings.Split(path, "/")
	for _, folder := range folders[:len(folders)-1] {
		key, value, _ := strings.Cut(folder, "=")
		if value == "__HIVE_DEFAULT_PARTITION__" {
			value = ""
		}
		if !slices.ContainsFunc(columns, func(name []byte) bool { return bytes.Equal(name, unescape(key)) }) {
			names, values = append(names, unescape(key)), append(values, unescape(value))
		}
	}
	return names, values
}
