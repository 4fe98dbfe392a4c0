package dataset

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/nysstream/nysstream/internal/problem"
)

// The covariates among a file's own columns are read as features, so that they can be categories, dates or amounts in
// every format. They are taken out of the rows and the schema afterwards.

// prepareCovariates checks the options against the training file, and has its covariates read along with its features.
func (in *input) prepareCovariates() (err error) {
	trained := in.Schema
	switch inFile := trained != nil && trained.Covariates != nil && trained.Covariates[0].Column == 0; {
	case trained != nil && trained.Covariates == nil && (in.Covariates != nil || in.CovariatesFile != ""):
		return problem.New("conflicting_options", "the training rows had no covariates, so leave out %s and %s",
			problem.Covariates, problem.CovariatesFile)
	case inFile && in.CovariatesFile == "":
		return problem.New("no_covariates", "the training rows had covariates from a file of their own, such as %s: give these "+
			"rows theirs with %s", quote(trained.Covariates[0].Name), problem.CovariatesFile)
	case trained != nil && !inFile && in.CovariatesFile != "":
		return problem.New("conflicting_options", "the training rows had their covariates among their own columns, and so must "+
			"these: leave out %s", problem.CovariatesFile)
	case in.CovariatesFile != "":
		in.covariates, err = openCovariateFile(in)
		return err
	case trained != nil && trained.Covariates != nil:
		in.Covariates = nil
		in.Schema, err = trained.withCovariatesAsFeatures()
	}
	return err
}

// covariatePlaces returns the place of each covariate among the columns that are features or covariates.
func (s *Schema) covariatePlaces() (places []int) {
	others := slices.Concat(s.labelColumns(), s.IgnoredColumns, []int{s.WeightColumn, s.GroupColumn})
	for _, c := range s.Covariates {
		place := c.Column - 1
		for _, other := range others {
			if other > 0 && other < c.Column {
				place--
			}
		}
		places = append(places, place)
	}
	return places
}

func (s *Schema) withCovariatesAsFeatures() (*Schema, error) {
	all := *s
	all.FeatureNames, all.Codings = slices.Clone(s.FeatureNames), s.allCodings()
	for k, place := range s.covariatePlaces() {
		if place < 0 || place > len(all.Codings) || s.FeatureNames != nil && place > len(all.FeatureNames) {
			return nil, fmt.Errorf("the schema is damaged: its covariate %s is in no column", quote(s.Covariates[k].Name))
		}
		c := s.Covariates[k]
		all.Codings, all.Features = slices.Insert(all.Codings, place, c.Coding), all.Features+c.Features()
		if s.FeatureNames != nil {
			all.FeatureNames = slices.Insert(all.FeatureNames, place, c.Name)
		}
	}
	all.Codings = nilIfPlain(all.Codings)
	return &all, nil
}

// allCodings returns a new list with the Coding of each feature column.
func (s *Schema) allCodings() []Coding {
	codings := make([]Coding, max(0, s.featureColumns()))
	copy(codings, s.Codings)
	return codings
}

func nilIfPlain(codings []Coding) []Coding {
	if slices.ContainsFunc(codings, func(c Coding) bool { return !c.plain() }) {
		return codings
	}
	return nil
}

// describeCovariates returns the covariates in the order of their columns, without their codings.
func (c *columns) describeCovariates() (covariates []Covariate) {
	for _, j := range c.covariates {
		name := ""
		if c.names != nil {
			name = c.names[j]
		}
		covariates = append(covariates, Covariate{Name: cmp.Or(name, fmt.Sprint("column ", j+1)), Column: j + 1})
	}
	return covariates
}

// findTrainedCovariates notes which columns of new rows have the roles of the training file's covariates.
func (c *columns) findTrainedCovariates(trained *Schema) {
	if trained == nil {
		return
	}
	for _, place := range trained.covariatePlaces() {
		if place >= 0 { // those of a file of their own have none
			c.covariates = append(c.covariates, c.having(role(place))...)
		}
	}
}

