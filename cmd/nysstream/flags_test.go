package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestNoRepeatedFlagLosesAValue(t *testing.T) {
	for _, cmd := range new(app).rootCommand().Commands() {
		check := func(f *pflag.Flag) {
			first, second := "1", "2"
			switch f.Value.Type() {
			case "bool":
				first, second = "true", "false"
			case "duration":
				first, second = "1s", "2s"
			}
			args := []string{"--" + f.Name + "=" + first, "--" + f.Name + "=" + second}
			list, ok := f.Value.(pflag.SliceValue)
			if !ok {
				fail(t, exitUsage, cmd.Name()+" "+strings.Join(args, " "), "nysstream: --"+f.Name+" is given twice")
				return
			}
			err := cmd.ParseFlags(args)
			if got := strings.ReplaceAll(strings.Join(list.GetSlice(), ","), ".000000", ""); err != nil ||
				!strings.HasSuffix(got, "1,2") {
				t.Errorf("%s %v gave %v, %v", cmd.Name(), args, list.GetSlice(), err)
			}
		}
		cmd.LocalFlags().VisitAll(check)
		cmd.InheritedFlags().VisitAll(check)
	}
	inFolderWithData(t, 20)
	succeed(t, "build-kernel blobs.libsvm --alpha 2 --alpha 2.0 -q -q")
}

func TestMisleadingInputIsNamedEvenWhenQuiet(t *testing.T) {
	cases := filepath.Join(repoRoot, "testdata", "cases")
	t.Chdir(t.TempDir())
	for _, name := range []string{"serial.csv", "rooms.csv", "distances.csv", "one-based.libsvm", "zero-based.t.libsvm"} {
		writeFile(t, name, string(readFile(t, filepath.Join(cases, name))))
	}
	succeed(t, "fit one-based.libsvm --out p")
	for line, want := range map[string]string{
		"fit serial.csv":                                                "--ignore-columns 1",
		"build-kernel rooms.csv --kernel linear":                        "--scale standard",
		"predict p zero-based.t.libsvm --variance":                      "indices seem shifted",
		"embed zero-based.t.libsvm --data one-based.libsvm --out e.csv": "indices seem shifted",
	} {
		if said := succeed(t, line+" --quiet").stderr; strings.Count(said, want) != 1 {
			t.Errorf("%s: want %q once in:\n%s", line, want, said)
		}
	}
	fail(t, exitFailed, "approximate distances.csv --kernel precomputed --method modified", "holds distances")
}
