package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
)

func init() { subcommands = append(subcommands, papersCommand) }

func papersCommand(a *app) *cobra.Command {
	b := &bench{app: a, inProcess: true, untimed: true}
	cmd := &cobra.Command{
		Use:   "papers --data DIR",
		Short: "Repeat the experiments of the two papers",
		Long: `Repeat the experiments of the spectral-shifting and the fixed-rank paper through the library, and count the
cases in which each claim holds. --json has every draw. The draws are seeded, and nothing is timed.

  shift       the estimated δ against the exact one
  kernels     standard, modified and ss on the RBF and the sparse RBF kernel, with uniform and adaptive columns
  mnist       the same methods on a store of MNIST (4 GB of disk)
  fixed-rank  standard against qr at rank 2, with uniform and k-means landmarks

--data holds these files, plain or as .xz. The wine file is from the UCI repository, and the others are LIBSVM's.

  shift, kernels  letter.scale, winequality-white.csv, satimage.scale, segment.scale, dna.scale,
                  german.numer_scale, splice_scale, breast-cancer_scale
  mnist           mnist.libsvm, with the pixels divided by 255
  fixed-rank      pendigits, satimage.scale, w8a, news20`,
		Example: `  nysbench papers --data data --update docs/papers.md
  nysbench papers --data data --only shift,fixed-rank --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return b.runSections(cmd, []benchSection{
				b.librarySection("shift", (*accuracyRun).shift, smallSets...),
				b.librarySection("kernels", (*accuracyRun).kernels, smallSets...),
				b.librarySection("mnist", (*accuracyRun).stored, storedSet),
				b.librarySection("fixed-rank", (*accuracyRun).fixedRank, fixedRankSets...),
			}, nil)
		},
	}
	b.addFlags(cmd, "full")
	cmd.Flags().StringVar(&b.data, "data", "", "`folder` of the data sets")
	return cmd
}

// shiftRank is the spectral-shifting paper's k.
func (r *accuracyRun) shiftRank() int { return r.sized(4, 50) }

// tally counts the cases in which a claim holds.
type tally struct{ held, cases int }

func (t *tally) add(holds bool) {
	t.cases++
	if holds {
		t.held++
	}
}

func (t tally) String() string { return shareCell(t.held, t.cases) }

// beats reports whether an error is below another by more than rounding.
func beats(err, other float64) bool {
	const tie = 1e-5
	return err < (1-tie)*other
}

// shift is section 7.2 of the spectral-shifting paper.
func (r *accuracyRun) shift(ctx context.Context, sets []paperSet) (*table, error) {
	const claimedError = 0.03
	t := &table{header: []string{"α", "Draws within 3%", "Worst error"}}
	for _, alpha := range []float64{0.1, 1} {
		var within tally
		var worst float64
		err := r.each(ctx, withKernel(sets, kernelgen.Kernel{Alpha: alpha}), func(k paperMatrix) error {
			exact, err := r.best(ctx, k, r.shiftRank())
			if err != nil {
				return err
			}
			// δ does not depend on the columns, so one will do.
			o := approx.Options{Method: approx.SS, Columns: 1, ShiftRank: r.shiftRank(), Error: approx.ErrorNone}
			estimates, err := r.together(ctx, k, []approx.Options{o}, r.sized(2, 5))
			if err != nil {
				return err
			}
			for _, delta := range estimates[0].Delta {
				relativeError := math.Abs(delta/exact.Delta[0] - 1)
				within.add(relativeError < claimedError)
				worst = max(worst, relativeError)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		t.add(fmt.Sprint(alpha), within.String(), fmt.Sprintf("%.1f%%", 100*worst))
	}
	return t, nil
}

// threeMethods returns the spectral-shifting paper's methods, in the order in which it claims that they improve.
func threeMethods(o approx.Options) []approx.Options {
	return o.ForMethods(approx.Standard, approx.Modified, approx.SS)
}

// methodCases sums up how the three methods fared on some matrices.
type methodCases struct {
	modifiedWins, ssWins tally
	ratios               []float64 // of the error of ss to that of modified
}

func (c *methodCases) add(standard, modified, ss float64) {
	c.modifiedWins.add(beats(modified, standard))
	c.ssWins.add(beats(ss, modified))
	c.ratios = append(c.ratios, ss/modified)
}

// addRow adds no row if there are no cases.
func (c *methodCases) addRow(t *table, kernel, decay string) {
	if len(c.ratios) == 0 {
		return
	}
	median := stat.Quantile(0.5, stat.Empirical, slices.Sorted(slices.Values(c.ratios)), nil)
	t.add(kernel, decay, c.modifiedWins.String(), c.ssWins.String(), fmt.Sprintf("%.2f", median))
}

// kernels is section 7.3 of that paper.
func (r *accuracyRun) kernels(ctx context.Context, sets []paperSet) (*table, error) {
	const slowDecay = 0.5 // K's diagonal is 1, so above this δ about half of the trace lies in the tail, or more
	var options []approx.Options
	for _, columns := range []int{r.sized(8, 100), r.sized(16, 400)} {
		for _, sampler := range []approx.Sampler{approx.Uniform, approx.Adaptive} {
			o := approx.Options{Columns: columns, Sampler: sampler, ShiftRank: r.shiftRank(), Repeats: r.sized(1, 3)}
			options = append(options, threeMethods(o)...)
		}
	}
	t := &table{header: []string{"Kernel", "Decay", "`modified` beats `standard`", "`ss` beats `modified`", "Median error, `ss`/`modified`"}}
	for _, kernel := range []kernelgen.Kernel{narrowRBF, sparseRBF} {
		var slow, fast methodCases
		err := r.each(ctx, withKernel(sets, kernel), func(k paperMatrix) error {
			records, err := r.together(ctx, k, options, 1)
			if err != nil {
				return err
			}
			for same := range slices.Chunk(records, 3) {
				standard, modified, ss := same[0], same[1], same[2]
				cases := &fast
				if ss.Delta[0] > slowDecay {
					cases = &slow
				}
				cases.add(standard.Frobenius[0], modified.Frobenius[0], ss.Frobenius[0])
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		slow.addRow(t, kernel.Name, "slow")
		fast.addRow(t, kernel.Name, "fast")
	}
	return t, nil
}

// stored is section 7.4 of that paper.
func (r *accuracyRun) stored(ctx context.Context, sets []paperSet) (*table, error) {
	k, err := r.store(ctx, sets[0])
	if err != nil {
		return nil, err
	}
	records, err := r.together(ctx, k, threeMethods(approx.Options{Columns: r.sized(12, 300)}), 1)
	if err = errors.Join(err, k.Close()); err != nil {
		return nil, err
	}
	t := &table{header: []string{"Method", "Passes", "Error"}}
	for _, d := range records {
		t.add("`"+string(d.Method)+"`", strconv.Itoa(d.Passes), threeDigits(d.Frobenius[0]))
	}
	return t, nil
}

// fixedRank is section 7.1 of the fixed-rank paper.
func (r *accuracyRun) fixedRank(ctx context.Context, sets []paperSet) (*table, error) {
	const rank, largeRows = 2, 10_000 // a set with more rows gets fewer draws
	var options []approx.Options
	for _, sampler := range []approx.Sampler{approx.Uniform, approx.KMeans} {
		for _, columns := range []int{rank, 4, 10} {
			if columns == rank && sampler == approx.Uniform { // the methods agree there, and the table does not show it
				continue
			}
			o := approx.Options{Sampler: sampler, Columns: columns, Rank: rank, Error: approx.ErrorExact}
			options = append(options, o.ForMethods(approx.Standard, approx.QR)...)
		}
	}
	t := &table{header: []string{"Set", "`standard`", "`qr`", "Best"}}
	var traceWins, frobeniusWins tally
	err := r.each(ctx, sets, func(k paperMatrix) error {
		best, err := r.best(ctx, k, rank)
		if err != nil {
			return err
		}
		draws := r.sized(2, 10)
		if k.m > largeRows {
			draws = 3
		}
		records, err := r.together(ctx, k, options, draws)
		if err != nil {
			return err
		}
		var standardErrors, qrErrors []string
		for same := range slices.Chunk(records, 2) {
			standard, qr := same[0], same[1]
			if qr.Sampler == approx.KMeans {
				standardErrors = append(standardErrors, fmt.Sprintf("%.3f", stat.Mean(standard.Trace, nil)))
				qrErrors = append(qrErrors, fmt.Sprintf("%.3f", stat.Mean(qr.Trace, nil)))
			}
			if qr.Columns == rank {
				continue
			}
			for draw := range draws {
				traceWins.add(beats(qr.Trace[draw], standard.Trace[draw]))
				frobeniusWins.add(beats(qr.Frobenius[draw], standard.Frobenius[draw]))
			}
		}
		t.add(k.name, strings.Join(standardErrors, ", "), strings.Join(qrErrors, ", "), fmt.Sprintf("%.3f", best.Trace[0]))
		return nil
	})
	t.notes = []string{fmt.Sprintf("With 4 or 10 uniform or k-means landmarks, `qr` wins %s draws in trace error, and %d in Frobenius error.",
		traceWins, frobeniusWins.held)}
	return t, err
}
