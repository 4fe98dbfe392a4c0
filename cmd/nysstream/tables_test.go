package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestMixedTable(t *testing.T) {
	t.Chdir(t.TempDir())
	table := "colour,size,price,p,q\nred,,0,0,0\n"
	for i := range 40 {
		table += fmt.Sprintf("%s,%d,%d,%d,%d\n", []string{"red", "blue"}[i%2], i%5, 1000*(i%7), i%2, i%5)
	}
	writeFile(t, "t.csv", table)
	fail(t, 1, "fit t.csv --label-column p", "line 2", "--missing median")
	o := succeed(t, "fit t.csv --quiet --label-column p --ignore-columns q --missing median --out dominated")
	if !strings.Contains(o.stderr, `column 3 ("price") makes`) || strings.Contains(o.stderr, "categories") {
		t.Errorf("fit said %s", o.stderr)
	}
	succeed(t, "fit t.csv --label-column p --ignore-columns q,price --missing median --exact --out p")
	writeFile(t, "new.csv", "size,colour\n?,blue\n1,red\n1,teal\n")
	o = succeed(t, "predict --quiet p new.csv")
	if !strings.HasPrefix(o.stdout, "1\n0\n") || !strings.Contains(o.stderr, `"teal" on line 4`) {
		t.Errorf("predict printed %s and said %s", o.stdout, o.stderr)
	}
	succeed(t, "embed t.csv --label-column q --label-column p --missing median --components 1 --out e.csv")
	rows := strings.Split(string(oracle.Must(os.ReadFile("e.csv"))), "\n")
	if rows[0] != "q,p,component_1" || !strings.HasPrefix(rows[5], "3,1,") {
		t.Errorf("embed wrote %q", rows[:6])
	}
}
