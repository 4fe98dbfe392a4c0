package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/cpu"
)

// This file keeps the one table of hardware that all the times on a page share.

const hardwareMarker = "hardware"

// machineRows are the rows that tell one machine from another. The others name software.
var machineRows = []string{"Processor", "Memory", "Our kernels"}

func describeMachine() *table {
	t := &table{name: hardwareMarker, header: []string{"Machine", ""}}
	memory, _ := systemMemory()
	t.add("Processor", fmt.Sprintf("%s, %d cores", cmp.Or(processorName(), runtime.GOARCH), runtime.NumCPU()))
	t.add("Memory", memoryCell(memory))
	t.add("System", runtime.GOOS+"/"+runtime.GOARCH+", "+runtime.Version())
	t.add("Our kernels", string(cpu.Best()))
	return t
}

// value returns the second cell of the row that starts with name, or "".
func (t *table) value(name string) string {
	if i := slices.IndexFunc(t.rows, func(row []string) bool { return row[0] == name }); i >= 0 {
		return t.rows[i][1]
	}
	return ""
}

// recordedHardware returns the table of hardware in the file of --update. It has no rows if there is none yet.
func (b *bench) recordedHardware() (*table, error) {
	recorded := new(table)
	if b.update == "" || b.untimed {
		return recorded, nil
	}
	doc, err := os.ReadFile(b.update)
	if err != nil {
		return nil, usageError{fmt.Errorf("--update: %w", err)}
	}
	_, body, _, err := cutMarked(string(doc), hardwareMarker)
	if err != nil {
		return nil, usageError{fmt.Errorf("--update %s: %w", b.update, err)}
	}
	const headerLines = 2
	lines := strings.Split(strings.TrimSpace(body), "\n")
	for _, line := range lines[min(headerLines, len(lines)):] {
		if name, value, found := strings.Cut(strings.Trim(line, "| \r"), "|"); found {
			recorded.add(strings.TrimSpace(name), strings.TrimSpace(value))
		}
	}
	return recorded, nil
}

// checkMachine refuses to write this machine's times beside those of another.
func (b *bench) checkMachine() error {
	recorded, err := b.recordedHardware()
	if err != nil {
		return err
	}
	here := describeMachine()
	for _, name := range machineRows {
		if there := recorded.value(name); there != "" && there != here.value(name) {
			return usage(fmt.Sprintf("--update %s: its times are from another machine (%s: %s there, %s here); "+
				"to move the page to this one, delete the table below <!-- %s --> and run every section again",
				b.update, name, there, here.value(name), hardwareMarker))
		}
	}
	return nil
}

// publishHardware keeps the rows that other subcommands have added to the page, and warns of software that has changed.
func (b *bench) publishHardware(ctx context.Context) error {
	if b.untimed {
		return nil
	}
	recorded, err := b.recordedHardware()
	if err != nil {
		return err
	}
	merged := &table{name: hardwareMarker, header: b.hardware.header, rows: slices.Clone(b.hardware.rows)}
	for _, row := range recorded.rows {
		if here := merged.value(row[0]); here == "" {
			merged.add(row...)
		} else if here != row[1] {
			fmt.Fprintf(b.stderr, "warning: the other tables of %s were measured with %s, and this run has %s\n",
				b.update, row[1], here)
		}
	}
	return b.publish(ctx, merged)
}
