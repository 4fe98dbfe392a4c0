package main

import (
	"context"
	"fmt"
)

// serve times the prediction of one row beside LightGBM's.
func (p *pythonBench) serve(ctx context.Context) (*sectionResult, error) {
	// We may take twice LightGBM's time, or fastEnough seconds if that is more.
	const features, mostSlowdown, fastEnough = 15, 2, 2e-3
	rows := p.sized(1000, 10_000)
	script, err := p.python.start(ctx, "serve", peerSettings{Rows: rows, Columns: features})
	if err != nil {
		return nil, fmt.Errorf("%w\nThis section needs a --python that has lightgbm and pandas", err)
	}
	defer script.stop()
	result := &sectionResult{layout: &table{header: []string{"One row of", "Ours", "LightGBM", "Difference from a batch"}}}
	for _, form := range []struct{ request, title string }{{"array", "a NumPy array"}, {"pandas", "a pandas frame"}} {
		sides, err := askPeer[struct{ Ours, Theirs trial }](script, form.request)
		if err != nil {
			return nil, err
		}
		c := &comparison{
			Work: "one row of " + form.title, Peer: "LightGBM", AtLeast: min(1.0/mostSlowdown, sides.Theirs.Seconds/fastEnough),
			Rule: answerRule{Name: "difference from a batch", Limit: 1e-6},
		}
		c.add(sides.Ours, sides.Theirs)
		c.judge()
		result.Comparisons = append(result.Comparisons, c)
		result.layout.add(form.title, millisecondsCell(sides.Ours.Seconds), millisecondsCell(sides.Theirs.Seconds), c.Rule.cell(sides.Ours.Answer))
	}
	peers, err := askPeer[struct{ Versions string }](script, "versions")
	if err != nil {
		return nil, err
	}
	result.Notes = []string{fmt.Sprintf("`AutoRegressor(kernel=\"rbf\")` and `LGBMRegressor(n_jobs=1)` were fitted to %s rows of %d features. "+
		"Each time is the median of 1,000 calls of `predict`, with %s.", countCell(rows), features, peers.Versions)}
	return result, nil
}
