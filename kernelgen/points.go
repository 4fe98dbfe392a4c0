package kernelgen

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/locality"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/kernelgen/internal/spool"
	"github.com/nysstream/nysstream/pass"
)

// Points are rows of data together with their scaling and kernel: all that is needed to evaluate k between them and
// any other row. They are kept sparse and unscaled, on disk if they are many.
type Points struct {
	metadata metadata
	*features
	space *pass.Workspace

	table      sparse.Table
	labels     []byte             // each label has its length in front
	weights    []float64          // of the rows, or nil
	groups     []int32            // likewise
	covariates []float64          // row after row, or nil
	filled     map[uint64][]int32 // by index: the rows that had a gap; known only after loading
	order      []int32            // the row at each place of the kernel matrix; nil for the file's order
	file       *os.File
	unusable   error // why the entries cannot be read, if they cannot
	releases   []func()
	spread     float64 // the mean squared distance to the mean, once scaled; known only after loading

	mu       parallel.Mutex // is held while one of these is made, on first use
	geometry atomic.Pointer[geometry]
	tree     atomic.Pointer[locality.Tree]
	packed   atomic.Pointer[packedPoints]

	farMapping FarField // see UseFarField
	farMu      sync.Mutex
	farReport  FarFieldReport
}

// metadata describes points, and heads their file.
type metadata struct {
	File          string         `json:"file"`
	Schema        dataset.Schema `json:"schema"`
	Kernel        Kernel         `json:"kernel"`
	Scale         dataset.Scale  `json:"scale"`
	FeatureScales []float64      `json:"feature_scales,omitempty"` // already in the factors
	Metric        []float64      `json:"metric,omitempty"`         // already in the factors and the Mixing
	Dimension     uint64         `json:"dimension"`
	Hash          string         `json:"hash"`
	LineJumps     [][2]int       `json:"lines,omitempty"`     // (row, line) where a row is not on the line after the last
	Tolerance     float64        `json:"tolerance,omitempty"` // of the entries that ordered points treat as 0
	FarField      bool           `json:"far_field,omitempty"` // whether their matrix has one
	filling
	Derived []derivedColumn `json:"derived,omitempty"`
	Sphere  *sphere         `json:"sphere,omitempty"`
	Mixing  *sparse.Mixing  `json:"mixing,omitempty"`
	Ranks   sparse.Ranks    `json:"ranks,omitempty"`
	// Unranked says that the entries are kept as they came, and ranked and mixed as they are read.
	Unranked bool `json:"unranked,omitempty"`
}

// features maps the file's indices, which may be huge, to dense ids in order of first sight.
type features struct {
	index          []uint64  // by id
	factor, origin []float64 // by id: the scaling

	near []int32 // id+1 by index, for small indices
	far  map[uint64]int32
}

// nearIndices is the first index that is looked up in a map and not in a slice, which would take over 4 MB.
const nearIndices = 1 << 20

// find returns the id of an index, or −1.
func (f *features) find(index uint64) int32 {
	if index < uint64(len(f.near)) {
		return f.near[index] - 1
	}
	return f.far[index] - 1
}

func (f *features) add(index uint64) int32 {
	f.index = append(f.index, index)
	n := int32(len(f.index))
	switch {
	case index >= nearIndices && f.far == nil:
		f.far = map[uint64]int32{index: n}
	case index >= nearIndices:
		f.far[index] = n
	default:
		f.near = append(f.near, make([]int32, max(0, int(index)+1-len(f.near)))...)
		f.near[index] = n
	}
	return n - 1
}

// featureBytes bounds the memory for each feature: its table entries, its sparse.Summary and its place in the geometry.
const featureBytes = 160

var (
	errNoPoints   = errors.New("there are no points: get them from Read, ReadFile, Open or DecodePoints")
	errLabelsOnly = errors.New("these points hold only labels")
)

// check returns an error unless a kernel can be evaluated at the points.
func (p *Points) check() error {
	if p.Len() == 0 {
		return errNoPoints
	}
	return p.unusable
}

// orZero lets nil points answer as the zero Points do.
func (p *Points) orZero() *Points {
	if p == nil {
		return new(Points)
	}
	return p
}

// Len returns the number of rows.
func (p *Points) Len() int { return p.orZero().table.Len() }

// Features returns the number of features: a table's columns, or a LIBSVM file's largest index.
func (p *Points) Features() uint64 { return p.orZero().metadata.Dimension }

// Kernel returns the kernel, with its defaults filled in.
func (p *Points) Kernel() Kernel { return p.orZero().metadata.Kernel }

// Scale returns how the features are scaled.
func (p *Points) Scale() dataset.Scale { return p.orZero().metadata.Scale }

// Order returns the order in which the points' kernel matrix keeps them.
func (p *Points) Order() Order {
	if p.orZero().order == nil {
		return OrderNone
	}
	return OrderLocality
}

