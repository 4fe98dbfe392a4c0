package main

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
)

func init() { subcommands = append(subcommands, speedCommand) }

// speedBench runs nysstream and its peers in turn.
type speedBench struct {
	bench
	runs, longRuns int
	fashion        string
	python         interpreter
	peak           corePeak
}

func speedCommand(a *app) *cobra.Command {
	s := &speedBench{bench: bench{app: a}}
	cmd := &cobra.Command{
		Use:   "speed",
		Short: "Time nysstream beside NumPy, OpenBLAS, LAPACK and scikit-learn",
		Long: `Run nysstream and its peers in turn on the same data and landmarks, and print median times, their ratio,
peak memory and disk, with a check of both sides' answers. A wrong answer fails the command; a slow one does not.

Our times are those of the whole process, with the store and the model synced to disk, unless a table says otherwise.
The peers are not charged for starting Python or for imports. They run without the variables that hold OpenBLAS back,
on its fastest kernels and on all cores, or not at all.

  mnist      read, build, modified and ss, against NumPy with float32 blocks on disk
  ss-qr      ss-qr on MNIST, against the same in NumPy and against ss; its error, against a dense oracle
  fashion    read, build and ss on Fashion-MNIST, against the same
  float64  * MNIST against float64 blocks, also at --tolerance 0
  product    a pass with 10 right-hand sides, against a float32 K in memory (15 GB of it)
  standard   2,000 columns without a store, against scikit-learn's Nystroem
  features   2,000 features saved by embed, against the same in float32
  cold       a pass over a store of 1.5 times the machine's memory, against reading its files
  forecast   the time that --dry-run foretells, against the real one
  multiply   products at the passes' shapes, against sgemm and dgemm
  eigen      a symmetric eigenproblem with vectors, against LAPACK
  parse      reading LIBSVM text, against scikit-learn
  datasets * letter and news20
  threads  * two threads against one
  avx2     * the AVX2 kernels against the best that the processor has
  growth   * a tenth of the rows against all
  own-kernel the RBF kernel as a Go caller's TileFunc and Func, against the built-in one

  spectrum         the top 10 eigenpairs, against SciPy's eigsh on a float32 K in memory; the log determinant
  spectrum-cold    the same jobs on a store of 1.5 times the machine's memory, against reading its files
  spectrum-errors  residuals and standard errors over 100 seeds, against LAPACK on five hard matrices

Those with a * take --long-runs. For --update, the markers are speed-hardware and speed-SECTION.
--data holds mnist.libsvm, letter.scale and news20, plain or as .xz. Without it the quick size generates its data.`,
		Example: `  nysbench speed
  nysbench speed --size full --data data --runs 3 --update docs/performance.md
  nysbench speed --size full --only multiply,eigen --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("runs") {
				s.runs = s.sized(1, 3)
			}
			if s.runs < 1 || s.longRuns < 1 {
				return usage("--runs and --long-runs must be at least 1")
			}
			return s.runSections(cmd, s.sections(), func(chosen []benchSection) error {
				return s.prepare(cmd.Context(), chosen)
			})
		},
	}
	s.addFlags(cmd, "quick")
	f := cmd.Flags()
	f.StringVar(&s.data, "data", "", "`folder` of the data sets")
	f.StringSliceVar(&s.only, "only", nil, "run only these `sections`, between commas")
	f.IntVar(&s.runs, "runs", 0, "runs of each side (default 3, or 1 at the quick size)")
	f.IntVar(&s.longRuns, "long-runs", 1, "runs of each side in the sections with a *")
	f.StringVar(&s.python.path, "python", "/usr/bin/python3", "the `interpreter` that has scikit-learn and OpenBLAS")
	f.StringVar(&s.fashion, "fashion", "/usr/share/datasets/fashion-mnist/train-images-idx3-ubyte.gz",
		"Fashion-MNIST's training images, as a gzipped IDX `file`")
	return cmd
}

func (s *speedBench) sections() []benchSection {
	mnist := []string{mnistFile}
	return []benchSection{
		{"mnist", 16e9, mnist, true, s.againstFloat32},
		{"ss-qr", 5e9, mnist, true, s.wide},
		{"fashion", 16e9, nil, true, s.fashionMNIST},
		{"float64", 31e9, mnist, true, s.againstFloat64},
		{"product", 5e9, mnist, true, s.product},
		{"standard", 3e9, mnist, true, s.standard},
		{"features", 2e9, mnist, true, s.features},
		{"cold", 0, nil, false, s.cold}, // it checks the disk itself
		{"forecast", 11e9, mnist, false, s.forecast},
		{"multiply", 0, nil, true, s.multiply},
		{"eigen", 0, nil, true, s.eigen},
		{"parse", 0, mnist, true, s.parse},
		{"datasets", 5e9, []string{letterFile, newsFile}, true, s.datasets},
		{"threads", 5e9, mnist, false, s.threads},
		{"avx2", 5e9, mnist, false, s.avx2},
		{"growth", 5e9, mnist, false, s.growth},
		{"own-kernel", 0, nil, false, s.ownKernel},
		{"spectrum", 5e9, mnist, true, s.spectrum},
		{"spectrum-cold", 0, nil, false, s.coldSpectrum},
		{"spectrum-errors", 1e9, nil, true, s.spectrumErrors},
	}
}

// prepare measures the cores' peak and sets the peers up at full strength.
func (s *speedBench) prepare(ctx context.Context, chosen []benchSection) error {
	if s.full() && slices.ContainsFunc(chosen, func(c benchSection) bool { return c.name == "fashion" }) {
		if _, err := os.Stat(s.fashion); err != nil {
			return usageError{fmt.Errorf("--fashion: %w; Debian's dataset-fashion-mnist has the file", err)}
		}
	}
	s.peak = measurePeak(s.sized(2, 10))
	s.hardware.add("Peak", fmt.Sprintf("%.0f GFLOP/s in float32, %.0f in float64",
		s.peak.single/1e9, s.peak.double/1e9))
	s.hardware.notes = []string{"The peak is the best rate of our micro-kernel on all cores at once, " +
		"with operands that stay in the first-level cache. In float32 it is at least twice the float64 rate."}
	if !slices.ContainsFunc(chosen, func(c benchSection) bool { return c.peer }) {
		return nil
	}
	s.python.pause = float64(s.sized(20, 200)) / 1000
	probe, err := s.python.tune(ctx, s.app, s.sized(1000, 20000))
	s.hardware.add("Peers", probe.BLAS.Versions)
	s.hardware.add("OpenBLAS", probe.String())
	return err
}

// alternate fills a comparison with runs of the two sides in turn.
func (s *speedBench) alternate(ctx context.Context, c *comparison, runs int, ours, theirs func() (trial, error)) error {
	for range runs {
		our, err := ours()
		if err != nil {
			return err
		}
		s.note(fmt.Sprintf("%s: nysstream: %s", c.Work, our))
		their, err := theirs()
		if err != nil {
			return err
		}
		s.note(fmt.Sprintf("%s: %s: %s", c.Work, c.Peer, their))
		c.add(our, their)
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// againstScript is alternate with a script that stays alive between its runs, of which the fastest way counts.
func (s *speedBench) againstScript(ctx context.Context, c *comparison, runs int, script string, settings peerSettings,
	ours func() (trial, error),
) error {
	p, err := s.python.start(ctx, script, settings)
	if err != nil {
		return err
	}
	defer p.stop()
	return s.alternate(ctx, c, runs, ours, func() (trial, error) { return p.fastest("") })
}
