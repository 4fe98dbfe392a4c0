package cpu

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestEveryInstructionIsCheckedFor(t *testing.T) {
	routine, routines := regexp.MustCompile(`// Requires: (.*)\nTEXT ·(\w+)`), 0
	module := os.DirFS("../..")
	err := fs.WalkDir(module, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_amd64.s") {
			return err
		}
		text, err := fs.ReadFile(module, path)
		for _, match := range routine.FindAllStringSubmatch(string(text), -1) {
			routines++
			for name := range strings.SplitSeq(match[1], ", ") {
				_, narrow := extensions[AVX2][name]
				_, wide := extensions[AVX512][name]
				baseline := slices.Contains([]string{"CMOV", "MMX+", "SSE", "SSE2"}, name)
				vnni := name == "AVX512VNNI" && strings.HasSuffix(match[2], name)
				if checked := baseline || vnni || narrow || wide && strings.Contains(match[2], "512"); !checked {
					t.Errorf("%s: %s uses %s, which its level does not check for", path, match[2], name)
				}
			}
		}
		return err
	})
	if err != nil || routines == 0 {
		t.Errorf("%d routines found: %v", routines, err)
	}
}

func TestAMissingExtensionRulesItsLevelOut(t *testing.T) {
	for level, needs := range extensions {
		for name, has := range needs {
			needs[name] = false
			if got := Supported(); slices.Contains(got, level) || slices.Contains(got, AVX512) {
				t.Errorf("without %s: %v", name, got)
			}
			needs[name] = has
		}
	}
}
