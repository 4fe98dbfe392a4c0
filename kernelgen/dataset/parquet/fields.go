package parquet

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A field is a part of the schema that gives one column of the table, or one for each of its places.
type field struct {
	name    string
	shape   shape
	columns []*column // one, or those of a vector in the order of vectorParts
	width   int       // of a list or a vector
	ignored bool      // by name, so that its strings may be of any length
}

type shape int

const (
	scalar shape = iota
	list
	vector // of Spark's machine-learning library, dense or sparse
	unread // a list or a vector that is ignored, and so may have any length
)

var vectorParts = []string{"type", "size", "indices", "values"}

// A column is a leaf of the schema.
type column struct {
	*parquet.Column
	*cursor
	add converter
}

// fieldFinder walks the schema.
type fieldFinder struct {
	ignored  []string
	original bool        // new rows are read for a dataset.Schema of revision 0
	converts []converter // by column
	fields   []*field
}

func findFields(root *parquet.Column, metadata *format.FileMetaData, o dataset.Options) ([]*field, error) {
	f := &fieldFinder{ignored: o.IgnoreColumns, original: o.Schema != nil && o.Schema.Revision == 0}
	var types []leafType
	for _, element := range metadata.Schema {
		if element.Type.Valid {
			types = append(types, leafType{element: element})
		}
	}
	if f.original {
		clear(types)
	} else {
		addArrowTypes(types, metadata.KeyValueMetadata)
	}
	for _, leaf := range leaves(nil, root) {
		f.converts = append(f.converts, types[leaf.Index()].converter(leaf.Type()))
	}
	for _, child := range root.Columns() {
		f.visit(child, child.Name())
	}
	if !slices.ContainsFunc(f.fields, func(f *field) bool { return f.shape != unread }) {
		return nil, errors.New("the Parquet file has no column to read")
	}
	return f.fields, nil
}

func leaves(found []*parquet.Column, node *parquet.Column) []*parquet.Column {
	if node.Leaf() {
		return append(found, node)
	}
	for _, child := range node.Columns() {
		found = leaves(found, child)
	}
	return found
}

// visit adds the fields at node, which the table calls name.
func (f *fieldFinder) visit(node *parquet.Column, name string) {
	children, ignored := node.Columns(), slices.Contains(f.ignored, name)
	add := func(s shape) {
		found := &field{name: name, shape: s, ignored: ignored}
		for _, leaf := range leaves(nil, node) {
			if s != unread {
				found.columns = append(found.columns, &column{Column: leaf, add: f.converts[leaf.Index()]})
			}
		}
		f.fields = append(f.fields, found)
	}
	switch {
	case ignored && slices.ContainsFunc(leaves(nil, node), isRepeated):
		add(unread)
	case node.Leaf() && isRepeated(node):
		if f.original {
			name = node.Path()[0]
		}
		add(list)
	case node.Leaf():
		if name = strings.Join(node.Path(), "."); strings.HasPrefix(name, "__index_level_") {
			name = "Unnamed: 0" // pandas's index, under the name that it has after a CSV file
		}
		add(scalar)
	case isVector(node) && !f.original:
		add(vector)
	case len(children) == 1 && (children[0].Repeated() && isWrapper(node) || node.Repeated() && isElement(children[0])):
		f.visit(children[0], name) // the levels that only spell a list have no part in its name
	default:
		for _, child := range children {
			f.visit(child, name+"."+child.Name())
		}
	}
}

func isRepeated(leaf *parquet.Column) bool { return leaf.MaxRepetitionLevel() > 0 }

func isWrapper(node *parquet.Column) bool { return node.Type().LogicalType() != nil }

func isElement(node *parquet.Column) bool {
	return slices.Contains([]string{"element", "item", "array", "array_element"}, node.Name())
}

func isVector(node *parquet.Column) bool {
	parts := leaves(nil, node)
	named := slices.EqualFunc(node.Columns(), vectorParts, func(c *parquet.Column, name string) bool { return c.Name() == name })
	return named && len(parts) == len(vectorParts) && !isRepeated(parts[0]) && parts[3].Type().Kind() == parquet.Double
}

// nextLength passes over a row of a list or a vector, and returns its length, which is 0 for a null.
func (f *field) nextLength(memory int64) (n int, err error) {
	if f.shape == vector {
		values, err := f.nextVector(memory)
		return len(values), err
	}
	err = f.columns[0].eachOfRow(func(parquet.Value) error {
		n++
		return cell.CheckColumns(n, memory)
	})
	return n, err
}

// addCells appends the field's cells of the next row.
func (f *field) addCells(row *cell.Row, memory int64) error {
	n := 0
	switch f.shape {
	case unread:
		row.Gap()
		return nil
	case scalar:
		v, err := f.columns[0].next()
		if err != nil {
			return err
		}
		if f.ignored && v.Kind() == parquet.ByteArray && cell.CheckLength(len(v.ByteArray())) != nil {
			v = parquet.Value{}
		}
		f.columns[0].addValue(row, v)
		return row.Err()
	case list:
		err := f.columns[0].eachOfRow(func(v parquet.Value) error {
			n++
			f.columns[0].addValue(row, v)
			return row.Err()
		})
		if err != nil {
			return err
		}
	case vector:
		values, err := f.nextVector(memory)
		if err != nil {
			return err
		}
		for _, v := range values {
			row.Number(v)
		}
		n = len(values)
	}
	if n != 0 && n != f.width {
		return problem.New("ragged_list", "the list has %d values, and %d in its first row; make them equally long, or "+
			"name it in %s", n, f.width, problem.IgnoreColumns)
	}
	for range f.width - n {
		row.Gap()
	}
	return row.Err()
}

func (c *column) addValue(row *cell.Row, v parquet.Value) {
	if v.IsNull() {
		row.Gap()
		return
	}
	c.add(row, v)
}

// nextVector returns all the entries of the next vector, or none for a null.
func (f *field) nextVector(memory int64) ([]float64, error) {
	var parts [4][]float64
	for k, c := range f.columns {
		err := c.eachOfRow(func(v parquet.Value) error {
			x := float64(v.Int32())
			if v.Kind() == parquet.Double {
				x = v.Double()
			}
			parts[k] = append(parts[k], x)
			return cell.CheckColumns(len(parts[k]), memory)
		})
		if err != nil {
			return nil, err
		}
	}
	kind, size, indices, values := parts[0], parts[1], parts[2], parts[3]
	if isSparse := len(kind) == 1 && kind[0] == 0; !isSparse {
		return values, nil
	}
	if len(size) != 1 || size[0] < 0 || len(indices) != len(values) {
		return nil, damaged(errors.New("the parts of a sparse vector do not agree"))
	}
	if err := cell.CheckColumns(int(size[0]), memory); err != nil {
		return nil, err
	}
	dense := make([]float64, int(size[0]))
	for k, index := range indices {
		if index < 0 || index >= size[0] {
			return nil, damaged(fmt.Errorf("a sparse vector of %g entries has the index %g", size[0], index))
		}
		dense[int(index)] = values[k]
	}
	return dense, nil
}
