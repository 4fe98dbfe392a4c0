package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
	"github.com/nysstream/nysstream/pass/slurm"
)

// productFiles parses the Go files of the command and the library, without their tests, by their paths in the checkout.
func productFiles(t *testing.T) map[string]*ast.File {
	files := map[string]*ast.File{}
	err := filepath.WalkDir(repoRoot, func(path string, _ fs.DirEntry, err error) error {
		name := filepath.ToSlash(oracle.Must(filepath.Rel(repoRoot, path)))
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") ||
			strings.HasPrefix(name, "cmd/nysbench/") || strings.HasPrefix(name, "internal/asmgen/") {
			return err
		}
		files[name], err = parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		return err
	})
	if err != nil || len(files) < 100 {
		t.Fatalf("%d files were read: %v", len(files), err)
	}
	return files
}

// nodes returns the nodes of one type under root.
func nodes[N ast.Node](root ast.Node) (found []N) {
	for node := range ast.Preorder(root) {
		if n, ok := node.(N); ok {
			found = append(found, n)
		}
	}
	return found
}

// stringIn returns the text of a string literal, or "" for any other expression.
func stringIn(e ast.Expr) string {
	if literal, ok := e.(*ast.BasicLit); ok && literal.Kind == token.STRING {
		return oracle.Must(strconv.Unquote(literal.Value))
	}
	return ""
}

func TestEveryOptionHasItsFieldAndItsFlag(t *testing.T) {
	structs := map[string]reflect.Type{}
	for _, v := range []any{
		dataset.Options{}, kernelgen.Options{}, kernelgen.Kernel{}, kernelgen.BuildOptions{}, approx.Options{},
		learn.Options{}, learn.ExactOptions{}, learn.TrainOptions{}, learn.Job{}, learn.Process{}, pass.Engine{},
		learn.ClusterOptions{}, learn.EmbedOptions{}, exact.SolveOptions{}, exact.SpectrumOptions{},
		pass.Resources{}, slurm.Options{}, learn.GridOptions{},
	} {
		structs[reflect.TypeOf(v).String()] = reflect.TypeOf(v)
	}
	commands := (&app{}).rootCommand().Commands()
	options := nodes[*ast.CompositeLit](productFiles(t)["internal/problem/options.go"])
	if len(options) < 40 {
		t.Errorf("only %d options were found", len(options))
	}
	for _, option := range options {
		keys := map[string]string{}
		for _, pair := range nodes[*ast.KeyValueExpr](option) {
			keys[fmt.Sprint(pair.Key)] = stringIn(pair.Value)
		}
		if !slices.ContainsFunc(commands, func(c *cobra.Command) bool { return c.Flag(keys["Flag"]) != nil }) {
			t.Errorf("no command has the flag of %v", keys)
		}
		dot := strings.LastIndex(keys["Field"], ".")
		functions := []string{"learn.EmbedExact", "learn.Posterior.Draws", "learn.Predictor.Grid"}
		if dot < 0 || slices.Contains(functions, keys["Field"]) {
			continue
		}
		owner, name := keys["Field"][:dot], keys["Field"][dot+1:]
		if structs[owner] == nil {
			t.Errorf("%s is not among this test's types", owner)
		} else if field, ok := structs[owner].FieldByName(name); !ok || !field.IsExported() {
			t.Errorf("%s has no field %s", owner, name)
		}
	}
}

// jsonLines runs a command line with --json-messages, and returns the messages of one level.
func jsonLines(t *testing.T, code int, level, line string) (messages []message) {
	t.Helper()
	o := fail(t, code, "--json-messages --quiet "+line)
	for text := range strings.Lines(o.stderr) {
		var m message
		if err := json.Unmarshal([]byte(text), &m); err != nil {
			t.Fatalf("%s: %q is no JSON", line, text)
		}
		if m.Level == level {
			messages = append(messages, m)
		}
	}
	return messages
}

func TestEveryCommandsJSONHasWarnings(t *testing.T) {
	inFolderWithData(t, 60)
	untested := map[string]bool{}
	for _, cmd := range (&app{}).rootCommand().Commands() {
		untested[cmd.Name()] = cmd.Name() != "shard" // which needs a driver
	}
	for _, line := range []string{
		"build-kernel blobs.libsvm", "info blobs.kernel", "verify blobs.kernel", "export blobs.kernel --out k.npy",
		"approximate blobs.kernel --columns 20 --out m", "approximate blobs.kernel --dry-run", "info m",
		"compare blobs.kernel --columns 5 --method standard", "sample m --size 3", "cluster m --clusters 3",
		"multiply blobs.kernel --by k.npy --out kk.npy", "solve blobs.kernel --for k.npy --ridge 1 --out x.npy", "spectrum",
		"embed m --out e.csv", "fit m --out p", "info p", "predict p blobs.libsvm --scores",
		"likelihood blobs.libsvm --alpha 1 --noise-variance 0.1",
	} {
		untested[strings.Fields(line)[0]] = false
		if got := result[map[string]json.RawMessage](t, line)["warnings"]; string(got) != "[]" {
			t.Errorf("%s: the warnings are %s, want []", line, got)
		}
	}
	for name, left := range untested {
		if left {
			t.Errorf("this test does not run %s", name)
		}
	}
}

