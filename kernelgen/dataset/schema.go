package dataset

// A Schema is the layout of a file: what is needed to read another file the same way.
type Schema struct {
	Format string `json:"format"` // "libsvm", "table", "npy" or "idx"
	// Columns counts all columns and Features the feature columns. Both are 0 for LIBSVM.
	Columns  int `json:"columns,omitempty"`
	Features int `json:"features,omitempty"`
	// FeatureNames and LabelName come from a table's header.
	FeatureNames []string `json:"feature_names,omitempty"`
	LabelName    string   `json:"label_name,omitempty"`
	// LabelColumn and IgnoredColumns are numbered from 1. LabelColumn is 0 when there is none.
	LabelColumn    int   `json:"label_column,omitempty"`
	IgnoredColumns []int `json:"ignored_columns,omitempty"`
}
