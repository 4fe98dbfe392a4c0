package parquet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go"

	"github.com/nysstream/nysstream/internal/problem"
)

// footerCounts is the part of a footer that says how large it is once decoded.
type footerCounts struct {
	Schema []struct {
		Children int32 `thrift:"5,optional"`
	} `thrift:"2,optional"`
	Groups []struct {
		Columns []struct{} `thrift:"1,optional"`
	} `thrift:"4,optional"`
}

// openFile reads the footer, once it is sure to fit the memory.
func openFile(file *io.SectionReader, memory int64) (*parquet.File, error) {
	const (
		growth     = 16  // of a footer's bytes as they are decoded
		entryBytes = 500 // of a column, a row group, or a column in a row group
	)
	errLong := problem.New("out_of_memory", "the Parquet footer is too long for the memory allowed; raise %s", problem.ReadMemory)
	var tail [8]byte
	if _, err := file.ReadAt(tail[:], file.Size()-8); err != nil || string(tail[4:]) != "PAR1" {
		return nil, damaged(errors.New("it has no footer"))
	}
	size := int64(binary.LittleEndian.Uint32(tail[:]))
	if size > file.Size()-8 {
		return nil, damaged(errors.New("its footer is longer than the file"))
	}
	if size > memory/2/growth {
		return nil, errLong
	}
	footer := make([]byte, size)
	if _, err := file.ReadAt(footer, file.Size()-8-size); err != nil {
		return nil, damaged(err)
	}
	var counts footerCounts
	if _, err := unmarshal(footer, &counts); err != nil {
		return nil, damaged(err)
	}
	entries := len(counts.Schema) + len(counts.Groups)
	for _, group := range counts.Groups {
		entries += len(group.Columns)
	}
	if int64(entries)*entryBytes > memory/2 {
		return nil, errLong
	}
	if counts.depth() > maxDepth {
		return nil, fmt.Errorf("the Parquet columns are nested past the limit of %d levels; flatten them", maxDepth)
	}
	f, err := parquet.OpenFile(file, file.Size(), parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return nil, damaged(err)
	}
	return f, nil
}

// depth returns how deeply the schema is nested.
func (c footerCounts) depth() (deepest int) {
	var open []int32 // the children that each enclosing group has yet to get
	for _, element := range c.Schema {
		for len(open) > 0 && open[len(open)-1] <= 0 {
			open = open[:len(open)-1]
		}
		if len(open) > 0 {
			open[len(open)-1]--
		}
		open = append(open, element.Children)
		deepest = max(deepest, len(open))
	}
	return deepest
}
