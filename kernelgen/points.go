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

	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

// Points are rows of data together with their scaling and kernel: all that is needed to evaluate k between them and
// any other row. They are kept sparse and unscaled, on disk if they are many.
type Points struct {
	metadata metadata
	*features
	space *pass.Workspace

	starts      []int64   // entries before each row, and in all
	ids, values spool     // of the entries: int32 and float64
	labels      []byte    // each with its length in front
	weights     []float64 // of the rows, or nil
	order       []int32   // the row at each place of the kernel matrix; nil for the file's order
	file        *os.File
	unusable    error // why the entries cannot be read, if they cannot
	releases    []func()
	spread      float64 // the mean squared distance to the mean, once scaled; known only after loading

	mu       sync.Mutex
	geometry *geometry // made on first use
	locality *locality // likewise
}

// metadata describes points, and heads their file.
type metadata struct {
	File          string         `json:"file"`
	Schema        dataset.Schema `json:"schema"`
	Kernel        Kernel         `json:"kernel"`
	Scale         dataset.Scale  `json:"scale"`
	FeatureScales []float64      `json:"feature_scales,omitempty"` // already in the factors
	Dimension     uint64         `json:"dimension"`
	Hash          string         `json:"hash"`
	LineJumps     [][2]int       `json:"lines,omitempty"`     // (row, line) where a row is not on the line after the last
	Tolerance     float64        `json:"tolerance,omitempty"` // within which ordered points skip
	filling
	ranking
}

// features maps the file's indices, which may be huge, to dense ids in order of first sight.
type features struct {
	index          []uint64  // by id
	factor, origin []float64 // by id: the scaling

	near []int32 // id+1 by index, for small indices
	far  map[uint64]int32
}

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

// featureBytes bounds the memory for each feature: its table entries, its summary and its place in the geometry.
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
func (p *Points) Len() int { return max(len(p.orZero().starts)-1, 0) }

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

// UseFunc gives points that were read from a file their caller's kernel again. Files record only its name.
func (p *Points) UseFunc(f func(x, y []float64) float64) {
	p = p.orZero()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.metadata.Kernel.Func, p.geometry = f, nil
}

// Close gives back the points' memory and files.
func (p *Points) Close() error {
	p = p.orZero()
	p.forgetLocality()
	p.ids.close()
	p.values.close()
	for _, release := range p.releases {
		release()
	}
	f := p.file
	p.file, p.releases, p.unusable = nil, nil, errClosed
	if f == nil {
		return nil
	}
	return f.Close()
}

func (p *Points) reserve(ctx context.Context, what string, bytes int64) error {
	release, err := p.space.Reserve(ctx, what, bytes)
	if err == nil {
		p.releases = append(p.releases, release)
	}
	return err
}

// rows is a run of unscaled sparse rows. An id of −1 is a feature that the points have never seen.
type rows struct {
	start []int
	id    []int32
	value []float64
}

func (r *rows) len() int { return len(r.start) - 1 }

func (r *rows) row(i int) ([]int32, []float64) {
	return r.id[r.start[i]:r.start[i+1]], r.value[r.start[i]:r.start[i+1]]
}

func (r *rows) reset() { r.start, r.id, r.value = append(r.start[:0], 0), r.id[:0], r.value[:0] }

func (r *rows) add(id int32, value float64) { r.id, r.value = append(r.id, id), append(r.value, value) }

func (r *rows) endRow() { r.start = append(r.start, len(r.id)) }

