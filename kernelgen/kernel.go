package kernelgen

import (
	"errors"
	"fmt"
	"strings"

	"github.com/nysstream/nysstream/internal/kernels"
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
func Names() []string { return kernels.Names() }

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

// function returns the kernel's entry in the table, with its parameters.
func (k Kernel) function() kernels.Kernel {
	return kernels.Kernel{Entry: kernels.Of(k.Name), Params: kernels.Params{
		Alpha: k.Alpha, Gamma: k.Gamma, Degree: k.Degree, Coef0: k.Coef0, Cutoff: k.Cutoff, Nu: k.Nu, Func: k.Func,
	}}
}

// Validate returns an error for an unknown kernel, a parameter out of range, or one that the kernel does not have.
func (k Kernel) Validate() error {
	_, builtIn := kernels.Lookup(k.Name)
	if !builtIn && k.Func == nil {
		return fmt.Errorf("there is no kernel %q: choose one of %s", k.Name, strings.Join(Names(), ", "))
	}
	if builtIn && k.Func != nil {
		return errors.New("a kernel with its own Func needs a Name of its own")
	}
	return k.function().Validate()
}

// withDefaults fills in the fields that are zero. spread is the mean squared distance of the points to their mean.
func (k Kernel) withDefaults(features, spread float64) Kernel {
	f := k.function().WithDefaults(features, spread)
	return Kernel{
		Name: f.Name, Alpha: f.Alpha, Gamma: f.Gamma, Degree: f.Degree, Coef0: f.Coef0, Cutoff: f.Cutoff, Nu: f.Nu,
		Func: f.Func,
	}
}

// String returns the name and the parameters that matter.
func (k Kernel) String() string {
	if k.Name == "" {
		return ""
	}
	return k.function().String()
}

// OfSquaredDistances replaces squared Euclidean distances by the kernel's values at them, and reports whether the
// kernel is a function of those.
//
// Deprecated: It served the automatic fit. [Points.Matrix] evaluates any kernel.
func (k Kernel) OfSquaredDistances(x []float64) bool {
	f := k.function().WithDefaults(1, 2) // so alpha is 1 by default
	if f.Family != kernels.OfDistance {
		return false
	}
	f.ApplyAll(x)
	return true
}
