package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func runBench(t *testing.T, args ...string) (code int, stdout, stderr string) {
	var out, messages bytes.Buffer
	code = (&app{stdout: &out, stderr: &messages}).run(t.Context(), args)
	return code, out.String(), messages.String()
}

// writePage returns a new page with an empty place for each table.
func writePage(t *testing.T, markers ...string) (path string) {
	t.Helper()
	var text []byte
	for _, name := range markers {
		text = fmt.Appendf(text, "<!-- %s -->\n<!-- /%[1]s -->\n", name)
	}
	path = filepath.Join(t.TempDir(), "page.md")
	if err := os.WriteFile(path, text, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func readPage(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestSectionsAndMarkersMatch(t *testing.T) {
	written := map[string][]string{"benchmarks.md": {hardwareMarker}}
	for _, cmd := range new(app).rootCommand().Commands() {
		code, markers, stderr := runBench(t, cmd.Name(), "--list")
		if code != 0 || markers == "" {
			t.Fatalf("%s --list: exit %d, %s", cmd.Name(), code, stderr)
		}
		page := "benchmarks.md"
		if cmd.Name() == "papers" {
			page = "papers.md"
		}
		written[page] = append(written[page], strings.Fields(markers)...)
	}
	for page, markers := range written {
		doc := readPage(t, filepath.Join("..", "..", "docs", page))
		for _, name := range markers {
			if _, _, _, err := cutMarked(doc, name); err != nil {
				t.Errorf("docs/%s has no place for a section's table: %v", page, err)
			}
		}
		for _, found := range regexp.MustCompile(`<!-- ([\w-]+) -->`).FindAllStringSubmatch(doc, -1) {
			if !slices.Contains(markers, found[1]) {
				t.Errorf("no section writes %s of docs/%s", found[0], page)
			}
		}
	}
}

func TestAPageKeepsToOneMachine(t *testing.T) {
	var warnings bytes.Buffer
	b := &bench{app: &app{json: true, stderr: &warnings, update: writePage(t, hardwareMarker, "scale-ss-qr")}}
	publish := func(rows ...[]string) string {
		t.Helper()
		if err := b.checkMachine(); err != nil {
			t.Fatal(err)
		}
		b.hardware = describeMachine()
		b.hardware.rows = append(b.hardware.rows, rows...)
		if err := b.publishHardware(t.Context()); err != nil {
			t.Fatal(err)
		}
		return readPage(t, b.update)
	}
	withPeers := publish([]string{"Peers", "NumPy 1"})
	if got := publish(); got != withPeers || !strings.Contains(got, "NumPy 1") || warnings.Len() > 0 {
		t.Errorf("a run without peers warned %q and left\n%s", &warnings, got)
	}
	if got := publish([]string{"Peers", "NumPy 2"}); strings.Contains(got, "NumPy 1") || !strings.Contains(warnings.String(), "NumPy 1") {
		t.Errorf("a run with other peers warned %q and left\n%s", &warnings, got)
	}

	other := strings.Replace(withPeers, " cores", "0 cores", 1)
	if err := os.WriteFile(b.update, []byte(other), 0o600); err != nil {
		t.Fatal(err)
	}
	code, _, stderr := runBench(t, "scale", "--update", b.update)
	if code != exitUsage || !strings.Contains(stderr, "another machine") || readPage(t, b.update) != other {
		t.Errorf("another machine's page gave exit %d, %s", code, stderr)
	}
}
