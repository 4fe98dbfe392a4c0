package main

import (
	"context"
	"fmt"
	"math"
	"os"

	"github.com/spf13/cobra"
)

func init() { subcommands = append(subcommands, autoCommand) }

// autoSet is a table with its test part. Without a label column it is in LIBSVM's format.
type autoSet struct {
	name, train, test, label string
	classify                 bool
	rounds                   int // of XGBoost at depth 12, where searching for them would take too long
}

var (
	autoTables = []autoSet{
		{name: "pol", train: "pol.csv", test: "pol.t.csv", label: "target"},
		{name: "kin40k", train: "kin40k.csv", test: "kin40k.t.csv", label: "target"},
		{name: "housing", train: "housing.csv", test: "housing.t.csv", label: "median_house_value"},
		{name: "protein", train: "protein.csv", test: "protein.t.csv", label: "target"},
		{name: "letter", train: letterFile, test: "letter.scale.t", classify: true},
		{name: "adult", train: "adult.data", test: "adult.test", label: "last", classify: true},
	}
	covtype = autoSet{
		name: "covtype", train: "covtype.csv", test: "covtype.t.csv", label: "cover", classify: true, rounds: 300,
	}
)

const fitMemory = 2 << 30

func autoCommand(a *app) *cobra.Command {
	s := &speedBench{bench: bench{app: a}}
	cmd := &cobra.Command{
		Use:   "auto",
		Short: "Set fit --auto beside XGBoost or CatBoost",
		Long: `Run fit --auto --memory 2GiB and predict on each set, and then XGBoost, and print times and test errors.
Our time is that of both processes. XGBoost is not charged for starting Python or for reading the files.

  tables    pol, kin40k, housing, protein, letter and adult
  covtype   464,810 rows
  mnist     beside an exact fit whose settings are given, without XGBoost
  catboost  17 small tables, beside CatBoost's defaults; it runs only if --only names it

--data holds the sets that docs/benchmarks.md lists, plain or as .xz.`,
		Example: `  nysbench auto --data data --update docs/benchmarks.md
  nysbench auto --only catboost --data tables --python venv/bin/python`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s.python.env = peerEnvironment(os.Environ(), "")
			mnist := benchSection{name: "mnist", disk: 8e9, files: []string{mnistFile, mnistTestFile}, run: s.autoOnMNIST}
			sections := []benchSection{s.boosted("tables", autoTables...), s.boosted("covtype", covtype), mnist, s.catBoostSection()}
			return s.runSections(cmd, sections, nil)
		},
	}
	s.addFlags(cmd, "full")
	f := cmd.Flags()
	f.StringVar(&s.data, "data", "", "`folder` of the data sets")
	f.StringVar(&s.python.path, "python", "/usr/bin/python3", "the `interpreter` that has pandas, scikit-learn, and XGBoost or CatBoost")
	return cmd
}

func (s *speedBench) boosted(name string, sets ...autoSet) benchSection {
	section := benchSection{name: name, disk: 20e9}
	for _, set := range sets {
		section.files = append(section.files, set.train, set.test)
	}
	section.run = func(ctx context.Context) (*sectionResult, error) {
		r := new(sectionResult)
		for _, set := range sets {
			row, err := s.againstXGBoost(ctx, set)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", set.name, err)
			}
			r.Losses = append(r.Losses, row)
		}
		return r, nil
	}
	return section
}

// parts returns a set's files as plain text.
func (b *bench) parts(ctx context.Context, set autoSet) (train, test benchInput, err error) {
	if train, err = b.input(ctx, set.train, 0); err != nil {
		return train, test, err
	}
	if test, err = b.inputHead(ctx, set.test, 0, b.sized(500, math.MaxInt)); err != nil {
		return train, test, err
	}
	if set.label != "" && set.label != "last" { // the header
		train.rows, test.rows = train.rows-1, test.rows-1
	}
	return train, test, nil
}

func (s *speedBench) againstXGBoost(ctx context.Context, set autoSet) (row lossRow, err error) {
	train, test, err := s.parts(ctx, set)
	if err != nil {
		return row, err
	}
	predictor, output := s.path("predictor"), s.path("predictions.json")
	args, trust := []string{"fit", train.path, "--auto"}, "--variance"
	if set.label != "" {
		args = append(args, "--label-column", set.label)
	}
	if set.classify {
		trust = "--probabilities"
	}
	ours, err := s.runJob(ctx, jobRow{Work: set.name + ", fit --auto", Rows: train.rows}, fitMemory, predictor, args...)
	if err != nil {
		return row, err
	}
	plain, err := s.invoke(ctx, withinMemory(fitMemory), "predict", predictor, test.path)
	if err != nil {
		return row, err
	}
	full, err := s.invoke(ctx, withinMemory(fitMemory), "predict", predictor, test.path, trust, "--json")
	if err != nil {
		return row, err
	}
	if err := os.WriteFile(output, full.stdout, 0o600); err != nil {
		return row, err
	}
	p, err := s.python.start(ctx, "boosted", peerSettings{
		Data: train.path, Test: test.path, Out: output, Label: set.label, Classify: set.classify, Rounds: set.rounds,
	})
	if err != nil {
		return row, err
	}
	defer p.stop()
	scores, err := askPeer[map[string]trial](p, "check")
	if err != nil {
		return row, err
	}
	row = lossRow{Set: set.name, Rows: ours.Rows, Peer: "XGBoost", Ours: ours.then(plain.trial)}
	if row.Theirs, err = p.fastest(""); err != nil {
		return row, err
	}
	row.Ours.Answer = scores["error"].Answer
	row.Loss, row.Uncertainty = "RMSE", fmt.Sprintf("the 95%% interval covers %.1f%%", 100**scores["trust"].Answer)
	if set.classify {
		row.Loss, row.Uncertainty = errorRate, fmt.Sprintf("calibration error %.3f", *scores["trust"].Answer)
	}
	s.note(fmt.Sprintf("%s: %s; XGBoost: %s", set.name, row.Ours, row.Theirs))
	return row, nil
}
