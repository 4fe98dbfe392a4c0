package dataset

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A role is what a column is for: its place among the features, from 0, or one of the constants.
type role int

const (
	label role = -1 - iota
	ignored
	undecided
)

// columns are those of a table or an array.
type columns struct {
	names    []string // nil without a header
	roles    []role
	features int
}

func isLabelName(name string) bool {
	return strings.EqualFold(name, "label") || strings.EqualFold(name, "class") || strings.EqualFold(name, "target")
}

// assignColumns gives each column its role. The unnamed ones are ignored unless an option asks for them.
func assignColumns(set settings, width int, names []string, unnamed []int) (*columns, error) {
	c := &columns{names: names, roles: slices.Repeat([]role{undecided}, width)}
	for _, j := range unnamed {
		c.roles[j] = ignored
	}
	if err := c.applyOptions(set); err != nil {
		return nil, err
	}
	trained := set.Schema
	if trained != nil && names != nil && len(trained.FeatureNames) > 0 {
		return c, c.matchNames(trained)
	}
	if set.LabelColumn == "" {
		if err := c.findLabel(); err != nil {
			return nil, err
		}
	}
	if trained != nil && trained.Features > 0 {
		if err := c.matchPlaces(trained); err != nil {
			return nil, err
		}
	}
	for j, r := range c.roles {
		if r == undecided {
			c.roles[j] = role(c.features)
			c.features++
		}
	}
	if c.features == 0 {
		return nil, errors.New("no column is left as a feature; see Options.LabelColumn, " +
			"Options.IgnoreColumns and Options.Delimiter")
	}
	return c, nil
}

var errNoColumn = errors.New("no such column")

func (c *columns) applyOptions(set settings) error {
	// New points may lack the columns that were no features in training.
	optional := func(err error) bool { return set.Schema != nil && errors.Is(err, errNoColumn) }
	for _, spec := range set.IgnoreColumns {
		first, last, err := c.findRange(spec)
		if optional(err) {
			continue
		}
		if err != nil {
			return fmt.Errorf("Options.IgnoreColumns %q: %w", spec, err)
		}
		for j := first; j <= last; j++ {
			c.roles[j] = ignored
		}
	}
	if spec := set.LabelColumn; spec != "" && spec != "none" {
		j, err := c.find(spec)
		if err == nil {
			c.roles[j] = label
		} else if !optional(err) {
			return fmt.Errorf("Options.LabelColumn %q: %w", spec, err)
		}
	}
	return nil
}

// find returns the column with a name, in any letter case if none has it exactly, or else with a number.
func (c *columns) find(spec string) (int, error) {
	spec = strings.TrimSpace(spec)
	found := c.named(func(name string) bool { return name == spec })
	if found == nil {
		found = c.named(func(name string) bool { return strings.EqualFold(name, spec) })
	}
	switch n, err := strconv.Atoi(spec); {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return 0, fmt.Errorf("columns %d and %d both have that name; give the number", found[0]+1, found[1]+1)
	case spec == "last":
		return len(c.roles) - 1, nil
	case err == nil && n >= 1 && n <= len(c.roles):
		return n - 1, nil
	case err == nil:
		return 0, fmt.Errorf("%w: they are numbered from 1 to %d", errNoColumn, len(c.roles))
	case c.names == nil:
		return 0, fmt.Errorf("%w: the file has no header; give a number from 1 to %d", errNoColumn, len(c.roles))
	}
	return 0, fmt.Errorf("%w among %s", errNoColumn, c.list(c.named(func(string) bool { return true })))
}

func (c *columns) findRange(spec string) (first, last int, err error) {
	if first, err = c.find(spec); err == nil {
		return first, first, nil
	}
	from, to, _ := strings.Cut(spec, "-")
	a, errA := strconv.Atoi(from)
	b, errB := strconv.Atoi(to)
	if errA == nil && errB == nil && 1 <= a && a <= b && b <= len(c.roles) {
		return a - 1, b - 1, nil
	}
	return 0, 0, err
}

func (c *columns) named(match func(string) bool) (found []int) {
	for j, name := range c.names {
		if match(name) {
			found = append(found, j)
		}
	}
	return found
}

func (c *columns) having(r role) (found []int) {
	for j := range c.roles {
		if c.roles[j] == r {
			found = append(found, j)
		}
	}
	return found
}

