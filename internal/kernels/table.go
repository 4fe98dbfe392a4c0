// Package kernels is the table of the built-in kernels. An [Entry] says all that the project knows of a kernel, and
// other packages ask the entry instead of testing the kernel's name. To add a kernel, add an entry to the table.
package kernels

import (
	"cmp"
	"slices"
	"sync"
)

// Family says which measure of two rows a kernel is a function of.
type Family int

// The families.
const (
	OfDistance  Family = iota // the squared Euclidean distance; the kernel is 1 at 0 and never rises
	OfManhattan               // the L1 distance; likewise
	OfProduct                 // the inner product
	OfVectors                 // the two rows themselves, as a caller's own kernel is
)

// Parameters is a set of parameters.
type Parameters uint8

// The parameters that a kernel may take.
const (
	Bandwidth Parameters = 1 << iota // alpha, or its other spelling gamma
	Degree
	Coef0
	Cutoff
	Nu
)

// Entry describes a kernel.
type Entry struct {
	Name       string
	Family     Family
	Parameters Parameters
	// Formula replaces the measures in x, at most a tile's side of them, by the kernel's values. It is nil if the
	// measure is the value. It is called from several goroutines at once.
	Formula func(p *Params, x []float64, scratch *Scratch)
	// FormulaFlops is the time that an entry of K takes apart from its measure, in operations of a matrix product.
	FormulaFlops float64
	// Indefinite reports whether K may have negative eigenvalues for rows with the given number of features.
	// It is nil for a kernel that is always positive semidefinite.
	Indefinite func(p Params, features float64) bool

	// Tunable says that the automatic fit can search for the bandwidth.
	Tunable bool
	// Unbounded says that the values grow without limit with the length of the rows.
	Unbounded bool
	// FastDecay says that the kernel falls so fast that a slightly narrower one skips many more tiles.
	FastDecay bool
	// Gaussian says that the formula is exactly exp(−γr²), for which some tile code has faster special cases.
	Gaussian bool
	// Normalised says that the inner product is taken between rows scaled to length 1.
	Normalised bool
	// OfFingerprints says that the inner product goes through DivideByUnion, and that the rows must not be scaled.
	OfFingerprints bool
	// Precomputed says that the rows are those of K itself, and have no features.
	Precomputed bool
}

// Takes reports whether the kernel has the parameter.
func (e Entry) Takes(p Parameters) bool { return e.Parameters&p != 0 }

// Decays reports whether the kernel falls with the distance between rows.
func (e Entry) Decays() bool { return e.Family == OfDistance || e.Family == OfManhattan }

const (
	// gaussianFlops is low because the exponential is fused with the product, in float32.
	gaussianFlops = 60
	// generalFlops is the cost of a formula that makes a few sweeps over a row in float64.
	generalFlops = 160
)

// defaultName is the kernel that an empty name stands for.
const defaultName = "rbf"

// tableLock guards the table against AddForTest.
var tableLock sync.RWMutex

var table = []Entry{
	{
		Name: "rbf", Family: OfDistance, Parameters: Bandwidth, Formula: exponential, FormulaFlops: gaussianFlops,
		Tunable: true, FastDecay: true, Gaussian: true,
	},
	{
		Name: "sparse-rbf", Family: OfDistance, Parameters: Bandwidth | Cutoff | Nu,
		Formula: sparseRBF, FormulaFlops: generalFlops,
		Indefinite: func(p Params, features float64) bool { return p.Nu < (features+1)/2 },
	},
	{
		Name: "laplacian", Family: OfManhattan, Parameters: Bandwidth, Formula: exponential, FormulaFlops: generalFlops,
		Tunable: true,
	},
	{
		Name: "matern12", Family: OfDistance, Parameters: Bandwidth, Formula: matern12, FormulaFlops: generalFlops,
		Tunable: true,
	},
	{
		Name: "matern32", Family: OfDistance, Parameters: Bandwidth, Formula: matern32, FormulaFlops: generalFlops,
		Tunable: true,
	},
	{
		Name: "matern52", Family: OfDistance, Parameters: Bandwidth, Formula: matern52, FormulaFlops: generalFlops,
		Tunable: true,
	},
	{Name: "linear", Family: OfProduct, FormulaFlops: generalFlops, Unbounded: true},
	{Name: "cosine", Family: OfProduct, FormulaFlops: generalFlops, Normalised: true},
	{Name: "tanimoto", Family: OfProduct, FormulaFlops: generalFlops, OfFingerprints: true},
	{
		Name: "polynomial", Family: OfProduct, Parameters: Bandwidth | Degree | Coef0,
		Formula: polynomial, FormulaFlops: generalFlops, Unbounded: true,
		Indefinite: func(p Params, _ float64) bool { return p.Coef0 < 0 },
	},
	{
		Name: "sigmoid", Family: OfProduct, Parameters: Bandwidth | Coef0, Formula: sigmoid, FormulaFlops: generalFlops,
		Indefinite: func(Params, float64) bool { return true },
	},
	// A new row's kernel values are its inner products with the rows of the identity.
	{Name: "precomputed", Family: OfProduct, FormulaFlops: generalFlops, Precomputed: true},
}

// All returns the built-in kernels.
func All() []Entry {
	tableLock.RLock()
	defer tableLock.RUnlock()
	return slices.Clone(table)
}

// Names returns the names of the built-in kernels.
func Names() []string {
	var names []string
	for _, e := range All() {
		names = append(names, e.Name)
	}
	return names
}

// Lookup returns the entry of a built-in kernel, and true. The empty name means RBF. For any other name it returns
// the entry of a caller's own kernel, whose family is OfVectors, and false.
func Lookup(name string) (e Entry, builtIn bool) {
	name = cmp.Or(name, defaultName)
	tableLock.RLock()
	defer tableLock.RUnlock()
	for i := range table {
		if table[i].Name == name {
			return table[i], true
		}
	}
	return Own(name), false
}

// Own returns the entry of a caller's own kernel.
func Own(name string) Entry { return Entry{Name: name, Family: OfVectors, FormulaFlops: generalFlops} }

// Of is Lookup without the second result.
func Of(name string) Entry {
	e, _ := Lookup(name)
	return e
}

// AddForTest puts an entry in the table until the test ends.
func AddForTest(t interface{ Cleanup(func()) }, e Entry) {
	tableLock.Lock()
	defer tableLock.Unlock()
	table = append(table, e)
	t.Cleanup(func() {
		tableLock.Lock()
		defer tableLock.Unlock()
		table = slices.DeleteFunc(table, func(other Entry) bool { return other.Name == e.Name })
	})
}
