// Package cell is how the formats that know their types hand values to the reader of tables.
//
// The reader of tables parses text in parallel, and may read it twice. So a typed value travels as text too. Numbers
// and times are written in forms that can be read in only one way. A value that could be mistaken, such as the string
// "02134" or the category "NA", starts with a mark and a letter for its Kind.
package cell

// Kind is the type that a file declares for a cell.
type Kind byte

// The kinds. The Python package writes their letters too.
const (
	Untyped  Kind = 0   // to be told from the text, as in a CSV file
	Text     Kind = 't' // a string, which may yet spell a date or an amount
	Category Kind = 'c'
	Gap      Kind = 'g'
)

// mark is ASCII's record separator, which no text starts with.
const mark = 0x1e

// ExplicitGap is a gap for a place where an empty cell would be overlooked.
const ExplicitGap = string(rune(mark)) + string(rune(Gap)) + "NA"

// A Cell is a value of a table.
type Cell struct {
	Kind Kind
	Text []byte
}

// Parse takes the mark off a cell that has one.
func Parse(raw []byte) Cell {
	if len(raw) < 2 || raw[0] != mark {
		return Cell{Text: raw}
	}
	if kind := Kind(raw[1]); kind == Text || kind == Category || kind == Gap {
		return Cell{kind, raw[2:]}
	}
	return Cell{Text: raw}
}

// Declared reports whether the cell is a value that its file declares to be no number.
func (c Cell) Declared() bool { return c.Kind == Text || c.Kind == Category }
