package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/internal/disk"
)

// bench is what the subcommands share: their flags, the binary under test, and a temporary folder.
type bench struct {
	*app
	size, work, data, binary string

	inProcess bool // its sections call the library, and need no binary
	untimed   bool // its tables are the same on every machine, so it describes none

	dir      string // the running section's
	root     string // holds dir, and the inputs that sections share
	hardware *table
}

// benchSection is a part of a subcommand that can run alone and has its own table.
type benchSection struct {
	name     string
	disk     float64  // the most bytes that it holds at the full size
	files    []string // what it reads from --data
	peer     bool     // whether it needs Python
	optional bool     // whether it runs only if --only names it
	run      func(context.Context) (*sectionResult, error)
}

func (b *bench) addFlags(cmd *cobra.Command, size string) {
	f := cmd.Flags()
	f.StringVar(&b.size, "size", size, "quick, to try the harness, or full")
	f.StringVar(&b.work, "work", os.TempDir(), "`folder` on the disk to measure; what is written there is removed")
	if !b.inProcess {
		f.StringVar(&b.binary, "nysstream", "", "the `binary` to measure (default the one beside nysbench, or on PATH)")
	}
}

func (b *bench) full() bool { return b.size == "full" }

// sized returns the figure for the chosen size.
func (b *bench) sized(quick, full int) int {
	if b.full() {
		return full
	}
	return quick
}

func (b *bench) path(name string) string { return filepath.Join(b.dir, name) }

func chooseSections(all []benchSection, only []string) ([]benchSection, error) {
	var names []string
	for _, s := range all {
		names = append(names, s.name)
	}
	for _, name := range only {
		if !slices.Contains(names, name) {
			return nil, usage(fmt.Sprintf("--only %q is no section: choose from %s", name, strings.Join(names, ", ")))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(s benchSection) bool {
		if len(only) == 0 {
			return s.optional
		}
		return !slices.Contains(only, s.name)
	}), nil
}

// check refuses, before any work, what would fail later.
func (b *bench) check(command string, sections []benchSection) (err error) {
	if b.size != "quick" && b.size != "full" {
		return usage(fmt.Sprintf("--size %q is neither quick nor full", b.size))
	}
	var markers []string
	need := int64(1e9)
	for _, s := range sections {
		markers = append(markers, command+"-"+s.name)
		if b.full() {
			need = max(need, int64(s.disk))
		}
		for _, name := range s.files {
			if _, err := b.locate(name); err != nil {
				return err
			}
		}
	}
	if err := b.checkUpdate(markers...); err != nil {
		return err
	}
	if err := b.checkMachine(); err != nil {
		return err
	}
	if !b.inProcess {
		if b.binary, err = findBinary(b.binary); err != nil {
			return err
		}
	}
	if err := sweepWorkFolders(b.work); err != nil {
		return err
	}
	return b.needDisk(need)
}

func (b *bench) needDisk(bytes int64) error {
	free, err := disk.Free(b.work)
	if err != nil {
		return err
	}
	if free < bytes {
		return fmt.Errorf("this needs %s of disk and %s has %s free: name another folder with --work",
			diskCell(bytes), b.work, diskCell(free))
	}
	return nil
}

// runSections runs the chosen sections. prepare, if not nil, may add to the table of hardware.
func (b *bench) runSections(cmd *cobra.Command, all []benchSection, prepare func([]benchSection) error) (err error) {
	if b.list {
		return b.printMarkers(cmd.Name(), all)
	}
	ctx := cmd.Context()
	sections, err := chooseSections(all, b.only)
	if err != nil {
		return err
	}
	if err := b.check(cmd.Name(), sections); err != nil {
		return err
	}
	var remove func() error
	if b.root, remove, err = makeWorkFolder(b.work); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, remove()) }()
	b.hardware = describeMachine()
	if prepare != nil {
		if err := prepare(sections); err != nil {
			return err
		}
	}
	if err := b.publishHardware(ctx); err != nil {
		return err
	}
	report := benchReport{Size: b.size, Hardware: map[string]string{}, Sections: []*sectionResult{}}
	for _, row := range b.hardware.rows {
		report.Hardware[row[0]] = row[1]
	}
	// One failure does not cost the other sections' results.
	for _, s := range sections {
		result, failure := b.runSection(ctx, cmd.Name(), s)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if result != nil {
			report.Sections = append(report.Sections, result)
		}
		if failure != nil {
			b.note(s.name + " failed; the reason follows at the end")
			err = errors.Join(err, fmt.Errorf("%s: %w", s.name, failure))
		}
	}
	if b.json {
		err = errors.Join(err, printJSON(b.app, report))
	}
	return err
}

func (b *bench) printMarkers(command string, sections []benchSection) error {
	var markers []string
	for _, s := range sections {
		markers = append(markers, command+"-"+s.name)
	}
	if b.json {
		return printJSON(b.app, markers)
	}
	_, err := fmt.Fprintln(b.stdout, strings.Join(markers, "\n"))
	return err
}

type benchReport struct {
	Size     string            `json:"size"`
	Hardware map[string]string `json:"hardware"`
	Sections []*sectionResult  `json:"sections"`
}

func (b *bench) runSection(ctx context.Context, command string, s benchSection) (*sectionResult, error) {
	b.note("== " + s.name)
	b.dir = filepath.Join(b.root, s.name)
	if err := os.Mkdir(b.dir, 0o700); err != nil {
		return nil, err
	}
	result, err := s.run(ctx)
	if err = errors.Join(err, os.RemoveAll(b.dir)); err != nil {
		return nil, err
	}
	result.Name = command + "-" + s.name
	if !b.full() {
		result.Notes = append(result.Notes, "Quick size: only `--size full` gives figures that mean much.")
	}
	err = b.publish(ctx, result.table())
	for _, c := range result.Comparisons {
		if c.Verdict == verdictWrong {
			err = errors.Join(err, fmt.Errorf("%s fails its check of the %s", c.Work, c.Rule.Name))
		}
	}
	return result, err
}

const workPrefix, workLock = "nysbench-work-", "nysbench.lock"

// sweepWorkFolders removes what killed runs left in parent. A live run holds its folder's lock.
func sweepWorkFolders(parent string) error {
	entries, err := os.ReadDir(parent)
	if err != nil {
		return usageError{fmt.Errorf("--work: %w", err)}
	}
	for _, entry := range entries {
		old := filepath.Join(parent, entry.Name())
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), workPrefix) {
			continue
		}
		if _, err := os.Stat(filepath.Join(old, workLock)); err != nil {
			continue
		}
		if unlock, err := disk.Lock(filepath.Join(old, workLock)); err == nil {
			_, _ = unlock(), os.RemoveAll(old) // another user's may have to stay
		}
	}
	return nil
}

func makeWorkFolder(parent string) (dir string, remove func() error, err error) {
	if dir, err = os.MkdirTemp(parent, workPrefix); err != nil {
		return "", nil, err
	}
	unlock, err := disk.Lock(filepath.Join(dir, workLock))
	if err != nil {
		return "", nil, errors.Join(err, os.RemoveAll(dir))
	}
	return dir, func() error { return errors.Join(unlock(), os.RemoveAll(dir)) }, nil
}
