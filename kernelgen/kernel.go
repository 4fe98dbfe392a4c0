package kernelgen

import (
	"errors"
	"fmt"
	"strings"

	"gonum.org/v1/gonum/mat"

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

// Tanimoto is the built-in kernel ⟨x,y⟩/(‖x‖² + ‖y‖² − ⟨x,y⟩), which is 1 between two rows of zeros. For the bits of
// chemical fingerprints it is RDKit's TanimotoSimilarity. Counts and negative values get the same formula, which is still
// positive semidefinite, but is not the Σmin/Σmax that RDKit gives counts. It takes no Options.Scale.
const Tanimoto = "tanimoto"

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
	Coef0  float64 `json:"coef0,omitempty"`  // 0 by default, where the command has 1
	Cutoff float64 `json:"cutoff,omitempty"` // 3α by default
	Nu     float64 `json:"nu,omitempty"`     // ⌈(d+1)/2⌉ by default

	// Func is the caller's own symmetric kernel, on dense scaled rows. It is called from several goroutines at once.
	// Name must then be none of the built-in ones, and should change whenever Func does: it is all that files record.
	//
	// A panic, or a value that is NaN or infinite, ends the work with an error. Other machines cannot call the function,
	// so BuildOptions.Remote is refused. After loading a file, give it again with [Points.UseFunc].
	Func func(x, y []float64) float64 `json:"-"`
	// TileFunc is a faster form of Func, under the same rules. Set at most one of them. It sets entry (i, j) of dst to the
	// kernel between row i of x and row j of y, each of which has 1 to 256 rows. [SquaredDistances], [InnerProducts]
	// and [Exp] do the usual steps at the speed of a built-in kernel. An error ends the work, and is returned wrapped.
	//
	// dst has its shape and holds zeros. The three matrices belong to the call: it may overwrite x and y, and must keep
	// none of them. An entry must depend only on its own two rows, since rows come in any grouping.
	TileFunc func(dst, x, y *mat.Dense) error `json:"-"`

	// ownTanimoto marks a caller's kernel that is named as Tanimoto is, also while its function is missing.
	ownTanimoto bool
}

// BuiltIn reports whether k is one of the built-in kernels, and not a caller's own.
func (k Kernel) BuiltIn() bool {
	// Programs and files that are older than the built-in Tanimoto may use its name for a kernel of their own.
	if k.Name == Tanimoto && (k.ownTanimoto || k.hasFunc()) {
		return false
	}
	_, listed := kernels.Lookup(k.Name)
	return listed
}

func (k Kernel) hasFunc() bool { return k.Func != nil || k.TileFunc != nil }

// function returns the kernel's entry in the table, with its parameters.
func (k Kernel) function() kernels.Kernel {
	entry := kernels.Own(k.Name)
	if k.BuiltIn() {
		entry = kernels.Of(k.Name)
	}
	return kernels.Kernel{Entry: entry, Params: kernels.Params{
		Alpha: k.Alpha, Gamma: k.Gamma, Degree: k.Degree, Coef0: k.Coef0, Cutoff: k.Cutoff, Nu: k.Nu,
		Func: k.Func, TileFunc: k.TileFunc,
	}}
}

// Validate returns an error for an unknown kernel, a parameter out of range, or one that the kernel does not have.
func (k Kernel) Validate() error {
	switch {
	case k.Func != nil && k.TileFunc != nil:
		return fmt.Errorf("kernel %q has both a Func and a TileFunc: give only one", k.Name)
	case !k.BuiltIn() && !k.hasFunc():
		return fmt.Errorf("there is no kernel %q: choose one of %s", k.Name, strings.Join(Names(), ", "))
	case k.BuiltIn() && k.hasFunc():
		return errors.New("a kernel with its own Func or TileFunc needs a Name of its own")
	}
	return k.function().Validate()
}

// withDefaults fills in the fields that are zero. spread is the mean squared distance of the points to their mean.
func (k Kernel) withDefaults(features, spread float64) Kernel {
	f := k.function().WithDefaults(features, spread)
	return Kernel{
		Name: f.Name, Alpha: f.Alpha, Gamma: f.Gamma, Degree: f.Degree, Coef0: f.Coef0, Cutoff: f.Cutoff, Nu: f.Nu,
		Func: f.Func, TileFunc: f.TileFunc, ownTanimoto: k.Name == Tanimoto && !k.BuiltIn(),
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
