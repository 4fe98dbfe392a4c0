package main

import (
	"bytes"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/kernelgen/dataset"
)

func timedTrials(answer float64, seconds ...float64) (trials []trial) {
	for _, s := range seconds {
		trials = append(trials, trial{Seconds: s, Answer: &answer})
	}
	return trials
}

func TestMedianTrial(t *testing.T) {
	trials := []trial{{Seconds: 9, Peak: 1}, {Seconds: 1, Peak: 7, Answer: new(0.5)}, {Seconds: 2, Disk: 3, Way: "b"}}
	if m := medianTrial(trials); m.Seconds != 2 || m.Peak != 7 || m.Disk != 3 || *m.Answer != 0.5 || m.Way != "b" {
		t.Errorf("of three: %v", m)
	}
	if m := medianTrial(append(trials, trial{Seconds: 4})); m.Seconds != 3 {
		t.Errorf("of four: %v", m)
	}
	if sum := trials[0].then(trials[1]); sum.Seconds != 10 || sum.Peak != 7 || *sum.Answer != 0.5 {
		t.Errorf("two steps: %v", sum)
	}
}

func TestComparisonVerdicts(t *testing.T) {
	near, small := answerRule{Differ: 0.01}, answerRule{Limit: 1e-6}
	for name, c := range map[string]struct {
		rule         answerRule
		ours, theirs []trial
		want         string
	}{
		"on target":        {near, timedTrials(1, 1, 50, 1), timedTrials(1.001, 2), verdictMet},
		"just short":       {near, timedTrials(1, 1), timedTrials(1, 1.99), verdictMissed},
		"fast and wrong":   {near, timedTrials(1.1, 1), timedTrials(1, 9), verdictWrong},
		"too good":         {near, timedTrials(0.9, 1), timedTrials(1, 9), verdictWrong},
		"wrong once":       {near, append(timedTrials(1, 1), timedTrials(2, 1)...), timedTrials(1, 9), verdictWrong},
		"NaN":              {near, timedTrials(math.NaN(), 1), timedTrials(1, 9), verdictWrong},
		"never checked":    {near, []trial{{Seconds: 1}}, timedTrials(1, 9), verdictWrong},
		"checked once":     {near, timedTrials(1, 1), append(timedTrials(1, 9), trial{Seconds: 9}), verdictMet},
		"below the limit":  {small, timedTrials(1e-7, 1), timedTrials(1e-9, 9), verdictMet},
		"peer above limit": {small, timedTrials(1e-7, 1), timedTrials(1e-5, 9), verdictWrong},
	} {
		row := comparison{AtLeast: 2, Rule: c.rule, Ours: c.ours, Theirs: c.theirs}
		row.judge()
		if row.Verdict != c.want {
			t.Errorf("%s: %s, want %s", name, row.Verdict, c.want)
		}
	}
}

func TestJobTable(t *testing.T) {
	j := jobRow{Work: "a|b", Rows: 2000, trial: trial{Seconds: 13, Peak: 1 << 20}}
	j.limitMemory(1 << 20)
	j.limitGrowth("time", 1, j.Seconds, 12.5)
	got := (&sectionResult{Jobs: []jobRow{j}}).table().markdown()
	for _, want := range []string{`| a\|b | 2,000 | 13.0 s |`, "limit is 1.00 MiB", "| time 13.0× |"} {
		if !strings.Contains(got, want) || strings.Contains(got, "Scratch") || strings.Contains(got, "Memory limit") {
			t.Errorf("want %q and no empty column in\n%s", want, got)
		}
	}
	if j.Limits[0].Verdict != verdictMet || j.Limits[1].Verdict != verdictMissed {
		t.Errorf("limits for --json: %v", j.Limits)
	}
	slow := &comparison{AtLeast: 2, Ours: timedTrials(1, 2), Theirs: timedTrials(1, 1)}
	got += (&sectionResult{Comparisons: []*comparison{slow}}).table().markdown()
	if regexp.MustCompile(`Target|Verdict|\bmet\b|MISSED|Runs|Disk`).MatchString(got) || !strings.Contains(got, "0.50×") {
		t.Errorf("want ratios, and no verdicts or needless columns, in\n%s", got)
	}
}

