package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

// manualShell runs the command lines of one page in a folder. It knows the little of a POSIX shell that the manual uses,
// so that the pages are tested on Windows too.
type manualShell struct {
	t             *testing.T
	dir           string
	programs      string       // the folder of the guides' compiled programs
	buildPrograms func() error // fills that folder, once for all pages
	service       *runningService
}

// runningService listens on a free port, which stands in for the page's.
type runningService struct{ shownAddress, realAddress string }

func (sh *manualShell) path(name string) string { return filepath.Join(sh.dir, name) }

var shellWordPattern = regexp.MustCompile(`'[^']*'|"[^"]*"|\S+`)

// shellWords splits a line at the spaces outside quotes, and drops a comment.
func shellWords(line string) (words []string) {
	for _, word := range shellWordPattern.FindAllString(line, -1) {
		if word[0] == '#' {
			break
		}
		if word[0] == '\'' || word[0] == '"' {
			word = strings.Trim(word, word[:1])
		}
		words = append(words, word)
	}
	return words
}

// parsePipeline returns the words of each command between the "|", and the file after ">" if there is one.
func parsePipeline(line string) (stages [][]string, outputFile string) {
	words := shellWords(line)
	if n := len(words); n > 2 && words[n-2] == ">" {
		words, outputFile = words[:n-2], words[n-1]
	}
	for {
		i := slices.Index(words, "|")
		if i < 0 {
			return append(stages, words), outputFile
		}
		stages, words = append(stages, words[:i]), words[i+1:]
	}
}

// run returns what a terminal would show of a command line, which must succeed.
func (sh *manualShell) run(line string) string {
	stages, outputFile := parsePipeline(line)
	var screen bytes.Buffer
	piped := ""
	for i, words := range stages {
		stdout := new(bytes.Buffer)
		if i == len(stages)-1 && outputFile == "" {
			stdout = &screen
		}
		if err := sh.runCommand(words, piped, stdout, &screen); err != nil {
			sh.t.Fatalf("%s: %v\n%s", line, err, &screen)
		}
		piped = stdout.String()
	}
	if outputFile != "" {
		writeFile(sh.t, sh.path(outputFile), piped)
	}
	return screen.String()
}

func (sh *manualShell) runCommand(words []string, stdin string, stdout, stderr io.Writer) error {
	linesOf := func(file string) []string {
		text := stdin
		if file != "-" {
			text = string(readFile(sh.t, sh.path(file)))
		}
		return strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	}
	var cmd *exec.Cmd
	switch name, args := words[0], words[1:]; {
	case name == "echo":
		return printLines(stdout, []string{strings.Join(args, " ")})
	case name == "head" && len(args) >= 2 && args[0] == "-n":
		file := "-"
		if len(args) > 2 {
			file = args[2]
		}
		lines := linesOf(file)
		return printLines(stdout, lines[:min(len(lines), oracle.Must(strconv.Atoi(args[1])))])
	case name == "paste" && len(args) == 2:
		left, right := linesOf(args[0]), linesOf(args[1])
		if len(left) != len(right) {
			return fmt.Errorf("%d lines are pasted to %d", len(left), len(right))
		}
		for i := range left {
			left[i] += "\t" + right[i]
		}
		return printLines(stdout, left)
	case name == "nysstream":
		cmd = process(sh.t, args...)
		cmd.Env = append(cmd.Env, "GOMAXPROCS=1") // the pages run side by side
	case name == "go" && len(args) >= 2 && args[0] == "run" && path.Dir(args[1]) == guidesFolder:
		program := path.Base(args[1])
		if cmd = sh.guideProgram(program, args[2:]); program == "service" {
			return sh.startService(cmd, stderr)
		}
	default:
		return fmt.Errorf("the test's shell does not know this use of %s", name)
	}
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = sh.dir, strings.NewReader(stdin), stdout, stderr
	return cmd.Run()
}

func buildGuidePrograms(folder string) error {
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", folder, "./"+guidesFolder+"/...")
	cmd.Dir = repoRoot
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return nil
}

// guideProgram stands in for go run.
func (sh *manualShell) guideProgram(name string, args []string) *exec.Cmd {
	if _, err := exec.LookPath("go"); err != nil {
		sh.t.Skip("this needs the go command")
	}
	if err := sh.buildPrograms(); err != nil {
		sh.t.Fatal(err)
	}
	if runtime.GOOS == "windows" {
		name += ".exe"
	}
	cmd := exec.Command(filepath.Join(sh.programs, name))
	for _, arg := range args {
		if sh.service != nil {
			arg = strings.Replace(arg, sh.service.shownAddress, sh.service.realAddress, 1)
		}
		cmd.Args = append(cmd.Args, arg)
	}
	return cmd
}

// startService returns once the service listens, and leaves it running until the test ends.
func (sh *manualShell) startService(cmd *exec.Cmd, screen io.Writer) error {
	const greeting = "listening on "
	last := len(cmd.Args) - 1
	shownAddress := cmd.Args[last]
	cmd.Args[last], cmd.Dir = "127.0.0.1:0", sh.dir
	log := oracle.Must(cmd.StderrPipe())
	if err := cmd.Start(); err != nil {
		return err
	}
	sh.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // which reports the kill
	})
	line, _ := bufio.NewReader(log).ReadString('\n')
	realAddress, isListening := strings.CutPrefix(strings.TrimSpace(line), greeting)
	if !isListening {
		return fmt.Errorf("the service says %q", line)
	}
	sh.service = &runningService{shownAddress, realAddress}
	return printLines(screen, []string{greeting + shownAddress})
}
