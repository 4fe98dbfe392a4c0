package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/nysstream/nysstream/internal/disk"
)

// table is a Markdown table with a place of its own in a document.
type table struct {
	name   string // of its markers
	header []string
	rows   [][]string
	notes  []string // paragraphs below it
}

func (t *table) add(cells ...string) { t.rows = append(t.rows, cells) }

// dropEmptyColumns leaves out the columns in which no row has a figure. All rows must be whole.
func (t *table) dropEmptyColumns() {
	for column := len(t.header) - 1; column >= 0; column-- {
		hasFigure := func(row []string) bool { return row[column] != noFigure && row[column] != pairCell(noFigure, noFigure) }
		if !slices.ContainsFunc(t.rows, hasFigure) {
			t.dropColumn(column)
		}
	}
}

func (t *table) dropColumn(column int) {
	t.header = slices.Delete(t.header, column, column+1)
	for i, row := range t.rows {
		t.rows[i] = slices.Delete(row, column, column+1)
	}
}

var cellEscapes = strings.NewReplacer("|", `\|`, "\n", " ", "<!--", "&lt;!--")

// markdown returns the table with aligned columns, then its notes. Short rows end in empty cells.
func (t *table) markdown() string {
	var lines [][]string
	widths := make([]int, len(t.header))
	for _, row := range append([][]string{t.header}, t.rows...) {
		line := make([]string, len(widths))
		for j, cell := range row {
			line[j] = cellEscapes.Replace(cell)
			widths[j] = max(widths[j], utf8.RuneCountInString(line[j]))
		}
		lines = append(lines, line)
	}
	var b strings.Builder
	for i, line := range lines {
		for j, cell := range line {
			fmt.Fprintf(&b, "| %-*s ", widths[j], cell)
		}
		b.WriteString("|\n")
		if i == 0 {
			for _, w := range widths {
				b.WriteString("|" + strings.Repeat("-", w+2))
			}
			b.WriteString("|\n")
		}
	}
	for _, note := range t.notes {
		b.WriteString("\n" + note + "\n")
	}
	return b.String()
}

// cutMarked splits doc after the opening marker of that name, and before the closing one.
func cutMarked(doc, name string) (before, body, after string, err error) {
	opening, closing := "<!-- "+name+" -->", "<!-- /"+name+" -->"
	before, rest, _ := strings.Cut(doc, opening)
	body, after, found := strings.Cut(rest, closing)
	if !found || strings.Count(doc, opening) != 1 || strings.Count(doc, closing) != 1 {
		return "", "", "", fmt.Errorf("it needs one line %s and, below that, one line %s", opening, closing)
	}
	return before + opening, body, closing + after, nil
}

// replaceMarked returns doc with body between the markers of that name.
func replaceMarked(doc, name, body string) (string, error) {
	before, _, after, err := cutMarked(doc, name)
	if err != nil {
		return "", err
	}
	return before + "\n" + body + after, nil
}

// checkUpdate makes sure, before any work, that the file of --update has a place for each of the named tables.
func (a *app) checkUpdate(names ...string) error {
	if a.update == "" {
		return nil
	}
	doc, err := os.ReadFile(a.update)
	if err != nil {
		return usageError{fmt.Errorf("--update: %w", err)}
	}
	for _, name := range names {
		if _, err := replaceMarked(string(doc), name, ""); err != nil {
			return usageError{fmt.Errorf("--update %s: %w", a.update, err)}
		}
	}
	return nil
}

// publish prints a table, unless --json has standard output, and writes it into the file of --update.
func (a *app) publish(ctx context.Context, t *table) error {
	body := t.markdown()
	if !a.json {
		if _, err := fmt.Fprintf(a.stdout, "## %s\n\n%s\n", t.name, body); err != nil {
			return err
		}
	}
	if a.update == "" {
		return nil
	}
	old, err := os.ReadFile(a.update)
	if err != nil {
		return err
	}
	doc, err := replaceMarked(string(old), t.name, body)
	if err != nil {
		return fmt.Errorf("--update %s: %w", a.update, err)
	}
	return disk.WriteBytes(ctx, a.update, []byte(doc))
}
