package kernelgen

import (
	"context"
	"os"
	"time"

	"github.com/nysstream/nysstream/block"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// temporary reads a matrix's entries from a store in a scratch file, and takes all else from the matrix itself.
type temporary struct {
	pass.Source
	computed *Computed
	file     *os.File
}

// BuildTemporary stores k in a scratch file, in one pass, and returns that pass's ledger entry. The file has no name,
// so it is gone when the result is closed or the process dies. k must stay open, and unchanged, until then.
func BuildTemporary(ctx context.Context, k *Computed) (Source, pass.Entry, error) {
	start := time.Now()
	if err := k.Points().check(); err != nil {
		return nil, pass.Entry{}, err
	}
	file, err := tall.Scratch(ctx, k.points.space)
	if err != nil {
		return nil, pass.Entry{}, err
	}
	store, err := block.Temporary(ctx, file, k.spec(), func(w *block.Writer) error { return k.write(ctx, w, k.blocks()) })
	if err != nil {
		return nil, pass.Entry{}, closing(tall.ScratchError(err), file)
	}
	return &temporary{pass.FromStore(store), k, file}, k.buildEntry(k.grid().Blocks(), start), nil
}

func (t *temporary) Info() pass.Info {
	info := t.Source.Info()
	info.Ordering, info.Indefinite = t.computed.info.Ordering, t.computed.info.Indefinite
	return info
}

func (t *temporary) Diagonal(ctx context.Context) ([]float64, error) { return t.computed.Diagonal(ctx) }
func (t *temporary) Points() *Points                                 { return t.computed.points }
func (t *temporary) Close() error                                    { return t.file.Close() }
