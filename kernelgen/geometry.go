package kernelgen

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/kernels"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// tier is the way in which a feature enters the inner products.
type tier uint8

const (
	denseTier    tier = iota // centred, in a dense product
	sparseTier               // in a product of sparse rows with a dense panel
	rareTier                 // through an inverted index
	constantTier             // the same in all points: it matters only in the norms of new rows
)

const (
	// A feature's density is the share of the rows in which it is not 0. For a pair of rows, a dense feature costs 1,
	// a sparse one about 1.3·density, and a rare one about 60·density². These are the densities at which those cross.
	denseAbove = 0.7
	rareBelow  = 0.02
	// The L1 distance has no sparse product, and its dense steps cost more.
	manhattanRareBelow = 0.15
	// With this few features, the other tiers' bookkeeping outweighs what they save.
	fewFeatures = 24
	// maxSparse bounds the features in the sparse tier, whose right operand is held dense.
	maxSparse = 4096
	// maxRowLength bounds the dense rows that a caller's kernel is given.
	maxRowLength = 1 << 24
)

// route says where a feature goes: for a value x, factor·(x − centre) is put in a slot of its tier.
type route struct {
	factor, centre float64
	slot           int32
	tier           tier
}

// geometry is the plan for evaluating a kernel against some points, drawn from how dense each feature is in them.
type geometry struct {
	kernel kernels.Kernel
	index  []uint64
	routes []route // by id+1, so that entry 0 serves features that the points lack
	// zeroRow is the dense tier, then the constant one, of a row with no entries.
	zeroRow       []float64
	dense, sparse int
	// Inner products of scaled rows need a correction, because origins are subtracted only in the dense tier.
	// A row's share of the correction is originTerm + Σ originWeights[id]·x.
	originWeights []float64
	originTerm    float64

	// For a caller's kernel, firstIndex is the index of slot 0, and slotIDs the id of each slot. A feature that is 0 in
	// all the points has an id here too, after those of the points' own.
	firstIndex uint64
	slotIDs    []int32

	density        []float32 // by id: the share of the points in which a feature is not 0
	squaredDensity float64   // summed over the features
	rows           int
	// least and most are the ends of the range of the unscaled values.
	least, most float64
	// entries is the average in a row, and scattered that of the sparse and rare tiers alone.
	entries, scattered int64
}

// loadGeometry returns the points' geometry, working it out on first use.
func (p *Points) loadGeometry(ctx context.Context) (*geometry, error) {
	if g := p.geometry.Load(); g != nil && g.kernel.Family != kernels.OfVectors {
		return g, nil
	}
	if err := p.mu.LockContext(ctx); err != nil {
		return nil, err
	}
	defer p.mu.Unlock()
	k := p.function()
	if k.Family == kernels.OfVectors && k.Func == nil && k.TileFunc == nil {
		return nil, fmt.Errorf("%q is a kernel of the program that wrote these points: give it again, with the UseFunc "+
			"or UseTileFunc of the predictor or of the model's Extension.Points", k.Name)
	}
	if k.Family == kernels.OfVectors && p.metadata.Dimension > maxRowLength {
		return nil, fmt.Errorf("%s has %d features, too many for the dense rows of kernel %q",
			p.metadata.File, p.metadata.Dimension, k.Name)
	}
	if p.geometry.Load() == nil {
		summaries, err := p.table.Summarise(ctx, len(p.index))
		if err != nil {
			return nil, err
		}
		p.geometry.Store(newGeometry(p, k, summaries))
	}
	return p.geometry.Load(), nil
}

func newGeometry(p *Points, k kernels.Kernel, summaries []sparse.Summary) *geometry {
	g := &geometry{
		kernel: k, index: p.index, routes: make([]route, len(summaries)+1),
		rows: p.Len(), entries: p.table.Entries()/int64(p.Len()) + 1,
	}
	g.density = make([]float32, len(summaries))
	g.least, g.most = math.Inf(1), math.Inf(-1)
	for id, s := range summaries {
		g.density[id] = float32(s.Count) / float32(g.rows)
		g.squaredDensity += float64(g.density[id]) * float64(g.density[id])
		g.least, g.most = min(g.least, s.Min), max(g.most, s.Max)
	}
	g.routes[0] = route{factor: 1, tier: rareTier}
	if g.kernel.Family == kernels.OfVectors {
		g.routeInOrder(p)
		return g
	}
	byDensity := make([]int, len(summaries))
	for id := range byDensity {
		byDensity[id] = id
	}
	slices.SortStableFunc(byDensity, func(a, b int) int { return cmp.Compare(summaries[b].Count, summaries[a].Count) })
	var constants []int
	var scattered int64
	for _, id := range byDensity {
		r, s := &g.routes[id+1], summaries[id]
		*r = route{factor: p.factor[id], tier: g.tierOf(s, p.Len())}
		if r.tier == sparseTier || r.tier == rareTier {
			scattered += int64(s.Count)
		}
		switch r.tier {
		case denseTier:
			if g.kernel.Family == kernels.OfProduct {
				r.centre = p.origin[id]
			} else if g.kernel.Family == kernels.OfDistance || r.factor != 1 { // L1 subtracts the values themselves, which is exact
				r.centre = s.Mean
			}
			g.place(r)
			g.dense++
		case sparseTier:
			r.slot = int32(g.sparse)
			g.sparse++
		case constantTier:
			r.centre, constants = s.Min, append(constants, id)
		}
	}
	g.scattered = scattered/int64(g.rows) + 1
	for _, id := range constants {
		g.place(&g.routes[id+1])
	}
	if g.kernel.Family == kernels.OfProduct {
		g.correctOrigins(p)
	}
	return g
}

