package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/mikelolasagasti/xz"

	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// The files of --data, each plain or with .xz added.
const (
	mnistFile     = "mnist.libsvm"
	mnistTestFile = "mnist.t.libsvm"
	letterFile    = "letter.scale"
)

// benchInput is a data file as both sides read it.
type benchInput struct {
	name, path string
	rows       int
	alpha      float64
}

func (in benchInput) alphaFlag() string {
	return "--alpha=" + strconv.FormatFloat(in.alpha, 'g', -1, 64)
}

func (in benchInput) String() string {
	return fmt.Sprintf("%s, %s rows, α = %g", in.name, countCell(in.rows), in.alpha)
}

// locate finds a file of --data. It returns "" where generated data stands in.
func (b *bench) locate(name string) (string, error) {
	if b.data == "" {
		if hasStandIn := name == mnistFile || name == mnistTestFile; b.full() || !hasStandIn {
			return "", usage("this needs --data, a folder with " + name + " or " + name + ".xz")
		}
		return "", nil
	}
	for _, path := range []string{filepath.Join(b.data, name), filepath.Join(b.data, name+".xz")} {
		if _, err := os.Stat(path); err == nil {
			return path, nil
		}
	}
	return "", usage(fmt.Sprintf("--data %s holds neither %s nor %[2]s.xz", b.data, name))
}

// input returns a file of --data as plain text, cut short at the quick size.
func (b *bench) input(ctx context.Context, name string, alpha float64) (benchInput, error) {
	return b.inputHead(ctx, name, alpha, b.sized(2500, math.MaxInt))
}

// inputHead is input for at most that many rows.
func (b *bench) inputHead(ctx context.Context, name string, alpha float64, rows int) (benchInput, error) {
	in := benchInput{name: name, path: filepath.Join(b.root, fmt.Sprintf("%d-%s", rows, name)), alpha: alpha}
	source, err := b.locate(name)
	if err != nil {
		return in, err
	}
	if source == "" {
		in.name = "Generated in place of " + name
	}
	if text, err := os.ReadFile(in.path); err == nil {
		in.rows = strings.Count(string(text), "\n")
		return in, nil
	}
	_, err = disk.WriteFile(ctx, in.path, func(w io.Writer) (err error) {
		in.rows = rows
		if source == "" {
			return writeStandIn(w, name, rows)
		}
		in.rows, err = copyLines(w, source, rows)
		return err
	})
	return in, err
}

func copyLines(w io.Writer, path string, most int) (n int, err error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	var r io.Reader = f
	if strings.HasSuffix(path, ".xz") {
		if r, err = xz.NewReader(bufio.NewReader(f), 0); err != nil {
			return 0, fmt.Errorf("%s: %w", path, err)
		}
	}
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, 1<<26)
	for ; n < most && lines.Scan(); n++ {
		if _, err := fmt.Fprintf(w, "%s\n", lines.Bytes()); err != nil {
			return n, err
		}
	}
	if err := lines.Err(); err != nil {
		return n, fmt.Errorf("%s: %w", path, err)
	}
	return n, nil
}

// mixture draws points from 40 overlapping Gaussian clusters of 10 classes, whose spread falls from feature to feature.
type mixture struct {
	centres linalg.Mat
	spread  []float64
	random  *rand.Rand
}

// newMixture returns the same clusters for every stream, and other points.
func newMixture(features int, stream uint64) *mixture {
	m := &mixture{centres: linalg.New(40, features), random: rand.New(rand.NewPCG(1, stream+1))}
	random := rand.New(rand.NewPCG(1, 0))
	for j := range features {
		m.spread = append(m.spread, 4/float64(4+j))
		for i := range m.centres.Rows {
			m.centres.Set(i, j, m.spread[j]*random.NormFloat64())
		}
	}
	return m
}

func (m *mixture) draw(point []float64) (class int) {
	cluster := m.random.IntN(m.centres.Rows)
	for j, centre := range m.centres.Row(cluster) {
		point[j] = centre + m.spread[j]*m.random.NormFloat64()
	}
	return cluster % 10
}

// writeStandIn writes generated LIBSVM rows with about as many entries as MNIST's. The test file gets other rows.
func writeStandIn(w io.Writer, name string, rows int) error {
	const entries = 150
	stream := uint64(0)
	if name == mnistTestFile {
		stream = 1
	}
	m, point := newMixture(entries, stream), make([]float64, entries)
	for range rows {
		line := strconv.AppendInt(nil, int64(m.draw(point)), 10)
		for j, v := range point {
			line = fmt.Appendf(line, " %d:%.5g", 1+j, v)
		}
		if _, err := w.Write(append(line, '\n')); err != nil {
			return err
		}
	}
	return nil
}

// writeClusters streams points of a mixture to a .npy file, and returns their labels, one a line.
func writeClusters(ctx context.Context, path string, rows, features int, stream uint64) (labels []byte, err error) {
	m, point := newMixture(features, stream), make([]float64, features)
	_, err = disk.WriteFile(ctx, path, func(w io.Writer) error {
		if _, err := w.Write(npy.Header(rows, features)); err != nil {
			return err
		}
		for i := 0; i < rows && ctx.Err() == nil; i++ {
			labels = append(strconv.AppendInt(labels, int64(m.draw(point)), 10), '\n')
			if _, err := w.Write(tall.Bytes(point)); err != nil {
				return err
			}
		}
		return ctx.Err()
	})
	return labels, err
}

func uniformMatrix[E linalg.Float](rows, cols int) linalg.View[E] {
	a, random := linalg.Shape(linalg.Aligned[E](rows*cols), rows, cols), rand.New(rand.NewPCG(1, uint64(cols)))
	for i := range a.Data {
		a.Data[i] = E(random.Float64())
	}
	return a
}

// writeMatrix saves a compact matrix as .npy.
func writeMatrix(path string, a linalg.Mat) error {
	return os.WriteFile(path, append(npy.Header(a.Rows, a.Cols), tall.Bytes(a.Data)...), 0o600)
}

// writeLandmarks draws the columns that both sides use. They rise, as the NumPy recipe needs.
func writeLandmarks(path string, rows, columns int) error {
	if rows < 2*columns {
		return fmt.Errorf("%d rows are too few for %d columns", rows, columns)
	}
	chosen := rand.New(rand.NewPCG(1, 1)).Perm(rows)[:columns]
	slices.Sort(chosen)
	var text []byte
	for _, row := range chosen {
		text = fmt.Appendln(text, row)
	}
	return os.WriteFile(path, text, 0o600)
}

// eachBatch calls f with each batch of a data file's rows.
func eachBatch(ctx context.Context, path, label string, f func(*dataset.Batch)) error {
	r, err := dataset.Open(ctx, path, dataset.Options{LabelColumn: label})
	if err != nil {
		return err
	}
	for {
		batch, err := r.Next()
		if errors.Is(err, io.EOF) {
			return r.Close()
		}
		if err != nil {
			return errors.Join(err, r.Close())
		}
		f(batch)
	}
}
