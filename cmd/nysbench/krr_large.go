package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/disk"
)

func (b *bench) skipping(ctx context.Context) (*sectionResult, error) {
	kernel, solver := []string{"--scale=unit", "--gamma=128"}, []string{"--ridge=0.03", "--exact", "--residual=1e-2"}
	whole, err := b.fitAndPredict(ctx, "file to predictions", covtype, slices.Concat(kernel, solver)...)
	if err != nil {
		return nil, err
	}
	train, _, err := b.parts(ctx, covtype)
	if err != nil {
		return nil, err
	}
	note := fmt.Sprintf("The fit is `%s`.", strings.Join(slices.Concat(kernel, solver), " "))
	kernel = append(kernel, "--label-column", covtype.label)
	// The second pass of modified, with so few columns, is hardly more than the kernel's arithmetic.
	_, report, err := b.produce(ctx, withinMemory(fitMemory), b.path("model"),
		append([]string{"approximate", train.path, "--method=modified", "--columns=8", "--no-error", "--order=none"},
			kernel...)...)
	if err != nil {
		return nil, err
	}
	unordered := jobRow{Work: "one pass with --order none", Rows: train.rows, Passes: 1}
	unordered.Seconds = report.Ledger[len(report.Ledger)-1].Seconds
	whole.limit("time ≤ one pass that skips nothing", whole.Seconds, unordered.Seconds)
	whole.limit("test error ≤ 4.3%", *whole.Answer, 0.043)
	stored, err := b.orderedStore(ctx, train, 2e9, kernel...)
	return &sectionResult{Jobs: []jobRow{whole, unordered, stored}, Notes: []string{note}}, err
}

func (b *bench) narrowKernel(ctx context.Context) (*sectionResult, error) {
	train, err := b.input(ctx, letterFile, 0.1)
	r := &sectionResult{Notes: []string{train.String() + ", ridge 0.01, to a residual of 1e-6."}}
	for _, preconditioner := range []string{"auto", "model"} {
		if err == nil {
			j := jobRow{Work: "--preconditioner " + preconditioner, Rows: train.rows}
			j, err = b.runJob(ctx, j, fitMemory, b.path("predictor"),
				"fit", train.path, train.alphaFlag(), "--ridge=0.01", "--exact", "--preconditioner", preconditioner)
			r.Jobs = append(r.Jobs, j)
		}
	}
	return r, err
}

func (b *bench) millions(ctx context.Context) (*sectionResult, error) {
	r := &sectionResult{Notes: []string{"Uniform points in a cube, one in each unit of volume, with a noisy wave as the " +
		"target. At α = 0.6 about 350 entries of a row exceed 1e-7. The ridge is 0.1, and the residual 1e-3."}}
	for _, rows := range []int{b.sized(2000, 500_000), b.sized(20_000, 5_000_000)} {
		path := b.path("cube.csv")
		if err := writeCube(ctx, path, rows); err != nil {
			return nil, err
		}
		j, err := b.runJob(ctx, jobRow{Work: "fit --exact", Rows: rows}, 4<<30, b.path("predictor"),
			"fit", path, "--label-column=y", "--alpha=0.6", "--ridge=0.1", "--exact", "--residual=1e-3")
		if err != nil {
			return nil, err
		}
		r.Jobs = append(r.Jobs, j)
	}
	r.Jobs[1].limitGrowth("time", r.Jobs[0].Seconds, r.Jobs[1].Seconds, 15)
	return r, nil
}

func writeCube(ctx context.Context, path string, rows int) error {
	random, side := rand.New(rand.NewPCG(1, 1)), math.Cbrt(float64(rows))
	_, err := disk.WriteFile(ctx, path, func(w io.Writer) error {
		_, err := fmt.Fprintln(w, "a,b,c,y")
		for i := 0; i < rows && err == nil && ctx.Err() == nil; i++ {
			x, y, z := side*random.Float64(), side*random.Float64(), side*random.Float64()
			_, err = fmt.Fprintf(w, "%.4f,%.4f,%.4f,%.4f\n", x, y, z,
				math.Sin(x/2)*math.Cos(y/3+z/2)+0.1*random.NormFloat64())
		}
		return errors.Join(err, ctx.Err())
	})
	return err
}

func (b *bench) streamed(ctx context.Context) (*sectionResult, error) {
	standard := func(columns int) []string { return []string{"--method=standard", "--columns=" + strconv.Itoa(columns)} }
	wide := b.sized(200, 2000)
	onCovtype, err := b.fitAndPredict(ctx, "covtype, c = "+countCell(wide), covtype,
		append(standard(wide), "--scale=unit", "--gamma=8")...)
	if err != nil {
		return nil, err
	}
	rows, columns := b.sized(20_000, 2_000_000), b.sized(100, 1000)
	points, labels, test, predictor := b.path("points.npy"), b.path("labels.txt"), b.path("test.npy"), b.path("predictor")
	classes, err := writeClusters(ctx, points, rows, scaleFeatures, 0)
	if err != nil {
		return nil, err
	}
	truth, err := writeClusters(ctx, test, heldOutRows, scaleFeatures, 1)
	if err = errors.Join(err, os.WriteFile(labels, classes, 0o600)); err != nil {
		return nil, err
	}
	generated, err := b.runJob(ctx, jobRow{Work: "50 generated features, c = " + countCell(columns), Rows: rows}, 1<<30,
		predictor, append([]string{"fit", points, "--labels", labels}, standard(columns)...)...)
	if err != nil {
		return nil, err
	}
	predicted, err := b.predict(ctx, 1<<30, predictor, test, strings.Fields(string(truth)))
	generated.trial, generated.Error = generated.then(predicted.trial), predicted.Error
	return &sectionResult{Jobs: []jobRow{onCovtype, generated}, Notes: []string{
		"From file to predictions, with `--method standard`. covtype has `--scale unit --gamma 8`.",
	}}, err
}
