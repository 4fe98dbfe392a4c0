package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/pass"
)

type likelihoodFlags struct {
	kernelFlags
	process  learn.Process
	rowNoise string
}

func likelihoodCommand(a *app) *cobra.Command {
	var f likelihoodFlags
	cmd := &cobra.Command{
		Use:     "likelihood DATA",
		GroupID: groupLearn,
		Short:   "Give the marginal likelihood of a Gaussian process, and its gradient",
		Long: `Print the log density of the labels under a Gaussian process of mean 0, whose covariance is signal·K + noise·I.
The derivatives by the logarithms of the parameters follow, for an optimiser of your own. fit --reml has one built in.

The kernel is rbf or a Matérn kernel. Several targets are independent, and share the covariance.
The likelihood is exact up to 5,000 rows, if 24·m² bytes fit the memory. Beyond that it is Vecchia's approximation, in
which clusters of 32 rows are conditioned on 128 neighbours. Those are found before --length-scales divide the columns,
so the result is smooth in these. Give --feature-scales that are about right, to have the right neighbours.`,
		Example: `  nysstream likelihood wells.csv --label-column depth --kernel matern32 --alpha 1 --length-scales 900 --noise-variance 2`,
		Args:    arguments(1, 1),
		RunE:    func(cmd *cobra.Command, args []string) error { return a.likelihood(cmd, &f, args[0]) },
	}
	f.add(cmd)
	flags := cmd.Flags()
	flags.Float64Var(&f.process.Signal, "signal-variance", 1, "the variance of the signal, which multiplies K")
	flags.Float64Var(&f.process.Noise, "noise-variance", 0, "the variance of the noise, which a row's weight divides")
	flags.StringVar(&f.rowNoise, "row-noise", "", "a `file` with a further, known variance for each row, one a line")
	flags.Float64SliceVar(&f.process.Lengths, "length-scales", nil, "`numbers` that divide the columns: one for all, or one for each")
	flags.Uint64Var(&f.process.Seed, "seed", 1, "the seed of every random choice")
	return cmd
}

type likelihoodReport struct {
	Size int `json:"m"`
	*learn.Marginal
}

func (a *app) likelihood(cmd *cobra.Command, f *likelihoodFlags, path string) (err error) {
	ctx := cmd.Context()
	if name := firstGiven(cmd, slices.Concat(layoutFlagNames, covariateFlagNames)...); name != "" {
		return usage(fmt.Sprintf("the likelihood makes no pass and has no trend, so leave out --%s", name))
	}
	k, err := a.readData(cmd, &f.kernelFlags, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, k)
	targets, err := learn.ReadTargets(k.Points(), learn.Regress)
	if err != nil {
		return err
	}
	if f.rowNoise != "" {
		if f.process.RowNoises, err = readWeights(ctx, f.rowNoise, k.Points().Len()); err != nil {
			return err
		}
	}
	m, err := f.process.Marginal(ctx, pass.NewEngine(k, a.workspace), targets)
	if err != nil {
		return err
	}
	if a.json {
		return printJSON(a, likelihoodReport{k.Points().Len(), m})
	}
	how := map[learn.Likelihood]string{learn.ExactLikelihood: "exact", learn.NeighbourLikelihood: "from each row's neighbours"}
	var t table
	t.add("log likelihood", fmt.Sprintf("%.10g, %s", m.LogLikelihood, how[m.Likelihood]))
	t.add("by log signal variance", fmt.Sprintf("%.6g", m.BySignal))
	t.add("by log noise variance", fmt.Sprintf("%.6g", m.ByNoise))
	t.add("by log length scales", strings.Trim(fmt.Sprintf("%.6g", m.ByLengths), "[]"))
	return t.print(a.stdout)
}