func TestWarningsHaveCodesAndStayWhenQuiet(t *testing.T) {
	inFolderWithData(t, 60)
	const line = "approximate blobs.libsvm --method standard --target-error 1e-9 --max-columns 4"
	got := result[struct{ Warnings []message }](t, line+" --quiet").Warnings
	if len(got) != 1 || got[0].Code != "target_missed" || !strings.HasSuffix(got[0].Message, "raise --max-columns") ||
		!slices.Equal(got[0].Options, []optionReport{{Flag: "max-columns"}}) {
		t.Fatalf("the warnings are %+v", got)
	}
	if lines := jsonLines(t, 0, levelWarning, line); !reflect.DeepEqual(lines, got) {
		t.Errorf("standard error has %+v", lines)
	}
}

func TestFailuresHaveCodesAndOptions(t *testing.T) {
	inFolderWithData(t, 60)
	succeed(t, "build-kernel blobs.libsvm")
	for _, c := range []struct {
		line       string
		exit       int
		code, flag string
	}{
		{"approximate blobs.libsvm --memory 2MiB", exitFailed, "out_of_memory", "memory"},
		{"approximate blobs.libsvm --memory plenty", exitUsage, "usage", "memory"},
		{"approximate blobs.libsvm --seed=-1", exitUsage, "usage", "seed"},
		{"approximate blobs.libsvm --method standard --refine 2", exitUsage, "usage", "refine"},
		{"build-kernel blobs.libsvm --alpha 77", exitFailed, "store_exists", "force"},
	} {
		got := jsonLines(t, c.exit, levelError, c.line)
		if len(got) != 1 || got[0].Code != c.code || len(got[0].Options) == 0 || got[0].Options[0].Flag != c.flag {
			t.Errorf("%s: %+v, want the code %s and the flag %s", c.line, got, c.code, c.flag)
		}
	}

	var stderr strings.Builder
	a := &app{stderr: &stderr, jsonMessages: true}
	a.fail("other", errors.Join(problem.New("out_of_scratch", "%w", &fs.PathError{Err: syscall.ENOSPC})))
	if !strings.Contains(stderr.String(), `"code":"cannot_access"`) {
		t.Errorf("a full disk gives %s", &stderr)
	}
}

func TestUsersTextIsNoOption(t *testing.T) {
	err := problem.New("usage", "the label %s is odd: use %s", "{0} --ridge Options.Rank", problem.Scale.To("unit"))
	got := new(app).newMessage(levelError, err.Code, fmt.Errorf("a}.csv: %w", err))
	if want := "a}.csv: the label {0} --ridge Options.Rank is odd: use --scale unit"; got.Message != want {
		t.Errorf("the message is %q, want %q", got.Message, want)
	}
	if want := "a}}.csv: the label {{0}} --ridge Options.Rank is odd: use {0}"; got.Template != want {
		t.Errorf("the template is %q, want %q", got.Template, want)
	}
}

func TestAFlagOfAnotherCommandSaysWhose(t *testing.T) {
	inFolderWithData(t, 60)
	succeed(t, "fit blobs.libsvm --out p")
	fail(t, exitFailed, "predict p blobs.libsvm --memory 2MiB", "fewer --threads, --columns (a flag of approximate or fit)")
	fail(t, exitFailed, "approximate blobs.libsvm --memory 2MiB", "fewer --threads, --columns or --block-columns\n")
}

// codesInUse returns the literals that are passed for a parameter named code, or assigned to a variable of that name.
func codesInUse(t *testing.T) []string {
	files := productFiles(t)
	places := map[string][]int{} // of that parameter, by the function's name
	for _, file := range files {
		for _, f := range nodes[*ast.FuncDecl](file) {
			var parameters []string
			for _, field := range f.Type.Params.List {
				for _, name := range field.Names {
					parameters = append(parameters, name.Name)
				}
			}
			if i := slices.Index(parameters, "code"); i >= 0 {
				places[f.Name.Name] = append(places[f.Name.Name], i)
			}
		}
	}
	codes := map[string]bool{}
	for _, file := range files {
		for _, call := range nodes[*ast.CallExpr](file) {
			names := nodes[*ast.Ident](call.Fun)
			if len(names) == 0 || names[0].Name == "errors" {
				continue
			}
			for _, i := range places[names[len(names)-1].Name] {
				if i < len(call.Args)-1 { // a message follows it
					codes[stringIn(call.Args[i])] = true
				}
			}
		}
		for _, assignment := range nodes[*ast.AssignStmt](file) {
			if fmt.Sprint(assignment.Lhs[0]) == "code" {
				codes[stringIn(assignment.Rhs[0])] = true
			}
		}
	}
	delete(codes, "")
	return slices.Sorted(maps.Keys(codes))
}

func TestCodesAreInSnakeCase(t *testing.T) {
	for _, code := range codesInUse(t) {
		if !regexp.MustCompile(`^[a-z]+(_[a-z]+)*$`).MatchString(code) {
			t.Errorf("the code %q is not in snake case", code)
		}
	}
}

// A message takes an option as a problem.Option, so that the command and Python can each give it their own name.
func TestNoMessageSpellsAnOptionItself(t *testing.T) {
	field := regexp.MustCompile(`\b(\w*Options|Resources|Kernel)\.[A-Z]`)
	flag, commandLine := regexp.MustCompile(`--[a-z]`), regexp.MustCompile("`[^`]*`")
	for name, file := range productFiles(t) {
		if strings.HasPrefix(name, "internal/problem/") {
			continue
		}
		ownsFlags := strings.HasPrefix(name, "cmd/") || strings.HasPrefix(name, "pass/slurm/") // which has Slurm's
		for _, literal := range nodes[*ast.BasicLit](file) {
			text := stringIn(literal)
			if field.MatchString(text) || !ownsFlags && flag.MatchString(commandLine.ReplaceAllString(text, "")) {
				t.Errorf("%s: %q", name, text)
			}
		}
	}
}
