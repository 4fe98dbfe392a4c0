package pass_test

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/pass"
)

type executorFunc func(context.Context, *pass.Plan) (pass.Entry, error)

func (f executorFunc) Execute(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
	return f(ctx, p)
}

func wireEntry(i, j int) float64 { return math.Cos(float64(i*j)) / float64(1+i+j) }

func wireSource(id string, m, width int) pass.Source {
	return pass.FromFunc(pass.Info{Size: m, BlockColumns: width, ID: id}, func(dst *mat.Dense, row, col int) error {
		dst.Apply(func(i, j int, _ float64) float64 { return wireEntry(row+i, col+j) }, dst)
		return nil
	})
}

func wireOperand(m int, seed uint64) *mat.Dense {
	rng, x := rand.New(rand.NewPCG(seed, 0)), mat.NewDense(m, 3, nil)
	x.Apply(func(int, int, float64) float64 { return rng.NormFloat64() }, x)
	return x
}

// runEveryKind makes one pass with all the built-in accumulators, and compares them with gonum if that succeeds.
func runEveryKind(t testing.TB, source pass.Source, seed uint64, executor pass.Executor) (pass.Entry, error) {
	t.Helper()
	m, e := source.Info().Size, pass.NewEngine(source, nil)
	x, weights := wireOperand(m, seed), []float64{3, 2, 1}
	e.Executor = executor
	operand := e.Workspace().Tall(x)
	columns := pass.NewColumns("C", []int{m - 1, 0})
	product, core := pass.NewProduct("KX", operand), pass.NewCore("B", operand)
	residual, norm, norms := pass.NewResidual("R", operand, weights, 0), pass.NewNorm(), pass.NewColumnNorms()
	weighted := pass.NewColumnProduct("CX", []int{m - 1, 0}, e.Workspace().Tall(x.Slice(0, 2, 0, 3)))
	among := pass.NewSubmatrix("W", []int{m - 1, 0})
	if err := e.Run(t.Context(), columns, product, core, residual, norm, norms, weighted, among); err != nil {
		return pass.Entry{}, err
	}
	k, picks := mat.NewDense(m, m, nil), mat.NewDense(m, 2, nil)
	k.Apply(func(i, j int, _ float64) float64 { return wireEntry(i, j) }, k)
	picks.Set(m-1, 0, 1)
	picks.Set(0, 1, 1)
	var c, cx, w, kx, b mat.Dense
	c.Mul(k, picks)
	cx.Mul(&c, x.Slice(0, 2, 0, 3))
	if w.Mul(picks.T(), &c); !mat.Equal(among.Result(), &w) {
		t.Error("W differs from the dense one")
	}
	kx.Mul(k, x)
	b.Mul(x.T(), &kx)
	for want, result := range map[*mat.Dense]*pass.Tall{&c: columns.Result(), &kx: product.Result(), &cx: weighted.Result()} {
		if got, err := result.Dense(t.Context()); err != nil || !mat.EqualApprox(got, want, 1e-12) {
			t.Errorf("a tall result differs from the dense one (%v)", err)
		}
	}
	if !mat.EqualApprox(core.Result(), &b, 1e-12) {
		t.Error("XᵀKX differs from the dense one")
	}
	if _, got := residual.Result(); math.Abs(got/norm.Result()-1) > 1e-12 {
		t.Errorf("the residual's measure of K is %g, and the norm's %g", got, norm.Result())
	}
	return e.Ledger()[0], nil
}

// elsewhere makes some blocks of the plan saved at path as a shard would, and returns the result's path.
func elsewhere(t testing.TB, path string, source pass.Source, blocks []int) string {
	t.Helper()
	p, err := pass.LoadPlan(t.Context(), path, source, pass.NewWorkspace(pass.Resources{}))
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	result := filepath.Join(t.TempDir(), "result")
	entry, err := p.Run(t.Context(), blocks)
	if err = errors.Join(err, p.SaveResult(t.Context(), result, blocks, entry)); err != nil {
		t.Fatal(err)
	}
	return result
}

