package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

func withStreamPredictor(t *testing.T) {
	inFolderWithData(t, 60)
	succeed(t, "fit blobs.libsvm --kernel polynomial --ridge 1 --exact --out p")
}

func streamed(t *testing.T, input io.Reader, flags string) outcome {
	var stdout, stderr bytes.Buffer
	code := (&app{stdin: input, stdout: &stdout, stderr: &stderr}).run(t.Context(), strings.Fields("predict p - --stream "+flags))
	return outcome{code, stdout.String(), stderr.String()}
}

func TestAStreamPairsItsLinesWithTheRows(t *testing.T) {
	withStreamPredictor(t)
	const flags = "--scores --probabilities --variance"
	rows := strings.Split(strings.TrimSpace(string(readFile(t, "blobs.libsvm"))), "\n")
	want := strings.Split(succeed(t, "predict p blobs.libsvm "+flags).stdout, "\n")
	bad := map[int]string{0: "no row", 3: "", 4: "1 2:1e149", 30: "1 2:" + strings.Repeat("1", 9<<20), 59: "1 2:x"}
	for i, line := range bad {
		rows[i] = line
	}
	o := streamed(t, strings.NewReader(strings.Join(rows, "\r\n")), flags+" --memory 128MiB --threads 1")
	got := strings.Split(o.stdout, "\n")
	if o.code != 0 || len(got) != len(want) || !strings.Contains(o.stderr, "5 of 60 lines") {
		t.Fatalf("exit %d, with %d lines\n%s", o.code, len(got), o.stderr)
	}
	for i := range rows {
		if _, isBad := bad[i]; isBad {
			if !strings.HasPrefix(got[i], "error: ") || !strings.Contains(got[i], strconv.Itoa(i+1)) || len(got[i]) > 300 {
				t.Errorf("line %d gets %.300q", i+1, got[i])
			}
			continue
		}
		for j, cell := range strings.Split(want[i], "\t") {
			a, b := oracle.Must(strconv.ParseFloat(strings.Split(got[i], "\t")[j], 64)), oracle.Must(strconv.ParseFloat(cell, 64))
			if math.Abs(a-b) > 1e-6 {
				t.Errorf("line %d gets %s, and in a file %s", i+1, got[i], want[i])
			}
		}
	}
	if o := streamed(t, strings.NewReader(""), ""); o.code != 0 || o.stdout != "" {
		t.Errorf("no input: %+v", o)
	}
}

func TestAStreamAnswersBeforeTheNextLineUntilItIsInterrupted(t *testing.T) {
	t.Chdir(t.TempDir())
	table := "size,city,price\n"
	for i := range 30 {
		table += fmt.Sprintf("%d,%s,%g\n", i%7, []string{"Oslo", "Rome"}[i%2], float64(i%7)+0.37*float64(i%2))
	}
	writeFile(t, "houses.csv", table)
	succeed(t, "fit houses.csv --label-column price --task regress --ridge 0.1 --exact --out p")
	want := result[struct{ Predictions, Variances []float64 }](t, "predict p houses.csv --variance")

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	stdin, requests := io.Pipe()
	defer func() { _ = requests.Close() }()
	answers, stdout := io.Pipe()
	exit, lines := make(chan int), json.NewDecoder(answers)
	go func() {
		exit <- (&app{stdin: stdin, stdout: stdout, stderr: io.Discard}).run(ctx, strings.Fields("predict p - --stream --json --variance"))
	}()
	fmt.Fprintln(requests, "city,size")
	for i, c := range []struct{ line, code string }{
		{"Rome,1", ""}, {"Paris,1", "new_category"}, {"Paris,1", "new_category"}, {"Rome,big", "not_a_number"}, {`{"size":1,"city":"Rome"}`, ""},
	} {
		fmt.Fprintln(requests, c.line)
		var got struct {
			Line                        int
			Prediction, Variance, Noise float64
			Error                       message
			Warnings                    []message
		}
		if err := lines.Decode(&got); err != nil {
			t.Fatal(err)
		}
		code := got.Error.Code
		for _, w := range got.Warnings {
			code += w.Code
		}
		isRight := math.Abs(got.Prediction-want.Predictions[1])+math.Abs(got.Variance-want.Variances[1]) < 1e-10 && got.Noise == 0.1
		if got.Line != i+2 || code != c.code || c.code == "" && !isRight {
			t.Errorf("%s gets %+v", c.line, got)
		}
	}
	interrupt()
	if code := <-exit; code != exitInterrupted {
		t.Errorf("exit %d", code)
	}
}

func TestAStreamRefusesWhatCannotWork(t *testing.T) {
	withStreamPredictor(t)
	for flags, phrase := range map[string]string{
		"blobs.libsvm": "give - in place", "--grid 3x3": "--grid", "- --covariance c.npy": "--covariance", "- --labels y": "--labels",
		"- --format npy": "--format npy",
	} {
		fail(t, exitUsage, "predict p --stream "+flags, phrase)
	}
	if o := streamed(t, strings.NewReader("label,class\n1,2\n"), "--header yes"); o.code != exitFailed || !strings.Contains(o.stderr, "header") {
		t.Errorf("a header that does not fit: %+v", o)
	}
}

func TestAStreamEndsWhenItsReaderHasGone(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a closed pipe is an ordinary error there")
	}
	withStreamPredictor(t)
	cmd := process(t, "predict", "p", "-", "--stream")
	requests, answers := oracle.Must(cmd.StdinPipe()), oracle.Must(cmd.StdoutPipe())
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	fmt.Fprintln(requests, "[4,0,0,0]")
	if line, err := bufio.NewReader(answers).ReadString('\n'); line != "0\n" {
		t.Errorf("got %q, %v", line, err)
	}
	_ = answers.Close()
	fmt.Fprintln(requests, "[4,0,0,0]")
	if err := cmd.Wait(); err != nil {
		t.Error(err)
	}
}
