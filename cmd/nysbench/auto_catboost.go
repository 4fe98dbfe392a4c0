package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/nysstream/nysstream/approx/learn"
)

// This file sets `fit --auto` beside CatBoost on small public tables.

// smallTables are the files NAME.csv and NAME.t.csv of --data, whose label is the column "target".
var smallTables = []struct {
	name     string
	classify bool
}{
	{"abalone", false}, {"ames", false}, {"bank_marketing", true}, {"bike_sharing", false}, {"cpu_act", false},
	{"credit_g", true}, {"house_8L", false}, {"insurance", false}, {"kr_vs_kp", true}, {"online_shoppers", true},
	{"phoneme", true}, {"satimage", true}, {"sick", true}, {"spambase", true}, {"uci_concrete", false},
	{"uci_keggundirected", false}, {"wine_quality", false},
}

func (s *speedBench) catBoostSection() benchSection {
	section := benchSection{name: "catboost", disk: 1e9, optional: true} // it needs other files and another Python
	var sets []autoSet
	for _, t := range smallTables {
		set := autoSet{name: t.name, train: t.name + ".csv", test: t.name + ".t.csv", label: "target", classify: t.classify}
		sets, section.files = append(sets, set), append(section.files, set.train, set.test)
	}
	section.run = func(ctx context.Context) (*sectionResult, error) {
		r, wins, worst := new(sectionResult), 0, 0.0
		for _, set := range sets {
			row, err := s.againstCatBoost(ctx, set)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", set.name, err)
			}
			s.note(fmt.Sprintf("%s: %s; CatBoost: %s", set.name, row.Ours, row.Theirs))
			r.Losses, worst = append(r.Losses, row), max(worst, row.ratio())
			if row.ratio() < 1 {
				wins++
			}
		}
		r.Notes = []string{fmt.Sprintf("Our loss is the lower on %d of %d sets, and at worst %.2f times CatBoost's.", wins, len(sets), worst)}
		return r, nil
	}
	return section
}

func (s *speedBench) againstCatBoost(ctx context.Context, set autoSet) (row lossRow, err error) {
	train, test, err := s.parts(ctx, set)
	if err != nil {
		return row, err
	}
	row = lossRow{Set: set.name, Rows: train.rows, Peer: "CatBoost", Loss: "RMSE"}
	predictor, output := s.path(set.name), s.path("predictions.json")
	task := learn.Regress // some of these have labels that are whole numbers, and would be taken for classes
	if set.classify {
		task = learn.Classify
	}
	fitted, err := s.invoke(ctx, withinMemory(fitMemory),
		"fit", train.path, "--auto", "--label-column", set.label, "--task", string(task), "--out", predictor, "--json")
	if err != nil {
		return row, err
	}
	var summary learn.Summary
	if err := json.Unmarshal(fitted.stdout, &summary); err != nil {
		return row, err
	}
	if summary.Validation == nil {
		return row, errors.New("the fit gave no validation error")
	}
	row.Validation = cmp.Or(summary.LogLoss, &summary.Validation.Estimate)
	args := []string{"predict", predictor, test.path, "--json"}
	if set.classify {
		row.Loss, args = "log loss", append(args, "--probabilities")
	}
	predicted, err := s.invoke(ctx, withinMemory(fitMemory), args...)
	if err != nil {
		return row, err
	}
	if err := os.WriteFile(output, predicted.stdout, 0o600); err != nil {
		return row, err
	}
	p, err := s.python.start(ctx, "cat", peerSettings{Data: train.path, Test: test.path, Out: output, Label: set.label, Classify: set.classify})
	if err != nil {
		return row, err
	}
	defer p.stop()
	score, err := p.fastest("check")
	if err != nil {
		return row, err
	}
	row.Ours = fitted.then(predicted.trial)
	row.Ours.Answer = score.Answer
	row.Theirs, err = p.fastest("")
	return row, err
}
