package main

import (
	"bytes"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// contract has the JSON keys that programs rely on, written out apart from the code that prints them.
type contract struct {
	M       int `json:"m"`
	Results []struct {
		Method           string   `json:"method"`
		Columns          int      `json:"columns"`
		Rank             int      `json:"rank"`
		Delta            float64  `json:"delta"`
		Passes           int      `json:"passes"`
		EvaluationPasses int      `json:"evaluation_passes"`
		Error            *float64 `json:"frobenius_error"`
		Seconds          float64  `json:"seconds"`
		Ledger           []struct {
			Name      string  `json:"name"`
			Blocks    int     `json:"blocks"`
			BytesRead int64   `json:"bytes_read"`
			Seconds   float64 `json:"seconds"`
			Restored  bool    `json:"restored"`
		} `json:"ledger"`
	} `json:"results"`
}

func loadArray(t *testing.T, path string) *mat.Dense {
	t.Helper()
	content := readFile(t, path)
	info := oracle.Must(npy.ReadHeader(bytes.NewReader(content)))
	data := make([]float64, (len(content)-int(info.Offset))/8)
	copy(tall.Bytes(data), content[info.Offset:])
	return mat.NewDense(info.Shape[0], len(data)/info.Shape[0], data)
}

func TestTheMainJobAsTyped(t *testing.T) {
	inFolderWithData(t, 301)
	succeed(t, "build-kernel blobs.libsvm --block-columns 100 --alpha 0.3")
	report := succeed(t, "approximate --passes-report").stdout
	for _, want := range []string{"K·Ω", "QᵀK", "Cᵀ·K·C", "GFLOP/s", "total", "passes made: 4", "blobs.ss.model"} {
		if !strings.Contains(report, want) {
			t.Errorf("the report lacks %q:\n%s", want, report)
		}
	}
	succeed(t, "export blobs.kernel --out K.npy")
	k := loadArray(t, "K.npy")
	oracle.Agree(t, "Kᵀ", k.T(), k, 0)
	oracle.Near(t, "‖K‖", result[storeReport](t, "info").Norm, mat.Norm(k, 2), 1e-10)

	r := result[contract](t, "approximate --method standard,modified,ss")
	for i, m := range r.Results {
		last := m.Ledger[len(m.Ledger)-1]
		if r.M != 301 || m.Columns != 151 || m.Passes != 1<<i || len(m.Ledger) != m.Passes || m.Seconds <= 0 ||
			last.Name == "" || last.Blocks != 4 || last.BytesRead == 0 || last.Seconds <= 0 || (i == 0) != (m.EvaluationPasses == 1) {
			t.Errorf("result %+v", m)
		}
		dir := "blobs." + m.Method + ".model"
		v, values := loadArray(t, dir+"/vectors.npy"), loadArray(t, dir+"/values.npy").RawMatrix().Data
		for j := range m.Rank {
			values[j] -= m.Delta
		}
		oracle.Near(t, m.Method+"'s error", *m.Error, oracle.Error(k, oracle.Shift(oracle.Spectral(v, values), m.Delta)), 1e-6)
		oracle.Near(t, "δ in info", result[modelInfoReport](t, "info "+dir).Delta, m.Delta, 0)
		succeed(t, "verify "+dir)
	}
	if m := result[contract](t, "approximate --method standard --no-error").Results[0]; m.Error != nil || m.EvaluationPasses != 0 {
		t.Errorf("--no-error gave %+v", m)
	}
}

func TestTheSameCommandRepeatsBitForBit(t *testing.T) {
	inFolderWithData(t, 700)
	for _, name := range []string{"a", "b"} {
		succeed(t, "approximate blobs.libsvm --block-columns 300 --columns 40 --threads 3 --store "+name+".kernel --out "+name+".model")
	}
	for _, path := range oracle.Must(filepath.Glob("a.*/*")) {
		if !bytes.Equal(readFile(t, path), readFile(t, "b"+path[1:])) {
			t.Errorf("%s differs between runs", path)
		}
	}
}

func TestStoreOfTheOneCommandIsReusedAndProtected(t *testing.T) {
	inFolderWithData(t, 50)
	const line = "approximate blobs.libsvm --store s.kernel --method qr"
	if first, second := result[approximateReport](t, line), result[approximateReport](t, line); first.Build == nil || second.Build != nil {
		t.Errorf("built %v, then %v", first.Build, second.Build)
	}
	fail(t, 1, line+" --alpha 7", "s.kernel", "--force")
	succeed(t, line+" --alpha 7 --force")
	succeed(t, "approximate s.kernel --alpha 7")
	fail(t, 2, "approximate s.kernel --alpha 8", "differs from the store")
	if o := succeed(t, "build-kernel blobs.libsvm --alpha 7 --out s.kernel"); !strings.Contains(o.stderr, "nothing to do") {
		t.Errorf("a finished store gave %q", o.stderr)
	}
}

func TestMistakesGetAMessageAndLoseNothing(t *testing.T) {
	inFolderWithData(t, 30)
	fail(t, 2, "approximate", "no *.kernel")
	for _, dir := range []string{"mine", "x.kernel", "y.kernel"} {
		if err := os.Mkdir(dir, 0o777); err != nil {
			t.Fatal(err)
		}
	}
	files := map[string]string{
		"mine/model.json": `{"format_version": 1}`, "empty": "", "bad": "1 1:2\n1 1:x\n", "far": "0\n30\n", "twice": "3\n\n3\n", "K.npy": "mine",
	}
	for path, content := range files {
		writeFile(t, path, content)
	}
	const data = "approximate blobs.libsvm "
	for _, c := range []struct {
		code         int
		line, phrase string
	}{
		{2, "approximate", "x.kernel, y.kernel"},
		{2, "frobnicate", "unknown command"},
		{2, "build-kernel", "argument is missing"},
		{2, "export blobs.libsvm", `"out"`},
		{2, data + "--bogus", "unknown flag"},
		{2, data + "--alpha 0", "must be positive"},
		{2, data + "--alpha -1", "must be positive"},
		{2, data + "--alpha 1 --gamma 1", "alpha"},
		{2, data + "--columns 0", "must be positive"},
		{2, data + "--columns 31 --store never", "at most 30"},
		{2, data + "--kernel linear --alpha 2", "has no alpha"},
		{2, data + "--method qr,ss --out m", "several methods"},
		{2, data + "--sampler kmeans", "centroids"},
		{2, data + "--shift big", "neither a number"},
		{2, data + "--memory lots", "no amount of memory"},
		{2, data + "--format xml", "--format"},
		{1, data + "--memory 8MiB", "use --memory"},
		{1, data + "--landmarks far", "far: line 2"},
		{1, data + "--landmarks twice", "twice: line 3"},
		{1, data + "--out mine", "left alone"},
		{1, data + "--out K.npy", "left alone"},
		{1, data + "--kernel sigmoid --coef0 -1", "--method modified"},
		{1, "approximate empty", "empty"},
		{1, "approximate bad", "bad: line 2"},
		{1, "approximate absent", "absent"},
		{1, "approximate x.kernel", "not a kernel store"},
		{1, "info blobs.libsvm", "is a file"},
		{1, "build-kernel blobs.libsvm --out mine --force", "not a kernel store"},
		{1, "export blobs.libsvm --out K.npy", "--force"},
	} {
		if o := fail(t, c.code, c.line, c.phrase); o.stdout != "" {
			t.Errorf("%s printed %q", c.line, o.stdout)
		}
	}
	for path, content := range files {
		if string(readFile(t, path)) != content {
			t.Errorf("%s was changed", path)
		}
	}
	if entries := oracle.Must(os.ReadDir(".")); len(entries) != 9 {
		t.Errorf("something was left behind: %v", entries)
	}
}

func TestDryRunForetellsThePassesAndWritesNothing(t *testing.T) {
	inFolderWithData(t, 400)
	for _, flags := range []string{"", "--method standard", "--method ss-joint --refine 2", "--sampler near-optimal", "--sampler dpp"} {
		plan := result[planReport](t, "approximate blobs.libsvm --columns 12 --store s --dry-run "+flags)
		if entries := oracle.Must(os.ReadDir(".")); len(entries) != 1 {
			t.Fatalf("the dry run wrote %v", entries)
		}
		made := result[contract](t, "approximate blobs.libsvm --columns 12 --out "+t.TempDir()+" "+flags).Results[0]
		if p := plan.Plans[0]; p.Count != made.Passes || p.Evaluation != made.EvaluationPasses || plan.Cheaper == "" {
			t.Errorf("%s: planned %+v, made %d and %d passes", flags, p, made.Passes, made.EvaluationPasses)
		}
	}
	embedding := result[planReport](t, "embed blobs.libsvm --components 3 --out e.npy --dry-run")
	if p := embedding.Plans[0]; p.Count != 4 || p.ModelBytes != 400*3*8 || embedding.Seconds <= embedding.ReadSeconds {
		t.Errorf("embed planned %+v", embedding)
	}
	estimate := result[planReport](t, "build-kernel blobs.libsvm --dry-run").StoreBytes
	if size := result[buildReport](t, "build-kernel blobs.libsvm").Bytes; math.Abs(float64(estimate)/float64(size)-1) > 0.2 {
		t.Errorf("estimated %d bytes for a store of %d", estimate, size)
	}
}

func TestHelpAndCompletion(t *testing.T) {
	for _, cmd := range new(app).rootCommand().Commands() {
		if help := succeed(t, cmd.Name()+" --help").stdout; !strings.Contains(help, "Examples:") {
			t.Errorf("%s has no examples", cmd.Name())
		}
	}
	for line, want := range map[string]string{
		"--version": "nysstream version", "completion bash": "__start_nysstream", "__complete approximate --method qr,m": "qr,modified",
		"__completeNoDesc fit --executor s": "slurm",
	} {
		if got := succeed(t, line).stdout; !strings.Contains(got, want) {
			t.Errorf("%s lacks %q", line, want)
		}
	}
}

func TestProgressBarFitsTheTerminal(t *testing.T) {
	r := pass.Progress{Name: "pass 4: Cᵀ·K·C", Done: 3e9, Total: 12e9}
	for _, width := range []int{10, 79, 200} {
		line := barLine(r, 2*time.Second, width)
		if len([]rune(line)) != width || width > 70 && !strings.Contains(line, " 25%  2G entries/s  6s left") {
			t.Errorf("width %d: %q", width, line)
		}
	}
}
