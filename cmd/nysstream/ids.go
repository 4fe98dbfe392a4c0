package main

import (
	"strings"
	"sync"

	"github.com/nysstream/nysstream/kernelgen"
)

// rowIDs gathers the IDs of rows as they are read. A nil one has none.
type rowIDs struct {
	mu   sync.Mutex // new rows are read while earlier ones are written
	text strings.Builder
	ends []int
}

func (r *rowIDs) add(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.text.WriteString(id)
	r.ends = append(r.ends, r.text.Len())
}

// orColumnNames falls back on the names of a precomputed kernel's columns, which its store and its models keep too.
func (r *rowIDs) orColumnNames(p *kernelgen.Points) *rowIDs {
	if names := p.Schema().FeatureNames; !r.known() && p.Kernel().Name == kernelgen.Precomputed && len(names) == p.Len() {
		for _, name := range names {
			r.add(name)
		}
	}
	return r
}

func (r *rowIDs) known() bool {
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.ends) > 0
}

// of returns the ID of a row that has been read, or "" if the rows have none.
func (r *rowIDs) of(row int) string {
	if !r.known() {
		return ""
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	start := 0
	if row > 0 {
		start = r.ends[row-1]
	}
	return r.text.String()[start:r.ends[row]]
}

// all returns the IDs of rows that have all been read, or nil if they have none.
func (r *rowIDs) all() (ids []string) {
	for row := range r.ends {
		ids = append(ids, r.of(row))
	}
	return ids
}
