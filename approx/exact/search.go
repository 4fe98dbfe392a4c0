package exact

import (
	"context"
	"fmt"
	"math"

	"github.com/nysstream/nysstream/approx/internal/lanczos"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

const (
	// The search for eigenpairs restarts when its basis has restartColumns columns, or restartBlocks blocks if that is more.
	restartColumns, restartBlocks = 512, 4
	// quadratureColumns bounds the basis of the quadrature, whose small matrices cost the cube of it.
	quadratureColumns = 4096
	// fewestBlocks is the least basis that can restart: one block to keep, one to add, and the next.
	fewestBlocks = 3
	// leastRidgeInFloat32 is the ridge, as a multiple of the rounding, from which the sums bear products in float32.
	leastRidgeInFloat32 = 100
)

// search is one call of FindSpectrum. It makes the steps, within the passes and the memory that are allowed.
type search struct {
	SpectrumOptions
	operator
	space *pass.Workspace
	size  int
	// block is the number of start vectors, and widest the most columns that the basis may have.
	block, widest int

	process *lanczos.Process
	ritz    *lanczos.Ritz
	steps   int
	release func() // of the memory for the small matrices
}

func newSearch(e *pass.Engine, o SpectrumOptions) *search {
	info := e.Source().Info()
	s := &search{SpectrumOptions: o, space: e.Workspace(), size: info.Size, release: func() {}}
	s.operator = operator{engine: e, form: o.Form, inFloat32: info.Single() && o.Form != Affinities} // whose diagonal cancels
	if o.estimates() && o.Ridge < leastRidgeInFloat32*s.rounding() {
		s.inFloat32 = false
	}
	s.block = linalg.Padded(max(o.Top+extraVectors(info, o.Top), o.Probes))
	if s.size <= 2*s.block { // one step then gives the whole spectrum
		s.block, s.inFloat32 = s.size, false
	}
	s.widest = s.restartWidth()
	if o.estimates() {
		s.widest = max(s.widest, quadratureColumns)
	}
	for s.widest > fewestBlocks*s.block && !s.space.Fits(s.bytes(s.widest)) {
		s.widest = max(fewestBlocks*s.block, s.widest-s.block)
	}
	return s
}

// extraVectors returns how many start vectors to add to the wanted ones. They widen the gap on which convergence depends,
// so they save passes, but they make each pass slower unless it waits for the disk anyway.
func extraVectors(info pass.Info, top int) int {
	const cachedEntries = 1e10 // about the most whose store stays in the page cache
	if math.Pow(float64(info.Size), 2)*info.Kept() > cachedEntries {
		return max(16, top/4)
	}
	return max(6, top/4)
}

func (s *search) restartWidth() int { return max(restartColumns, restartBlocks*s.block) }

// bytes returns the memory that cannot move to disk, for a basis of that width.
func (s *search) bytes(width int) int64 {
	sweep := tall.SweepBytes(s.space, s.size, min(s.restartWidth(), width, s.size))
	return s.smallBytes(width) + max(s.engine.WorkingBytes(s.block), sweep)
}

// smallBytes allows for the block that the Gauss–Radau rule adds, and for the scales of the rows.
func (s *search) smallBytes(width int) int64 {
	return lanczos.Bytes(min(width+s.block, s.size)) + 8*int64(s.size)
}

func (s *search) name() string { return fmt.Sprintf("block Lanczos on %d vectors", s.block) }

func (s *search) close() {
	s.process.Close()
	s.release()
}

// start prepares the operator and the process.
func (s *search) start(ctx context.Context) (err error) {
	if err := tall.Check(s.space, s.name(), s.bytes(s.widest)); err != nil {
		return err
	}
	if s.Form.isNormalised() {
		if err := s.normalise(ctx); err != nil {
			return err
		}
	}
	z, err := s.startVectors(ctx)
	if err != nil {
		return err
	}
	s.process, err = lanczos.Start(ctx, s.apply, z)
	return err
}

func (s *search) startVectors(ctx context.Context) (*pass.Tall, error) {
	switch {
	case s.block == s.size: // the columns of I, at the length of a probe
		return tall.Generate(ctx, s.space, s.size, s.size, func(first int, panels []linalg.Mat) error {
			for i := range panels[0].Rows {
				panels[0].Set(i, first+i, math.Sqrt(float64(s.size)))
			}
			return nil
		})
	case s.estimates():
		return lanczos.Probes(ctx, s.space, s.size, s.block, s.Seed)
	}
	return tall.Gaussian(ctx, s.space, s.size, s.block, s.Seed)
}

// canStep reports whether there is a further step, and a pass left for it.
func (s *search) canStep() bool { return !s.process.Exhausted() && s.steps < s.MaxPasses }

// advance makes at least one step and finds the new Ritz pairs. The basis stays within the given width.
func (s *search) advance(ctx context.Context, widest int) (err error) {
	s.ritz = nil
	for left := s.stride(); ; left-- {
		s.release()
		release, err := s.space.Reserve(ctx, s.name(), s.smallBytes(s.process.Width()))
		if err != nil {
			return err
		}
		s.release = release
		if err := s.process.Step(ctx); err != nil {
			return err
		}
		s.steps++
		if left == 1 || !s.canStep() || s.process.Width() > widest {
			break
		}
	}
	s.ritz, err = s.process.Ritz(ctx)
	return err
}

// stride returns the number of steps until the next look at the Ritz pairs. It is above 1 only where a look costs more
// than a pass, and never adds more than a quarter to the steps.
func (s *search) stride() int {
	const lookFlops, passFlops = 10, 2 // for the width cubed, and for each entry of K and column of the block
	look := lookFlops * math.Pow(float64(s.process.Width()), 3)
	step := passFlops * math.Pow(float64(s.size), 2) * s.engine.Source().Info().Kept() * float64(s.block)
	return max(1, min(int(look/step), s.steps/4))
}