// checkCovariates returns an error if a covariate has got another role.
func (c *columns) checkCovariates() error {
	for _, j := range c.covariates {
		if c.roles[j] < 0 {
			return problem.New("conflicting_options", "%s names %s, which is empty, left out, or used by another option",
				problem.Covariates, c.title(j))
		}
	}
	if c.covariates != nil && c.features == len(c.covariates) {
		return problem.New("no_features", "every column is among %s, and none is left for the kernel", problem.Covariates)
	}
	return nil
}

// A featureRun is the indices that the features of one column take.
type featureRun struct {
	first, count uint64
	isCategory   bool
}

func featureRuns(codings []Coding) (runs []featureRun) {
	first := uint64(1)
	for _, c := range codings {
		runs = append(runs, featureRun{first, uint64(c.Features()), c.Categories != nil})
		first += uint64(c.Features())
	}
	return runs
}

// splitRows moves some columns of features into Batch.Covariates.
type splitRows struct {
	rows batcher
	runs []featureRun // of the covariates, in rising order
}

// splitCovariates takes the covariates out of the features, in the rows and in their schema. trained is Options.Schema.
func splitCovariates(rows batcher, s *Schema, trained *Schema) batcher {
	from := cmp.Or(trained, s)
	places, covariates := from.covariatePlaces(), slices.Clone(from.Covariates)
	codings, split := s.allCodings(), &splitRows{rows: rows}
	runs := featureRuns(codings)
	for k, place := range places {
		split.runs, covariates[k].Coding = append(split.runs, runs[place]), codings[place]
		s.Features -= codings[place].Features()
	}
	for _, place := range slices.Backward(places) {
		codings = slices.Delete(codings, place, place+1)
		if s.FeatureNames != nil {
			s.FeatureNames = slices.Delete(s.FeatureNames, place, place+1)
		}
	}
	s.Codings, s.Covariates = nilIfPlain(codings), covariates
	return split
}

func (s *splitRows) next() (*Batch, error) {
	b, err := s.rows.next()
	if err != nil {
		return nil, err
	}
	moveToCovariates(b, s.runs)
	return b, nil
}

// moveToCovariates makes a covariate of each run of features, and closes up the indices of the others.
func moveToCovariates(b *Batch, runs []featureRun) {
	b.Covariates = append(b.Covariates[:0], make([]float64, b.Rows()*len(runs))...)
	kept, e := 0, 0
	for i := range b.Rows() {
		k, removed := 0, uint64(0)
		for ; e < b.Start[i+1]; e++ {
			index := b.Index[e]
			for ; k < len(runs) && index >= runs[k].first+runs[k].count; k++ {
				removed += runs[k].count
			}
			switch {
			case k == len(runs) || index < runs[k].first:
				b.Index[kept], b.Value[kept] = index-removed, b.Value[e]
				kept++
			case runs[k].isCategory:
				b.Covariates[i*len(runs)+k] = float64(index - runs[k].first + 1)
			default:
				b.Covariates[i*len(runs)+k] = b.Value[e]
			}
		}
		b.Start[i+1] = kept
	}
	b.Index, b.Value = b.Index[:kept], b.Value[:kept]
}

// addCovariates gives the rows their covariates, from wherever those come. trained is Options.Schema as it was given.
func (r *Reader) addCovariates(trained *Schema) (err error) {
	in := r.in
	switch hasColumns := r.schema.Features > 0; {
	case in.covariates != nil:
		r.rows, r.schema.Covariates, err = in.covariates.attach(in, r.rows)
	case in.Covariates != nil && !hasColumns:
		err = problem.New("no_such_column", "%s names columns, and a LIBSVM file has none: use %s", problem.Covariates, problem.CovariatesFile)
	case hasColumns && cmp.Or(trained, &r.schema).Covariates != nil:
		r.rows = splitCovariates(r.rows, &r.schema, trained)
	}
	return err
}
