package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"
	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/exact"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/problem"
)

type clusteringFlags struct {
	modelFlags
	learn.ClusterOptions
	eigenFlags
	plot string
}

func clusteringCommand(a *app) *cobra.Command {
	var f clusteringFlags
	cmd := &cobra.Command{
		Use:     "cluster [SOURCE] --clusters N",
		GroupID: groupLearn,
		Short:   "Group the rows by kernel k-means or spectral clustering",
		Long: `Print each row's cluster, one a line, numbered from 0. If the rows have classes for labels, the normalised
mutual information between those and the clusters goes to standard error.

` + modelSourceHelp + `

k-means runs on the features of the model's first --rank eigenpairs, by default four for each cluster.
--spectral uses them all by default, as the affinities of normalised spectral clustering.
With --spectral --exact, the affinities are K itself. That takes a pass for each step, and a store or a data file.`,
		Example: `  nysstream cluster mnist.kernel --clusters 10 --plot clusters.png > clusters.txt
  nysstream cluster points.csv --clusters 7 --method qr --sampler kmeans --columns 50 --rank 2
  nysstream cluster rings.standard.model --clusters 2 --spectral`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.clusterRows(cmd, &f, args) },
	}
	f.modelFlags.add(cmd)
	f.eigenFlags.add(cmd, "with --spectral, use the eigenvectors of the normalised K itself, and no model")
	flags := cmd.Flags()
	flags.IntVar(&f.Clusters, "clusters", 0, "the number of clusters")
	flags.BoolVar(&f.Spectral, "spectral", false, "normalised spectral clustering, in place of kernel k-means")
	flags.IntVar(&f.Restarts, "restarts", learn.DefaultRestarts, "start k-means this many times, and keep the best")
	flags.StringVar(&f.plot, "plot", "", "draw the clusters on two principal components to this .png or .svg `file`")
	flags.Lookup("rank").Usage = "use this many eigenpairs (default 4 × clusters, or all with --spectral)"
	_ = cmd.MarkFlagRequired("clusters") // it exists
	return cmd
}

func (f *clusteringFlags) check(cmd *cobra.Command, path string) error {
	switch {
	case f.exact && !f.Spectral:
		return usage("--exact is for spectral clustering: add --spectral")
	case f.dryRun && folder.Model.Holds(path):
		return usage("--dry-run forecasts passes, and clustering a finished model makes none")
	}
	f.Rank, f.Seed = f.method.Rank, f.method.Seed
	return cmp.Or(f.eigenFlags.check(cmd, path, f.method.Seed), checkScatter(f.plot, f.source.force))
}

type clusteringReport struct {
	Size     int      `json:"m"`
	Clusters int      `json:"clusters"`
	Spectral bool     `json:"spectral"`
	Rank     int      `json:"rank"`
	Inertia  float64  `json:"inertia"`
	Sizes    []int    `json:"sizes"`
	NMI      *float64 `json:"nmi,omitempty"`
	workReport
	Labels []int    `json:"labels"`
	IDs    []string `json:"ids,omitempty"`
}