func (g *geometry) tierOf(s sparse.Summary, m int) tier {
	density := float64(s.Count) / float64(m)
	switch {
	case s.Count == m && s.Min == s.Max && g.kernel.Family != kernels.OfProduct:
		return constantTier
	case density > denseAbove, len(g.index) <= fewFeatures, g.kernel.Family == kernels.OfManhattan && density > manhattanRareBelow:
		return denseTier
	case density > rareBelow && g.kernel.Family != kernels.OfManhattan && g.sparse < maxSparse:
		return sparseTier
	}
	return rareTier
}

// place gives a feature the next slot of the dense row.
func (g *geometry) place(r *route) {
	r.slot = int32(len(g.zeroRow))
	g.zeroRow = append(g.zeroRow, -r.factor*r.centre)
}

// routeInOrder lays rows out as the file had them, for a caller's kernel.
func (g *geometry) routeInOrder(p *Points) {
	g.dense = int(min(p.metadata.Dimension, maxRowLength))
	g.zeroRow = make([]float64, g.dense)
	g.slotIDs = slices.Repeat([]int32{-1}, g.dense)
	if p.find(0) < 0 {
		g.firstIndex = 1
	}
	for id, index := range p.index {
		r := route{factor: p.factor[id], centre: p.origin[id], slot: int32(min(index-g.firstIndex, uint64(g.dense-1)))}
		g.routes[id+1], g.zeroRow[r.slot], g.slotIDs[r.slot] = r, -r.factor*r.centre, int32(id)
	}
	g.index = slices.Clone(g.index)
	for slot, id := range g.slotIDs {
		if id < 0 {
			g.slotIDs[slot] = int32(len(g.index))
			g.index = append(g.index, g.firstIndex+uint64(slot))
			g.routes = append(g.routes, route{factor: 1, slot: int32(slot)})
		}
	}
}

// correctOrigins fills in originWeights and originTerm.
func (g *geometry) correctOrigins(p *Points) {
	for id, r := range g.routes[1:] {
		if shift := r.factor * p.origin[id]; r.tier != denseTier && shift != 0 {
			if g.originWeights == nil {
				g.originWeights = make([]float64, len(g.routes))
			}
			g.originWeights[id+1] = -shift * r.factor
			g.originTerm += shift * shift / 2
		}
	}
}

// cancellation returns the share of ‖x‖² + ‖y‖² below which a distance from inner products is recomputed from
// differences. It keeps the error of arithmetic within a hundredth of the tolerance; rounding for a store takes the rest.
func (g *geometry) cancellation(tolerance float64) float64 {
	const (
		lossless     = 1.0 / 64 // loses at most six bits
		largestShare = 0.25     // a distance above this loses so little that recomputing it would not help
		roundoff     = 0x1p-53
	)
	if tolerance == 0 {
		return lossless
	}
	// Each kernel changes by less than the relative error of the distance.
	terms := float64(len(g.zeroRow)) + 4*float64(g.entries) + 8
	return min(2*terms*roundoff/(tolerance/100), largestShare)
}

// distance returns the squared Euclidean or the L1 distance of two rows from their differences.
func (g *geometry) distance(a *sparse.Rows, i int, b *sparse.Rows, j int) (sum float64) {
	xi, xv := a.Row(i)
	yi, yv := b.Row(j)
	for len(xi) > 0 || len(yi) > 0 {
		var id int32
		var d float64
		switch {
		case len(xi) > 0 && len(yi) > 0 && xi[0] == yi[0] && xi[0] >= 0:
			id, d, xi, xv, yi, yv = xi[0], xv[0]-yv[0], xi[1:], xv[1:], yi[1:], yv[1:]
		case len(yi) == 0 || len(xi) > 0 && (xi[0] < 0 || yi[0] >= 0 && g.index[xi[0]] < g.index[yi[0]]):
			id, d, xi, xv = xi[0], xv[0], xi[1:], xv[1:]
		default:
			id, d, yi, yv = yi[0], yv[0], yi[1:], yv[1:]
		}
		d *= g.routes[id+1].factor
		if g.kernel.Family == kernels.OfManhattan {
			sum += math.Abs(d)
		} else {
			sum += d * d
		}
	}
	return sum
}

// Once a row is split, each entry takes entryBytes, and one outside the dense tier takes scatteredBytes more. Both have
// a quarter added for uneven rows and spare capacity.
const entryBytes, scatteredBytes = 15, 50

// rowBytes estimates the memory of a row once it is split.
func (g *geometry) rowBytes() int64 {
	return 8*int64(len(g.zeroRow)) + entryBytes*g.entries + scatteredBytes*g.scattered
}

// stripBytes estimates the strips that the workers hold at once.
func (g *geometry) stripBytes(workers int) int64 {
	rowBytes := g.rowBytes()
	if g.kernel.TileFunc != nil {
		rowBytes += tileFuncCopies * 8 * int64(g.dense)
	}
	return int64(min(workers, g.rows/tiling.Side+2)*min(tiling.Side, g.rows)) * rowBytes
}

// panelBytes estimates the memory of the panels for n columns, which the two products pad to 8 and to 64.
func (g *geometry) panelBytes(n int) int64 {
	return int64(n)*g.rowBytes() + 8*int64(g.dense)*int64(n+7) + 8*int64(g.sparse)*int64(n+63)
}

// ofMeans adjusts g's memory estimates to the means of k clusters, which have more entries than sparse points do.
func (g *geometry) ofMeans(k int) *geometry {
	means, size, d := *g, int64(tiling.Count(g.rows, k)), int64(len(g.index))
	means.entries = min(d, g.entries*size)
	means.scattered = min(d-int64(len(g.zeroRow)), g.scattered*size)
	return &means
}
