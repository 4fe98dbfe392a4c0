package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/pass"
)

func init() { subcommands = append(subcommands, accuracyCommand) }

// accuracyPlan is how much of the papers' experiments to run.
type accuracyPlan struct {
	shiftRank                                int // k
	columns, storeColumns, rankColumns       []int
	choiceColumns                            int
	shiftDraws, draws, storeDraws, rankDraws int
	shrink                                   int // divides the columns of the near-best sections
	largeRows, largeDraws, largeRankDraws    int // sets of more than largeRows get fewer draws
}

var accuracyPlans = map[string]accuracyPlan{
	"full": {
		shiftRank: 50, columns: []int{100, 400}, storeColumns: []int{150, 300}, rankColumns: []int{2, 4, 10},
		choiceColumns: 100, shiftDraws: 20, draws: 10, storeDraws: 3, rankDraws: 50,
		largeRows: 10_000, largeDraws: 3, largeRankDraws: 5, shrink: 1,
	},
	"quick": {
		shiftRank: 4, columns: []int{12}, storeColumns: []int{12}, rankColumns: []int{2, 6},
		choiceColumns: 12, shiftDraws: 2, draws: 2, storeDraws: 1, rankDraws: 2,
		largeRows: 10_000, largeDraws: 1, largeRankDraws: 1, shrink: 25,
	},
}

// accuracySection is an experiment. Its run fills a table for each of the names.
type accuracySection struct {
	name   string
	tables []string
	sets   []paperSet
	run    func(*accuracyRun, context.Context, []paperSet, []*table) error
}

var accuracySections = []accuracySection{
	{"shift", []string{"shift"}, smallSets, (*accuracyRun).shift},
	{"rbf", []string{"rbf-error", "rbf-time"}, withKernel(smallSets, narrowRBF), (*accuracyRun).threeMethods},
	{"sparse", []string{"sparse-error", "sparse-time"}, withKernel(smallSets, sparseRBF), (*accuracyRun).threeMethods},
	{"mnist", []string{"mnist"}, storedSets, (*accuracyRun).stored},
	{"fixed-rank", []string{"fixed-rank-trace", "fixed-rank-frobenius"}, fixedRankSets, (*accuracyRun).fixedRank},
	{"choice", []string{"methods", "samplers-standard", "samplers-ss-joint"}, choiceSets, (*accuracyRun).choice},
	{"near-best", []string{"near-best"}, setsOf(nearBestCases), (*accuracyRun).nearBest},
	{"near-best-mnist", []string{"near-best-mnist", "sample"}, storedSets, (*accuracyRun).nearBestStored},
}

// accuracyRun is one run of the command.
type accuracyRun struct {
	accuracyPlan
	app           *app
	data, scratch string
	workspace     *pass.Workspace
	section       string
	records       []accuracyRecord
}

type accuracyReport struct {
	Size    string           `json:"size"`
	Results []accuracyRecord `json:"results"`
}

func accuracyCommand(a *app) *cobra.Command {
	r := accuracyRun{app: a}
	var size string
	var names, chosen []string
	for _, s := range accuracySections {
		names = append(names, s.name)
	}
	cmd := &cobra.Command{
		Use:   "accuracy --data DIR",
		Short: "Repeat the experiments of the two papers",
		Long: `Repeat the experiments of the spectral-shifting and the fixed-rank paper, through the library.

  shift            the estimated δ against the exact one
  rbf, sparse      error and time of standard, modified and ss, with uniform and adaptive columns
  mnist            the same methods on a store, which is built in --scratch and then removed
  fixed-rank       standard against qr at rank 2, with uniform and k-means landmarks
  choice           every method and every sampler, on a few sets
  near-best        refinement, Krylov, meka and the ensemble against the best error of rank c
  near-best-mnist  the same on a store, and the time to draw a diverse sample

DIR holds the public data sets that docs/accuracy.md lists. Draw i has the seed i, so only the times vary.`,
		Example: `  nysbench accuracy --data data --update docs/accuracy.md
  nysbench accuracy --data data --section shift,fixed-rank --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var known bool
			if r.accuracyPlan, known = accuracyPlans[size]; !known {
				return usage(fmt.Sprintf("--size %q is neither quick nor full", size))
			}
			if len(chosen) == 0 || slices.ContainsFunc(chosen, func(s string) bool { return !slices.Contains(names, s) }) {
				return usage(fmt.Sprintf("--section %q: choose from %v", strings.Join(chosen, ","), names))
			}
			sections := slices.DeleteFunc(slices.Clone(accuracySections), func(s accuracySection) bool {
				return !slices.Contains(chosen, s.name)
			})
			if err := r.check(sections); err != nil {
				return err
			}
			if err := r.runAll(cmd.Context(), sections); err != nil || !a.json {
				return err
			}
			return printJSON(a, accuracyReport{size, r.records})
		},
	}
	f := cmd.Flags()
	f.StringVar(&r.data, "data", "", "the `folder` of the data sets")
	f.StringVar(&r.scratch, "scratch", os.TempDir(), "`folder` for the MNIST store")
	f.StringVar(&size, "size", "full", "full, or quick for a smoke test with a few columns and draws")
	f.StringSliceVar(&chosen, "section", names, "the `names` of the sections to run")
	return cmd
}

// check finds what is missing before any work.
func (r *accuracyRun) check(sections []accuracySection) error {
	if r.data == "" {
		return usage("--data is missing: name the folder of the data sets that docs/accuracy.md lists")
	}
	if info, err := os.Stat(r.scratch); err != nil || !info.IsDir() {
		return usage(fmt.Sprintf("--scratch %s is no folder", r.scratch))
	}
	var missing []string
	for _, s := range sections {
		if err := r.app.checkUpdate(s.tables...); err != nil {
			return err
		}
		for _, set := range s.sets {
			if _, err := r.locate(set); err != nil && !slices.Contains(missing, set.file) {
				missing = append(missing, set.file)
			}
		}
	}
	if missing != nil {
		return fmt.Errorf("%s lacks %s: add them, or leave their sections out with --section",
			r.data, strings.Join(missing, ", "))
	}
	return nil
}

// locate finds a set's file, which may be compressed.
func (r *accuracyRun) locate(set paperSet) (path string, err error) {
	for _, ending := range []string{"", ".xz", ".bz2", ".gz", ".zst"} {
		path = filepath.Join(r.data, set.file+ending)
		if _, err = os.Stat(path); err == nil {
			break
		}
	}
	return path, err
}

func (r *accuracyRun) runAll(ctx context.Context, sections []accuracySection) error {
	r.workspace = pass.NewWorkspace(pass.Resources{
		Memory: 4 << 30, Scratch: r.scratch, Warn: func(message string) { fmt.Fprintln(r.app.stderr, "warning:", message) },
	})
	for _, s := range sections {
		start := time.Now()
		var tables []*table
		for _, name := range s.tables {
			tables = append(tables, &table{name: name})
		}
		r.section = s.name
		if err := s.run(r, ctx, s.sets, tables); err != nil {
			return err
		}
		for _, t := range tables {
			if err := r.app.publish(ctx, t); err != nil {
				return err
			}
		}
		r.app.note(fmt.Sprintf("%s: done in %.0f s", s.name, time.Since(start).Seconds()))
	}
	return nil
}
