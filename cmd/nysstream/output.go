package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/nysstream/nysstream/internal/disk"
)

// printJSON prints a command's result, which is a struct, with the warnings as one more key.
func printJSON[T any](a *app, result T) error {
	members, err := jsonMembers(a, result)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(a.stdout, "{%s\n}\n", members)
	return err
}

// jsonMembers returns the indented keys and values of result and of the warnings, without the braces around them.
func jsonMembers[T any](a *app, result T) (string, error) {
	var text strings.Builder
	e := json.NewEncoder(&text)
	e.SetIndent("", "  ")
	e.SetEscapeHTML(false)
	if err := errors.Join(e.Encode(result), e.Encode(map[string][]message{"warnings": a.warningsSoFar()})); err != nil {
		return "", err
	}
	joined := strings.Replace(text.String(), "\n}\n{", ",", 1) // nothing else has a brace at the start of a line
	return strings.TrimSuffix(strings.TrimPrefix(joined, "{"), "\n}\n"), nil
}

// table prints rows in aligned columns.
type table struct{ rows [][]string }

func (t *table) add(cells ...string) { t.rows = append(t.rows, cells) }

func (t *table) print(w io.Writer) error {
	var text strings.Builder
	aligned := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range t.rows {
		fmt.Fprintln(aligned, strings.Join(row, "\t"))
	}
	_ = aligned.Flush() // a strings.Builder never fails
	lines := strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
	for i, line := range lines {
		lines[i] = strings.TrimRight(line, " ")
	}
	return printLines(w, lines)
}

// printLines prints each value on a line of its own.
func printLines[T int | string](w io.Writer, values []T) error {
	out := bufio.NewWriter(w) // which keeps its first error for Flush
	for _, v := range values {
		fmt.Fprintln(out, v)
	}
	return out.Flush()
}

func seconds(s float64) string {
	switch {
	case s < 10:
		return fmt.Sprintf("%.2f s", s)
	case s < 600:
		return fmt.Sprintf("%.1f s", s)
	case s < 3*3600:
		return fmt.Sprintf("%.0f min", s/60)
	}
	return fmt.Sprintf("%.1f h", s/3600)
}

func diskSize(bytes int64) string       { return humanize.BytesN(uint64(bytes), 3) }
func memorySize(bytes int64) string     { return humanize.IBytesN(uint64(bytes), 3) }
func count(n int) string                { return humanize.Comma(int64(n)) }
func several(n int, noun string) string { return english.Plural(n, noun, "") }

// checkOutputFile refuses, before any work, a file that would replace another without force or could not be written.
func checkOutputFile(path string, force bool) error {
	info, err := os.Stat(path)
	switch {
	case err == nil && info.IsDir():
		return fmt.Errorf("%s is a folder: name a file", path)
	case err == nil && info.Mode().IsRegular() && !force:
		return fmt.Errorf("%s exists already: choose another name, or replace it with --force", path)
	case errors.Is(err, fs.ErrNotExist):
		if !isFolder(filepath.Dir(path)) {
			return fmt.Errorf("%s cannot be written, for the folder %s does not exist: make it first",
				path, filepath.Dir(path))
		}
		return nil
	}
	return err
}

// checkFree refuses an output of that size for which the disk has no room.
func checkFree(path string, bytes int64) error {
	if free, err := disk.Free(filepath.Dir(path)); err == nil && free < bytes {
		return fmt.Errorf("%s needs %s of disk and %s is free: choose another disk with --out",
			path, diskSize(bytes), diskSize(free))
	}
	return nil
}

func keptText(share float64) string { return fmt.Sprintf("%.3g%% of the tiles are kept", 100*share) }