func contentOf(t testing.TB, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func fileWith(t testing.TB, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

// withSavedPlan calls f during a pass whose plan is saved at path, and then finishes the pass locally.
func withSavedPlan(t testing.TB, source pass.Source, seed uint64, f func(p *pass.Plan, path string)) {
	t.Helper()
	_, err := runEveryKind(t, source, seed, executorFunc(func(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
		path := filepath.Join(t.TempDir(), "plan")
		if err := p.Save(ctx, path); err != nil {
			return pass.Entry{}, err
		}
		f(p, path)
		return p.Run(ctx, nil)
	}))
	if err != nil {
		t.Fatal(err)
	}
}

func TestPartialResultsAddUpToThePass(t *testing.T) {
	source, path := wireSource("k", 700, 150), filepath.Join(t.TempDir(), "plan")
	_, err := runEveryKind(t, source, 1, executorFunc(func(ctx context.Context, p *pass.Plan) (pass.Entry, error) {
		if err := p.Save(ctx, path); err != nil {
			return pass.Entry{}, err
		}
		for _, blocks := range [][]int{{4}, {0, 3}, {1, 2}} {
			e, err := p.AddResult(ctx, elsewhere(t, path, source, blocks), blocks)
			if err != nil || e.Blocks != len(blocks) {
				t.Errorf("blocks %v: %+v, %v", blocks, e, err)
			}
		}
		return pass.Entry{}, nil
	}))
	if err != nil {
		t.Fatal(err)
	}
}

// The local run that ends withSavedPlan shows that the refused results added nothing.
func TestOnlyAWholeResultOfThisPlanIsAccepted(t *testing.T) {
	source, blocks := wireSource("k", 5, 2), []int{0, 2}
	var foreign string
	withSavedPlan(t, source, 2, func(_ *pass.Plan, path string) { foreign = elsewhere(t, path, source, blocks) })
	withSavedPlan(t, source, 1, func(p *pass.Plan, path string) {
		good := elsewhere(t, path, source, blocks)
		if err := p.CheckResult(t.Context(), good, blocks); err != nil {
			t.Fatal(err)
		}
		bad := []string{foreign, path, path + ".missing", elsewhere(t, path, source, []int{1})}
		content := contentOf(t, good)
		for i := 0; i < len(content); i += 7 {
			flipped := slices.Clone(content)
			flipped[i] ^= 4
			bad = append(bad, fileWith(t, flipped), fileWith(t, content[:i]))
		}
		for i, file := range bad {
			if _, err := p.AddResult(t.Context(), file, blocks); !errors.Is(err, pass.ErrNoResult) {
				t.Errorf("bad file %d: %v", i, err)
			}
		}
	})
}

func checksummed(body []byte) []byte {
	return binary.LittleEndian.AppendUint32(slices.Clone(body), crc32.ChecksumIEEE(body))
}

func TestLoadPlanRefuses(t *testing.T) {
	withSavedPlan(t, wireSource("k", 5, 2), 1, func(_ *pass.Plan, path string) {
		content := contentOf(t, path)
		edited := func(from, to string) string {
			return fileWith(t, checksummed([]byte(strings.Replace(string(content[:len(content)-4]), from, to, 1))))
		}
		for phrase, file := range map[string]string{
			"no plan for this matrix": edited(`"source":"k"`, `"source":"other"`),
			"format version 2":        edited(`"format_version":1`, `"format_version":2`),
			"does not hold":           edited(`"width":3`, `"width":3000000000000`),
			"unknown accumulator":     edited(`"kind":"norm"`, `"kind":"new"`),
			"checksum":                fileWith(t, content[:len(content)-1]),
		} {
			_, err := pass.LoadPlan(t.Context(), file, wireSource("k", 5, 2), pass.NewWorkspace(pass.Resources{}))
			if err == nil || !strings.Contains(err.Error(), phrase) {
				t.Errorf("want %q, got %v", phrase, err)
			}
		}
	})
}

// FuzzPlansAndResults gives every input a valid checksum, or none would get past it.
func FuzzPlansAndResults(f *testing.F) {
	source, blocks := wireSource("k", 5, 2), []int{0, 2}
	var saved string
	withSavedPlan(f, source, 1, func(_ *pass.Plan, path string) {
		saved = path
		for _, content := range [][]byte{contentOf(f, path), contentOf(f, elsewhere(f, path, source, blocks))} {
			f.Add(content[:len(content)-4])
		}
	})
	f.Fuzz(func(t *testing.T, body []byte) {
		ctx, path := t.Context(), fileWith(t, checksummed(body))
		w := pass.NewWorkspace(pass.Resources{Memory: 256 << 20, Threads: 1, Scratch: t.TempDir()})
		if p, err := pass.LoadPlan(ctx, path, source, w); err == nil {
			if entry, err := p.Run(ctx, blocks); err == nil && entry.Blocks != len(blocks) {
				t.Errorf("%d blocks were visited", entry.Blocks)
			}
			p.Close()
		}
		p, err := pass.LoadPlan(ctx, saved, source, w)
		if err != nil {
			t.Fatal(err)
		}
		defer p.Close()
		checked := p.CheckResult(ctx, path, blocks)
		if _, added := p.AddResult(ctx, path, blocks); checked != nil && !errors.Is(added, pass.ErrNoResult) {
			t.Errorf("CheckResult says %v, and AddResult %v", checked, added)
		}
	})
}
