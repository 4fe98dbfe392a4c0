package learn

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/internal/oracle"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// labelled is some rows with their targets, and their groups if they have any.
type labelled struct {
	x      *mat.Dense
	y      []float64
	groups []int
}

// drawRows returns Gaussian rows whose target is a smooth function of the first two columns, plus noise of the given size.
func drawRows(rng *rand.Rand, rows, columns int, noise func(row []float64) float64) labelled {
	d := labelled{x: oracle.Gaussian(rng, rows, columns)}
	for i := range rows {
		row := d.x.RawRowView(i)
		d.y = append(d.y, 2*math.Sin(row[0])+row[1]+noise(row)*rng.NormFloat64())
	}
	return d
}

func evenNoise([]float64) float64 { return 1 }

// repeated returns each row several times, as one group, moved by noise of the given size.
func (d labelled) repeated(rng *rand.Rand, times int, jitter float64) labelled {
	rows, columns := d.x.Dims()
	out := labelled{x: mat.NewDense(rows*times, columns, nil)}
	out.x.Apply(func(i, j int, _ float64) float64 { return d.x.At(i%rows, j) + jitter*rng.NormFloat64() }, out.x)
	for i := range rows * times {
		out.y, out.groups = append(out.y, d.y[i%rows]), append(out.groups, i%rows)
	}
	return out
}

// judge returns the RMSE on the rows, and the share of them that the 95% intervals hold.
func (d labelled) judge(t *testing.T, p *Predictor) (rmse, covered float64) {
	values, variances := predictAll(t, p, d.x)
	for i, y := range d.y {
		miss := y - values.At(i, 0)
		rmse += miss * miss
		if math.Abs(miss) <= 1.96*math.Sqrt(variances.At(i, 0)+p.Noise) {
			covered++
		}
	}
	return math.Sqrt(rmse / float64(len(d.y))), covered / float64(len(d.y))
}

func (d labelled) save(t *testing.T, name string) string {
	var text strings.Builder
	for i, y := range d.y {
		fmt.Fprint(&text, y)
		for j, v := range d.x.RawRowView(i) {
			fmt.Fprintf(&text, " %d:%g", j+1, v)
		}
		text.WriteByte('\n')
	}
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// oneKernel spares a test the competition of the kernels.
var oneKernel = TrainOptions{Options: kernelgen.Options{Kernel: kernelgen.Kernel{Name: kernelgen.Matern32}}}

func TestTheValidationErrorIsThatOfNewRows(t *testing.T) {
	const seeds = 2
	for _, c := range []struct {
		name                 string
		rows, columns, times int
		jitter               float64
		grouped              bool
	}{
		{name: "copies", rows: 120, columns: 5, times: 2},
		{name: "near twins", rows: 120, columns: 5, times: 2, jitter: 1e-3},
		{name: "subjects", rows: 100, columns: 5, times: 3, jitter: 0.2, grouped: true},
		{name: "few rows for their columns", rows: 100, columns: 40, times: 1},
	} {
		var validation, test, covered float64
		for seed := range uint64(seeds) {
			rng := oracle.Rand(seed)
			train := drawRows(rng, c.rows, c.columns, evenNoise).repeated(rng, c.times, c.jitter)
			targets := Numbers(train.y)
			if c.grouped {
				targets = targets.Grouped(train.groups)
			}
			p := trainLightly(t, train.x, targets, oneKernel)
			rmse, share := drawRows(rng, 300, c.columns, evenNoise).repeated(rng, 1, c.jitter).judge(t, p)
			validation, test, covered = validation+p.Validation.Value, test+rmse, covered+share/seeds
		}
		if math.Abs(validation/test-1) > 0.15 || covered < 0.9 || covered > 0.985 {
			t.Errorf("%s: the validation error is %.2f times the test error, and intervals cover %.3f", c.name, validation/test, covered)
		}
	}
}

func TestIntervalsWidenWhereTheNoiseDoes(t *testing.T) {
	rng, noise := oracle.Rand(1), func(row []float64) float64 { return 0.5 * math.Exp(math.Tanh(row[1])*1.5) }
	train, o := drawRows(rng, 500, 2, noise), oneKernel
	o.Scale = dataset.ScaleStandard
	p := closeLater(t, oracle.Must(Train(t.Context(), train.x, Numbers(train.y), o)))
	for _, side := range []float64{-1.3, 1.3} {
		test := drawRows(rng, 400, 2, func([]float64) float64 { return noise([]float64{0, side}) })
		for i := range test.y {
			test.y[i] += side - test.x.At(i, 1)
			test.x.Set(i, 1, side)
		}
		if _, covered := test.judge(t, p); covered < 0.88 || covered > 0.995 {
			t.Errorf("at %g the intervals cover %.3f", side, covered)
		}
	}
}

func TestValidationDataJudgesTheFitItself(t *testing.T) {
	rng, o := oracle.Rand(1), oneKernel
	train, other := drawRows(rng, 150, 3, evenNoise), drawRows(rng, 80, 3, func([]float64) float64 { return 3 })
	o.ValidationData = other.save(t, "other.libsvm")
	p := closeLater(t, oracle.Must(TrainFile(t.Context(), train.save(t, "train.libsvm"), dataset.Options{}, o)))
	rmse, _ := other.judge(t, p)
	oracle.Near(t, "the validation error", p.Validation.Value, rmse, 1e-6)
	if p.Validation.Split != OtherFile || p.Validation.Rows != 80 {
		t.Errorf("%+v", p.Validation)
	}
}

func TestBlocksAndLastRowsAreHarderThanRandomOnes(t *testing.T) {
	rng, x, walk := oracle.Rand(1), mat.NewDense(300, 1, nil), make([]float64, 300)
	for i := 1; i < len(walk); i++ {
		x.Set(i, 0, float64(i)/7)
		walk[i] = walk[i-1] + rng.NormFloat64()
	}
	errorWith := func(s Split) float64 {
		o := oneKernel
		o.Validation, o.Scale = s, dataset.ScaleStandard
		return trainLightly(t, x, Numbers(walk), o).Validation.Value
	}
	// A random walk strays by the root of the steps, and a block or the last rows lie many steps from a known row.
	if random, blocks, last := errorWith(RandomRows), errorWith(Blocks), errorWith(LastRows); blocks < 1.5*random || last < 2*random {
		t.Errorf("random rows give %g, blocks %g, and the last rows %g", random, blocks, last)
	}
}

func TestAFitRecallsRowsThatAreLikelyToComeAgain(t *testing.T) {
	const rows, twice = 150, 70
	rng, o := oracle.Rand(1), TrainOptions{Options: kernelgen.Options{Scale: dataset.ScaleStandard}}
	d := drawRows(rng, rows, 5, evenNoise)
	train := d.repeated(rng, 2, 0)
	p := trainLightly(t, train.x.Slice(0, rows+twice, 0, 5), Numbers(train.y[:rows+twice]), o)
	if recalled, _ := d.judge(t, p); recalled > 0.5 || p.Validation.Value < 0.9 {
		t.Errorf("with noise of 1, the error is %.2f on the training rows, and %.2f on rows left out", recalled, p.Validation.Value)
	}
}
