package dataset

// A Schema is the layout of a file: what is needed to read another file the same way.
type Schema struct {
	Format string `json:"format"` // as in Options, or "plink"; ARFF and a Decoder's formats are "table"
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
	// Codings has an entry for each feature column, or is nil if they all hold numbers.
	Codings []Coding `json:"codings,omitempty"`
	// Missing is MissingMedian if gaps are allowed, and otherwise empty.
	Missing Missing `json:"missing,omitempty"`
	// Identifiers are the numbers of the numeric feature columns that seem only to identify the rows. They are not saved.
	Identifiers []int `json:"-"`
}

// A Coding says how the cells of a column become features. The zero Coding takes a number as it is.
type Coding struct {
	// Categories each have a feature, which is 1 in their rows. "" is the category of the gaps.
	Categories []string `json:"categories,omitempty"`
	// Date is set for dates and times, which count days from the start of 1970, or from midnight.
	Date bool `json:"date,omitempty"`
	// DateOrder is as in Options, or empty if no date needed it.
	DateOrder string `json:"date_order,omitempty"`
}

// Features returns how many features the column has. They follow those of the column before.
func (c Coding) Features() int { return max(len(c.Categories), 1) }

func (c Coding) plain() bool { return !c.Date && c.Categories == nil }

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
