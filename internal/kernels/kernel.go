package kernels

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/tiling"
)

// Params are the values of a kernel's parameters. kernelgen.Kernel documents them.
type Params struct {
	Alpha, Gamma      float64
	Degree            int
	Coef0, Cutoff, Nu float64
	// Func or TileFunc is the caller's own kernel, for the family OfVectors.
	Func     func(x, y []float64) float64
	TileFunc func(dst, x, y *mat.Dense) error
}

// Kernel is an entry together with the values of its parameters.
type Kernel struct {
	Entry
	Params
}

// Apply replaces the measures in x, at most a tile's side of them, by the kernel's values.
func (k *Kernel) Apply(x []float64, scratch *Scratch) {
	if k.Formula != nil {
		k.Formula(&k.Params, x, scratch)
	}
}

// ApplyAll is Apply for any number of measures.
func (k Kernel) ApplyAll(x []float64) {
	scratch := new(Scratch)
	for part := range slices.Chunk(x, tiling.Side) {
		k.Apply(part, scratch)
	}
}

// A positive parameter and its reciprocal must both be finite, with room to spare for small factors.
const smallest, largest = 1e-300, 1e300

// Validate returns an error for a parameter that is out of range, or that the kernel does not take.
func (k Kernel) Validate() error {
	const rounding = 1e-12 // a saved kernel has both alpha and gamma, and they agree this well
	if k.Alpha != 0 && k.Gamma != 0 && math.Abs(2*k.Alpha*k.Gamma-1) > rounding {
		return errors.New("alpha and gamma are one parameter, gamma = 1/(2·alpha): give only one")
	}
	for _, p := range []struct {
		name         string
		which        Parameters
		value, least float64
	}{
		{"alpha", Bandwidth, k.Alpha, smallest},
		{"gamma", Bandwidth, k.Gamma, smallest},
		{"degree", Degree, float64(k.Degree), 1},
		{"coef0", Coef0, k.Coef0, -largest},
		{"cutoff", Cutoff, k.Cutoff, smallest},
		{"nu", Nu, k.Nu, 1},
	} {
		switch {
		case p.value == 0:
		case !k.Takes(p.which):
			return fmt.Errorf("the %s kernel has no %s: leave it out, or choose another kernel", k.Name, p.name)
		case !(math.Abs(p.value) <= largest):
			return fmt.Errorf("%s is %g: it must be a finite number", p.name, p.value)
		case p.value < p.least && p.least == 1:
			return fmt.Errorf("%s is %g: it must be at least 1", p.name, p.value)
		case p.value < p.least:
			return fmt.Errorf("%s is %g: it must be positive", p.name, p.value)
		}
	}
	return nil
}

// WithDefaults fills in the parameters that are zero. spread is the mean squared distance of the points to their mean.
func (k Kernel) WithDefaults(features, spread float64) Kernel {
	switch {
	case !k.Takes(Bandwidth):
	case k.Alpha != 0:
		k.Gamma = 1 / (2 * k.Alpha)
	case k.Gamma != 0:
		k.Alpha = 1 / (2 * k.Gamma)
	case k.Family != OfDistance:
		k.Gamma, k.Alpha = 1/features, features/2
	case spread > smallest:
		k.Gamma, k.Alpha = 1/spread, spread/2
	default: // all rows are equal, and every bandwidth gives the same K
		k.Gamma, k.Alpha = 0.5, 1
	}
	if k.Takes(Degree) {
		k.Degree = cmp.Or(k.Degree, 3)
	}
	if k.Takes(Cutoff) {
		k.Cutoff = cmp.Or(k.Cutoff, 3*k.Alpha)
	}
	if k.Takes(Nu) {
		k.Nu = cmp.Or(k.Nu, math.Ceil((features+1)/2))
	}
	return k
}

// String returns the name and the parameters that the kernel takes.
func (k Kernel) String() string {
	text := k.Name
	if k.Takes(Degree) {
		text += fmt.Sprintf(", degree %d", k.Degree)
	}
	switch {
	case !k.Takes(Bandwidth):
	case k.Family == OfProduct:
		text += fmt.Sprintf(", gamma %.6g", k.Gamma)
	case k.Parameters == Bandwidth:
		text += fmt.Sprintf(", alpha %.6g (gamma %.6g)", k.Alpha, k.Gamma)
	default:
		text += fmt.Sprintf(", alpha %.6g", k.Alpha)
	}
	if k.Takes(Coef0) {
		text += fmt.Sprintf(", coef0 %.6g", k.Coef0)
	}
	if k.Takes(Cutoff) {
		text += fmt.Sprintf(", cutoff %.6g", k.Cutoff)
	}
	if k.Takes(Nu) {
		text += fmt.Sprintf(", nu %g", k.Nu)
	}
	return text
}

// Reach returns the squared Euclidean distance beyond which the kernel is at most floor. It may be infinite.
func (k Kernel) Reach(floor float64) float64 {
	scratch, x := new(Scratch), make([]float64, 1)
	// Positive floats are in the order of their bits, so a binary search over the bits is exact.
	negligibleAt := func(bits int) bool {
		x[0] = math.Float64frombits(uint64(bits))
		if k.Family == OfManhattan { // the L1 distance is at least the Euclidean one
			x[0] = math.Sqrt(x[0])
		}
		k.Apply(x, scratch)
		return !(x[0] > floor)
	}
	farthest := int(math.Float64bits(largest))
	if !k.Decays() || !negligibleAt(farthest) {
		return math.Inf(1)
	}
	return math.Float64frombits(uint64(sort.Search(farthest, negligibleAt)))
}
