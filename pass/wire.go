package pass

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
)

// ErrNoResult marks a result file that is missing, damaged, or not of this plan and these blocks.
var ErrNoResult = errors.New("no usable result")

func (p *Plan) header() (header, error) {
	if p.source == nil {
		return header{}, errNoPlan
	}
	h := header{Source: p.source.Info().ID, Name: p.name}
	if h.Source == "" {
		return h, errors.New("checkpoints and clusters need a source whose Info has an ID")
	}
	for _, t := range p.tasks {
		h.Tasks = append(h.Tasks, t.spec)
	}
	return h, nil
}

func (p *Plan) encodeOperands(ctx context.Context, w io.Writer) error {
	for _, t := range p.tasks {
		if t.kind.operand {
			if err := tall.Encode(ctx, t.operand, w); err != nil {
				return err
			}
		}
	}
	return nil
}

// Key returns a hash of all that the pass's results depend on.
func (p *Plan) Key(ctx context.Context) (string, error) {
	if p.key != "" {
		return p.key, nil
	}
	h, err := p.header()
	if err != nil {
		return "", err
	}
	hash := xxh3.New()
	if err := errors.Join(json.NewEncoder(hash).Encode(h), p.encodeOperands(ctx, hash)); err != nil {
		return "", err
	}
	p.key = fmt.Sprintf("%x", hash.Sum128().Bytes())
	return p.key, nil
}

// Save writes the plan with its operands, for LoadPlan on another machine.
func (p *Plan) Save(ctx context.Context, path string) error {
	h, err := p.header()
	if err != nil {
		return err
	}
	if h.Key, err = p.Key(ctx); err != nil {
		return err
	}
	return writeFrame(ctx, path, h, func(w io.Writer) error { return p.encodeOperands(ctx, w) })
}

// LoadPlan reads a saved plan for the source that it was made for. The caller closes it.
func LoadPlan(ctx context.Context, path string, source Source, w *Workspace) (*Plan, error) {
	f, h, body, err := openFrame(ctx, path)
	if err != nil {
		return nil, err
	}
	file, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	source = NewEngine(source, w).Source()
	accumulators, err := decodeTasks(ctx, w, h, source.Info(), body, file.Size())
	if err := errors.Join(err, f.Close()); err != nil {
		closeOperands(accumulators)
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	p, err := newPlan(ctx, source, w, h.Name, accumulators)
	if err != nil {
		closeOperands(accumulators)
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	p.key = h.Key
	return p, nil
}

func closeOperands(accumulators []Accumulator) {
	for _, a := range accumulators {
		t, _ := taskOf(a)
		t.operand.Close()
	}
}

// decodeTasks reads the operands from body. size, that of the whole file, bounds what they may claim.
func decodeTasks(ctx context.Context, s *Workspace, h header, info Info, body io.Reader, size int64,
) (tasks []Accumulator, err error) {
	if len(h.Tasks) == 0 || h.Source != info.ID || info.Size < 1 {
		return nil, errors.New("it is no plan for this matrix: was the store rebuilt while the job ran?")
	}
	for _, spec := range h.Tasks {
		i := slices.IndexFunc(kinds, func(k *kind) bool { return k.name == spec.Kind })
		if i < 0 {
			return tasks, fmt.Errorf("unknown accumulator %q", spec.Kind)
		}
		if err := spec.checkFarField(info); err != nil {
			return tasks, err
		}
		t := task{spec: spec, kind: kinds[i]}
		least, most, rows := int64(0), size, cmp.Or(t.listed(), info.Size)
		if t.kind.operand {
			least, most = 1, size/8/int64(rows)
		}
		if width := int64(t.Width); width < least || width > most {
			return tasks, fmt.Errorf("it is %w: it does not hold the %d columns of %s",
				disk.ErrDamaged, t.Width, t.Label)
		}
		if t.kind.operand {
			if t.operand, err = tall.Decode(ctx, s, body, rows, t.Width); err != nil {
				return tasks, err
			}
		}
		tasks = append(tasks, &accumulator{t})
	}
	return tasks, nil
}

// Close frees the operands and results of a plan from LoadPlan.
func (p *Plan) Close() {
	p.discard()
	for _, t := range p.tasks {
		t.operand.Close()
	}
}

// resultRows is how many rows of a result share a byte that says whether they are all zero, and so left out.
const resultRows = 256

// SaveResult publishes what Run found in those blocks, whole or not at all.
func (p *Plan) SaveResult(ctx context.Context, path string, blocks []int, e Entry) error {
	key, err := p.Key(ctx)
	if err != nil {
		return err
	}
	var buf []float64
	return writeFrame(ctx, path, header{Key: key, Blocks: blocks, Entry: e}, func(w io.Writer) error {
		return p.eachPiece(ctx, tall.In, func(piece linalg.Mat) error {
			values := tall.Compact(piece, &buf)
			if !slices.ContainsFunc(values, func(v float64) bool { return v != 0 }) {
				_, err := w.Write([]byte{0})
				return err
			}
			if _, err := w.Write([]byte{1}); err != nil {
				return err
			}
			_, err := w.Write(tall.Bytes(values))
			return err
		})
	})
}

func (p *Plan) eachPiece(ctx context.Context, use func(*Tall) tall.Use, f func(linalg.Mat) error) error {
	for _, t := range p.tasks {
		err := tall.Sweep(ctx, func(_ int, panels []linalg.Mat) error {
			for lo, a := 0, panels[0]; lo < a.Rows; lo += resultRows {
				if err := f(a.RowRange(lo, min(lo+resultRows, a.Rows))); err != nil {
					return err
				}
			}
			return nil
		}, use(t.sum))
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *Plan) openResult(ctx context.Context, path string, blocks []int) (*os.File, header, *bufio.Reader, error) {
	key, err := p.Key(ctx)
	if err != nil {
		return nil, header{}, nil, err
	}
	f, h, body, err := openFrame(ctx, path)
	if err == nil && (h.Key != key || !slices.Equal(h.Blocks, blocks) || len(h.Tasks) > 0) {
		err = errors.Join(fmt.Errorf("%s belongs to another pass or other blocks", path), f.Close())
	}
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w: %w", ErrNoResult, err)
	}
	return f, h, body, err
}

// CheckResult returns nil if path holds this plan's whole result for those blocks, and ErrNoResult if not.
func (p *Plan) CheckResult(ctx context.Context, path string, blocks []int) error {
	f, _, _, err := p.openResult(ctx, path, blocks)
	if err != nil {
		return err
	}
	return f.Close()
}

// AddResult adds a saved result to the plan's, in place of Run over those blocks. After ErrNoResult nothing has
// changed.
func (p *Plan) AddResult(ctx context.Context, path string, blocks []int) (Entry, error) {
	f, h, body, err := p.openResult(ctx, path, blocks)
	if err != nil {
		return Entry{}, err
	}
	var buf []float64
	err = p.eachPiece(ctx, tall.InOut, func(piece linalg.Mat) error {
		present, err := body.ReadByte()
		if err != nil || present == 0 {
			return err
		}
		saved := linalg.Scratch(&buf, piece.Rows, piece.Cols)
		if _, err := io.ReadFull(body, tall.Bytes(saved.Data)); err != nil {
			return err
		}
		linalg.Add(piece, 1, saved)
		return nil
	})
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return h.Entry, errors.Join(err, f.Close())
}
