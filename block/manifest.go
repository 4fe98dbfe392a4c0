package block

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/nysstream/nysstream/internal/codec"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/tiling"
)

// formatVersion is the newest that is read. It is that of sparse stores; the others have version 1.
const formatVersion = 2

func (s Spec) version() int {
	if s.Sparse {
		return formatVersion
	}
	return 1
}

// Spec says which matrix a store holds, and how. Equal specs must stand for equal matrices.
type Spec struct {
	// Size is the number of rows and of columns.
	Size int `json:"m"`
	// BlockColumns is the width of every block but the last.
	BlockColumns int `json:"block_columns"`
	// Each stored entry is within Tolerance × Scale of the one given. If either is 0, the store is lossless.
	Tolerance float64 `json:"tolerance"`
	// Scale is the largest absolute entry, or a lower bound on it.
	Scale float64 `json:"scale"`
	// Trace is the sum of the exact diagonal.
	Trace float64 `json:"trace"`
	// Sparse marks a store that lists only the tiles that are not zero, and so has format version 2.
	Sparse bool `json:"sparse,omitempty"`
	// Meta is the caller's own description, such as the kernel and a hash of the input.
	Meta json.RawMessage `json:"meta,omitempty"`
}

// Manifest describes a store.
type Manifest struct {
	FormatVersion int `json:"format_version"`
	// ID is a hash of the Spec. It ties each tile to its store.
	ID string `json:"id"`
	Spec
	// SquaredNorm is the squared Frobenius norm of the matrix as stored. It is set by Commit.
	SquaredNorm float64 `json:"squared_norm"`
	// Tiles is how many tiles a sparse store keeps. It is set by Commit.
	Tiles int64 `json:"tiles,omitempty"`
	// Attachments lists the side files by name.
	Attachments map[string]Attachment `json:"attachments,omitempty"`
}

// Attachment is the length and the IEEE CRC-32 of a side file.
type Attachment struct {
	Bytes int64  `json:"bytes"`
	CRC   uint32 `json:"crc32"`
}

type storeID [16]byte

// layout is what it takes to read or write the blocks of a store.
type layout struct {
	grid   tiling.Grid
	id     storeID
	step   float64
	sparse bool
	// scratch is nil unless the store is temporary.
	scratch *scratch
}

// layout needs a spec that has been through newManifest.
func (s Spec) layout() layout {
	var key []byte
	for _, field := range []uint64{
		uint64(s.version()), uint64(s.Size), uint64(s.BlockColumns),
		math.Float64bits(s.Tolerance), math.Float64bits(s.Scale), math.Float64bits(s.Trace),
	} {
		key = binary.LittleEndian.AppendUint64(key, field)
	}
	hash := sha256.Sum256(append(key, s.Meta...))
	return layout{
		grid:   tiling.Grid{Size: s.Size, Width: s.BlockColumns},
		id:     storeID(hash[:]),
		sparse: s.Sparse,
		step:   codec.Step(s.Tolerance * s.Scale),
	}
}

func (l layout) checkBlock(j int) error {
	if j < 0 || j >= l.grid.Blocks() {
		return fmt.Errorf("there is no block %d in a store of %d blocks", j, l.grid.Blocks())
	}
	return nil
}

// newManifest checks a spec, and gives its Meta the one spelling that the id is made from.
func newManifest(s Spec) (m Manifest, err error) {
	switch {
	case s.Size < 1 || s.Size > math.MaxInt32:
		return m, fmt.Errorf("a store needs 1 to %d rows, not %d", math.MaxInt32, s.Size)
	case s.BlockColumns < 1 || s.BlockColumns > math.MaxInt32:
		return m, fmt.Errorf("a block needs 1 to %d columns, not %d", math.MaxInt32, s.BlockColumns)
	case !(s.Tolerance >= 0 && s.Tolerance < 1):
		return m, fmt.Errorf("the tolerance must be at least 0 and below 1, not %v", s.Tolerance)
	case s.Scale < 0 || !finite(s.Scale):
		return m, fmt.Errorf("the scale of the matrix must be finite and not negative, not %v", s.Scale)
	case !finite(s.Trace):
		return m, fmt.Errorf("the trace of the matrix must be finite, not %v", s.Trace)
	}
	if len(s.Meta) > 0 {
		if s.Meta, err = json.Marshal(s.Meta); err != nil {
			return m, fmt.Errorf("the description of the store is not JSON: %w", err)
		}
	}
	id := s.layout().id
	return Manifest{
		FormatVersion: s.version(), ID: hex.EncodeToString(id[:]), Spec: s, Attachments: map[string]Attachment{},
	}, nil
}

func finite(v float64) bool { return math.Abs(v) <= math.MaxFloat64 }

func (m Manifest) clone() Manifest {
	m.Meta, m.Attachments = slices.Clone(m.Meta), maps.Clone(m.Attachments)
	return m
}

func (m Manifest) write(ctx context.Context, path string) error {
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return disk.WriteBytes(ctx, path, disk.Seal(data))
}

func readManifest(path string) (Manifest, error) {
	data, err := disk.ReadSealed(path, "store", formatVersion)
	if err != nil {
		return Manifest{}, err
	}
	m, err := parseManifest(data)
	if err != nil {
		return Manifest{}, fmt.Errorf("%s is %w: %w", path, disk.ErrDamaged, err)
	}
	return m, nil
}

func parseManifest(data []byte) (Manifest, error) {
	var read Manifest
	if err := json.Unmarshal(data, &read); err != nil {
		return Manifest{}, err
	}
	m, err := newManifest(read.Spec)
	if err != nil {
		return Manifest{}, err
	}
	if read.ID != m.ID || read.FormatVersion != m.FormatVersion {
		return Manifest{}, fmt.Errorf("its id %q does not match its content", read.ID)
	}
	m.SquaredNorm, m.Tiles = read.SquaredNorm, read.Tiles
	for name, sum := range read.Attachments {
		if err := checkAttachmentName(name); err != nil {
			return Manifest{}, err
		}
		m.Attachments[name] = sum
	}
	return m, nil
}

// differences lists the fields in which two specs differ, those within Meta included.
func differences(stored, wanted Spec) []string {
	a, _ := json.Marshal(stored) // both have been checked
	b, _ := json.Marshal(wanted)
	return diffJSON("", a, b)
}

func diffJSON(key string, stored, wanted json.RawMessage) (list []string) {
	if bytes.Equal(stored, wanted) {
		return nil
	}
	var a, b map[string]json.RawMessage
	if json.Unmarshal(stored, &a) == nil && json.Unmarshal(wanted, &b) == nil {
		keys := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
		slices.Sort(keys)
		for _, k := range slices.Compact(keys) {
			list = append(list, diffJSON(k, a[k], b[k])...)
		}
	}
	switch {
	case len(list) > 0:
		return list
	case len(stored) == 0 || len(wanted) == 0 || len(stored)+len(wanted) > 60:
		return []string{key + " differs"}
	}
	return []string{fmt.Sprintf("%s is %s, not %s", key, stored, wanted)}
}
