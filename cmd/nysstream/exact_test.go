package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// withMatrix is inFolderWithData with the store blobs.kernel, its matrix in k.npy, and two random columns in v.npy.
func withMatrix(t *testing.T, m int) (k, v *mat.Dense) {
	inFolderWithData(t, m)
	succeed(t, "build-kernel blobs.libsvm")
	succeed(t, "export blobs.kernel --out k.npy")
	v = oracle.Gaussian(oracle.Rand(1), m, 2)
	writeFile(t, "v.npy", string(npy.Header(m, 2))+string(tall.Bytes(v.RawMatrix().Data)))
	return loadArray(t, "k.npy"), v
}

var everySource = []string{"blobs.kernel", "blobs.libsvm", "blobs.libsvm --order locality", "k.npy --kernel precomputed"}

func TestMultiplySolveAndSpectrumAgreeWithTheDenseMatrixOnEverySource(t *testing.T) {
	k, v := withMatrix(t, 300)
	values, _ := oracle.Eigen(k)
	logDet, _ := mat.LogDet(oracle.Shift(k, 0.1))
	for _, source := range everySource {
		if r := result[operandReport](t, "multiply "+source+" --by v.npy --out kv.npy --force"); r.Passes != 1 {
			t.Errorf("%s: a product takes %d passes", source, r.Passes)
		}
		oracle.Agree(t, source+": K·V", loadArray(t, "kv.npy"), oracle.Mul(k, v), 1e-4)
		succeed(t, "solve "+source+" --for v.npy --ridge 0.1 --out x.npy --force")
		oracle.Agree(t, source+": (K + R·I)·X", oracle.Mul(oracle.Shift(k, 0.1), loadArray(t, "x.npy")), v, 1e-4)
		r := result[spectrumReport](t, "spectrum "+source+" --top 2 --ridge 0.1 --vectors e.npy --plot s.svg --force")
		oracle.Near(t, source+": an eigenvalue", r.Values[1], values[1], 1e-5)
		oracle.Near(t, source+": the log determinant", r.LogDet.Value, logDet, 3*r.LogDet.StandardError+1e-3)
		e := loadArray(t, "e.npy")
		oracle.Agree(t, source+": K·E", oracle.Mul(k, e), oracle.Mul(e, mat.NewDiagDense(2, r.Values)), 1e-4)
	}
}

func TestAnOperandMayBeAnyKindOfFile(t *testing.T) {
	k, v := withMatrix(t, 40)
	table, fromOne, fromZero := "label,y\n", "", ""
	for i := range 40 {
		table += fmt.Sprintf("%v,%v\n", v.At(i, 0), v.At(i, 1))
		fromOne += fmt.Sprintf("7 1:%v 2:%v\n", v.At(i, 0), v.At(i, 1))
		fromZero += fmt.Sprintf("7 0:%v 1:%v\n", v.At(i, 0), v.At(i, 1))
	}
	for _, content := range []string{table, fromOne, fromZero} {
		writeFile(t, "operand", content)
		succeed(t, "multiply --by operand --out kv.npy --force")
		oracle.Agree(t, content[:9], loadArray(t, "kv.npy"), oracle.Mul(k, v), 1e-5)
	}
	writeFile(t, "vector.npy", string(npy.VectorHeader(40))+string(tall.Bytes(mat.Col(nil, 0, v))))
	succeed(t, "multiply --by vector.npy --out product.npy")
	if header := readFile(t, "product.npy")[:128]; !strings.Contains(string(header), "(40,)") {
		t.Errorf("a vector gives %q", header)
	}
	writeFile(t, "short.csv", "1\n2\n")
	writeFile(t, "long.csv", strings.Repeat("1.5\n", 41))
	writeFile(t, "words.csv", "a,b\n"+strings.Repeat("1,x\n2,y\n", 20))
	fail(t, exitFailed, "multiply --by short.csv --out o.npy", "short.csv has 2 rows", "40 rows")
	fail(t, exitFailed, "multiply --by long.csv --out o.npy", "long.csv has 41 rows")
	fail(t, exitFailed, "multiply --by words.csv --out o.npy", "words.csv", "only numbers")
	fail(t, exitFailed, "multiply --by v.npy --out v.npy", "--force")
	fail(t, exitUsage, "multiply --by v.npy --out o.txt", ".npy")
	fail(t, exitUsage, "solve --for v.npy --out o.npy --ridge 0", "--ridge", "positive")
	fail(t, exitUsage, "spectrum --top 41", "40 rows")
	fail(t, exitUsage, "spectrum --top 0", "--ridge")
	fail(t, exitUsage, "spectrum --probes 32", "--ridge")
	fail(t, exitUsage, "embed --out o.npy --exact --columns 5", "--columns")
	fail(t, exitUsage, "embed --out o.npy --residual 0.1", "--exact")
	fail(t, exitUsage, "cluster --clusters 2 --exact", "--spectral")
	if _, err := os.Stat("o.npy"); err == nil {
		t.Error("a refused command wrote its output")
	}
}

var exactLines = []string{
	"multiply --by v.npy --out o.npy", "solve --for v.npy --ridge 0.1 --out o.npy", "spectrum --ridge 0.1 --vectors o.npy",
	"embed --exact --out o.npy", "cluster --spectral --exact --clusters 3",
}

