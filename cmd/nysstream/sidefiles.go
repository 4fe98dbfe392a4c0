package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// readColumnNames reads names that stand between commas or on lines of their own, quoted as in a CSV file.
func readColumnNames(path string) ([]string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, problem.New("usage", "%s: %w", problem.ColumnNames, err)
	}
	reader := csv.NewReader(bytes.NewReader(bytes.TrimPrefix(text, []byte("\ufeff"))))
	reader.FieldsPerRecord, reader.TrimLeadingSpace = -1, true
	lines, err := reader.ReadAll()
	if err != nil {
		return nil, problem.New("usage", "%s %s: %w; quote the names as in a CSV file", problem.ColumnNames, path, err)
	}
	names := slices.Concat(lines...)
	if len(names) == 0 {
		return nil, problem.New("usage", "%s %s is empty: write a name for each column", problem.ColumnNames, path)
	}
	for j, name := range names {
		names[j] = strings.TrimSpace(name)
	}
	return names, nil
}

// readGroups reads a file of one column, with a word or a number for each of the rows, and numbers its groups.
func readGroups(ctx context.Context, path string, rows int) (groups []int, err error) {
	// As a column of categories, each group has a feature of its own, whose index serves as its number.
	in, err := dataset.Open(ctx, path, dataset.Options{LabelColumn: "none", Categorical: []string{"1"}, Header: "no", Delimiter: "tab"})
	if err != nil {
		return nil, err
	}
	defer closeInto(&err, in)
	if in.Schema().Columns != 1 {
		return nil, fmt.Errorf("%s is not one column: write a row's group on each line", path)
	}
	for {
		b, err := in.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		for _, index := range b.Index {
			groups = append(groups, int(index))
		}
	}
	if len(groups) != rows {
		return nil, fmt.Errorf("%s must have a group for each of the %d rows and no header, and has %d", path, rows, len(groups))
	}
	return groups, nil
}
