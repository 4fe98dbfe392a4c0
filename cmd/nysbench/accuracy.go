package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
)

func init() { subcommands = append(subcommands, accuracyCommand) }

func accuracyCommand(a *app) *cobra.Command {
	b := &bench{app: a, inProcess: true}
	cmd := &cobra.Command{
		Use:   "accuracy --data DIR",
		Short: "Compare the methods and the samplers",
		Long: `Approximate the kernel matrices of four public sets through the library, and print passes, errors and times.

  methods   every method at rank 100, beside the least error that this rank allows
  samplers  every sampler, with the method standard

--data holds dna.scale, satimage.scale, letter.scale and cpusmall, plain or as .xz.
Draw i has the seed i, so only the times vary.`,
		Example: `  nysbench accuracy --data data --update docs/benchmarks.md
  nysbench accuracy --data data --only samplers --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return b.runSections(cmd, []benchSection{
				b.librarySection("methods", (*accuracyRun).methods, choiceSets...),
				b.librarySection("samplers", (*accuracyRun).samplers, choiceSets...),
			}, nil)
		},
	}
	b.addFlags(cmd, "full")
	cmd.Flags().StringVar(&b.data, "data", "", "`folder` of the data sets")
	return cmd
}

func (r *accuracyRun) choiceRank() int { return r.sized(8, 100) }

func (r *accuracyRun) methods(ctx context.Context, sets []paperSet) (*table, error) {
	const columnsPerRank = 10 // as ss-qr takes by default
	rank, parts := r.choiceRank(), r.sized(4, 10)
	options := []approx.Options{
		{Method: approx.Standard, Columns: rank},
		{Method: approx.QR, Columns: columnsPerRank * rank, Rank: rank},
		{Method: approx.SSQR, Columns: columnsPerRank * rank, Rank: rank},
		{Method: approx.Modified, Columns: rank},
		{Method: approx.SS, Columns: rank},
		{Method: approx.SSJoint, Columns: rank},
		{Method: approx.SSJoint, Columns: rank, Refine: 1},
		{Method: approx.SSJoint, Columns: rank, Refine: 2},
		{Method: approx.SSJoint, Columns: rank, Refine: 2, Krylov: true},
		{Method: approx.MEKA, Columns: rank / 2, Parts: parts, Refine: 1}, // its core takes about the other half of the bytes
		{Method: approx.Ensemble, Columns: rank / parts, Parts: parts},
	}
	t, err := r.compareOptions(ctx, sets, "Method", options, func(o approx.Options) string { return methodFlags(o, rank) })
	if err != nil {
		return nil, err
	}
	plain, shifted := []string{"the best possible, without a shift", noFigure}, []string{"the best possible, with a shift", noFigure}
	err = r.each(ctx, sets, func(k paperMatrix) error {
		best, err := r.best(ctx, k, rank)
		if err != nil {
			return err
		}
		plain, shifted = append(plain, threeDigits(best.Frobenius[0])), append(shifted, threeDigits(best.Shifted))
		return nil
	})
	t.rows = append(t.rows, plain, shifted)
	return t, err
}

// methodFlags spells the options as the command takes them. It leaves out the usual number of columns.
func methodFlags(o approx.Options, usualColumns int) string {
	words := []string{string(o.Method)}
	add := func(flag string, value, usual int) {
		if value != usual {
			words = append(words, flag, strconv.Itoa(value))
		}
	}
	add("--parts", o.Parts, 0)
	add("--columns", o.Columns, usualColumns)
	add("--rank", o.Rank, 0)
	add("--refine", o.Refine, 0)
	if o.Krylov {
		words = append(words, "--krylov")
	}
	return strings.Join(words, " ")
}

func (r *accuracyRun) samplers(ctx context.Context, sets []paperSet) (*table, error) {
	var options []approx.Options
	for _, sampler := range approx.Samplers() {
		options = append(options, approx.Options{Method: approx.Standard, Sampler: sampler, Columns: r.choiceRank()})
	}
	return r.compareOptions(ctx, sets, "Sampler", options, func(o approx.Options) string { return string(o.Sampler) })
}

// compareOptions returns a table with a row for each of the options, and its error and time on each set.
func (r *accuracyRun) compareOptions(ctx context.Context, sets []paperSet, heading string, options []approx.Options,
	label func(approx.Options) string,
) (*table, error) {
	draws := r.sized(1, 5)
	t := &table{header: []string{heading, "Passes"}}
	cells, mostPasses := make([][]string, len(options)), make([]int, len(options))
	var described []string
	err := r.each(ctx, sets, func(k paperMatrix) error {
		t.header = append(t.header, k.name)
		described = append(described, fmt.Sprintf("%s has %s rows and α = %.3g", k.name, countCell(k.m), k.Points().Kernel().Alpha))
		for i, o := range options {
			d, err := r.alone(ctx, k, o, draws)
			if err != nil {
				return err
			}
			mostPasses[i] = max(mostPasses[i], d.Passes)
			cells[i] = append(cells[i], fmt.Sprintf("%s in %.0f ms", threeDigits(stat.Mean(d.Frobenius, nil)), 1000*stat.Mean(d.Seconds, nil)))
		}
		return nil
	})
	for i, o := range options {
		t.add(append([]string{"`" + label(o) + "`", strconv.Itoa(mostPasses[i])}, cells[i]...)...)
	}
	t.notes = []string{fmt.Sprintf("The rank is %d. Each cell is the mean of %d draws, and the passes are the most of any. "+
		"Features are scaled to [0, 1]; %s.", r.choiceRank(), draws, strings.Join(described, "; "))}
	return t, err
}