// read appends the rows in span to r.
func (p *Points) read(r *rows, span tiling.Span) error {
	first, had := p.starts[span.Lo], len(r.id)
	for _, s := range p.starts[span.Lo+1 : span.Hi+1] {
		r.start = append(r.start, had+int(s-first))
	}
	n := int(p.starts[span.Hi] - first)
	r.id, r.value = slices.Grow(r.id, n)[:had+n], slices.Grow(r.value, n)[:had+n]
	if err := p.ids.read(tall.Bytes(r.id[had:]), 4*first); err != nil {
		return err
	}
	if err := p.values.read(tall.Bytes(r.value[had:]), 8*first); err != nil {
		return err
	}
	for e := had; p.metadata.Unranked && e < had+n; e++ {
		r.value[e] = p.metadata.rank(r.id[e], r.value[e])
	}
	if p.file == nil {
		return nil
	}
	for _, id := range r.id[had:] {
		if uint(id) >= uint(len(p.index)) {
			return fmt.Errorf("%s is damaged: it names a feature that it does not list", p.file.Name())
		}
	}
	return nil
}

// readPlaces is read for rows that are counted in the given order, or in their own for nil.
func (p *Points) readPlaces(r *rows, places tiling.Span, order []int32) (err error) {
	if order == nil {
		return p.read(r, places)
	}
	for i := places.Lo; i < places.Hi && err == nil; i++ {
		err = p.read(r, tiling.Span{Lo: int(order[i]), Hi: int(order[i]) + 1})
	}
	return err
}

// gather overwrites r with the listed rows.
func (p *Points) gather(r *rows, index []int) error {
	r.reset()
	for _, i := range index {
		if i < 0 || i >= p.Len() {
			return fmt.Errorf("there is no row %d among %d points", i, p.Len())
		}
		if err := p.read(r, tiling.Span{Lo: i, Hi: i + 1}); err != nil {
			return err
		}
	}
	return nil
}

// each shows f all rows in order, a tile's height at a time.
func (p *Points) each(ctx context.Context, f func(lo int, r *rows) error) error {
	var r rows
	for i := range tiling.Count(p.Len(), tiling.Side) {
		span := tiling.Span{Hi: p.Len()}.Piece(i, tiling.Side)
		r.reset()
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := p.read(&r, span); err != nil {
			return err
		}
		if err := f(span.Lo, &r); err != nil {
			return err
		}
	}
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
	return &Points{metadata: a, features: f, space: s, starts: []int64{0}, ids: spool{space: s}, values: spool{space: s}}
}

// emptyCopy returns no rows, with p's features, scaling and kernel.
func (p *Points) emptyCopy() *Points {
	a := p.metadata
	a.Hash, a.LineJumps, a.Tolerance, a.Unranked = "", nil, 0, false
	return newPoints(p.space, a, p.features)
}

func (p *Points) appendRows(ctx context.Context, r *rows) error {
	before := p.starts[p.Len()]
	for _, s := range r.start[1:] {
		p.starts = append(p.starts, before+int64(s))
	}
	if err := p.ids.append(ctx, tall.Bytes(r.id)); err != nil {
		return err
	}
	return p.values.append(ctx, tall.Bytes(r.value))
}

// Select returns a copy of the listed rows, or of all for nil, without labels or weights.
// The caller closes it.
func (p *Points) Select(ctx context.Context, index []int) (*Points, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	q := p.emptyCopy()
	var err error
	if index == nil {
		if err = q.reserve(ctx, "a copy of the points", 8*int64(p.Len())); err == nil {
			q.starts, q.order, q.metadata.Tolerance = slices.Grow(q.starts, p.Len()), p.order, p.metadata.Tolerance
			err = p.each(ctx, func(_ int, r *rows) error { return q.appendRows(ctx, r) })
		}
	}
	var r rows
	for part := range slices.Chunk(index, tiling.Side) {
		if err == nil {
			err = p.gather(&r, part)
		}
		if err == nil {
			err = q.appendRows(ctx, &r)
		}
	}
	if err != nil {
		return nil, closing(err, q)
	}
	return q, nil
}

// LabelsOnly returns points with p's labels, weights and lines but no entries, which stay good when p is closed.
func (p *Points) LabelsOnly() *Points {
	p = p.orZero()
	q := newPoints(p.space, p.metadata, new(features))
	q.starts, q.labels, q.unusable = make([]int64, len(p.starts)), p.labels, errLabelsOnly
	q.weights, q.metadata.Tolerance = p.weights, 0
	return q
}
