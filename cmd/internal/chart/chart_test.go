package chart

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"image/png"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"gonum.org/v1/plot"

	"github.com/nysstream/nysstream/internal/disk"
)

// render draws both formats, checks that each is well formed, and returns the SVG's texts.
// With -artifacts the pictures are kept, to be looked at.
func render(t *testing.T, paint func(path string) error) (texts []string) {
	t.Helper()
	read := func(name string) []byte {
		path := filepath.Join(t.ArtifactDir(), name)
		if err := paint(path); err != nil {
			t.Fatal(err)
		}
		content, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return content
	}
	if _, err := png.Decode(bytes.NewReader(read("plot.png"))); err != nil {
		t.Fatal(err)
	}
	svg := read("plot.SVG")
	if bytes.Contains(svg, []byte("NaN")) || bytes.Contains(svg, []byte("Inf")) {
		t.Error("the SVG has a coordinate that is no number")
	}
	for d := xml.NewDecoder(bytes.NewReader(svg)); ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return texts
		} else if err != nil {
			t.Fatal(err)
		}
		if data, ok := token.(xml.CharData); ok && len(bytes.TrimSpace(data)) > 0 {
			texts = append(texts, string(data))
		}
	}
}

func expect(t *testing.T, texts []string, want ...string) {
	t.Helper()
	for _, w := range want {
		if !slices.Contains(texts, w) {
			t.Errorf("no text %q among %q", w, texts)
		}
	}
}

func TestTextStaysText(t *testing.T) {
	groups := []string{`<b>&"`, "$x^2$ %s", "a\x00b\xff\ufffe\nc", "日本語", strings.Repeat("long", 500), ""}
	x := []float64{0, 1, 2, 3, 4, 5}
	texts := render(t, func(path string) error {
		return Scatter(t.Context(), path, "]]></svg>", `\x{`, "y\x1b", x, x, groups)
	})
	expect(t, texts, `<b>&"`, "$x^2$ %s", "a?b?? c", "日本語", "(none)", "]]></svg>", `\x{`, "y?")
	if slices.ContainsFunc(texts, func(s string) bool { return len(s) > 100 }) {
		t.Error("a long name was not cut")
	}
	expect(t, render(t, func(path string) error { return Confusion(t.Context(), path, "\x01", groups, x, x) }), "a?b?? c")
	if got := spell("a.png", "δ日"); got != "δ<U+65E5>" {
		t.Errorf("a PNG spells δ日 as %q", got)
	}
}

func TestScatterGroups(t *testing.T) {
	for name, c := range map[string]struct {
		group func(i int, x float64) string
		want  string
	}{
		"few":     {func(i int, _ float64) string { return strconv.Itoa(i%10 + 100) }, "109"},
		"numbers": {func(_ int, x float64) string { return fmt.Sprint(1000 + 10*x) }, "1100"},
		"words":   {func(i int, _ float64) string { return fmt.Sprint("g", i%40) }, "15 others"},
	} {
		t.Run(name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, 2))
			x, y, groups := make([]float64, 6000), make([]float64, 6000), make([]string, 6000)
			for i := range x {
				x[i], y[i] = rng.NormFloat64()+float64(i%5*4), rng.NormFloat64()+float64(i%2*5)
				groups[i] = c.group(i, x[i])
			}
			texts := render(t, func(path string) error { return Scatter(t.Context(), path, "t", "x", "y", x, y, groups) })
			expect(t, texts, "t (5000 of 6000 points)", c.want)
		})
	}
}

func TestDegenerateValues(t *testing.T) {
	for i, values := range [][]float64{
		nil, {0}, {0.25}, {1, 1 + 1e-15}, {math.NaN(), math.Inf(1), 2}, {-1e299, 1e299},
		{5e-324, 1e-280, 1e299}, {0, 1e-9, 1},
	} {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			var points []Point
			for _, v := range values {
				points = append(points, Point{X: v, Y: v})
			}
			f := Figure{YLabels: []string{"y"}, Series: []Series{{Name: "s", Panels: [][]Point{points}}}}
			expect(t, render(t, func(path string) error { return Lines(t.Context(), path, f) }), "y", "s")
			scatter := func(path string) error { return Scatter(t.Context(), path, "", "x", "y", values, values, nil) }
			expect(t, render(t, scatter), "x", "y")
		})
	}
}

func TestZeroLiesBelowALogarithmicAxis(t *testing.T) {
	a := plot.New().Y
	place := fitAxis(&a, []float64{0, 1e-6, 1})
	if _, log := a.Scale.(plot.LogScale); !log || place(0) <= a.Min || place(0) >= 1e-6 || place(1e-6) != 1e-6 {
		t.Errorf("scale %T from %g, with 0 at %g", a.Scale, a.Min, place(0))
	}
}

func TestFailuresLeaveNoFile(t *testing.T) {
	dir, x := t.TempDir(), []float64{1}
	full := disk.WithFaults(t.Context(), func(op, _ string) error {
		if op == "write" {
			return errors.New("disk full")
		}
		return nil
	})
	for name, err := range map[string]error{
		"extension": Scatter(t.Context(), filepath.Join(dir, "a.pdf"), "", "", "", x, x, nil),
		"lengths":   Scatter(t.Context(), filepath.Join(dir, "a.png"), "", "", "", x, nil, nil),
		"full disk": Scatter(full, filepath.Join(dir, "a.svg"), "", "", "", x, x, nil),
	} {
		if err == nil {
			t.Errorf("%s: no error", name)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}
