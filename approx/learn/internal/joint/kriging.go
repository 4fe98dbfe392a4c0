package joint

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/kernelgen"
)

// A term says that a point enters the error of a new row, and with what weight.
type term struct {
	row    int
	weight float64
}

// termBytes is the memory for each column of Field.Known, of which a term takes two: its own, and its point's at worst.
const termBytes = 48

func stripBytes(rows int) int64 { return 8 * tiling.Side * int64(rows+tiling.Side) }

// eachNeighbour calls visit with the training rows that count for a row of Field.Known.
func eachNeighbour(known []float64, visit func(point int, weight float64)) {
	half := len(known) / 2
	for e, weight := range known[half:] {
		if weight != 0 {
			visit(int(known[e]), weight)
		}
	}
}

// krigingCovariance returns the covariance of the errors of kriging each row from its own neighbours. Those errors are
// A·z for a sparse A, where z holds the field at the new rows and the labels of the neighbours. So their covariance is
// A·(K + noise)·Aᵀ. It is never indefinite, and exceeds the exact one only by that of what the other rows would add.
func (f *Field) krigingCovariance(ctx context.Context, rows []int, known linalg.Mat) (c linalg.Mat, err error) {
	byPoint := map[int][]term{}
	for i, point := range f.amongPoints(rows) {
		byPoint[point] = append(byPoint[point], term{i, 1})
		eachNeighbour(known.Row(i), func(near int, weight float64) { byPoint[near] = append(byPoint[near], term{i, -weight}) })
	}
	s := &sandwich{Field: f, numbers: slices.Sorted(maps.Keys(byPoint)), half: linalg.New(len(rows), len(rows))}
	for _, point := range s.numbers {
		s.terms = append(s.terms, byPoint[point])
	}
	if s.points, err = f.Points.Select(ctx, s.numbers); err != nil {
		return c, err
	}
	defer func() { err = errors.Join(err, s.points.Close()) }()
	for range f.space().Threads() {
		s.tiles, s.products = append(s.tiles, linalg.New(tiling.Side, tiling.Side)), append(s.products, linalg.New(len(rows), tiling.Side))
	}
	s.transposed = linalg.New(tiling.Side, len(rows))
	const task = "the covariance"
	strips := tiling.Count(len(s.numbers), tiling.Side)
	for strip := range strips {
		f.space().Report(task, int64(strip*(2*strips-strip)), int64(strips*strips))
		if err := s.addStrip(ctx, strip, strips); err != nil {
			return c, err
		}
	}
	f.space().Report(task, 1, 1)
	linalg.AddTranspose(s.half)
	return s.half, nil
}

// A sandwich sums A·L·Aᵀ in half, where L + Lᵀ = K + noise and L is 0 above the tiles on its diagonal.
type sandwich struct {
	*Field
	numbers []int // of the points that have terms
	points  *kernelgen.Points
	terms   [][]term // the columns of A
	half    linalg.Mat

	tiles, products []linalg.Mat // by worker
	transposed      linalg.Mat
}

func (s *sandwich) span(strip int) tiling.Span {
	return tiling.Span{Hi: len(s.numbers)}.Piece(strip, tiling.Side)
}

// addStrip adds the part of a strip of L's columns.
func (s *sandwich) addStrip(ctx context.Context, strip, strips int) (err error) {
	cols, workers := s.span(strip), len(s.tiles)
	columns, err := s.points.Select(ctx, sequence(cols.Lo, cols.Hi))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, columns.Close()) }()
	block, err := s.points.Against(columns)(ctx, workers)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, block.Close()) }()
	err = parallel.Each(ctx, workers, workers, func(_, w int) error { // each takes fixed tiles, so that the sums repeat
		s.products[w].Zero()
		for t := strip + w; t < strips; t += workers {
			rows := s.span(t)
			tile := s.tiles[w].Slice(0, rows.Len(), 0, cols.Len())
			if err := block.Fill(w, linalg.ToGonum(tile), rows.Lo, 0); err != nil {
				return err
			}
			if t == strip {
				s.halveWithNoise(tile, rows.Lo)
			}
			for i := range tile.Rows {
				for _, term := range s.terms[rows.Lo+i] {
					linalg.Axpy(term.weight, tile.Row(i), s.products[w].Row(term.row))
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, product := range s.products[1:] {
		linalg.Add(s.products[0], 1, product)
	}
	s.products[0].TransposeTo(s.transposed)
	for j := range cols.Len() {
		for _, term := range s.terms[cols.Lo+j] {
			linalg.Axpy(term.weight, s.transposed.Row(j), s.half.Row(term.row))
		}
	}
	return nil
}

// halveWithNoise turns a tile on K's diagonal, which starts at the point first, into that of L.
func (s *sandwich) halveWithNoise(tile linalg.Mat, first int) {
	for i := range tile.Rows {
		if point := s.numbers[first+i]; point < s.trainingRows() {
			tile.Set(i, i, tile.At(i, i)+s.Noise(point))
		}
		linalg.Affine(tile.Row(i), 0.5, 0)
	}
}

// sequence returns the numbers from lo to hi − 1.
func sequence(lo, hi int) []int {
	numbers := make([]int, hi-lo)
	for i := range numbers {
		numbers[i] = lo + i
	}
	return numbers
}
