package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nysstream/nysstream/pass"
)

func childCommand(ctx context.Context, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.WaitDelay = time.Second
	dieWithParent(cmd)
	return cmd
}

// findBinary returns the nysstream to measure: the one named, else the one beside this program, else that on PATH.
func findBinary(named string) (path string, err error) {
	candidates := []string{named}
	if named == "" {
		candidates = []string{"nysstream"}
		if self, err := os.Executable(); err == nil {
			candidates = []string{filepath.Join(filepath.Dir(self), "nysstream"), "nysstream"}
		}
	}
	for _, candidate := range candidates {
		if path, err = exec.LookPath(candidate); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", usageError{fmt.Errorf("%w: run `go install ./cmd/...`, or name the binary with --nysstream", err)}
}

// childRun is a finished run of nysstream.
type childRun struct {
	trial
	scratch int64 // the most that its unlinked files held
	stdout  []byte
}

// childOptions are what a run of nysstream may have beside its own arguments.
type childOptions struct{ flags []string }

func withinMemory(bytes int64) childOptions {
	return childOptions{flags: []string{"--memory", strconv.FormatInt(bytes, 10)}}
}

// invoke runs nysstream and times the whole process.
func (b *bench) invoke(ctx context.Context, o childOptions, args ...string) (childRun, error) {
	cmd := childCommand(ctx, b.binary, slices.Concat(args, o.flags, []string{"--quiet", "--scratch", b.dir})...)
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	debug.FreeOSMemory()
	start := time.Now()
	if err := cmd.Start(); err != nil {
		return childRun{}, err
	}
	finish := watchChild(cmd.Process.Pid)
	err := cmd.Wait()
	r := childRun{trial: trial{Seconds: time.Since(start).Seconds()}, stdout: stdout.Bytes()}
	r.Peak, r.scratch = finish(cmd.ProcessState)
	if err != nil {
		return r, fmt.Errorf("nysstream %s: %w: %s", strings.Join(args, " "), err, lastLines(stderr.String()))
	}
	if stderr.Len() > 0 {
		b.note(lastLines(stderr.String()))
	}
	return r, nil
}

// childReport is what the benchmarks read of nysstream's JSON, whatever the subcommand.
type childReport struct {
	Size    int          `json:"m"`
	Norm    float64      `json:"frobenius_norm"`
	Ledger  []pass.Entry `json:"ledger"`
	Passes  int          `json:"passes"`
	Results []struct {
		Passes        int      `json:"passes"`
		Error         *float64 `json:"frobenius_error"`
		Estimated     bool     `json:"error_estimated"`
		StandardError float64  `json:"standard_error"`
	} `json:"results"`
	Estimate float64 `json:"estimated_seconds"`
}

// produce runs a subcommand that writes to out. The answer is a model's error, or else ‖K‖_F.
func (b *bench) produce(ctx context.Context, o childOptions, out string, args ...string,
) (childRun, childReport, error) {
	var report childReport
	r, err := b.invoke(ctx, o, slices.Concat(args, []string{"--json", "--out", out})...)
	if err != nil {
		return r, report, err
	}
	if err := json.Unmarshal(r.stdout, &report); err != nil {
		return r, report, fmt.Errorf("the output of nysstream %s: %w", args[0], err)
	}
	if len(report.Results) > 0 {
		r.Answer = report.Results[0].Error
	} else if report.Norm > 0 {
		r.Answer = &report.Norm
	}
	if !slices.Contains(args, "--dry-run") {
		r.Disk, err = treeBytes(out)
	}
	return r, report, err
}

func treeBytes(root string) (total int64, err error) {
	err = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		total += info.Size()
		return nil
	})
	return total, err
}
