package dataset

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

// A role is what a column is for: its place among the features, from 0, or one of the constants.
type role int

const (
	label role = -1 - iota
	weight
	group
	ignored
	undecided
)

// columns are those of a table or an array.
type columns struct {
	names    []string // nil without a header
	roles    []role
	features int   // columns
	labels   []int // the label columns, in the order asked for
	weight   int   // its column, or −1
	group    int   // likewise
	missing  Missing
	codings  []Coding // by role; nil if all features are numbers

	categorical, identifiers []int
	covariates               []int // they count as features until they are split off
}

func isLabelName(name string) bool {
	return strings.EqualFold(name, "label") || strings.EqualFold(name, "class") || strings.EqualFold(name, "target")
}

// assignColumns gives each column its role. The unnamed ones are ignored unless an option asks for them.
func assignColumns(set settings, width int, names []string, unnamed []int) (*columns, error) {
	c := &columns{names: names, roles: slices.Repeat([]role{undecided}, width), weight: -1, group: -1}
	if set.allowsGaps() {
		c.missing = MissingMedian
	}
	for _, j := range unnamed {
		c.roles[j] = ignored
	}
	if err := c.applyOptions(set); err != nil {
		return nil, err
	}
	trained := set.Schema
	if trained != nil {
		c.codings = trained.Codings
	}
	if c.codings != nil && trained.FeatureNames != nil && len(trained.FeatureNames) != len(c.codings) {
		return nil, errors.New("the schema is damaged: its FeatureNames and Codings differ in number")
	}
	if trained != nil && names != nil && len(trained.FeatureNames) > 0 {
		err := c.matchNames(trained)
		c.findTrainedCovariates(trained)
		return c, err
	}
	if set.labelSpecs == nil {
		if err := c.findLabel(); err != nil {
			return nil, err
		}
	}
	if trained != nil && trained.featureColumns() > 0 {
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
		return nil, problem.New("no_features", "no column is left as a feature; see %s, %s and %s",
			problem.LabelColumn, problem.IgnoreColumns, problem.Delimiter)
	}
	c.findTrainedCovariates(trained)
	return c, c.checkCovariates()
}

var errNoColumn = errors.New("no such column")

func (c *columns) applyOptions(set settings) error {
	// each applies an option. New points may lack the columns that were no features in training.
	each := func(option problem.Option, specs []string, apply func(j int)) (errs error) {
		for _, spec := range specs {
			found, err := c.findAll(spec)
			if err != nil && (set.Schema == nil || !errors.Is(err, errNoColumn)) {
				errs = errors.Join(errs, problem.New("no_such_column", "%s %q: %w", option, spec, err))
			}
			for _, j := range found {
				apply(j)
			}
		}
		return errs
	}
	err := errors.Join(
		each(problem.IgnoreColumns, set.IgnoreColumns, func(j int) { c.roles[j] = ignored }),
		each(problem.Categorical, set.Categorical, func(j int) { c.categorical = append(c.categorical, j) }),
		each(problem.Covariates, set.Covariates, func(j int) { c.covariates = append(c.covariates, j) }))
	c.covariates = slices.Compact(slices.Sorted(slices.Values(c.covariates)))
	if !slices.Contains(set.labelSpecs, "none") {
		err = errors.Join(err, each(problem.LabelColumn, set.labelSpecs, c.addLabel))
	}
	// single gives one column a role that new rows do without, and returns the column or −1.
	single := func(option problem.Option, spec string, r role) int {
		var found []int
		if spec != "" {
			err = errors.Join(err, each(option, []string{spec}, func(j int) { found = append(found, j) }))
		}
		switch {
		case found == nil:
		case len(found) > 1 || c.roles[found[0]] == label || c.roles[found[0]] == weight:
			err = errors.Join(err, problem.New("conflicting_options",
				"%s %q must be one column, and not that of the labels or of another option", option, spec))
		case set.Schema != nil:
			c.roles[found[0]] = ignored
		default:
			c.roles[found[0]] = r
			return found[0]
		}
		return -1
	}
	c.weight = single(problem.WeightColumn, set.WeightColumn, weight)
	c.group = single(problem.GroupColumn, set.GroupColumn, group)
	return err
}

func (c *columns) addLabel(j int) {
	if c.roles[j] != label {
		c.roles[j], c.labels = label, append(c.labels, j)
	}
}

