package kernelgen

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
	"github.com/nysstream/nysstream/pass"
)

// PointsFile is the name under which stores, models and predictors keep their points.
const PointsFile = "points.bin"

// pointsVersion is the newest format that can be read.
const pointsVersion = 4

// tanimotoVersion is the first format in which the kernel's name "tanimoto" means the built-in kernel.
const tanimotoVersion = 4

// formatVersion is the first version whose readers get the points right.
func (p *Points) formatVersion() int {
	if p.function().OfFingerprints {
		return tanimotoVersion
	}
	schema := p.Schema()
	isTyped := func(c dataset.Coding) bool { return c.Declared || c.Unit != "" }
	if p.metadata.Scale == dataset.ScaleLearned || p.metadata.Derived != nil || schema.GroupColumn != 0 || p.groups != nil ||
		p.metadata.Sphere != nil || p.metadata.Metric != nil || schema.Covariates != nil ||
		slices.ContainsFunc(schema.Codings, isTyped) || slices.ContainsFunc(schema.LabelCodings, isTyped) {
		return 3
	}
	if schema.Codings != nil || schema.LabelNames != nil || schema.WeightColumn != 0 || p.weights != nil ||
		p.metadata.Unused != nil || p.order != nil || p.metadata.Ranks != nil {
		return 2
	}
	return 1
}

// pointsHeader is the line of JSON that starts a points file. docs/store-format.md describes the arrays after it.
type pointsHeader struct {
	FormatVersion int   `json:"format_version"`
	Rows          int64 `json:"rows"`
	Features      int64 `json:"features"`
	Entries       int64 `json:"entries"`
	LabelBytes    int64 `json:"label_bytes"`
	Weights       int64 `json:"weights,omitempty"`
	Ordered       bool  `json:"ordered,omitempty"`
	Grouped       bool  `json:"grouped,omitempty"`
	Covariates    int64 `json:"covariates,omitempty"`
	metadata
}

// Encode writes the points for DecodePoints. It adds no checksum: that is for the folder that holds the file.
func (p *Points) Encode(ctx context.Context, w io.Writer) error {
	if err := p.check(); err != nil && !errors.Is(err, errLabelsOnly) {
		return err
	}
	if isNil(w) {
		return errors.New("the writer for the points is nil")
	}
	h := pointsHeader{
		p.formatVersion(), int64(p.Len()), int64(len(p.index)), p.table.Entries(), int64(len(p.labels)),
		int64(len(p.weights)), p.order != nil, p.groups != nil, int64(len(p.covariates)), p.metadata,
	}
	h.File = filepath.Base(h.File) // the same bytes from any folder, and no private path in a file that is shared
	if err := json.NewEncoder(w).Encode(h); err != nil {
		return err
	}
	for _, table := range p.tables() {
		if _, err := w.Write(table); err != nil {
			return err
		}
	}
	return p.table.CopyTo(ctx, w)
}

func (p *Points) tables() [][]byte {
	return [][]byte{
		tall.Bytes(p.index), tall.Bytes(p.factor), tall.Bytes(p.origin), tall.Bytes(p.table.Starts), p.labels,
		tall.Bytes(p.weights), tall.Bytes(p.order), tall.Bytes(p.groups), tall.Bytes(p.covariates),
	}
}

// DecodePoints returns the points in f. It reads their entries from f as they are needed, and owns f from now on.
func DecodePoints(ctx context.Context, w *pass.Workspace, f *os.File) (*Points, error) {
	if f == nil {
		return nil, errors.New("the file of points is nil")
	}
	p := newPoints(w, metadata{}, new(features))
	p.file = f
	if err := p.decode(ctx); err != nil {
		if _, short := errors.AsType[*pass.MemoryError](err); !short {
			err = fmt.Errorf("%s: %w", f.Name(), err)
		}
		return nil, closing(err, p)
	}
	return p, nil
}

var errNotPoints = errors.New("it is damaged, or holds no points")

func (p *Points) decode(ctx context.Context) error {
	info, err := p.file.Stat()
	if err != nil {
		return err
	}
	size := info.Size()
	r := bufio.NewReader(io.NewSectionReader(p.file, 0, size))
	line, err := r.ReadBytes('\n')
	var h pointsHeader
	if err != nil || json.Unmarshal(line, &h) != nil {
		return errNotPoints
	}
	if h.FormatVersion > pointsVersion {
		return fmt.Errorf("it has points format version %d, and this nysstream reads up to %d: upgrade nysstream",
			h.FormatVersion, pointsVersion)
	}
	counts := []int64{h.Rows - 1, h.Features, h.Entries, h.LabelBytes, h.Covariates}
	tables := 24*h.Features + 8*(h.Rows+1) + h.LabelBytes + 8*h.Weights + 8*h.Covariates
	if h.Ordered {
		tables += 4 * h.Rows
	}
	if h.Grouped {
		tables += 4 * h.Rows
	}
	if slices.Min(counts) < 0 || slices.Max(counts) > size || int64(len(line))+tables+sparse.EntryBytes*h.Entries != size ||
		h.Weights != 0 && h.Weights != h.Rows {
		return errNotPoints
	}
	if err := p.reserve(ctx, p.file.Name(), tables+featureBytes*h.Features); err != nil {
		return err
	}
	h.Kernel.ownTanimoto = h.Kernel.Name == Tanimoto && h.FormatVersion < tanimotoVersion
	p.metadata, p.table.Starts, p.labels = h.metadata, make([]int64, h.Rows+1), make([]byte, h.LabelBytes)
	p.index, p.factor, p.origin = make([]uint64, h.Features), make([]float64, h.Features), make([]float64, h.Features)
	if h.Ordered {
		p.order = make([]int32, h.Rows)
	}
	if h.Grouped {
		p.groups = make([]int32, h.Rows)
	}
	if h.Weights > 0 {
		p.weights = make([]float64, h.Weights)
	}
	if h.Covariates > 0 {
		p.covariates = make([]float64, h.Covariates)
	}
	for _, table := range p.tables() {
		if _, err := io.ReadFull(r, table); err != nil {
			return err
		}
	}
	finite := func(x []float64) bool { return linalg.Finite(linalg.Shape(x, 1, len(x))) }
	if p.table.Starts[0] != 0 || p.table.Starts[h.Rows] != h.Entries || !slices.IsSorted(p.table.Starts) ||
		!finite(p.factor) || !finite(p.origin) || slices.ContainsFunc(p.weights, badWeight) ||
		h.Ordered && tall.Invert(p.order) == nil || h.Grouped && slices.Min(p.groups) < 0 ||
		slices.ContainsFunc(h.Derived, func(d derivedColumn) bool { return d.Kind.width() == 0 }) {
		return errNotPoints
	}
	if p.covariates != nil && checkCovariates(p.covariates, p.Len(), h.Schema.Covariates) != nil {
		return errNotPoints
	}
	index := p.index
	p.index = p.index[:0]
	for _, i := range index {
		p.add(i)
	}
	if !p.hasSoundSphere() || len(index) > 0 && !p.hasSoundMixing() {
		return errNotPoints
	}
	p.table.UseFile(p.file, size, len(index))
	if p.metadata.Unranked {
		p.transformOnReading()
	}
	return nil
}
