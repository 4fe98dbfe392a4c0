package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

func init() { subcommands = append(subcommands, predictCommand) }

type predictFlags struct {
	input    inputFlags
	variance bool
}

func predictCommand(a *app) *cobra.Command {
	var f predictFlags
	cmd := &cobra.Command{
		Use:     "predict PREDICTOR DATA",
		GroupID: groupLearn,
		Short:   "Predict a class or a number for each row of a data file",
		Long: `Print a prediction for each row of DATA, one a line, once all rows have been read.
DATA may be - for standard input.

If the rows have labels, the accuracy, or the RMSE and R², goes to standard error.
With --json, standard output is one object with those scores and the list of predictions.`,
		Example: `  nysstream predict mnist.predictor mnist.t.libsvm > predictions.txt
  nysstream predict prices.predictor new.csv --variance`,
		Args: arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error { return a.predict(cmd.Context(), &f, args[0], args[1]) },
	}
	f.input.add(cmd)
	cmd.Flags().BoolVar(&f.variance, "variance", false, "add the Gaussian process's predictive variance, after a tab")
	return cmd
}

// openNewRows opens a file to be read as that of the training points was.
func openNewRows(ctx context.Context, path string, o dataset.Options, like *kernelgen.Points) (*dataset.Reader, error) {
	o.Schema = new(like.Schema())
	return dataset.Open(ctx, path, o)
}

func (a *app) predict(ctx context.Context, f *predictFlags, dir, data string) (err error) {
	format, err := f.input.options(a)
	if err != nil {
		return err
	}
	if folder.Predictor.Holds(data) {
		return usage(fmt.Sprintf("%s is a predictor, which comes first: predict PREDICTOR DATA", data))
	}
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a predictor but a file: name a folder that `nysstream fit` wrote", dir)
	}
	p, err := learn.Load(ctx, a.workspace, dir)
	if err != nil {
		return err
	}
	defer closeInto(&err, p)
	if !p.Converged {
		a.warn(fmt.Sprintf("the fit of %s had not converged: its residual is %.3g", dir, p.Residual))
	}
	rows, err := openNewRows(ctx, data, format, p.Points())
	if err != nil {
		return err
	}
	defer closeInto(&err, rows)

	out := &predictionWriter{json: a.json, lines: spool{space: a.workspace}, variances: spool{space: a.workspace}}
	defer closeInto(&err, out)
	predict := p.Predict
	if f.variance {
		predict = p.PredictVariance
	}
	score, err := predict(ctx, rows, func(run learn.Predictions) error { return out.add(ctx, run) })
	if err != nil {
		return err
	}
	if err := out.print(a.stdout, p.Task, score); err != nil {
		return err
	}
	a.printScore(score)
	return nil
}

// printScore prints a result and no note, so --quiet leaves it alone.
func (a *app) printScore(s learn.Score) {
	switch {
	case a.json:
	case s.Accuracy != nil:
		a.progress.println(fmt.Sprintf("accuracy %.2f%% (%d of %d), error %.2f%%",
			100**s.Accuracy, *s.Correct, s.Labelled, 100*(1-*s.Accuracy)))
	case s.RMSE != nil:
		a.progress.println(fmt.Sprintf("RMSE %.6g, R² %s (%d rows)", *s.RMSE, optional(s.R2), s.Labelled))
	}
}

// predictionWriter holds predictions back, so that a bad row leaves nothing on standard output.
type predictionWriter struct {
	json             bool
	lines, variances spool // as JSON, the elements of two lists
	started          bool
}

func (w *predictionWriter) add(ctx context.Context, run learn.Predictions) error {
	var lines, variances []byte
	for i := range run.Lines {
		if w.json && w.started {
			lines, variances = append(lines, ", "...), append(variances, ", "...)
		}
		w.started = true
		switch {
		case run.Classes == nil:
			lines = strconv.AppendFloat(lines, run.Values.At(i, 0), 'g', -1, 64)
		case w.json:
			quoted, _ := json.Marshal(run.Classes[i]) // a string never fails
			lines = append(lines, quoted...)
		default:
			lines = append(lines, oneLine(run.Classes[i])...)
		}
		if run.Variances != nil && w.json {
			variances = strconv.AppendFloat(variances, run.Variances[i], 'g', -1, 64)
		} else if run.Variances != nil {
			lines = strconv.AppendFloat(append(lines, '\t'), run.Variances[i], 'g', -1, 64)
		}
		if !w.json {
			lines = append(lines, '\n')
		}
	}
	if run.Variances == nil {
		variances = nil
	}
	return errors.Join(w.lines.write(ctx, lines), w.variances.write(ctx, variances))
}

func (w *predictionWriter) print(stdout io.Writer, task learn.Task, score learn.Score) error {
	if !w.json {
		return w.lines.copyTo(stdout)
	}
	head, err := json.MarshalIndent(struct {
		Task learn.Task `json:"task"`
		learn.Score
	}{task, score}, "", "  ")
	if err != nil {
		return err
	}
	out := bufio.NewWriter(stdout) // which keeps its first error for Flush
	fmt.Fprintf(out, "%s,\n  \"predictions\": [", bytes.TrimSuffix(head, []byte("\n}")))
	if err = w.lines.copyTo(out); err == nil && !w.variances.empty() {
		fmt.Fprint(out, "],\n  \"variances\": [")
		err = w.variances.copyTo(out)
	}
	if err != nil {
		return err
	}
	fmt.Fprint(out, "]\n}\n")
	return out.Flush()
}

// Close removes the scratch files.
func (w *predictionWriter) Close() error { return errors.Join(w.lines.close(), w.variances.close()) }

// spool is text that goes to a scratch file when it is long.
type spool struct {
	space *pass.Workspace
	file  *os.File
	tail  []byte
}

func (s *spool) write(ctx context.Context, text []byte) (err error) {
	s.tail = append(s.tail, text...)
	if len(s.tail) < 1<<20 {
		return nil
	}
	if s.file == nil {
		if s.file, err = tall.Scratch(ctx, s.space); err != nil {
			return err
		}
	}
	_, err = s.file.Write(s.tail)
	s.tail = s.tail[:0]
	return tall.ScratchError(err)
}

func (s *spool) empty() bool { return s.file == nil && len(s.tail) == 0 }

func (s *spool) copyTo(w io.Writer) error {
	if s.file != nil {
		if _, err := s.file.Seek(0, io.SeekStart); err != nil {
			return err
		}
		if _, err := io.Copy(w, s.file); err != nil {
			return err
		}
	}
	_, err := w.Write(s.tail)
	return err
}

func (s *spool) close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