// Schema returns the layout of the file that the points came from, for reading new rows alike.
func (p *Points) Schema() dataset.Schema { return p.orZero().metadata.Schema }

// Name returns the name of the file that the points came from.
func (p *Points) Name() string { return p.orZero().metadata.File }

// Where returns "file:line" for a row, to begin a message about it.
func (p *Points) Where(row int) string { return fmt.Sprintf("%s:%d", p.Name(), p.orZero().line(row)) }

func (p *Points) line(row int) int {
	i := sort.Search(len(p.metadata.LineJumps), func(i int) bool { return p.metadata.LineJumps[i][0] > row })
	if i == 0 {
		return row + 1
	}
	return p.metadata.LineJumps[i-1][1] + row - p.metadata.LineJumps[i-1][0]
}

// Labels returns each row's label as it was written, "" for none. Several are joined by "\x1f".
func (p *Points) Labels() []string {
	labels, all := make([]string, p.Len()), string(p.orZero().labels)
	for i, at := 0, 0; i < len(labels) && at < len(all); i++ {
		n, width := binary.Uvarint(p.labels[at:])
		at += width
		if width <= 0 || n > uint64(len(all)-at) {
			break
		}
		labels[i], at = all[at:at+int(n)], at+int(n)
	}
	return labels
}

// Weights returns each row's weight, or nil if the rows came without.
func (p *Points) Weights() []float64 { return slices.Clone(p.orZero().weights) }

// Groups returns each row's group, or nil if the rows came without.
func (p *Points) Groups() []int { return widen(p.orZero().groups) }

func widen(numbers []int32) (wide []int) {
	for _, n := range numbers {
		wide = append(wide, int(n))
	}
	return wide
}

// Close gives back the points' memory and files.
func (p *Points) Close() error {
	p = p.orZero()
	p.forgetTree()
	p.forgetPacked()
	p.table.Close()
	for _, release := range p.releases {
		release()
	}
	f := p.file
	p.file, p.releases, p.unusable = nil, nil, spool.ErrClosed
	if f == nil {
		return nil
	}
	return f.Close()
}

// reserve takes memory from the budget until the points are closed.
func (p *Points) reserve(ctx context.Context, what string, bytes int64) error {
	release, err := p.space.Reserve(ctx, what, bytes)
	if err != nil {
		return err
	}
	p.releases = append(p.releases, release)
	return nil
}

// eachStrip calls f for each strip of rows, on the workspace's threads.
func (p *Points) eachStrip(ctx context.Context, f func(worker int, span tiling.Span) error) error {
	return parallel.Each(ctx, p.space.Threads(), tiling.Count(p.Len(), tiling.Side), func(worker, i int) error {
		return f(worker, p.strip(i))
	})
}

// strip returns the rows of the i-th row of tiles.
func (p *Points) strip(i int) tiling.Span { return tiling.Span{Hi: p.Len()}.Piece(i, tiling.Side) }

func newPoints(s *pass.Workspace, a metadata, f *features) *Points {
	return &Points{metadata: a, features: f, space: s, table: sparse.NewTable(s)}
}

// emptyCopy returns no rows, with p's features, scaling and kernel.
func (p *Points) emptyCopy() *Points {
	a := p.metadata
	a.Hash, a.LineJumps, a.Tolerance, a.Unranked = "", nil, 0, false
	a.FarField = false
	return newPoints(p.space, a, p.features)
}

// Select returns a copy of the listed rows, or of all for nil, without labels, weights or covariates.
// The caller closes it.
func (p *Points) Select(ctx context.Context, index []int) (*Points, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	q := p.emptyCopy()
	if index == nil {
		if err := q.reserve(ctx, "a copy of the points", 8*int64(p.Len())); err != nil {
			return nil, err
		}
		q.table.Starts, q.order, q.metadata.Tolerance = slices.Grow(q.table.Starts, p.Len()), p.order, p.metadata.Tolerance
		q.metadata.FarField = p.metadata.FarField
	}
	source := &p.table
	if p.table.Mixer != nil { // mixed entries could not be turned back into the rows' coordinates
		source = p.table.AsStored()
		q.transformOnReading()
	}
	err := source.Each(ctx, index, func(_ int, r *sparse.Rows) error { return q.table.Append(ctx, r) })
	if err != nil {
		return nil, closing(err, q)
	}
	return q, nil
}

// LabelsOnly returns points with p's labels, weights, covariates and lines but no entries, which stay valid when p is closed.
func (p *Points) LabelsOnly() *Points {
	p = p.orZero()
	q := newPoints(p.space, p.metadata, new(features))
	q.table.Starts, q.labels, q.unusable = make([]int64, len(p.table.Starts)), p.labels, errLabelsOnly
	q.weights, q.groups, q.covariates, q.metadata.Tolerance = p.weights, p.groups, p.covariates, 0
	return q
}
