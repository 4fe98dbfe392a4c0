package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

// nearBestCase is a set and a rank, with the parts that give MEKA about as many distinct numbers.
type nearBestCase struct {
	paperSet
	columns, parts, partColumns int
}

var (
	nearBestCases = []nearBestCase{
		{paperSet{name: "satimage", file: "satimage.scale", kernel: narrowRBF}, 221, 10, 100},
		{paperSet{name: "segment", file: "segment.scale", kernel: narrowRBF}, 115, 10, 53},
		{paperSet{name: "dna", file: "dna.scale", kernel: narrowRBF}, 100, 10, 46},
		{paperSet{name: "letter", file: "letter.scale", kernel: kernelgen.Kernel{Alpha: 0.25}}, 300, 10, 185},
	}
	storedCase = nearBestCase{storedSets[0], 300, 20, 185}
)

func setsOf(cases []nearBestCase) (sets []paperSet) {
	for _, c := range cases {
		sets = append(sets, c.paperSet)
	}
	return sets
}

// nearBest sets the most accurate methods beside the least error of their rank.
func (r *accuracyRun) nearBest(ctx context.Context, _ []paperSet, tables []*table) error {
	for _, c := range nearBestCases {
		err := r.each(ctx, []paperSet{c.paperSet}, func(k paperMatrix) error {
			return r.addNearBest(ctx, tables[0], k, c, nil, r.largeDraws)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// nearBestStored is nearBest on a store, with the landmarks in mnist.landmarks300 if that file is there.
func (r *accuracyRun) nearBestStored(ctx context.Context, sets []paperSet, tables []*table) error {
	landmarks, err := readRowNumbers(filepath.Join(r.data, "mnist.landmarks300"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return r.withStore(ctx, sets[0], func(k paperMatrix) error {
		if err := r.addNearBest(ctx, tables[0], k, storedCase, landmarks, 1); err != nil {
			return err
		}
		return r.timeSample(ctx, tables[1], k)
	})
}

func readRowNumbers(path string) (rows []int, err error) {
	text, err := os.ReadFile(path)
	for word := range strings.FieldsSeq(string(text)) {
		row, err := strconv.Atoi(word)
		if err != nil {
			return nil, fmt.Errorf("%s: %.40q is no row number: write one a line, counted from 0", path, word)
		}
		rows = append(rows, row)
	}
	return rows, err
}

func (r *accuracyRun) addNearBest(ctx context.Context, t *table, k paperMatrix, c nearBestCase,
	landmarks []int, draws int,
) error {
	t.header = []string{"set", "method", "columns", "passes", "MB", "error", "error / best", "time / refine 2"}
	t.notes = []string{fmt.Sprintf("Mean relative Frobenius error; draws: %d. "+
		"The best is that of K's top c eigenpairs with their joint shift.", draws)}
	columns := c.columns / r.shrink
	if len(landmarks) != columns {
		landmarks = nil
	}
	best, err := r.best(ctx, k, columns, 1e-4)
	if err != nil {
		return err
	}
	name := fmt.Sprintf("%s, α = %.3g", k.name, k.Points().Kernel().Alpha)
	t.add(name, "best", strconv.Itoa(columns), "", "", threeDigits(best.Shifted))
	refined := math.NaN()
	for i, o := range []approx.Options{
		{Method: approx.SSJoint, Columns: columns, Landmarks: landmarks, Refine: 2},
		{Method: approx.SSJoint, Columns: columns, Landmarks: landmarks, Refine: 2, Krylov: true},
		{Method: approx.MEKA, Columns: c.partColumns / r.shrink, Parts: c.parts, Refine: 1},
		{Method: approx.Ensemble, Columns: max(1, columns/10), Parts: 10},
	} {
		d, err := r.alone(ctx, k, o, draws)
		if err != nil {
			return err
		}
		mean, seconds, width := stat.Mean(d.Frobenius, nil), stat.Mean(d.Seconds, nil), strconv.Itoa(d.Columns)
		if i == 0 {
			refined = seconds
		}
		if d.Parts > 0 {
			width = fmt.Sprintf("%d×%d", d.Parts, d.Columns)
		}
		t.add("", d.label(), width, strconv.Itoa(d.Passes), fmt.Sprintf("%.1f", float64(d.Bytes)/1e6), threeDigits(mean),
			fmt.Sprintf("%.2f", mean/best.Shifted), fmt.Sprintf("%.2f", seconds/refined))
	}
	return nil
}

// timeSample sets the time to draw a diverse set from a model beside that of the quickest pass that made the model.
func (r *accuracyRun) timeSample(ctx context.Context, t *table, k paperMatrix) error {
	o := approx.Options{Method: approx.SSJoint, Columns: storedCase.columns / r.shrink, Seed: 1}
	result, err := approx.Run(ctx, pass.NewEngine(k.Source, r.workspace), o)
	if err != nil {
		return err
	}
	start, rows := time.Now(), 100/r.shrink
	_, err = result.Model.Sample(ctx, rows, 1)
	seconds, quickest := time.Since(start).Seconds(), min(result.Ledger[0].Seconds, result.Ledger[1].Seconds)
	t.header = []string{"set", "rank", "rows drawn", "seconds", "seconds of the quickest pass", "ratio"}
	t.add(k.name, strconv.Itoa(len(result.Model.Values)), strconv.Itoa(rows), threeDigits(seconds), threeDigits(quickest),
		fmt.Sprintf("%.2f", seconds/quickest))
	return errors.Join(err, result.Model.Close())
}
