package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/internal/folder"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/pass"
)

const modelSourceHelp = `SOURCE is a model, or else a store or a data file, which is first approximated
with the flags of approximate. Without SOURCE, it is the only *.kernel in the current folder.`

// modelFlags turn the argument SOURCE of a learning command into a model.
type modelFlags struct {
	source sourceFlags
	method methodFlags
}

func (f *modelFlags) add(cmd *cobra.Command) {
	f.source.add(cmd)
	f.method.add(cmd)
}

// modelSource is a model that was loaded, or a matrix and the way to approximate it.
type modelSource struct {
	flags   *modelFlags
	model   *approx.Model // nil until it is loaded or made
	matrix  *source       // nil if SOURCE is a model
	options approx.Options
	exact   bool // whether K's own eigenvectors stand in for a model
	release func()

	engine    *pass.Engine
	succeeded func(context.Context) error // removes what was kept for resuming
}

// refuseWithModel refuses the named flags, which would have no effect on the finished model at path.
func refuseWithModel(cmd *cobra.Command, path string, names []string) error {
	if name := firstGiven(cmd, names...); name != "" {
		return misuse("%s says how to make a model, and %s is one already: leave it out, "+
			"or give it to `nysstream approximate`", flagNamed(name), path)
	}
	return nil
}

// openModelSource loads a model or opens a matrix, and makes no pass. own are the flags for making a model that the
// command has a use for even when it is given one. The caller closes the result.
func (a *app) openModelSource(cmd *cobra.Command, f *modelFlags, path string, own ...string) (*modelSource, error) {
	s := &modelSource{flags: f, release: func() {}, succeeded: func(context.Context) error { return nil }}
	if err := a.openModelOrMatrix(cmd, s, path, own); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	// The labels are in memory twice at most: as text, and as numbers or clusters.
	release, err := a.workspace.Reserve(cmd.Context(), "the labels", 32*int64(s.size()))
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.release = release
	return s, nil
}

func (a *app) openModelOrMatrix(cmd *cobra.Command, s *modelSource, path string, own []string) (err error) {
	if folder.Predictor.Holds(path) {
		return fmt.Errorf("%s is a predictor, and %s needs a model, a store or a data file", path, cmd.Name())
	}
	if !folder.Model.Holds(path) {
		return a.openForModel(cmd, s, path)
	}
	names := slices.Concat(methodFlagNames, kernelFlagNames, inputFlagNames, []string{"store", "checkpoint", "seed"})
	names = slices.DeleteFunc(names, func(name string) bool { return slices.Contains(own, name) })
	if a.cluster.kind != executorLocal {
		names = append(names, "executor")
	}
	if err := refuseWithModel(cmd, path, names); err != nil {
		return err
	}
	s.model, err = approx.Load(cmd.Context(), a.workspace, path)
	return err
}

func (a *app) openForModel(cmd *cobra.Command, s *modelSource, path string) error {
	all, err := s.flags.method.options(cmd)
	if err != nil {
		return err
	}
	if len(all) > 1 {
		return usage(fmt.Sprintf("%s uses one model, and --method lists %d: choose one", cmd.Name(), len(all)))
	}
	if s.matrix, err = a.openMatrix(cmd, &s.flags.source, path); err != nil {
		return err
	}
	err = s.flags.method.setLandmarks(all, s.size())
	s.options = all[0]
	if firstGiven(cmd, "error", "repeats", "target-error") == "" {
		s.options.Error = approx.ErrorNone // it can cost a pass, and nothing here needs it
	}
	return err
}

func (s *modelSource) size() int {
	if s.matrix != nil {
		return s.matrix.Info().Size
	}
	size, _ := s.model.Dims()
	return size
}

// training returns the points that have the labels, or nil for a model of a bare matrix.
func (s *modelSource) training() *kernelgen.Points {
	if s.matrix != nil {
		return s.matrix.Points()
	}
	return s.model.Training
}

// labels returns the label of each row, "" for none.
func (s *modelSource) labels() []string {
	if p := s.training(); p != nil {
		return p.Labels()
	}
	return make([]string, s.size())
}