func TestDifferentLimitsAndRunsKeepTheirColumns(t *testing.T) {
	jobs := &sectionResult{Jobs: []jobRow{{allowed: 1 << 20}, {allowed: 1 << 30}}}
	if got := jobs.table(); got.rows[1][slices.Index(got.header, "Memory limit")] != "1.00 GiB" || len(got.notes) > 0 {
		t.Errorf("two limits gave\n%s", got.markdown())
	}
	once, thrice := timedTrials(1, 1), timedTrials(1, 1, 2, 3)
	runs := &sectionResult{Comparisons: []*comparison{{Ours: once, Theirs: once}, {Ours: thrice, Theirs: thrice}}}
	if got := runs.table(); got.rows[1][slices.Index(got.header, "Runs")] != "3" || len(got.notes) > 0 {
		t.Errorf("two numbers of runs gave\n%s", got.markdown())
	}
}

func TestUpdateRewritesOnlyItsTable(t *testing.T) {
	a := &app{json: true, update: filepath.Join(t.TempDir(), "doc.md")}
	const before, after = "top\n<!-- x -->\n", "<!-- /x -->\n<!-- x-y -->\nkept\n<!-- /x-y -->\n"
	if err := os.WriteFile(a.update, []byte(before+"old\n"+after), 0o600); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		x := &table{name: "x", header: []string{"α"}, rows: [][]string{{"12"}}}
		if err := a.publish(t.Context(), x); err != nil {
			t.Fatal(err)
		}
	}
	if got, _ := os.ReadFile(a.update); string(got) != before+"| α  |\n|----|\n| 12 |\n"+after {
		t.Errorf("the document is now\n%s", got)
	}
	if a.checkUpdate("x", "x-y") != nil || a.checkUpdate("z") == nil {
		t.Error("checkUpdate does not tell present markers from absent ones")
	}
	for _, doc := range []string{"<!-- x -->", "<!-- /x --><!-- x -->", before + after + before} {
		if _, err := replaceMarked(doc, "x", ""); err == nil {
			t.Errorf("%q was accepted", doc)
		}
	}
}

func TestPeerEnvironment(t *testing.T) {
	env := []string{"OPENBLAS_CORETYPE=Haswell", "A=OPENBLAS_*", "OPENBLAS_L2_SIZE=1", "OMP_NUM_THREADS=1", "NPY_X=1"}
	if got := peerEnvironment(env, ""); !slices.Equal(got, []string{"A=OPENBLAS_*"}) {
		t.Errorf("unforced: %q", got)
	}
	got := peerEnvironment(env, "SkylakeX")
	if !slices.Equal(got, []string{"A=OPENBLAS_*", "OPENBLAS_CORETYPE=SkylakeX"}) {
		t.Errorf("forced: %q", got)
	}
}

func TestStrongestBLAS(t *testing.T) {
	probe := func(library, kernels string, threads int, seconds, wrong float64) (p blasProbe) {
		p.BLAS.Library, p.BLAS.Kernels, p.BLAS.Threads = library, kernels, threads
		p.Single, p.Double = timedTrials(wrong, seconds)[0], timedTrials(0, seconds)[0]
		return p
	}
	unfair := []blasProbe{
		probe("", "SkylakeX", 2, 1, 0), probe("openblas", "Haswell", 2, 1, 0),
		probe("openblas", "SkylakeX", 1, 1, 0), probe("openblas", "SkylakeX", 2, 1, 0.1),
	}
	if p, err := strongestBLAS(unfair, true, 2); err == nil {
		t.Errorf("accepted %s", p)
	}
	if p, _ := strongestBLAS(unfair, false, 2); p.BLAS.Kernels != "Haswell" {
		t.Errorf("without AVX-512: %s", p)
	}
	fair := append(unfair, probe("openblas", "SkylakeX", 2, 3, 0), probe("openblas", "Cooperlake", 2, 2, 0))
	if p, _ := strongestBLAS(fair, true, 2); p.BLAS.Kernels != "Cooperlake" {
		t.Errorf("chose %s", p)
	}
}

