package dataset

// A Schema is the layout of a file: what is needed to read another file the same way.
type Schema struct {
	Format string `json:"format"` // as in Options, or "plink"; ARFF and a Decoder's formats are "table"
	// Revision says by which rules cells are read, so that new rows are read as the training rows were. Under 0, which
	// older versions saved, every cell is told from its text, and declared types, durations and date patterns are not heeded.
	Revision int `json:"revision,omitempty"`
	// Columns counts all columns, and Features the features: one for each feature column, or for each of its
	// categories. Both are 0 for LIBSVM.
	Columns  int `json:"columns,omitempty"`
	Features int `json:"features,omitempty"`
	// FeatureNames, one for each feature column, and LabelName come from a table's header.
	FeatureNames []string `json:"feature_names,omitempty"`
	LabelName    string   `json:"label_name,omitempty"`
	// LabelColumn and IgnoredColumns are numbered from 1. LabelColumn is 0 when there is none.
	LabelColumn    int   `json:"label_column,omitempty"`
	IgnoredColumns []int `json:"ignored_columns,omitempty"`
	// LabelNames are set only when a row has several labels; without a header they are label_1, label_2 and on.
	// LabelColumns are their numbers, unless they come from another file. LabelName and LabelColumn are then the first.
	LabelNames   []string `json:"label_names,omitempty"`
	LabelColumns []int    `json:"label_columns,omitempty"`
	// WeightColumn is the number of the column of row weights, or 0.
	WeightColumn int `json:"weight_column,omitempty"`
	// GroupColumn is the number of the column that names each row's group, or 0.
	GroupColumn int `json:"group_column,omitempty"`
	// Covariates enter the trend of a fit, and not the kernel. They count among Columns, and not among Features.
	Covariates []Covariate `json:"covariates,omitempty"`
	// Thousands is the mark that groups thousands, if the file has numbers such as 1,234 that leave it in doubt.
	Thousands string `json:"thousands,omitempty"`
	// LabelCodings has an entry for each label of a row, or is nil if all are plain. It is complete after the last row.
	// Its Categories are only the spellings of the truth values.
	LabelCodings []Coding `json:"label_codings,omitempty"`
	// Codings has an entry for each feature column, or is nil if they all hold numbers.
	Codings []Coding `json:"codings,omitempty"`
	// Missing is MissingMedian if gaps are allowed, and otherwise empty.
	Missing Missing `json:"missing,omitempty"`
	// Identifiers are the numbers of the numeric feature columns that seem only to identify the rows. They are not saved.
	Identifiers []int `json:"-"`
}

// Revision is the Schema.Revision of the rules by which training files are read today.
const Revision = 1

// originalRules reports whether new rows are read for a training file of revision 0.
func (s settings) originalRules() bool { return s.Schema != nil && s.Schema.Revision == 0 }

// A Coding says how the cells of a column become features. The zero Coding takes a number as it is.
type Coding struct {
	// Categories each have a feature, which is 1 in their rows. "" is the category of the gaps.
	Categories []string `json:"categories,omitempty"`
	// Date is set for dates and times, which count days from the start of 1970, or from midnight.
	Date bool `json:"date,omitempty"`
	// DateOrder is as in Options, or empty if no date needed it.
	DateOrder string `json:"date_order,omitempty"`
	// Declared is set if the file declares the cells to be strings or categories. Then "02134" is not "2134", and "NA"
	// is no gap.
	Declared bool `json:"declared,omitempty"`
	// Unit is what stands beside the digits of an amount, such as "$", "%" or "kg". It is "duration" for cells such as
	// 51:59, which count seconds.
	Unit string `json:"unit,omitempty"`
}

// A Covariate is a column for the trend of a fit.
type Covariate struct {
	Name string `json:"name"`
	// Column is its number in the data file from 1, or 0 if it comes from Options.CovariatesFile.
	Column int `json:"column,omitempty"`
	Coding
	// Gaps is set if it may have gaps.
	Gaps bool `json:"gaps,omitempty"`
}

// Features returns how many features the column has. They follow those of the column before.
func (c Coding) Features() int { return max(len(c.Categories), 1) }

func (c Coding) plain() bool { return !c.Date && c.Categories == nil && c.Unit == "" && !c.Declared }

// featureColumns counts the columns that the features come from.
func (s *Schema) featureColumns() int {
	if s.Codings != nil {
		return len(s.Codings)
	}
	return s.Features
}

func (s *Schema) labelColumns() []int {
	if s.LabelColumns == nil && s.LabelColumn > 0 {
		return []int{s.LabelColumn}
	}
	return s.LabelColumns
}

func (s *Schema) labelNames() []string {
	if s.LabelNames == nil && s.LabelName != "" {
		return []string{s.LabelName}
	}
	return s.LabelNames
}
