package dataset

import (
	"math"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

var decimalSyntax = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)

// checkNumber holds the parser to strconv, bit for bit and with either decimal mark.
func checkNumber(t *testing.T, text string) {
	if strings.ContainsAny(text, ",−") {
		return
	}
	want, _ := strconv.ParseFloat(text, 64)
	valid := decimalSyntax.MatchString(text)
	for _, mark := range []string{".", ","} {
		got, ok := parseNumber([]byte(strings.ReplaceAll(text, ".", mark)), mark[0])
		if ok != valid || ok && math.Float64bits(got) != math.Float64bits(want) {
			t.Fatalf("%q with %q: got %v, %v; want %v, %v", text, mark, got, ok, want, valid)
		}
	}
}

var hardNumbers = []string{
	"", "-", ".", "1e", "1e+", "e5", "-0", "5.", ".5e1", "1_0", "0x1p3", "inf", "1e22", "1e23", "1e-22", "1e-23",
	"9007199254740992", "9007199254740993", "18446744073709551617", "0.00000000000000000001", "4.9e-324",
	"2.2250738585072011e-308", "1e99999999999999999999", "1e-400",
}

func TestNumbersAreCorrectlyRounded(t *testing.T) {
	for _, text := range hardNumbers {
		checkNumber(t, text)
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for range 50_000 {
		v := rng.NormFloat64() * math.Pow(10, float64(rng.IntN(60)-30))
		checkNumber(t, strconv.FormatFloat(v, "efg"[rng.IntN(3)], rng.IntN(21)-1, 64))
	}
}

func FuzzNumber(f *testing.F) {
	for _, text := range hardNumbers {
		f.Add(text)
	}
	f.Fuzz(checkNumber)
}