// addLabels takes the training file's label columns if they are all here, for some alone cannot be scored.
func (c *columns) addLabels(found []int) {
	absent := func(j int) bool { return j < 0 || j >= len(c.roles) || c.roles[j] != undecided }
	if c.labels == nil && !slices.ContainsFunc(found, absent) {
		for _, j := range found {
			c.addLabel(j)
		}
	}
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

// findAll is find for a range of numbers too, and for several of either between commas.
func (c *columns) findAll(spec string) (found []int, err error) {
	j, err := c.find(spec)
	if err == nil {
		return []int{j}, nil
	}
	if strings.Contains(spec, ",") {
		for part := range strings.SplitSeq(spec, ",") {
			more, err := c.findAll(part)
			if err != nil {
				return nil, fmt.Errorf("%q: %w", part, err)
			}
			found = append(found, more...)
		}
		return found, nil
	}
	from, to, _ := strings.Cut(spec, "-")
	a, b := atoi(from), atoi(to)
	if a < 1 || b < a || b > len(c.roles) {
		return nil, err
	}
	for j := a - 1; j < b; j++ {
		found = append(found, j)
	}
	return found, nil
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
	taken := func(j int) bool { return c.roles[j] != undecided || slices.Contains(c.covariates, j) }
	is := func(word string) func(string) bool {
		return func(name string) bool { return strings.EqualFold(name, word) }
	}
	found := slices.DeleteFunc(c.named(isLabelName), taken)
	if len(found) == 0 && c.named(is("x")) == nil {
		found = slices.DeleteFunc(c.named(is("y")), taken)
	}
	if len(found) > 1 {
		return problem.New("ambiguous_labels", "%s could each hold the labels; choose with %s", c.list(found), problem.LabelColumn)
	}
	if len(found) == 1 {
		c.addLabel(found[0])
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
	find := func(name string) int {
		same := exact[name]
		if same == nil {
			same = folded[strings.ToLower(name)]
		}
		if i := slices.IndexFunc(same, free); i >= 0 {
			return same[i]
		}
		return -1
	}
	var absent []string
	for k, name := range trained.FeatureNames {
		if j := find(name); j >= 0 {
			c.roles[j] = role(k)
		} else {
			absent = append(absent, "feature "+quote(name))
		}
	}
	if absent != nil {
		return fmt.Errorf("the file lacks the training file's %s; the columns are %s",
			abridge(absent), c.list(c.named(func(string) bool { return true })))
	}
	c.features = len(trained.FeatureNames)
	var labels []int
	for _, name := range trained.labelNames() {
		labels = append(labels, find(name))
	}
	c.addLabels(labels)
	for _, j := range c.having(undecided) {
		if slices.Contains(trained.FeatureNames, c.names[j]) {
			return problem.New("columns_differ", "more columns are named %s than in the training file; drop one by number "+
				"with %s", quote(c.names[j]), problem.IgnoreColumns)
		}
		c.roles[j] = ignored
	}
	return nil
}

// matchPlaces lays the columns out as in the training file, when one of the two has no names.
func (c *columns) matchPlaces(trained *Schema) error {
	width, left := len(c.roles), len(c.having(undecided))
	switch {
	case left == trained.featureColumns():
	case width == trained.Columns:
		var labels []int
		for _, number := range trained.labelColumns() {
			labels = append(labels, number-1)
		}
		c.addLabels(labels)
		for _, number := range append([]int{trained.WeightColumn, trained.GroupColumn}, trained.IgnoredColumns...) {
			if number >= 1 && number <= width && c.roles[number-1] == undecided {
				c.roles[number-1] = ignored
			}
		}
	case width == trained.Columns-1 && trained.LabelColumn > 0 && left == width:
		// All but the labels, or all but one ignored column? Only the user knows.
		return problem.New("columns_differ", "the file has %s, one fewer than the training file; say which are no features "+
			"with %s or %s", counted(width, "column"), problem.IgnoreColumns, problem.LabelColumn)
	}
	if n := len(c.having(undecided)); n != trained.featureColumns() {
		return problem.New("columns_differ", "the file has %s but the training file had %d; see %s and %s",
			counted(n, "feature column"), trained.featureColumns(), problem.LabelColumn, problem.IgnoreColumns)
	}
	return nil
}

func (c *columns) schema(format string) Schema {
	s := Schema{Format: format, Columns: len(c.roles), Features: c.features, WeightColumn: c.weight + 1, GroupColumn: c.group + 1}
	s.Codings, s.Missing, s.Identifiers, s.Covariates = c.codings, c.missing, c.identifiers, c.describeCovariates()
	for _, coding := range c.codings {
		s.Features += coding.Features() - 1
	}
	if c.names != nil {
		s.FeatureNames = make([]string, c.features)
	}
	for j, r := range c.roles {
		switch {
		case r == ignored:
			s.IgnoredColumns = append(s.IgnoredColumns, j+1)
		case r >= 0 && c.names != nil:
			s.FeatureNames[r] = c.names[j]
		}
	}
	names := make([]string, len(c.labels))
	for k, j := range c.labels {
		if c.names != nil {
			names[k] = c.names[j]
		}
		if len(names) > 1 {
			s.LabelColumns = append(s.LabelColumns, j+1)
		}
	}
	if len(names) > 0 {
		s.LabelColumn, s.LabelName, s.LabelNames = c.labels[0]+1, names[0], severalNames(names)
	}
	return s
}

// atColumn suggests an option with the number of column j.
func atColumn(option problem.Option, j int) problem.Option { return option.To(strconv.Itoa(j + 1)) }

// title is what messages call a column.
func (c *columns) title(j int) string {
	if c.names == nil || c.names[j] == "" {
		return fmt.Sprintf("column %d", j+1)
	}
	return fmt.Sprintf("column %d (%s)", j+1, quote(c.names[j]))
}

func (c *columns) list(which []int) string {
	var titles []string
	for _, j := range which {
		titles = append(titles, c.title(j))
	}
	return abridge(titles)
}

func abridge(items []string) string {
	const most = 12
	if len(items) > most {
		items = append(items[:most], fmt.Sprintf("and %d more", len(items)-most))
	}
	return strings.Join(items, ", ")
}

// summary says what was taken.
func (c *columns) summary() string {
	s := counted(c.features-len(c.covariates), "feature")
	if c.codings != nil {
		s = counted(c.features-len(c.covariates), "feature column")
	}
	if c.labels != nil {
		s += "; labels from " + c.list(c.labels)
	} else {
		s += "; no label column"
	}
	if c.covariates != nil {
		s += "; covariates from " + c.list(c.covariates)
	}
	if c.weight >= 0 {
		s += "; weights from " + c.title(c.weight)
	}
	if c.group >= 0 {
		s += "; groups from " + c.title(c.group)
	}
	if dropped := c.having(ignored); dropped != nil {
		s += "; ignoring " + c.list(dropped)
	}
	return s
}
