package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/linalg"
)

// This file simulates a Gaussian field with the covariance exp(−r/fieldRange), and predicts it without nysstream.

const (
	fieldRange = 0.05
	fieldNoise = 0.05 // the standard deviation of an observation's error
)

// fieldKernel is that covariance in nysstream's flags.
var fieldKernel = []string{"--kernel=matern12", fmt.Sprintf("--alpha=%.6g", fieldRange*fieldRange)}

func fieldCovariance(x, y []float64) float64 {
	sum := 0.0
	for f := range x {
		sum += (x[f] - y[f]) * (x[f] - y[f])
	}
	return math.Exp(-math.Sqrt(sum) / fieldRange)
}

// observations are points of the unit square, and the field there with its noise.
type observations struct {
	x linalg.Mat
	y []float64
}

func (o observations) part(lo, hi int) observations {
	return observations{o.x.RowRange(lo, hi), o.y[lo:hi]}
}

// observeField returns random points of the same field each time. It uses turning bands: the field is a sum of
// independent processes along lines through space, each with the covariance (1 − r/ℓ)·exp(−r/ℓ).
func observeField(rows int) observations {
	const (
		lines       = 256
		step        = 2e-5 // along a line, far below the distance between neighbours
		half        = 2    // of a line's length; it begins well before the square, to forget its start
		goldenAngle = math.Pi * (3 - 2.23606797749979)
	)
	o, random := observations{uniformMatrix[float64](rows, 2), make([]float64, rows)}, rand.New(rand.NewPCG(2, 2))
	process, decay := make([]float32, int(2*half/step)), math.Exp(-step/fieldRange)
	for line := range lines {
		var once, twice float64 // white noise, filtered by exp(−t/ℓ) once and twice
		for i := range process {
			once, twice = decay*once+random.NormFloat64(), decay*twice+(1-decay)*once
			process[i] = float32((once - twice) * 2 * math.Sqrt(step/fieldRange/lines))
		}
		height := (float64(line) + 0.5) / lines
		sin, cos := math.Sincos(goldenAngle * float64(line))
		perStep := math.Sqrt(1-height*height) / step
		for i := range o.y {
			o.y[i] += float64(process[int(half/step+perStep*(cos*o.x.At(i, 0)+sin*o.x.At(i, 1)))])
		}
	}
	for i := range o.y {
		o.y[i] += fieldNoise * random.NormFloat64()
	}
	return o
}

func (o observations) write(ctx context.Context, path string) error {
	_, err := disk.WriteFile(ctx, path, func(w io.Writer) error {
		if _, err := fmt.Fprintln(w, "east,north,target"); err != nil {
			return err
		}
		for i := 0; i < len(o.y) && ctx.Err() == nil; i++ {
			if _, err := fmt.Fprintf(w, "%.9f,%.9f,%.6f\n", o.x.At(i, 0), o.x.At(i, 1), o.y[i]); err != nil {
				return err
			}
		}
		return ctx.Err()
	})
	return err
}

// krige predicts the points with the true parameters, each from the observations in the 3×3 cells around it. Under this
// covariance the nearest observations screen off all the others.
func (o observations) krige(points linalg.Mat) (predictions []float64, err error) {
	const perCell = 9
	side := int(math.Sqrt(float64(len(o.y)) / perCell))
	cells := make([][]int32, side*side)
	cellOf := func(x []float64) (int, int) { return int(x[0] * float64(side)), int(x[1] * float64(side)) }
	for i := range o.y {
		column, row := cellOf(o.x.Row(i))
		cells[row*side+column] = append(cells[row*side+column], int32(i))
	}
	for i := range points.Rows {
		column, row := cellOf(points.Row(i))
		var near []int32
		for r := max(row-1, 0); r < min(row+2, side); r++ {
			near = append(near, slices.Concat(cells[r*side+max(column-1, 0):r*side+min(column+2, side)]...)...)
		}
		prediction, err := o.krigeFrom(near, points.Row(i))
		if err != nil {
			return nil, err
		}
		predictions = append(predictions, prediction)
	}
	return predictions, nil
}

func (o observations) krigeFrom(near []int32, x []float64) (float64, error) {
	among, own, y := mat.NewSymDense(len(near), nil), mat.NewVecDense(len(near), nil), mat.NewVecDense(len(near), nil)
	for i, a := range near {
		for j, b := range near[:i] {
			among.SetSym(i, j, fieldCovariance(o.x.Row(int(a)), o.x.Row(int(b))))
		}
		among.SetSym(i, i, 1+fieldNoise*fieldNoise)
		own.SetVec(i, fieldCovariance(o.x.Row(int(a)), x))
		y.SetVec(i, o.y[a])
	}
	var factor mat.Cholesky
	if !factor.Factorize(among) {
		return 0, errors.New("the covariance of some neighbours is not positive definite")
	}
	err := factor.SolveVecTo(y, y)
	return mat.Dot(own, y), err
}
