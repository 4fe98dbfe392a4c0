package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/linalg/factor"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// This file times single calls of the library, within this process.

func (s *speedBench) product(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	built, _, err := s.produce(ctx, childOptions{}, s.path("store"), "build-kernel", in.path, in.alphaFlag())
	if err != nil {
		return nil, err
	}
	if err := needMemoryForPeer(in, built.Disk); err != nil {
		return nil, err
	}
	store, err := block.Open(s.path("store"))
	if err != nil {
		return nil, err
	}
	x := uniformMatrix[float64](in.rows, 10)
	linalg.Affine(x.Data, 2, -1)
	settings := peerSettings{Data: in.path, Alpha: in.alpha, Operand: s.path("x.npy"), Out: s.path("exact"), Rows: 200}
	if err := writeMatrix(settings.Operand, x); err != nil {
		return nil, err
	}
	c := &comparison{
		Work: "a pass with 10 right-hand sides", Peer: "NumPy, float32 K in memory", AtLeast: 1,
		Rule: answerRule{Name: "error", Limit: singleRounding},
	}
	r := &sectionResult{Comparisons: []*comparison{c}, Notes: []string{in.String() + ". Timed within the process, " +
		"with the store in the page cache. The errors are those of 200 rows against float64."}}
	return r, s.againstScript(ctx, c, s.runs, "product", settings, func() (trial, error) {
		raw, err := os.ReadFile(settings.Out)
		if err != nil {
			return trial{}, err
		}
		exact := make([]float64, settings.Rows*x.Cols)
		copy(tall.Bytes(exact), raw)
		if len(c.Ours) == 0 { // the peer's K may have pushed the store out of the cache
			if _, err := timePass(ctx, store, x, exact); err != nil {
				return trial{}, err
			}
		}
		t, err := timePass(ctx, store, x, exact)
		t.Disk = built.Disk
		return t, err
	})
}

func timePass(ctx context.Context, store *block.Store, x linalg.Mat, exact []float64) (trial, error) {
	start := time.Now()
	w := pass.NewWorkspace(pass.Resources{})
	product := pass.NewProduct("K·X", w.Tall(linalg.ToGonum(x)))
	if err := pass.NewEngine(pass.FromStore(store), w).Run(ctx, product); err != nil {
		return trial{}, err
	}
	seconds := time.Since(start).Seconds()
	defer product.Result().Close()
	y, err := product.Result().Dense(ctx)
	if err != nil {
		return trial{}, err
	}
	return trial{Seconds: seconds, Answer: new(relativeDistance(linalg.FromGonum(y).Clone().Data, exact))}, nil
}

func (s *speedBench) eigen(ctx context.Context) (*sectionResult, error) {
	n := s.sized(400, 2000)
	points, k, clusters := linalg.New(n, 50), linalg.New(n, n), newMixture(50, 0)
	for i := range n {
		clusters.draw(points.Row(i))
		for j := range i + 1 {
			d := floats.Distance(points.Row(i), points.Row(j), 2)
			k.Set(i, j, math.Exp(-d*d/10))
		}
	}
	k.MirrorLower()
	settings := peerSettings{Data: s.path("k.npy")}
	if err := writeMatrix(settings.Data, k); err != nil {
		return nil, err
	}
	c := &comparison{
		Work: "eigenvalues and vectors, n = " + countCell(n), Peer: "LAPACK", AtLeast: 0.5,
		Rule: answerRule{Name: "error", Limit: doubleRounding},
	}
	r := &sectionResult{Comparisons: []*comparison{c}, Notes: []string{"Timed within the process, " +
		"on the RBF kernel of " + "clustered points. The faster of dsyevd and dsyevr counts. The error is ‖V·Λ·Vᵀ − K‖_F / ‖K‖_F."}}
	return r, s.againstScript(ctx, c, s.runs, "eigen", settings, func() (trial, error) {
		scratch := k.Clone()
		start := time.Now()
		values, vectors, err := factor.Eigen(ctx, 0, scratch)
		seconds := time.Since(start).Seconds()
		if err != nil {
			return trial{}, err
		}
		scaled := vectors.Clone()
		scaled.ScaleColumns(values)
		back := linalg.Product(runtime.NumCPU(), scaled, linalg.N, vectors, linalg.T)
		return trial{Seconds: seconds, Answer: new(relativeDistance(back.Data, k.Data))}, nil
	})
}

func (s *speedBench) parse(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	c := &comparison{
		Work: "parsing LIBSVM", Peer: "scikit-learn's load_svmlight_file", AtLeast: 10,
		Rule: answerRule{Name: "sum", Differ: 1e-9},
	}
	r := &sectionResult{Comparisons: []*comparison{c}, Notes: []string{fmt.Sprintf("%s, %s rows of plain text. "+
		"Timed within the process. Our reader hands out batches on all cores; the peer fills one matrix on one.",
		in.name, countCell(in.rows))}}
	return r, s.againstScript(ctx, c, s.runs, "parse", peerSettings{Data: in.path}, func() (trial, error) {
		start, sum := time.Now(), 0.0
		err := eachBatch(ctx, in.path, "", func(b *dataset.Batch) { sum += floats.Sum(b.Value) })
		return trial{Seconds: time.Since(start).Seconds(), Answer: &sum}, err
	})
}

func eachBatch(ctx context.Context, path, label string, f func(*dataset.Batch)) error {
	r, err := dataset.Open(ctx, path, dataset.Options{LabelColumn: label})
	if err != nil {
		return err
	}
	for {
		batch, err := r.Next()
		if errors.Is(err, io.EOF) {
			return r.Close()
		}
		if err != nil {
			return errors.Join(err, r.Close())
		}
		f(batch)
	}
}

// needMemoryForPeer refuses a machine that cannot hold the peer's float32 K beside our store in the page cache.
func needMemoryForPeer(in benchInput, storeBytes int64) error {
	need := 4*int64(in.rows)*int64(in.rows) + storeBytes + 1<<30
	if _, free := systemMemory(); free > 0 && free < need {
		return fmt.Errorf("the peer's K and our warm store need %s of memory, and %s is free", memoryCell(need), memoryCell(free))
	}
	return nil
}
