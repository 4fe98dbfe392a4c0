package dataset

// groupedRows numbers the groups that the rows name, in order of first sight.
type groupedRows struct {
	rows    batcher
	numbers map[string]int
	count   int   // of groups
	room    int64 // bytes left for their names
}

func numberGroups(in *input, rows batcher) batcher {
	return &groupedRows{rows: rows, numbers: map[string]int{}, room: in.Memory / 4}
}

func (g *groupedRows) next() (*Batch, error) {
	b, err := g.rows.next()
	if err != nil {
		return nil, err
	}
	for _, name := range b.groupNames {
		number, known := g.numbers[name]
		if !known {
			number = g.count
			g.count++
		}
		if !known && name != "" { // a row with a gap is a group of its own
			g.numbers[name] = number
			g.room -= idBytes + int64(len(name))
		}
		b.Groups = append(b.Groups, number)
	}
	if g.room < 0 {
		return nil, errMemory("the groups are too many")
	}
	return b, nil
}
