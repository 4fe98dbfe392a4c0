package chart

import (
	"image"
	"image/color"
	"image/png"
	"math"
	"os"
	"path/filepath"
	"testing"
)

func TestAMapHasItsFirstNodeAtTheTopLeftAndIsToScale(t *testing.T) {
	path := filepath.Join(t.TempDir(), "map.png")
	m := Map{Width: 2, Height: 2, Right: 3, Top: 1, Stretch: 2, Layers: []Layer{{Values: []float64{0.255, 0.745, 0, 1}}}}
	if err := DrawMap(t.Context(), path, m); err != nil {
		t.Fatal(err)
	}
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	picture, err := png.Decode(f)
	if err != nil {
		t.Fatal(err)
	}
	cells := map[color.Color]image.Rectangle{}
	for y := 0; y < picture.Bounds().Dy(); y += 2 {
		for x := 0; x < picture.Bounds().Dx()*9/10; x += 2 { // without the colour bar
			c := color.NRGBAModel.Convert(picture.At(x, y))
			cells[c] = cells[c].Union(image.Rect(x, y, x+2, y+2))
		}
	}
	first, second, third := cells[viridis(0.255)], cells[viridis(0.745)], cells[viridis(0)]
	if first.Max.X > second.Min.X || first.Max.Y > third.Min.Y || !(math.Abs(float64(first.Dx())/float64(first.Dy())-1.5) < 0.03) {
		t.Errorf("the first three nodes are at %v, %v and %v", first, second, third)
	}
}