func (a *app) clusterRows(cmd *cobra.Command, f *clusteringFlags, args []string) (err error) {
	ctx := cmd.Context()
	if err := positive(cmd, "clusters", "restarts", "rank"); err != nil {
		return err
	}
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	if err := f.check(cmd, path); err != nil {
		return err
	}
	var ids rowIDs
	if a.json {
		f.source.input.OnID = ids.add
	}
	s, err := a.openModelSource(cmd, &f.modelFlags, path, "rank", "seed")
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	if f.Clusters > s.size() {
		return usage(fmt.Sprintf("--clusters %d is more than the %d rows", f.Clusters, s.size()))
	}
	if f.dryRun && f.exact {
		return a.dryRunOnMatrix(ctx, s.matrix, f.source.store, planSpectrum(ctx, f.spectrum(exact.Normalised, f.Clusters)))
	}
	if f.dryRun {
		return a.dryRun(ctx, s.matrix.Source, f.source.store, []approx.Options{s.options})
	}
	c, err := a.newClustering(cmd, f, s)
	if err != nil {
		return err
	}
	if c.Rank < f.Rank {
		a.warn("rank_too_high", "the model has only %d eigenpairs to use, not the %d of %s", c.Rank, f.Rank, problem.Rank)
	}
	if f.plot != "" {
		if err := plotClusters(ctx, f, s, c); err != nil {
			return err
		}
	}
	if err := s.succeeded(ctx); err != nil {
		return err
	}
	r := clusteringReport{
		Size: s.size(), Clusters: len(c.Sizes), Spectral: f.Spectral, Rank: c.Rank, Inertia: c.Inertia, Sizes: c.Sizes,
		NMI: a.mutualInformation(s, c), workReport: a.describeWork(s), Labels: c.Assignment, IDs: ids.orColumnNames(s.training()).all(),
	}
	if err := a.printClustering(r); err != nil || a.json || !f.passesReport {
		return err
	}
	return printLedger(a.stderr, r.Ledger) // standard output holds only the clusters
}

func (a *app) newClustering(cmd *cobra.Command, f *clusteringFlags, s *modelSource) (*learn.Clustering, error) {
	if f.exact {
		if err := a.startExact(cmd, s); err != nil {
			return nil, err
		}
		return learn.ClusterExact(cmd.Context(), s.engine, f.ClusterOptions, f.EigenOptions)
	}
	if err := a.makeModel(cmd, s); err != nil {
		return nil, err
	}
	return learn.Cluster(cmd.Context(), s.model, f.ClusterOptions)
}

// mutualInformation returns nil unless the labels are classes. Clustering needs none, so that is no error.
func (a *app) mutualInformation(s *modelSource, c *learn.Clustering) *float64 {
	if !slices.ContainsFunc(s.labels(), func(label string) bool { return label != "" }) {
		return nil
	}
	if t, err := learn.ReadTargets(s.training(), learn.Classify); err == nil {
		if nmi, err := learn.MutualInformation(t, c.Assignment); err == nil {
			return &nmi
		}
	}
	a.note("the labels do not put each row in one of several classes, so there is no mutual information to report")
	return nil
}

func (a *app) printClustering(r clusteringReport) error {
	if a.json {
		return printJSON(a, r)
	}
	if err := printLines(a.stdout, r.Labels); err != nil {
		return err
	}
	a.note(fmt.Sprintf("%d clusters of %s to %s rows, at rank %d; inertia %.6g",
		r.Clusters, count(slices.Min(r.Sizes)), count(slices.Max(r.Sizes)), r.Rank, r.Inertia))
	if r.NMI != nil {
		a.progress.println(fmt.Sprintf("normalised mutual information (NMI) %.4f", *r.NMI))
	}
	return nil
}

func plotClusters(ctx context.Context, f *clusteringFlags, s *modelSource, c *learn.Clustering) (err error) {
	var e *learn.Embedding
	if f.exact {
		const plotResidual = 1e-3 // a picture shows no more
		e, err = learn.EmbedExact(ctx, s.engine, learn.EmbedOptions{}, learn.EigenOptions{Residual: plotResidual, Seed: f.method.Seed})
	} else {
		e, err = learn.NewEmbedding(ctx, s.model, learn.EmbedOptions{}) // of which the plot takes the first two components
	}
	if err != nil {
		return err
	}
	defer closeInto(&err, e)
	var plot scatter
	err = e.Training(ctx, func(row int, panel *mat.Dense) error {
		plot.add(panel, func(i int) string { return strconv.Itoa(c.Assignment[row+i]) })
		return nil
	})
	if err != nil {
		return err
	}
	return plot.draw(ctx, f.plot, "Clusters on the kernel's principal components")
}
