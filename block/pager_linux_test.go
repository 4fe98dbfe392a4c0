package block

import (
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/nysstream/nysstream/internal/tiling"
)

// resident returns the mapped bytes of a file that are in memory, or -1 if it is not mapped.
func resident(t *testing.T, path string) int {
	maps, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		t.Skip(err)
	}
	match := regexp.MustCompile(regexp.QuoteMeta(path) + `\n(?s:.*?)Rss: +(\d+) kB`).FindSubmatch(maps)
	if match == nil {
		return -1
	}
	kB, _ := strconv.Atoi(string(match[1]))
	return kB << 10
}

func TestResidentPagesStayFew(t *testing.T) {
	w, err := Create(t.Context(), t.TempDir(), specOf(50*tiling.Side, tiling.Side, 0), false)
	must(t, err)
	must(t, w.WriteBlock(t.Context(), 0, 2, matrix(noise).fill, nil)) // 24 MB
	must(t, w.Close())
	b, err := (&Store{layout: w.layout, dir: w.Dir()}).Map(0, 1)
	must(t, err)
	dst, path := make([]float64, tiling.Side*tiling.Side), blockPath(w.Dir(), 0)
	for row := 0; row < w.grid.Size; row += tiling.Side {
		must(t, b.Read(0, dst, tiling.Side, row, 0))
		b.Release(row)
	}
	if got := resident(t, path); got < 0 || got > 2*segmentSize {
		t.Errorf("%d bytes resident", got)
	}
	must(t, b.Close())
	if resident(t, path) >= 0 {
		t.Error("still mapped")
	}
}