// findLabel takes the column whose name says that it holds the labels.
func (c *columns) findLabel() error {
	taken := func(j int) bool { return c.roles[j] != undecided }
	is := func(word string) func(string) bool {
		return func(name string) bool { return strings.EqualFold(name, word) }
	}
	found := slices.DeleteFunc(c.named(isLabelName), taken)
	if len(found) == 0 && c.named(is("x")) == nil {
		found = slices.DeleteFunc(c.named(is("y")), taken)
	}
	if len(found) > 1 {
		return fmt.Errorf("%s could each hold the labels; choose with Options.LabelColumn", c.list(found))
	}
	if len(found) == 1 {
		c.roles[found[0]] = label
	}
	return nil
}

// matchNames takes the training file's features, in its order, and ignores the other columns.
func (c *columns) matchNames(trained *Schema) error {
	exact, folded := map[string][]int{}, map[string][]int{}
	for j, name := range c.names {
		exact[name] = append(exact[name], j)
		folded[strings.ToLower(name)] = append(folded[strings.ToLower(name)], j)
	}
	free := func(j int) bool { return c.roles[j] == undecided }
	take := func(name string, r role) bool {
		same := exact[name]
		if same == nil {
			same = folded[strings.ToLower(name)]
		}
		i := slices.IndexFunc(same, free)
		if i >= 0 {
			c.roles[same[i]] = r
		}
		return i >= 0
	}
	for k, name := range trained.FeatureNames {
		if !take(name, role(k)) {
			return fmt.Errorf("the training file's feature %s is not among the features here; the columns are %s",
				quote(name), c.list(c.named(func(string) bool { return true })))
		}
	}
	c.features = len(trained.FeatureNames)
	if trained.LabelName != "" && !slices.Contains(c.roles, label) {
		take(trained.LabelName, label)
	}
	for _, j := range c.having(undecided) {
		if slices.Contains(trained.FeatureNames, c.names[j]) {
			return fmt.Errorf("more columns are named %s than in the training file; drop one by number with "+
				"Options.IgnoreColumns", quote(c.names[j]))
		}
		c.roles[j] = ignored
	}
	return nil
}

// matchPlaces lays the columns out as in the training file, when one of the two has no names.
func (c *columns) matchPlaces(trained *Schema) error {
	width, left := len(c.roles), len(c.having(undecided))
	set := func(number int, r role) {
		if number >= 1 && number <= width && c.roles[number-1] == undecided {
			c.roles[number-1] = r
		}
	}
	switch {
	case left == trained.Features:
	case width == trained.Columns:
		if !slices.Contains(c.roles, label) {
			set(trained.LabelColumn, label)
		}
		for _, number := range trained.IgnoredColumns {
			set(number, ignored)
		}
	case width == trained.Columns-1 && trained.LabelColumn > 0 && left == width:
		// All but the labels, or all but one ignored column? Only the user knows.
		return fmt.Errorf("the file has %s, one fewer than the training file; say which are no features with "+
			"Options.IgnoreColumns or Options.LabelColumn", counted(width, "column"))
	}
	if n := len(c.having(undecided)); n != trained.Features {
		return fmt.Errorf("the file has %s but the training file had %d; see Options.LabelColumn and Options.IgnoreColumns",
			counted(n, "feature column"), trained.Features)
	}
	return nil
}

func (c *columns) schema(format string) Schema {
	s := Schema{Format: format, Columns: len(c.roles), Features: c.features}
	if c.names != nil {
		s.FeatureNames = make([]string, c.features)
	}
	for j, r := range c.roles {
		switch {
		case r == ignored:
			s.IgnoredColumns = append(s.IgnoredColumns, j+1)
		case r == label:
			s.LabelColumn = j + 1
			if c.names != nil {
				s.LabelName = c.names[j]
			}
		case c.names != nil:
			s.FeatureNames[r] = c.names[j]
		}
	}
	return s
}

// title is what messages call a column.
func (c *columns) title(j int) string {
	if c.names == nil || c.names[j] == "" {
		return fmt.Sprintf("column %d", j+1)
	}
	return fmt.Sprintf("column %d (%s)", j+1, quote(c.names[j]))
}

func (c *columns) list(which []int) string {
	const most = 12
	var titles []string
	for _, j := range which[:min(len(which), most)] {
		titles = append(titles, c.title(j))
	}
	if len(which) > most {
		titles = append(titles, fmt.Sprintf("and %d more", len(which)-most))
	}
	return strings.Join(titles, ", ")
}

// summary says what was taken.
func (c *columns) summary() string {
	s := counted(c.features, "feature")
	if labels := c.having(label); labels != nil {
		s += "; labels from " + c.list(labels)
	} else {
		s += "; no label column"
	}
	if dropped := c.having(ignored); dropped != nil {
		s += "; ignoring " + c.list(dropped)
	}
	return s
}
