package parquet

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"time"

	"github.com/parquet-go/parquet-go/format"
)

// addArrowTypes adds what Parquet has no type for, and pyarrow, pandas, Polars and R keep in the footer's metadata:
// which columns are categories, and which are durations. Metadata that cannot be understood is passed over.
func addArrowTypes(types []leafType, metadata []format.KeyValue) {
	for _, entry := range metadata {
		switch entry.Key {
		case "ARROW:schema":
			message, _ := base64.StdEncoding.DecodeString(entry.Value)
			if found := arrowLeaves(message, len(types)); len(found) == len(types) {
				for i, t := range found {
					types[i].category, types[i].tick = types[i].category || t.category, t.tick
				}
			}
		case "pandas": // which is all that fastparquet writes
			markPandasCategories(types, entry.Value)
		}
	}
}

func markPandasCategories(types []leafType, description string) {
	var frame struct {
		Columns []struct {
			Name string `json:"field_name"`
			Type string `json:"pandas_type"`
		}
	}
	if json.Unmarshal([]byte(description), &frame) != nil {
		return
	}
	categorical := map[string]bool{}
	for _, c := range frame.Columns {
		categorical[c.Name] = c.Type == "categorical"
	}
	for i := range types {
		types[i].category = types[i].category || categorical[types[i].element.Name]
	}
}

// The numbers of fields and types in Arrow's Message.fbs and Schema.fbs.
const (
	messageHeader   = 2
	schemaFields    = 1
	fieldTypeKind   = 2
	fieldType       = 3
	fieldDictionary = 4
	fieldChildren   = 5
	durationKind    = 18
	durationUnit    = 0
)

// arrowLeaves returns the leaves of an Arrow schema, which come in the order of Parquet's. It gives up after about most.
func arrowLeaves(message []byte, most int) (found []leafType) {
	if len(message) < 8 {
		return nil
	}
	if binary.LittleEndian.Uint32(message) == 1<<32-1 { // newer versions put this mark before the length
		message = message[4:]
	}
	b := flatBuffer(message[4:])
	visits := maxDepth * (most + 1) // the offsets may form a cycle
	var visit func(fields, depth int)
	visit = func(fields, depth int) {
		for i := 0; i < b.number(fields, 4) && visits > 0 && depth < maxDepth; i++ {
			visits--
			field := b.follow(fields + 4 + 4*i)
			if children := b.table(field, fieldChildren); b.number(children, 4) > 0 {
				visit(children, depth+1)
				continue
			}
			t := leafType{category: b.table(field, fieldDictionary) >= 0}
			if b.number(b.slot(field, fieldTypeKind), 1) == durationKind {
				t.tick = time.Millisecond // unless the schema says otherwise
				if at := b.slot(b.table(field, fieldType), durationUnit); at >= 0 {
					t.tick = [...]time.Duration{time.Second, time.Millisecond, time.Microsecond, time.Nanosecond}[b.number(at, 2)&3]
				}
			}
			if len(found) <= most {
				found = append(found, t)
			}
		}
	}
	visit(b.table(b.table(b.follow(0), messageHeader), schemaFields), 0)
	return found
}

// A flatBuffer holds tables in the FlatBuffers format. Its methods take and return positions, and −1 is none.
type flatBuffer []byte

// number reads a little-endian number of size bytes. It is 0 outside the buffer.
func (b flatBuffer) number(at, size int) int {
	var word [4]byte
	if at >= 0 && at <= len(b)-size {
		copy(word[:size], b[at:])
	}
	return int(int32(binary.LittleEndian.Uint32(word[:])))
}

func (b flatBuffer) follow(at int) int {
	if offset := b.number(at, 4); offset > 0 {
		return at + offset
	}
	return -1
}

// slot returns where a table keeps a field.
func (b flatBuffer) slot(table, field int) int {
	layout := table - b.number(table, 4)
	entry := 4 + 2*field
	if offset := b.number(layout+entry, 2); table >= 0 && entry < b.number(layout, 2) && offset > 0 {
		return table + offset
	}
	return -1
}

// table returns the table or the vector that a field points to.
func (b flatBuffer) table(table, field int) int { return b.follow(b.slot(table, field)) }
