package learn

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
)

func TestKernelKMeansEndsAtAFixedPoint(t *testing.T) {
	p := newProblem(t, 80, 0)
	m := p.model(t, approx.Options{Method: approx.Standard, Columns: 80})
	c := oracle.Must(Cluster(t.Context(), m, ClusterOptions{Clusters: 4, Rank: 80}))
	means := mat.NewDense(80, 4, nil)
	for i, j := range c.Assignment {
		means.Set(i, j, 1/float64(c.Sizes[j]))
	}
	cross, norms, inertia := oracle.Mul(p.k, means), oracle.Mul(means.T(), p.k, means), 0.0
	for i, own := range c.Assignment {
		distance := func(j int) float64 { return 1 - 2*cross.At(i, j) + norms.At(j, j) }
		inertia += distance(own)
		for j := range 4 {
			if distance(j) < distance(own)-1e-9 {
				t.Errorf("row %d is nearer to cluster %d than to its own", i, j)
			}
		}
	}
	oracle.Near(t, "the inertia", c.Inertia, inertia, 1e-7)
}

func TestSpectralClusteringPartsRings(t *testing.T) {
	x, want, rng := mat.NewDense(400, 2, nil), make([]int, 400), oracle.Rand(1)
	for i := range want {
		want[i] = min(1, i%4) // a quarter of the rows are on the inner ring
		sin, cos := math.Sincos(2 * math.Pi * float64(i) / 400)
		radius := float64(1+2*want[i]) + 0.05*rng.NormFloat64()
		x.SetRow(i, []float64{radius * cos, radius * sin})
	}
	p := new(fixture).read(t, x, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 0.2}})
	for _, method := range approx.Methods() {
		m := p.model(t, approx.Options{Method: method, Columns: 120})
		c := oracle.Must(Cluster(t.Context(), m, ClusterOptions{Clusters: 2, Spectral: true}))
		if !slices.Equal(c.Assignment, want) {
			t.Errorf("%s: clusters of %v", method, c.Sizes)
		}
	}
}

func TestRepeatedRowsGiveFewerClusters(t *testing.T) {
	x := oracle.Pick(oracle.Gaussian(oracle.Rand(1), 3, 2), slices.Repeat([]int{0, 1, 2}, 10), nil)
	p := new(fixture).read(t, x, nil, kernelgen.Options{})
	m := p.model(t, approx.Options{Method: approx.Standard})
	c := oracle.Must(Cluster(t.Context(), m, ClusterOptions{Clusters: 5}))
	if !slices.Equal(c.Sizes, []int{10, 10, 10}) || !strings.Contains(strings.Join(p.warnings, ""), "only 3") {
		t.Errorf("clusters of %v, with the warnings %q", c.Sizes, p.warnings)
	}
}

func TestASmallFarClusterIsFoundOrWarnedOf(t *testing.T) {
	x := oracle.Gaussian(oracle.Rand(1), 200, 2)
	for i := 195; i < 200; i++ {
		x.SetRow(i, []float64{40 + x.At(i, 0)/10, x.At(i, 1) / 10})
	}
	p := new(fixture).read(t, x, nil, kernelgen.Options{Kernel: kernelgen.Kernel{Alpha: 2}})
	for _, method := range approx.Methods() {
		if method.HasParts() { // they take no landmarks
			continue
		}
		for _, last := range []int{194, 199} {
			p.warnings = nil
			m := p.model(t, approx.Options{Method: method, Landmarks: append(oracle.Range(40), last)})
			c := oracle.Must(Cluster(t.Context(), m, ClusterOptions{Clusters: 2, Spectral: true}))
			warned := strings.Contains(fmt.Sprint(p.warnings), "5 of the 200 rows, from row 196 on, are not covered")
			if warned != (last == 194) || !warned && !slices.Equal(c.Sizes, []int{195, 5}) {
				t.Errorf("%s: clusters of %v, with the warnings %q", method, c.Sizes, p.warnings)
			}
		}
	}
}
