package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// This file times the RBF kernel as a caller would write it, in four ways, against the built-in one.

const ownGamma = 0.1

func rbfOfPair(x, y []float64) float64 {
	squared := 0.0
	for k, v := range x {
		squared += (v - y[k]) * (v - y[k])
	}
	return math.Exp(-ownGamma * squared)
}

func rbfByHelpers(dst, x, y *mat.Dense) error {
	if err := kernelgen.SquaredDistances(dst, x, y); err != nil {
		return err
	}
	kernelgen.Exp(dst, -ownGamma)
	return nil
}

func rbfByMathExp(dst, x, y *mat.Dense) error {
	if err := kernelgen.SquaredDistances(dst, x, y); err != nil {
		return err
	}
	for i := range dst.RawMatrix().Rows {
		row := dst.RawRowView(i)
		for j, squared := range row {
			row[j] = math.Exp(-ownGamma * squared)
		}
	}
	return nil
}

func rbfByGonum(dst, x, y *mat.Dense) error {
	squaredNorms := func(a *mat.Dense) []float64 {
		norms := make([]float64, a.RawMatrix().Rows)
		for i := range norms {
			norms[i] = floats.Dot(a.RawRowView(i), a.RawRowView(i))
		}
		return norms
	}
	dst.Mul(x, y.T())
	yNorms := squaredNorms(y)
	for i, norm := range squaredNorms(x) {
		row := dst.RawRowView(i)
		for j, product := range row {
			row[j] = math.Exp(-ownGamma * (norm + yNorms[j] - 2*product))
		}
	}
	return nil
}

func (s *speedBench) ownKernel(ctx context.Context) (*sectionResult, error) {
	const mostRatio = 3
	const slowRuns = 1 // of the ways that take longest
	ways := []struct {
		name      string
		kernel    kernelgen.Kernel
		runs      int
		isLimited bool
	}{
		{"built in", kernelgen.Kernel{Gamma: ownGamma}, s.runs, false},
		{"`TileFunc` with `SquaredDistances` and `Exp`", kernelgen.Kernel{Name: "own", TileFunc: rbfByHelpers}, s.runs, true},
		{"`TileFunc` with `SquaredDistances` and `math.Exp`", kernelgen.Kernel{Name: "own", TileFunc: rbfByMathExp}, s.runs, false},
		{"`TileFunc` with gonum's `Mul` and `math.Exp`", kernelgen.Kernel{Name: "own", TileFunc: rbfByGonum}, slowRuns, false},
		{"`Func`", kernelgen.Kernel{Name: "own", Func: rbfOfPair}, slowRuns, false},
	}
	r := &sectionResult{Notes: []string{"One pass with 10 right-hand sides over the RBF kernel of dense clustered points, " +
		"without a store, timed within the process. The errors are those of 50 rows against plain sums in float64."}}
	for _, size := range []struct{ features, rows int }{{16, 16384}, {128, 8192}, {784, 4096}} {
		product := newOwnProduct(s.sized(size.rows/16, size.rows), size.features)
		var builtInSeconds float64
		for _, way := range ways {
			job := jobRow{Work: fmt.Sprintf("%d features, %s", size.features, way.name), Rows: product.x.Rows}
			var err error
			if job.trial, err = product.median(ctx, way.kernel, way.runs); err != nil {
				return nil, fmt.Errorf("%s: %w", job.Work, err)
			}
			s.note(fmt.Sprintf("%s: %s", job.Work, job.trial))
			if way.kernel.BuiltIn() {
				builtInSeconds = job.Seconds
			}
			ratio := job.Seconds / builtInSeconds
			job.Error, job.Result = fmt.Sprintf("%.1e", *job.Answer), fmt.Sprintf("%.1f× the built-in one's time", ratio)
			if way.isLimited {
				job.limit(fmt.Sprintf("time ≤ %d× the built-in one's", mostRatio), ratio, mostRatio)
			}
			r.Jobs = append(r.Jobs, job)
		}
	}
	return r, nil
}

// ownProduct is K·operand for the points x, and the first rows of its exact result.
type ownProduct struct{ x, operand, exact linalg.Mat }

func newOwnProduct(rows, features int) ownProduct {
	const columns, checkedRows = 10, 50
	p := ownProduct{linalg.New(rows, features), uniformMatrix[float64](rows, columns), linalg.New(checkedRows, columns)}
	clusters := newMixture(features, 0)
	for i := range rows {
		clusters.draw(p.x.Row(i))
	}
	for i := range checkedRows {
		for j := range rows {
			floats.AddScaled(p.exact.Row(i), rbfOfPair(p.x.Row(i), p.x.Row(j)), p.operand.Row(j))
		}
	}
	return p
}

// median times the product with a kernel. A wrong result is an error.
func (p ownProduct) median(ctx context.Context, kernel kernelgen.Kernel, runs int) (_ trial, err error) {
	o := kernelgen.Options{Kernel: kernel, Tolerance: kernelgen.DefaultTolerance}
	k, err := kernelgen.Read(ctx, nil, kernelgen.MatrixRows(linalg.ToGonum(p.x), nil), o)
	if err != nil {
		return trial{}, err
	}
	defer func() { err = errors.Join(err, k.Close()) }()
	trials := make([]trial, runs)
	for i := range trials {
		if trials[i], err = p.time(ctx, pass.NewEngine(k, nil)); err != nil {
			return trial{}, err
		}
		if !trials[i].within(singleRounding) {
			return trial{}, fmt.Errorf("the product is off by %g", *trials[i].Answer)
		}
	}
	return medianTrial(trials), nil
}

func (p ownProduct) time(ctx context.Context, e *pass.Engine) (trial, error) {
	start, product := time.Now(), pass.NewProduct("K·X", e.Workspace().Tall(linalg.ToGonum(p.operand)))
	if err := e.Run(ctx, product); err != nil {
		return trial{}, err
	}
	seconds := time.Since(start).Seconds()
	defer product.Result().Close()
	y, err := product.Result().Dense(ctx)
	if err != nil {
		return trial{}, err
	}
	return trial{Seconds: seconds, Answer: new(relativeDistance(linalg.FromGonum(y).Clone().Data, p.exact.Data))}, nil
}