func TestWorkOnTheMatrixItselfIsForecastListedAndResumed(t *testing.T) {
	withMatrix(t, 400)
	for _, line := range exactLines {
		_ = os.Remove("o.npy")
		planned := 0
		for _, p := range result[planReport](t, line+" --dry-run").Plans {
			planned += p.Count
		}
		if _, err := os.Stat("o.npy"); err == nil {
			t.Errorf("%s: the dry run wrote its output", line)
		}
		oracle.Near(t, line+": the planned passes", float64(planned), float64(result[costReport](t, line).Passes), 2)
		if o := succeed(t, line+" --force --passes-report"); !strings.Contains(o.stdout+o.stderr, "GFLOP/s") {
			t.Errorf("%s: no table of passes:\n%s", line, o.stdout)
		}
		if planned == 1 {
			continue
		}
		line += " --force --checkpoint saved"
		ctx, stop := context.WithCancel(t.Context())
		stderr := writerFunc(func(text []byte) {
			if strings.Contains(string(text), "pass 2") {
				stop()
			}
		})
		if code := (&app{stdout: stderr, stderr: stderr}).run(ctx, strings.Fields(line)); code != exitInterrupted {
			t.Fatalf("%s: exit %d", line, code)
		}
		stop()
		ledger := result[costReport](t, line).Ledger
		if !slices.ContainsFunc(ledger, func(e pass.Entry) bool { return e.Restored }) || isFolder("saved") {
			t.Errorf("%s: nothing was restored, or the folder stays: %+v", line, ledger)
		}
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(text []byte) (int, error) {
	f(text)
	return len(text), nil
}

func TestWorkOnTheMatrixItselfRunsInShards(t *testing.T) {
	withMatrix(t, 200)
	for _, line := range exactLines[:4] {
		line += " blobs.libsvm --block-columns 70 --force"
		succeed(t, line)
		want := loadArray(t, "o.npy")
		byHand(t, line+" --shards 2", func(plan, index string) { succeed(t, "shard "+plan+" --index "+index) })
		oracle.Agree(t, line, loadArray(t, "o.npy"), want, 1e-3)
		noWorkFolder(t)
	}
}

func TestEmbedWarnsOfACoarseModelAndKeepsIDs(t *testing.T) {
	const people, markers = 400, 600
	t.Chdir(t.TempDir())
	genes := oracle.Gaussian(oracle.Rand(1), people, markers)
	genes.Apply(func(i, j int, v float64) float64 { return (v + 0.2*float64(1-(i+j)%2*2)) / math.Sqrt(markers) }, genes)
	k := oracle.Mul(genes, genes.T())
	var table strings.Builder
	for i := range people {
		fmt.Fprintf(&table, ",=p%d", i)
	}
	for i := range people {
		fmt.Fprintf(&table, "\n=p%d,%s", i, strings.ReplaceAll(strings.Trim(fmt.Sprint(k.RawRowView(i)), "[]"), " ", ","))
	}
	writeFile(t, "k.csv", table.String())
	const embed = "embed k.csv --kernel precomputed --components 1 --force --out e.csv"
	for flags, coarse := range map[string]bool{" --columns 40": true, " --columns 40 --method standard": true, " --columns 400": false, " --exact": false} {
		if said := succeed(t, embed+flags).stderr; strings.Contains(said, "too coarse") != coarse {
			t.Errorf("%s: %s", flags, said)
		}
		if text := string(readFile(t, "e.csv")); !strings.HasPrefix(text, "id,component_1\n'=p0,") || !strings.Contains(text, "\n'=p399,") {
			t.Errorf("%s: the table starts %.60q", flags, text)
		}
	}
	r := result[clusteringReport](t, "cluster k.csv --kernel precomputed --clusters 2")
	if len(r.IDs) != people || r.IDs[1] != "=p1" {
		t.Errorf("the clusters have %d IDs", len(r.IDs))
	}
}

func TestEmbedKeepsTheIDsOfATableAndOfNewRows(t *testing.T) {
	t.Chdir(t.TempDir())
	writeFile(t, "t.csv", "x,sample,label\n1,007,a\n2,s 2,b\n4,s3,a\n7,s4,b\n")
	writeFile(t, "new.csv", "x,sample\n3,n1\n5,n2\n")
	const embed = "embed t.csv --ignore-columns sample --exact --components 1 --force --out e.csv"
	for flags, want := range map[string]string{"": `^id,label,component_1\n007,a,.*\ns 2,b,`, " --data new.csv": `^id,component_1\nn1,.*\nn2,`} {
		succeed(t, embed+flags)
		if text := readFile(t, "e.csv"); !regexp.MustCompile(want).Match(text) {
			t.Errorf("%s writes:\n%s", flags, text)
		}
	}
}

func TestTheManualsTwoSampleTestRuns(t *testing.T) {
	const python = "/usr/bin/python3"
	if exec.Command(python, "-c", "import numpy").Run() != nil {
		t.Skip("this needs NumPy")
	}
	_, script, _ := strings.Cut(string(readFile(t, filepath.Join(repoRoot, "docs", "exact.md"))), "```python\n")
	script, _, _ = strings.Cut(script, "\n```")
	dir, self := t.TempDir(), process(t)
	if err := os.Symlink(self.Path, filepath.Join(dir, "nysstream")); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(python, "-c", script)
	cmd.Dir, cmd.Env = dir, append(self.Env, "PATH="+dir)
	out, err := cmd.CombinedOutput()
	if shown := script[strings.LastIndex(script, "# ")+2:]; err != nil || !strings.HasSuffix(string(out), shown+"\n") {
		t.Errorf("%v: the page shows %q, and the script prints:\n%s", err, shown, out)
	}
}
