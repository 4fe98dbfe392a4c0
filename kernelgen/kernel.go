package kernelgen

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

// The built-in kernels, with r = ‖x−y‖ and ρ = r/√α.
const (
	RBF         = "rbf"         // exp(−r²/(2α))
	SparseRBF   = "sparse-rbf"  // max(0, 1 − r/cutoff)^ν · exp(−r²/(2α))
	Laplacian   = "laplacian"   // exp(−γ‖x−y‖₁)
	Matern12    = "matern12"    // exp(−ρ)
	Matern32    = "matern32"    // (1 + √3ρ)·exp(−√3ρ)
	Matern52    = "matern52"    // (1 + √5ρ + 5ρ²/3)·exp(−√5ρ)
	Linear      = "linear"      // ⟨x,y⟩
	Cosine      = "cosine"      // ⟨x,y⟩/(‖x‖‖y‖), and 0 for a zero row
	Polynomial  = "polynomial"  // (γ⟨x,y⟩ + coef0)^degree
	Sigmoid     = "sigmoid"     // tanh(γ⟨x,y⟩ + coef0)
	Precomputed = "precomputed" // the rows are K's own
)

// Names lists the built-in kernels.
func Names() []string {
	return []string{
		RBF, SparseRBF, Laplacian, Matern12, Matern32, Matern52, Linear, Cosine, Polynomial, Sigmoid, Precomputed,
	}
}

// Kernel is a kernel function and its parameters. Zero fields take their defaults; the zero Kernel is RBF.
type Kernel struct {
	Name string `json:"name"`
	// Alpha and Gamma are one parameter, γ = 1/(2α): set at most one. By default 2α is the mean squared distance of
	// the points to their mean. For Laplacian, Polynomial and Sigmoid, γ is 1/d by default, d being the number of features.
	Alpha  float64 `json:"alpha,omitempty"`
	Gamma  float64 `json:"gamma,omitempty"`
	Degree int     `json:"degree,omitempty"` // 3 by default
	Coef0  float64 `json:"coef0,omitempty"`
	Cutoff float64 `json:"cutoff,omitempty"` // 3α by default
	Nu     float64 `json:"nu,omitempty"`     // ⌈(d+1)/2⌉ by default

	// Func is the caller's own symmetric kernel, on dense scaled rows. It is called from several goroutines at once.
	// Name must then be none of the built-in ones, and should change whenever Func does: it is all that files record.
	Func func(x, y []float64) float64 `json:"-"`
}

// family says what a kernel is a function of.
type family int

const (
	ofDistance  family = iota // the squared Euclidean distance
	ofManhattan               // the L1 distance
	ofProduct                 // the inner product
	ofVectors                 // the two rows, for a caller's kernel
)

// squaredDistance is no kernel, but k-means needs it from the same machinery.
const squaredDistance = "squared distance"

func (k Kernel) family() family {
	switch k.Name {
	case RBF, SparseRBF, Matern12, Matern32, Matern52, squaredDistance:
		return ofDistance
	case Laplacian:
		return ofManhattan
	case Linear, Cosine, Polynomial, Sigmoid, Precomputed:
		return ofProduct
	}
	return ofVectors
}

func (k Kernel) hasBandwidth() bool {
	return k.family() == ofDistance || k.Name == Laplacian || k.hasCoef0()
}

func (k Kernel) hasCoef0() bool { return k.Name == Polynomial || k.Name == Sigmoid }

// Validate returns an error for an unknown kernel, a parameter out of range, or one that the kernel does not have.
func (k Kernel) Validate() error {
	k.Name = cmp.Or(k.Name, RBF)
	if builtin := slices.Contains(Names(), k.Name); !builtin && k.Func == nil {
		return fmt.Errorf("there is no kernel %q: choose one of %s", k.Name, strings.Join(Names(), ", "))
	} else if builtin && k.Func != nil {
		return errors.New("a kernel with its own Func needs a Name of its own")
	}
	if k.Alpha != 0 && k.Gamma != 0 && math.Abs(2*k.Alpha*k.Gamma-1) > 1e-12 {
		return errors.New("alpha and gamma are one parameter, gamma = 1/(2·alpha): give only one")
	}
	for _, p := range []struct {
		name         string
		value, least float64
		has          bool
	}{
		{"alpha", k.Alpha, 1e-300, k.hasBandwidth()},
		{"gamma", k.Gamma, 1e-300, k.hasBandwidth()},
		{"degree", float64(k.Degree), 1, k.Name == Polynomial},
		{"coef0", k.Coef0, -1e300, k.hasCoef0()},
		{"cutoff", k.Cutoff, 1e-300, k.Name == SparseRBF},
		{"nu", k.Nu, 1, k.Name == SparseRBF},
	} {
		switch {
		case p.value == 0:
		case !p.has:
			return fmt.Errorf("the %s kernel has no %s: leave it out, or choose another kernel", k.Name, p.name)
		case !(math.Abs(p.value) <= 1e300):
			return fmt.Errorf("%s is %g: it must be a finite number", p.name, p.value)
		case p.value < p.least && p.least == 1:
			return fmt.Errorf("%s is %g: it must be at least 1", p.name, p.value)
		case p.value < p.least:
			return fmt.Errorf("%s is %g: it must be positive", p.name, p.value)
		}
	}
	return nil
}

// withDefaults fills in the parameters for points of d features, whose mean squared distance to their mean is spread.
func (k Kernel) withDefaults(d, spread float64) Kernel {
	k.Name = cmp.Or(k.Name, RBF)
	if !k.hasBandwidth() {
		return k
	}
	switch {
	case k.Alpha != 0:
		k.Gamma = 1 / (2 * k.Alpha)
	case k.Gamma != 0:
		k.Alpha = 1 / (2 * k.Gamma)
	case k.family() != ofDistance:
		k.Gamma, k.Alpha = 1/d, d/2
	case spread > 1e-300:
		k.Gamma, k.Alpha = 1/spread, spread/2
	default: // all rows are equal, and every bandwidth gives the same K
		k.Gamma, k.Alpha = 0.5, 1
	}
	switch k.Name {
	case Polynomial:
		k.Degree = cmp.Or(k.Degree, 3)
	case SparseRBF:
		k.Cutoff, k.Nu = cmp.Or(k.Cutoff, 3*k.Alpha), cmp.Or(k.Nu, math.Ceil((d+1)/2))
	}
	return k
}

func (k Kernel) indefinite(d float64) bool {
	return k.Name == Sigmoid || k.Name == Polynomial && k.Coef0 < 0 || k.Name == SparseRBF && k.Nu < (d+1)/2
}

// String returns the name and the parameters that matter.
func (k Kernel) String() string {
	switch {
	case k.Name == Polynomial:
		return fmt.Sprintf("%s, degree %d, gamma %.6g, coef0 %.6g", k.Name, k.Degree, k.Gamma, k.Coef0)
	case k.Name == Sigmoid:
		return fmt.Sprintf("%s, gamma %.6g, coef0 %.6g", k.Name, k.Gamma, k.Coef0)
	case k.Name == SparseRBF:
		return fmt.Sprintf("%s, alpha %.6g, cutoff %.6g, nu %g", k.Name, k.Alpha, k.Cutoff, k.Nu)
	case k.hasBandwidth():
		return fmt.Sprintf("%s, alpha %.6g (gamma %.6g)", k.Name, k.Alpha, k.Gamma)
	}
	return k.Name
}
