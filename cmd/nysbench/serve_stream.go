package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"gonum.org/v1/gonum/mat"
)

// stream sends the rows as JSON: first one at a time, and then all at once, several times over.
func (s *serveBench) stream(ctx context.Context, c *servedCase, j *jobRow) (cells []string, got *mat.Dense, err error) {
	const repeats = 3
	args := []string{"predict", c.dir, "-", "--stream", "--json", "--quiet"}
	if c.want.RawMatrix().Cols > 1 {
		args = append(args, "--scores")
	}
	lines := make([][]byte, c.count())
	for i := range lines {
		if lines[i], err = json.Marshal(c.rows.RawRowView(i)); err != nil {
			return nil, nil, err
		}
		lines[i] = append(lines[i], '\n')
	}
	requests, answers, stop, err := s.startStream(ctx, args)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, stop()) }()

	var texts [][]byte
	receive := func(int) error {
		text, err := answers.ReadBytes('\n')
		texts = append(texts, text)
		return err
	}
	_, j.Seconds, err = timeEach(len(lines), func(i int) error {
		if _, err := requests.Write(lines[i]); err != nil {
			return err
		}
		return receive(i)
	})
	if err != nil {
		return nil, nil, err
	}
	start := time.Now()
	go func() { _, _ = requests.Write(bytes.Repeat(bytes.Join(lines, nil), repeats)) }() // a failure shows as missing answers
	if _, _, err := timeEach(repeats*len(lines), receive); err != nil {
		return nil, nil, err
	}
	rate := float64(repeats*len(lines)) / time.Since(start).Seconds()
	j.Result = fmt.Sprintf("%.0f rows a second", rate)
	j.limit("round trip ≤ 1 ms", j.Seconds, 1e-3)
	got, err = c.farthestAnswers(texts)
	return []string{millisecondsCell(j.Seconds), countCell(int(rate))}, got, err
}

// startStream starts nysstream with pipes to and from it. stop closes them, and waits for its end.
func (s *serveBench) startStream(ctx context.Context, args []string) (requests io.Writer, answers *bufio.Reader, stop func() error, err error) {
	cmd := childCommand(ctx, s.binary, args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, nil, nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, nil, nil, err
	}
	return stdin, bufio.NewReader(stdout), func() error {
		if err := errors.Join(stdin.Close(), stdout.Close(), cmd.Wait()); err != nil {
			return fmt.Errorf("nysstream predict --stream: %w: %s", err, lastLines(stderr.String()))
		}
		return nil
	}, cmd.Start()
}

// farthestAnswers reads the answers to c's rows, which were sent over and over, as keepFarthest does.
func (c *servedCase) farthestAnswers(texts [][]byte) (*mat.Dense, error) {
	got, columns := mat.DenseCopyOf(c.want), c.want.RawMatrix().Cols
	for i, text := range texts {
		var answer struct {
			Prediction json.RawMessage
			Scores     []float64
		}
		err := json.Unmarshal(text, &answer)
		if err == nil && columns == 1 {
			answer.Scores = make([]float64, 1)
			err = json.Unmarshal(answer.Prediction, &answer.Scores[0])
		}
		if err != nil || len(answer.Scores) != columns {
			return nil, fmt.Errorf("line %d of the stream got %s", i+1, text)
		}
		keepFarthest(got, c.want, i%c.count(), mat.NewDense(1, columns, answer.Scores))
	}
	return got, nil
}
