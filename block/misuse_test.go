package block

import (
	"fmt"
	"path/filepath"
	"testing"
)

func errorOf[T any](_ T, err error) error { return err }

func TestNilZeroAndClosedValuesGiveErrors(t *testing.T) {
	ctx, spec, fill, dst := t.Context(), specOf(4, 2, 0), matrix(noise).fill, make([]float64, 64)
	create := func() *Writer {
		w, err := Create(ctx, filepath.Join(t.TempDir(), "k"), spec, false)
		must(t, err)
		t.Cleanup(func() { must(t, w.Close()) })
		return w
	}
	writer, closedWriter, store := create(), create(), newStore(t, spec, noise)
	must(t, closedWriter.Close())
	closedBlock, err := store.Map(0, 0)
	must(t, err)
	results := map[string]error{
		"Read into nil":     closedBlock.Read(0, nil, 0, 0, 0),
		"Create, no name":   errorOf(Create(ctx, "", spec, false)),
		"Create, zero spec": errorOf(Create(ctx, t.TempDir(), Spec{}, false)),
		"Open, no name":     errorOf(Open("")),
		"Join, no name":     errorOf(Join(ctx, "")),
		"Reopen, no name":   errorOf(Reopen(ctx, "")),
		"Estimate, nil":     errorOf(Estimate(spec, nil)),
		"Attach, nil":       writer.Attach(ctx, "points", nil),
		"Attach, no name":   writer.Attach(ctx, "", writePoints),
		"WriteBlock, nil":   writer.WriteBlock(ctx, 0, 0, nil, nil),
		"Commit, no blocks": writer.Commit(ctx),
	}
	must(t, closedBlock.Close())
	for i, s := range []*Store{nil, {}} {
		results[fmt.Sprint("Bytes ", i)] = errorOf(s.Bytes())
		results[fmt.Sprint("Map ", i)] = errorOf(s.Map(0, 1))
		results[fmt.Sprint("Verify ", i)] = errorOf(s.Verify(ctx, 0, nil))
		results[fmt.Sprint("Store.OpenAttachment ", i)] = errorOf(s.OpenAttachment(ctx, "points"))
	}
	for i, b := range []*Block{nil, {}, closedBlock} {
		results[fmt.Sprint("Read ", i)] = b.Read(0, dst, 16, 0, 0)
		results[fmt.Sprint("Read32 ", i)] = b.Read32(0, make([]float32, 64), 16, 0, 0)
		b.Release(0)
		must(t, b.Close())
		if b.IsZero(0, 0) {
			t.Errorf("block %d claims a tile of zeros", i)
		}
	}
	for i, w := range []*Writer{nil, {}, closedWriter} {
		results[fmt.Sprint("Attach ", i)] = w.Attach(ctx, "points", writePoints)
		results[fmt.Sprint("WriteBlock ", i)] = w.WriteBlock(ctx, 0, 0, fill, nil)
		results[fmt.Sprint("Commit ", i)] = w.Commit(ctx)
		results[fmt.Sprint("Writer.OpenAttachment ", i)] = errorOf(w.OpenAttachment(ctx, "points"))
		if w != closedWriter { // which can still say what it left undone
			results[fmt.Sprint("Missing ", i)] = errorOf(w.Missing(ctx))
			results[fmt.Sprint("Flush ", i)] = w.Flush()
		}
		_ = w.Close()
	}
	for call, err := range results {
		if err == nil {
			t.Errorf("%s: no error", call)
		}
	}
}
