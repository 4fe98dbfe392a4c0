package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"slices"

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
  mnist     beside the hand-set exact fit of nysbench krr, without XGBoost
  catboost  17 small tables, beside CatBoost's defaults; it runs only if --only names it

For --update, the markers are auto-hardware and auto-SECTION.`,
		Example: `  nysbench auto --data data --update docs/accuracy.md`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if s.data == "" {
				return usage("this needs --data, the folder of the data sets")
			}
			s.python.env = peerEnvironment(os.Environ(), "")
			mnist := benchSection{name: "mnist", disk: 8e9, files: []string{mnistFile, mnistTestFile}, run: s.autoOnMNIST}
			sections := []benchSection{s.boosted("tables", autoTables...), s.boosted("covtype", covtype), mnist}
			if len(s.only) > 0 { // it needs other files and another Python
				sections = append(sections, s.catBoostSection())
			}
			return s.runSections(cmd, sections, nil)
		},
	}
	s.addFlags(cmd, "full")
	f := cmd.Flags()
	f.StringVar(&s.data, "data", "", "`folder` of the data sets")
	f.StringSliceVar(&s.only, "only", nil, "run only these `sections`, between commas")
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
			jobs, err := s.againstXGBoost(ctx, set)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", set.name, err)
			}
			r.Jobs = append(r.Jobs, jobs...)
		}
		return r, nil
	}
	return section
}

// parts returns a set's files as plain text.
func (b *bench) parts(ctx context.Context, set autoSet) (train, test benchInput, err error) {
	if train, err = b.input(ctx, set.train, 0); err == nil {
		test, err = b.inputHead(ctx, set.test, 0, b.sized(500, math.MaxInt))
	}
	if set.label != "" && set.label != "last" { // the header
		train.rows, test.rows = train.rows-1, test.rows-1
	}
	return train, test, err
}

func (s *speedBench) againstXGBoost(ctx context.Context, set autoSet) ([]jobRow, error) {
	train, test, err := s.parts(ctx, set)
	if err != nil {
		return nil, err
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
		return nil, err
	}
	plain, err := s.invoke(ctx, withinMemory(fitMemory), "predict", predictor, test.path)
	if err != nil {
		return nil, err
	}
	full, err := s.invoke(ctx, withinMemory(fitMemory), "predict", predictor, test.path, trust, "--json")
	if err == nil {
		err = os.WriteFile(output, full.stdout, 0o600)
	}
	if err != nil {
		return nil, err
	}
	p, err := s.python.start(ctx, "boosted", peerSettings{
		Data: train.path, Test: test.path, Out: output, Label: set.label, Classify: set.classify, Rounds: set.rounds,
	})
	if err != nil {
		return nil, err
	}
	defer p.stop()
	scores, err := askPeer[map[string]trial](p, "check")
	if err != nil {
		return nil, err
	}
	theirs := jobRow{Work: set.name + ", XGBoost", Rows: ours.Rows}
	if theirs.trial, err = p.fastest(""); err != nil {
		return nil, err
	}
	ours.trial = ours.then(plain.trial)
	ours.Answer, ours.Disk, ours.allowed = scores["error"].Answer, 0, 0
	if set.classify {
		ours.Error = fmt.Sprintf("%.2f%%; calibration error %.3f", 100**ours.Answer, *scores["trust"].Answer)
		theirs.Error = fmt.Sprintf("%.2f%%", 100**theirs.Answer)
	} else {
		ours.Error = fmt.Sprintf("RMSE %.5g; the 95%% interval covers %.1f%%", *ours.Answer, 100**scores["trust"].Answer)
		theirs.Error = fmt.Sprintf("RMSE %.5g", *theirs.Answer)
	}
	ours.limit("error ≤ XGBoost's", *ours.Answer, *theirs.Answer)
	ours.limit("time ≤ XGBoost's, or 10 s", ours.Seconds, max(theirs.Seconds, 10))
	s.note(fmt.Sprintf("%s: %s in %s; XGBoost: %s", set.name, ours.Error, timeCell(ours.Seconds), theirs.trial))
	return []jobRow{ours, theirs}, nil
}

func (s *speedBench) autoOnMNIST(ctx context.Context) (*sectionResult, error) {
	set := autoSet{train: mnistFile, test: mnistTestFile}
	flags := slices.Concat(mnistFlags, []string{"--store", s.path("store")})
	byHand, err := s.fitAndPredict(ctx, "set by hand", set, flags...)
	if err == nil {
		err = os.RemoveAll(s.path("store"))
	}
	if err != nil {
		return nil, err
	}
	chosen, err := s.fitAndPredict(ctx, "fit --auto", set, "--auto")
	if err != nil {
		return nil, err
	}
	chosen.limit("time ≤ twice that by hand", chosen.Seconds, 2*byHand.Seconds)
	chosen.limit("test error ≤ 1.3%", *chosen.Answer, 0.013)
	byHand.Disk, chosen.Disk = 0, 0 // the stores are gone
	return &sectionResult{Jobs: []jobRow{byHand, chosen}}, nil
}
