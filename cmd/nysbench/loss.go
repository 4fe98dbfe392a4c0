package main

import (
	"cmp"
	"fmt"

	"github.com/nysstream/nysstream/approx/learn"
)

// errorRate names the loss that is the share of rows put in the wrong class.
const errorRate = "error rate"

// lossRow is a row of a table of losses: ours and a peer's, on one set. Each trial's answer is its loss on the test part.
type lossRow struct {
	Set    string `json:"set"`
	Rows   int    `json:"m"`
	Loss   string `json:"loss"`
	Peer   string `json:"peer_name"`
	Ours   trial  `json:"ours"`
	Theirs trial  `json:"peer"`
	// Validation is the loss that our fit expected.
	Validation *learn.Estimate `json:"validation,omitempty"`
	// Uncertainty says how well our intervals or probabilities held on the test part.
	Uncertainty string `json:"uncertainty,omitempty"`
}

func (r lossRow) ratio() float64 { return *r.Ours.Answer / *r.Theirs.Answer }

func (r lossRow) cell(loss float64) string {
	if r.Loss == errorRate {
		return fmt.Sprintf("%.2f%%", 100*loss)
	}
	return fmt.Sprintf("%.5g", loss)
}

// fillLosses takes rows that have the same peer.
func fillLosses(t *table, rows []lossRow) {
	peers := rows[0].Peer + "'s"
	t.header = []string{"Set", "Rows", "Loss", "Ours", peers, "Ratio", "Time, ours / " + peers, "Our validation", "Our uncertainty"}
	for _, r := range rows {
		validation := noFigure
		if r.Validation != nil {
			validation = fmt.Sprintf("%s ± %.0f%%", r.cell(r.Validation.Value), 100*r.Validation.StandardError/r.Validation.Value)
		}
		t.add(r.Set, countCell(r.Rows), r.Loss, r.cell(*r.Ours.Answer), r.cell(*r.Theirs.Answer), fmt.Sprintf("%.2f", r.ratio()),
			pairCell(timeCell(r.Ours.Seconds), timeCell(r.Theirs.Seconds)), validation, cmp.Or(r.Uncertainty, noFigure))
	}
	t.dropEmptyColumns()
}