// startEngine builds the store if one is asked for, and starts the engine over it.
func (a *app) startEngine(cmd *cobra.Command, s *modelSource, checkpointDir string) (err error) {
	if err := a.moveToStore(cmd, &s.flags.source, s.matrix); err != nil {
		return err
	}
	s.engine, s.succeeded, err = a.newEngine(cmd.Context(), s.matrix, checkpointDir)
	return err
}

// startExact starts the engine for a command that makes no model.
func (a *app) startExact(cmd *cobra.Command, s *modelSource) error {
	s.exact = true
	return a.startEngine(cmd, s, s.flags.method.checkpoint)
}

// streams reports whether the command can do without the model, and would gain by it.
func (a *app) streams(s *modelSource) bool {
	elsewhere := s.flags.source.store != "" || s.flags.method.checkpoint != "" || a.cluster.kind != executorLocal
	return s.matrix != nil && !elsewhere && learn.Streams(pass.NewEngine(s.matrix.Source, a.workspace), s.options)
}

// makeModel approximates the matrix, unless there is a model already.
func (a *app) makeModel(cmd *cobra.Command, s *modelSource) error {
	if s.model != nil {
		return nil
	}
	if err := approx.Check(cmd.Context(), pass.NewEngine(s.matrix.Source, a.workspace), s.options); err != nil {
		return err // before any store is built
	}
	a.advise(cmd.Context(), s.matrix.Source, s.flags.source.store, s.options)
	if err := a.startEngine(cmd, s, s.flags.method.checkpoint); err != nil {
		return err
	}
	r, err := approx.Run(cmd.Context(), s.engine, s.options)
	if err != nil {
		return err
	}
	s.model = r.Model
	return nil
}

// Close closes the model and the matrix.
func (s *modelSource) Close() (err error) {
	s.release()
	if s.model != nil {
		err = s.model.Close()
	}
	if s.matrix != nil {
		err = errors.Join(err, s.matrix.Close())
	}
	return err
}

// workReport is what the learning commands say of their model and their cost.
type workReport struct {
	Model modelReport `json:"approximation"`
	costReport
}

// costReport is the passes, the time and the memory that a command took.
type costReport struct {
	Passes           int                       `json:"passes"`
	EvaluationPasses int                       `json:"evaluation_passes"`
	Ledger           []pass.Entry              `json:"ledger"`
	FarField         *kernelgen.FarFieldReport `json:"far_field,omitempty"`
	Build            *pass.Entry               `json:"build,omitempty"`
	Seconds          float64                   `json:"seconds"`
	PeakMemory       int64                     `json:"peak_memory_bytes"`
}

// describeWork is for a command that made or loaded its model itself, or streamed its features.
func (a *app) describeWork(s *modelSource) workReport {
	r := a.newWorkReport(nil, nil)
	if s.engine != nil {
		r = a.newWorkReport(s.engine.Ledger(), s.matrix.built)
	}
	if s.model != nil {
		r.Model = describeModel(s.model, "")
	} else if s.exact {
		r.Model.Method = "exact"
	} else if columns := int(s.options.ModelBytes(s.size())/8) / s.size(); columns > 0 {
		r.Model = modelReport{Method: s.options.Method, Sampler: s.options.Sampler, Columns: columns, Rank: columns}
	}
	return r
}

func (a *app) newWorkReport(ledger []pass.Entry, build *pass.Entry) workReport {
	return workReport{costReport: a.newCostReport(ledger, build)}
}

func (a *app) newCostReport(ledger []pass.Entry, build *pass.Entry) costReport {
	r := costReport{
		Ledger: append([]pass.Entry{}, ledger...), Build: build, Seconds: time.Since(a.started).Seconds(), PeakMemory: peakMemory(),
		FarField: a.farField,
	}
	for _, entry := range r.Ledger {
		if entry.Evaluation {
			r.EvaluationPasses++
		} else {
			r.Passes++
		}
	}
	return r
}
