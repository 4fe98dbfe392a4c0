// Package split decides which rows a fit holds out together, so that they are as new to it as the user's new rows will be.
package split

import (
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/approx/learn/internal/target"
)

// Groups gives each row the lowest row of its group. Nil means that every row stands alone.
type Groups []int32

// Of returns a row's group.
func (g Groups) Of(row int) int {
	if g == nil {
		return row
	}
	return int(g[row])
}

// FromLabels returns the groups of the rows that have equal labels.
func FromLabels(labels []int) Groups {
	if labels == nil {
		return nil
	}
	g, firsts := make(Groups, len(labels)), map[int]int32{}
	for row, label := range labels {
		if _, seen := firsts[label]; !seen {
			firsts[label] = int32(row)
		}
		g[row] = firsts[label]
	}
	return g
}

func alone(size int) Groups {
	g := make(Groups, size)
	for row := range g {
		g[row] = int32(row)
	}
	return g
}

// join puts two rows and their groups together. Until flatten is called, g holds chains of rows that end at the lowest.
func (g Groups) join(a, b int) {
	root := func(row int) int {
		for int(g[row]) != row {
			g[row] = g[g[row]]
			row = int(g[row])
		}
		return row
	}
	a, b = root(a), root(b)
	g[max(a, b)] = int32(min(a, b))
}

func (g Groups) flatten() Groups {
	for row := range g {
		g[row] = g[g[row]]
	}
	return g
}

// Union returns the groups in which rows are together if they are so in either g or h.
func (g Groups) Union(h Groups) Groups {
	if g == nil {
		return h
	}
	both := slices.Clone(g)
	for row, other := range h {
		both.join(row, int(other))
	}
	return both.flatten()
}

// Count returns the number of groups.
func (g Groups) Count() (count int) {
	for row, first := range g {
		if int(first) == row {
			count++
		}
	}
	return count
}

// Sizes returns the number of rows in each group, at the group's lowest row.
func (g Groups) Sizes() []int32 {
	sizes := make([]int32, len(g))
	for _, first := range g {
		sizes[first]++
	}
	return sizes
}

// A Fold is some rows to predict, and the rows that their fit must not see. Both lists are in rising order.
type Fold struct {
	Rows []int
	// Unseen holds Rows and, in a series, all that come after them.
	Unseen []int
}

// A Scheme says which rows to hold out.
type Scheme struct {
	Groups Groups
	// Last holds out the groups that begin last in the file, and not random ones.
	Last bool
}

// IsPlain reports whether every row stands for a new one on its own, so that leaving out one at a time is valid.
func (s Scheme) IsPlain() bool { return s.Groups == nil && !s.Last }

// Folds returns up to count folds of about size rows each, from the rows that have weight. A fold holds whole groups, and
// always leaves some rows to fit. So there is none if all rows are in one group.
func (s Scheme) Folds(t *target.Set, rng *rand.Rand, size float64, count int) []Fold {
	sizes, order := make([]int32, t.Rows()), []int32(nil)
	for row := range t.Rows() {
		if t.Weights.Of(row) == 0 {
			continue
		}
		group := s.Groups.Of(row)
		if sizes[group]++; sizes[group] == 1 {
			order = append(order, int32(group))
		}
	}
	if s.Last {
		slices.Reverse(order)
		order = order[:len(order)-1]
	} else {
		rng.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	}
	foldOf, taken := map[int]int{}, 0
	for i, group := range order {
		fold := int(float64(taken) / size)
		isAllThatIsLeft := fold == 0 && i == len(order)-1 && !s.Last
		if fold >= count || isAllThatIsLeft {
			break
		}
		foldOf[int(group)], taken = fold, taken+int(sizes[group])
	}
	folds := make([]Fold, count)
	for row := range t.Rows() {
		fold, isHeldOut := foldOf[s.Groups.Of(row)]
		if !isHeldOut || t.Weights.Of(row) == 0 {
			continue
		}
		folds[fold].Rows = append(folds[fold].Rows, row)
		for f := fold; f == fold || s.Last && f < count; f++ {
			folds[f].Unseen = append(folds[f].Unseen, row)
		}
	}
	return slices.DeleteFunc(folds, func(f Fold) bool { return len(f.Rows) == 0 })
}
