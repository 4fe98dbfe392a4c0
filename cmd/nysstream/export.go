package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

func exportCommand(a *app) *cobra.Command {
	var f sourceFlags
	var out string
	cmd := &cobra.Command{
		Use:     "export [SOURCE] --out K.npy",
		GroupID: groupInspect,
		Short:   "Write the whole matrix as a float64 .npy file",
		Long: `Write the whole m×m matrix as a float64 .npy file of 8·m² bytes, without holding it in memory.

SOURCE is a store or a data file. Without it, it is the only *.kernel in the current folder.`,
		Example: "  nysstream export satimage.kernel --out K.npy",
		Args:    arguments(0, 1),
		RunE:    func(cmd *cobra.Command, args []string) error { return a.export(cmd, &f, args, out) },
	}
	f.add(cmd)
	cmd.Flags().StringVarP(&out, "out", "o", "", "the .npy `file` to write")
	_ = cmd.MarkFlagRequired("out") // it exists
	return cmd
}

func (a *app) export(cmd *cobra.Command, f *sourceFlags, args []string, out string) (err error) {
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	if err := checkOutputFile(out, f.force); err != nil {
		return err
	}
	s, err := a.openMatrix(cmd, f, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	m := s.Info().Size
	header := npy.Header(m, m)
	size := int64(len(header)) + 8*int64(m)*int64(m)
	if err := checkFree(out, size); err != nil {
		return err
	}
	if err := a.moveToStore(cmd, f, s); err != nil {
		return err
	}
	file, err := disk.Create(cmd.Context(), out)
	if err != nil {
		return err
	}
	defer file.Abort()
	if err := writeMatrix(cmd.Context(), pass.NewEngine(s.Source, a.workspace), file, header); err != nil {
		return err
	}
	if err := file.Commit(); err != nil {
		return err
	}
	if a.json {
		return printJSON(a, struct {
			Out   string `json:"out"`
			Size  int    `json:"m"`
			Bytes int64  `json:"bytes"`
		}{out, m, size})
	}
	_, err = fmt.Fprintf(a.stdout, "%s: %s × %[2]s float64, %s\n", out, count(m), diskSize(size))
	return err
}

func writeMatrix(ctx context.Context, e *pass.Engine, file *disk.File, header []byte) (err error) {
	if _, err := file.Write(header); err != nil {
		return err
	}
	info := e.Source().Info()
	w := &exporter{out: file, offset: int64(len(header)), m: info.Size, mirrors: make([][]float64, e.Workers())}
	if info.Ordering == nil {
		return e.Run(ctx, w)
	}
	if w.order, err = info.Ordering.Order(ctx); err != nil {
		return err
	}
	if err := e.Run(ctx, w); err != nil {
		return err
	}
	return w.restoreColumns(ctx)
}

// exporter writes each tile, and its mirror image, to its place in the file.
type exporter struct {
	out     *disk.File
	order   []int32 // the row at each place, for an ordered matrix
	offset  int64
	m       int
	mirrors [][]float64
}

func (*exporter) Name() string { return "export" }

func (e *exporter) Add(worker int, t *pass.Tile) error {
	dense, err := t.Dense()
	if err != nil {
		return err
	}
	tile := linalg.FromGonum(dense)
	if t.Row == t.Col {
		return e.write(tile, t.Row, t.Col)
	}
	mirror := linalg.Scratch(&e.mirrors[worker], t.Cols, t.Rows)
	tile.TransposeTo(mirror)
	return errors.Join(e.write(tile, t.Row, t.Col), e.write(mirror, t.Col, t.Row))
}

// write puts each row where it belongs. The columns stay in the matrix's order, for scattering them would be slow.
func (e *exporter) write(a linalg.Mat, place, col int) error {
	for i := range a.Rows {
		row := place + i
		if e.order != nil {
			row = int(e.order[row])
		}
		if _, err := e.out.WriteAt(tall.Bytes(a.Row(i)), e.position(row, col)); err != nil {
			return err
		}
	}
	return nil
}

func (e *exporter) position(row, col int) int64 {
	return e.offset + 8*(int64(row)*int64(e.m)+int64(col))
}

// restoreColumns puts the columns of each row in the data's order.
func (e *exporter) restoreColumns(ctx context.Context) error {
	ordered, restored := make([]float64, e.m), make([]float64, e.m)
	for row := range e.m {
		if _, err := e.out.ReadAt(tall.Bytes(ordered), e.position(row, 0)); err != nil {
			return err
		}
		for place, col := range e.order {
			restored[col] = ordered[place]
		}
		if _, err := e.out.WriteAt(tall.Bytes(restored), e.position(row, 0)); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}
