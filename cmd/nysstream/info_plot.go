package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/cmd/internal/chart"
)

// plotSpectrum draws the values of the model read from dir, and its shift, which is all its other eigenvalues.
func (a *app) plotSpectrum(ctx context.Context, m *approx.Model, dir, path string, force bool) error {
	if err := checkScatter(path, force); err != nil {
		return err
	}
	size, rank := m.Dims()
	points := make([]chart.Point, rank)
	for i, v := range m.Values {
		points[i] = chart.Point{X: float64(i + 1), Y: v}
	}
	f := chart.Figure{
		Title:  fmt.Sprintf("%s: %s, rank %d of %s", filepath.Base(dir), m.Method, rank, count(size)),
		XLabel: "number of the eigenvalue", YLabels: []string{"eigenvalue"},
		Series: []chart.Series{{Name: "the model's values", Panels: [][]chart.Point{points}}},
	}
	if m.Delta == 0 {
		f.Title += ", no shift"
	} else {
		level := []chart.Point{{X: 1, Y: m.Delta}, {X: float64(size), Y: m.Delta}}
		f.Series = append(f.Series, chart.Series{
			Name: fmt.Sprintf("shift δ = %.4g", m.Delta), Reference: true, Panels: [][]chart.Point{level},
		})
	}
	if err := chart.Lines(ctx, path, f); err != nil {
		return err
	}
	a.note("drew " + path)
	return nil
}
