package main

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/oracle"
)

func TestAKilledBuildResumesToTheSameMatrix(t *testing.T) {
	codes := map[os.Signal]int{os.Kill: -1, os.Interrupt: exitInterrupted}
	if runtime.GOOS == "windows" {
		codes = map[os.Signal]int{os.Kill: 1} // Go cannot send Ctrl-C there
	}
	inFolderWithData(t, 3000)
	const build = "build-kernel blobs.libsvm --block-columns 10 --out "
	succeed(t, build+"whole")
	for signal, code := range codes {
		dir := signal.String()
		child := process(t, strings.Fields(build+dir)...)
		if err := child.Start(); err != nil {
			t.Fatal(err)
		}
		for range 100_000 {
			if _, err := os.Stat(filepath.Join(dir, "block-000003.tiles")); err == nil {
				break
			}
			time.Sleep(200 * time.Microsecond)
		}
		if err := errors.Join(child.Process.Signal(signal), child.Wait()); child.ProcessState.ExitCode() != code {
			t.Fatalf("after %v: %v", signal, err)
		}
		fail(t, 1, "approximate "+dir, "unfinished")
		if r := result[buildReport](t, build+dir); r.BlocksBuilt == 0 || r.BlocksBuilt == r.Blocks {
			t.Errorf("resuming built %d of %d blocks", r.BlocksBuilt, r.Blocks)
		}
		sameFiles(t, dir, "whole")
	}
}

func TestReadersFindAFolderThatAKilledWriterHadMovedAside(t *testing.T) {
	inFolderWithData(t, 10)
	succeed(t, "approximate blobs.libsvm --store k --out m")
	for dir, line := range map[string]string{"k": "approximate k --out other", "m": "info m"} {
		err := os.Rename(dir, disk.Sibling(dir, "nysstream-old"))
		if err = errors.Join(err, os.Mkdir(disk.Sibling(dir, "nysstream-swap"), 0o777)); err != nil {
			t.Fatal(err)
		}
		succeed(t, line)
	}
}

func sameFiles(t *testing.T, got, want string) {
	t.Helper()
	entries := oracle.Must(os.ReadDir(want))
	if n := len(oracle.Must(os.ReadDir(got))); n != len(entries) {
		t.Errorf("%s has %d files, want %d", got, n, len(entries))
	}
	for _, e := range entries {
		if !bytes.Equal(readFile(t, filepath.Join(got, e.Name())), readFile(t, filepath.Join(want, e.Name()))) {
			t.Fatalf("%s differs in %s", e.Name(), got)
		}
	}
}

func TestTheWholeJobSurvivesAFailureOfEachFileOperation(t *testing.T) {
	inFolderWithData(t, 20)
	const job = "approximate ../blobs.libsvm --block-columns 12 --store k --checkpoint c --out m"
	root, reference, restored := oracle.Must(os.Getwd()), "", 0
	for i := int64(0); ; i++ { // no operation has the number 0
		t.Chdir(oracle.Must(os.MkdirTemp(root, "")))
		var operations atomic.Int64
		o := execute(disk.WithFaults(t.Context(), func(op, path string) error {
			if op == "remove" && path == "c" { // an empty folder that cannot go is no failure
				return nil
			}
			if operations.Add(1) == i {
				return errors.New("disk full")
			}
			return nil
		}), strings.Fields(job)...)
		switch {
		case operations.Load() < i:
			if i < 50 || restored == 0 {
				t.Fatalf("%d operations, %d resumptions", i, restored)
			}
			return
		case i == 0:
			reference = oracle.Must(filepath.Abs("m"))
		case o.code != 1 || !strings.Contains(o.stderr, "disk full"):
			t.Fatalf("operation %d failed: exit %d\n%s", i, o.code, o.stderr)
		case isFolder("m"):
			sameFiles(t, "m", reference)
		}
		if result[contract](t, job).Results[0].Ledger[0].Restored {
			restored++
		}
		if sameFiles(t, "m", reference); isFolder("c") {
			t.Fatalf("operation %d: the checkpoint outlived the job", i)
		}
	}
}

func TestAnInterruptedApproximationResumes(t *testing.T) {
	inFolderWithData(t, 100)
	succeed(t, "approximate blobs.libsvm --out want")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	const job = "approximate blobs.libsvm --checkpoint saved --out got"
	o := execute(disk.WithFaults(ctx, func(op, _ string) error {
		if done, _ := filepath.Glob("saved/pass-*"); op == "create" && len(done) == 2 {
			cancel()
		}
		return nil
	}), strings.Fields(job)...)
	if o.code != exitInterrupted || isFolder("got") {
		t.Fatalf("exit %d\n%s", o.code, o.stderr)
	}
	if l := result[contract](t, job).Results[0].Ledger; len(l) != 4 || !l[1].Restored || l[2].Restored {
		t.Errorf("the ledger is %+v", l)
	}
	sameFiles(t, "got", "want")
}

func TestNoDamageGoesUnnoticed(t *testing.T) {
	inFolderWithData(t, 24)
	succeed(t, "approximate blobs.libsvm --block-columns 10 --store k --out m")
	succeed(t, "fit m --ridge 0.1 --out p")
	succeed(t, "build-kernel blobs.libsvm --block-columns 15 --order locality --out o")
	uses := map[string]string{"o": "approximate o --out again", "k": "approximate k --out again",
		"m": "fit m --ridge 0.1 --out q", "p": "predict p blobs.libsvm"}
	rng := oracle.Rand(1)
	for _, path := range oracle.Must(filepath.Glob("[kmop]/*")) {
		dir, name, good := filepath.Dir(path), filepath.Base(path), readFile(t, path)
		damaged := [][]byte{good[:len(good)/2], {}, append(bytes.Clone(good), 0)}
		for range 10 {
			flipped := bytes.Clone(good)
			flipped[rng.IntN(len(good))] ^= 1 << rng.IntN(8)
			damaged = append(damaged, flipped)
		}
		for _, content := range append(damaged, nil) {
			if writeFile(t, path, string(content)); content == nil {
				_ = os.Remove(path)
			}
			fail(t, 1, "verify "+dir, name)
			fail(t, 1, uses[dir], name)
		}
		if strings.HasPrefix(name, "block") || name == "diagonal.f64" || name == "order.i32" {
			succeed(t, "verify --repair "+dir)
			if !bytes.Equal(readFile(t, path), good) {
				t.Errorf("%s was not restored", path)
			}
		}
		writeFile(t, path, string(good))
	}
}

func TestNewerFormatsAreRefusedByName(t *testing.T) {
	inFolderWithData(t, 10)
	succeed(t, "approximate blobs.libsvm --store k --out m")
	for _, path := range []string{"k/manifest.json", "m/model.json"} {
		writeFile(t, path, strings.Replace(string(readFile(t, path)), `"format_version": 1`, `"format_version": 99`, 1))
		fail(t, 1, "info "+filepath.Dir(path), filepath.FromSlash(path), "version 99")
	}
}
