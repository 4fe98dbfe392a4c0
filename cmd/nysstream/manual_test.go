package main

import (
	"bufio"
	"image"
	"image/png"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mikelolasagasti/xz"
	"github.com/spf13/pflag"

	"github.com/nysstream/nysstream/internal/oracle"
)

// The tests of this file hold the manual's code blocks against the product.
//
//   - A command after "$ " is run, and must print the lines that follow it. That holds on each page where some such
//     command names testdata/ or ./docs/guides/. The examples of other pages are on files that we do not have.
//   - In the README, a block without "$ " is run too if it names testdata/. A block of plain text after it is its output.
//   - Any other nysstream command, such as a job that is too large for a test, must only have flags that parse.

const (
	prompt       = "$ "
	guidesFolder = "docs/guides"
)

type manualPage struct {
	path   string // from the root of the checkout, with slashes
	text   string
	blocks []codeBlock
}

type codeBlock struct {
	language string
	lines    []string // a line that ends in a backslash is joined to the next
}

// An example is some command lines, and the output that the page shows for them.
type example struct{ commands, shown []string }

var (
	fencedBlock   = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```$")
	continuedLine = regexp.MustCompile(`\\\n\s*`)
	pictureLink   = regexp.MustCompile(`!\[[^\]]*\]\(([^)]+)\)`)
)

func readManual(t *testing.T) (pages []manualPage) {
	checkout := os.DirFS(repoRoot)
	paths := slices.Concat([]string{"README.md"},
		oracle.Must(fs.Glob(checkout, "docs/*.md")), oracle.Must(fs.Glob(checkout, guidesFolder+"/*.md")))
	for _, name := range paths {
		page := manualPage{path: name, text: string(readFile(t, filepath.Join(repoRoot, name)))}
		for _, match := range fencedBlock.FindAllStringSubmatch(page.text, -1) {
			joined := continuedLine.ReplaceAllString(strings.TrimSuffix(match[2], "\n"), "")
			page.blocks = append(page.blocks, codeBlock{match[1], strings.Split(joined, "\n")})
		}
		pages = append(pages, page)
	}
	return pages
}

func (p manualPage) isGuide() bool { return path.Dir(p.path) == guidesFolder }

func usesOurData(command string) bool {
	return strings.Contains(command, "testdata/") || strings.Contains(command, "./"+guidesFolder+"/")
}

// examples returns what is to be run of the page, in order.
func (p manualPage) examples() (all []example) {
	for i, block := range p.blocks {
		all = append(all, block.promptedExamples()...)
		commands := block.bareCommands()
		if p.path != "README.md" || !slices.ContainsFunc(commands, usesOurData) {
			continue
		}
		e := example{commands: commands}
		if i+1 < len(p.blocks) && p.blocks[i+1].isOutput() {
			e.shown = p.blocks[i+1].lines
		}
		all = append(all, e)
	}
	if !slices.ContainsFunc(all, func(e example) bool { return slices.ContainsFunc(e.commands, usesOurData) }) {
		return nil
	}
	return all
}

func (b codeBlock) promptedExamples() (all []example) {
	for _, line := range b.lines {
		if command, isCommand := strings.CutPrefix(line, prompt); isCommand {
			all = append(all, example{commands: []string{command}})
		} else if last := len(all) - 1; last >= 0 {
			all[last].shown = append(all[last].shown, line)
		}
	}
	return all
}

// bareCommands returns the lines that call nysstream without a prompt.
func (b codeBlock) bareCommands() []string {
	return slices.DeleteFunc(slices.Clone(b.lines), func(line string) bool { return !strings.HasPrefix(line, "nysstream ") })
}

func (b codeBlock) isOutput() bool {
	return b.language == "" && len(b.bareCommands()) == 0 && len(b.promptedExamples()) == 0
}

func TestTheManualsExamplesPrintWhatItShows(t *testing.T) {
	programs := t.TempDir()
	buildPrograms := sync.OnceValue(func() error { return buildGuidePrograms(programs) })
	for _, page := range readManual(t) {
		examples := page.examples()
		if len(examples) == 0 {
			if page.isGuide() || page.path == "README.md" {
				t.Errorf("%s has no example that runs", page.path)
			}
			continue
		}
		t.Run(page.path, func(t *testing.T) {
			t.Parallel()
			sh := &manualShell{t: t, dir: t.TempDir(), programs: programs, buildPrograms: buildPrograms}
			if strings.Contains(page.text, "testdata/") {
				if err := os.CopyFS(sh.path("testdata"), os.DirFS(filepath.Join(repoRoot, "testdata"))); err != nil {
					t.Fatal(err)
				}
			}
			for _, e := range examples {
				checkExample(t, sh, e)
			}
			checkPictures(t, sh, page)
			if sh.service != nil {
				checkService(t, "http://"+sh.service.realAddress+"/predict", string(readFile(t, sh.path("sites.csv"))))
			}
		})
	}
}

func checkExample(t *testing.T, sh *manualShell, e example) {
	printed := ""
	for _, command := range e.commands {
		words := shellWords(command)
		if len(e.shown) == 0 && slices.Contains(words, "--auto") {
			command = onFewRows(t, sh, command)
		}
		printed += sh.run(command)
		if i := slices.Index(words, "--plot"); i >= 0 && len(readFile(t, sh.path(words[i+1]))) == 0 {
			t.Errorf("%s: the picture is empty", command)
		}
	}
	if line, isMissing := firstMissingLine(e.shown, printed); isMissing {
		t.Errorf("%s\nThe page shows this line:\n%s\nThe output is:\n%s", strings.Join(e.commands, "\n"), line, printed)
	}
}

// onFewRows makes a command read only the start of the training digits. On all of them, --auto is too slow for a test.
func onFewRows(t *testing.T, sh *manualShell, command string) string {
	const digits, numRows = "mnist-2000.libsvm", 30
	whole := "testdata/" + digits + ".xz"
	if !strings.Contains(command, whole) {
		return command
	}
	rows := bufio.NewReader(oracle.Must(xz.NewReader(strings.NewReader(string(readFile(t, sh.path(whole)))), 0)))
	start := ""
	for range numRows {
		start += oracle.Must(rows.ReadString('\n'))
	}
	writeFile(t, sh.path(digits), start)
	return strings.Replace(command, whole, digits, 1)
}

// checkPictures checks that a guide's commands have made each of its pictures, at the size that it shows.
func checkPictures(t *testing.T, sh *manualShell, page manualPage) {
	if !page.isGuide() {
		return
	}
	size := func(file string) image.Point {
		c := oracle.Must(png.DecodeConfig(strings.NewReader(string(readFile(t, file)))))
		return image.Pt(c.Width, c.Height)
	}
	for _, link := range pictureLink.FindAllStringSubmatch(page.text, -1) {
		shown, made := size(filepath.Join(repoRoot, guidesFolder, link[1])), size(sh.path(path.Base(link[1])))
		if shown != made {
			t.Errorf("%s has the size %v, and the guide's command draws %v", link[1], shown, made)
		}
	}
}

// checkService checks what the service's guide says of bad rows, and of more calls at once than it has slots.
func checkService(t *testing.T, url, table string) {
	const numCalls = 40
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	post := func(body string) (status int, text string) {
		answer, err := client.Post(url, "text/csv", strings.NewReader(body))
		if err != nil {
			return 0, err.Error()
		}
		defer func() { _ = answer.Body.Close() }()
		return answer.StatusCode, string(oracle.Must(io.ReadAll(answer.Body)))
	}
	if status, text := post("x,y\n1,2\n3,deep\n"); status != http.StatusBadRequest || !strings.Contains(text, "line 3") {
		t.Errorf("a bad row gets %d: %s", status, text)
	}
	_, alone := post(table)
	var calls sync.WaitGroup
	for range numCalls {
		calls.Go(func() {
			if status, text := post(table); status != http.StatusOK || text != alone {
				t.Errorf("a call among others gets %d: %s\nAlone it gets: %s", status, text, alone)
			}
		})
	}
	calls.Wait()
}

// placeholder matches a word that the reader or the shell replaces, such as COMMAND, [flags] or $INDEX.
var placeholder = regexp.MustCompile(`^([A-Z]+$|[[$])`)

func TestTheManualsFlagsParse(t *testing.T) {
	for _, page := range readManual(t) {
		for _, block := range page.blocks {
			commands := block.bareCommands()
			for _, e := range block.promptedExamples() {
				commands = append(commands, e.commands...)
			}
			for _, command := range commands {
				stages, _ := parsePipeline(command)
				for _, words := range stages {
					if len(words) < 2 || words[0] != "nysstream" || placeholder.MatchString(words[1]) {
						continue
					}
					if err := parseCommandLine(words[1:]); err != nil {
						t.Errorf("%s: %s: %v", page.path, command, err)
					}
				}
			}
		}
	}
}

func parseCommandLine(args []string) error {
	root := new(app).rootCommand()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	cmd, flags, err := root.Find(args)
	if err != nil {
		return err
	}
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	return cmd.Flags().ParseAll(flags, func(flag *pflag.Flag, value string) error {
		if placeholder.MatchString(value) {
			return nil
		}
		return cmd.Flags().Set(flag.Name, value)
	})
}

func TestTheGuidesGoCodeIsInTheService(t *testing.T) {
	unindent := func(code string) string { return "\n" + strings.ReplaceAll(code, "\t", "") + "\n" }
	program := unindent(string(readFile(t, filepath.Join(repoRoot, guidesFolder, "service", "main.go"))))
	checked := 0
	for _, page := range readManual(t) {
		for _, block := range page.blocks {
			if !page.isGuide() || block.language != "go" {
				continue
			}
			checked++
			if code := strings.Join(block.lines, "\n"); !strings.Contains(program, unindent(code)) {
				t.Errorf("%s shows code that the service lacks:\n%s", page.path, code)
			}
		}
	}
	if checked == 0 {
		t.Error("no guide shows Go code")
	}
}