func TestSweepRemovesOnlyAbandonedFolders(t *testing.T) {
	parent := t.TempDir()
	live, remove, err := makeWorkFolder(parent)
	if err != nil {
		t.Fatal(err)
	}
	dead, foreign := filepath.Join(parent, workPrefix+"dead"), filepath.Join(parent, workPrefix+"notes")
	for _, file := range []string{filepath.Join(dead, workLock), filepath.Join(foreign, "mine")} {
		if os.Mkdir(filepath.Dir(file), 0o700) != nil || os.WriteFile(file, nil, 0o600) != nil {
			t.Fatal("cannot write", file)
		}
	}
	left := func(want ...string) {
		t.Helper()
		if got, _ := filepath.Glob(filepath.Join(parent, "*")); err != nil || !slices.Equal(got, want) {
			t.Errorf("left %q, want %q; %v", got, want, err)
		}
	}
	err = sweepWorkFolders(parent)
	left(live, foreign)
	err = remove()
	left(foreign)
}

func TestBenchRefusesWrongUsage(t *testing.T) {
	for line, want := range map[string]string{
		"speed --only nothing":              "choose from mnist",
		"speed --size huge":                 "neither quick nor full",
		"speed --size full":                 "needs --data",
		"speed --runs 0":                    "at least 1",
		"scale --update absent.md":          "absent.md",
		"scale --nysstream ./missing":       "--nysstream",
		"speed --data .":                    "neither mnist.libsvm nor",
		"papers --size quick":               "needs --data",
		"far --size quick --only satellite": "needs --data",
	} {
		var out bytes.Buffer
		code := (&app{stdout: &out, stderr: &out}).run(t.Context(), strings.Fields(line))
		if code != exitUsage || !strings.Contains(out.String(), want) {
			t.Errorf("%s: exit %d, %s", line, code, &out)
		}
	}
}

func TestGeneratedInputsAreReadableAndSeeded(t *testing.T) {
	b := &bench{root: t.TempDir()}
	count := func(path string) (rows, entries int) {
		err := eachBatch(t.Context(), path, "", func(b *dataset.Batch) {
			rows, entries = rows+b.Rows(), entries+len(b.Value)
		})
		if err != nil {
			t.Fatal(err)
		}
		return rows, entries
	}
	for range 2 { // the second time it is there already
		in, err := b.inputHead(t.Context(), mnistFile, 1, 30)
		if rows, entries := count(in.path); err != nil || in.rows != 30 || rows != 30 || entries != 30*150 {
			t.Errorf("%s has %d rows and %d entries; %v", in, rows, entries, err)
		}
	}
	path := filepath.Join(b.root, "points.npy")
	var labels [3][]byte
	for i := range labels {
		labels[i], _ = writeClusters(t.Context(), path, 40, 5, uint64(i/2))
	}
	if rows, entries := count(path); rows != 40 || entries != 200 {
		t.Errorf("%d rows and %d entries", rows, entries)
	}
	if !bytes.Equal(labels[0], labels[1]) || bytes.Equal(labels[0], labels[2]) {
		t.Error("the labels do not follow the stream")
	}
}

func TestWrongShare(t *testing.T) {
	truth := []string{"1", "2", "3", "4"}
	if share, err := wrongShare([]string{"1", "2", "4", "4"}, truth); share != 0.25 || err != nil {
		t.Error(share, err)
	}
	if _, err := wrongShare(truth[:3], truth); err == nil {
		t.Error("a missing prediction went unnoticed")
	}
}

func TestLossTable(t *testing.T) {
	row := lossRow{Set: "a", Rows: 9, Loss: errorRate, Peer: "XGBoost", Ours: timedTrials(0.01, 2)[0], Theirs: timedTrials(0.04, 1)[0]}
	got := (&sectionResult{Losses: []lossRow{row}}).table()
	want := []string{"a", "9", errorRate, "1.00%", "4.00%", "0.25", "2.00 s / 1.00 s"}
	if !slices.Equal(got.rows[0], want) || len(got.header) != len(want) || got.header[4] != "XGBoost's" {
		t.Errorf("want the row %q in\n%s", want, got.markdown())
	}
}
