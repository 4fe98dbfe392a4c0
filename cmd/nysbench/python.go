package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"
)

func init() { subcommands = append(subcommands, pythonCommand) }

// pythonBench runs the Python package, on the binary under test, and scikit-learn in turn.
type pythonBench struct {
	bench
	python interpreter
	source string // of the package
}

func pythonCommand(a *app) *cobra.Command {
	p := &pythonBench{bench: bench{app: a}}
	cmd := &cobra.Command{
		Use:   "python",
		Short: "Time the Python package beside scikit-learn and LightGBM",
		Long: `Fit KernelRidge(kernel="rbf") to generated rows of 10 features, and predict 1,000 others.
Neither side is charged for starting Python or for imports. Our memory is Python's peak plus the command's.

  ridge       1,000 and 20,000 rows, against scikit-learn, which needs 10 GB for the second
  serve       one row at a time from a fitted AutoRegressor, against LightGBM, which --python must have
  estimators  the other estimators against scikit-learn's on 2,000 rows, and alone on 100,000`,
		Example: `  nysbench python
  nysbench python --size full --update docs/benchmarks.md`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			sections := []benchSection{{name: "ridge", run: p.ridge}, {name: "serve", run: p.serve}, {name: "estimators", run: p.estimators}}
			return p.runSections(cmd, sections, func(chosen []benchSection) error { return p.prepare(cmd.Context(), chosen) })
		},
	}
	p.addFlags(cmd, "quick")
	f := cmd.Flags()
	f.StringVar(&p.python.path, "python", "/usr/bin/python3", "the `interpreter` that has scikit-learn and OpenBLAS")
	f.StringVar(&p.source, "package", filepath.Join("cmd", "python", "src"), "the `folder` that holds the Python package")
	return cmd
}

func (p *pythonBench) prepare(ctx context.Context, sections []benchSection) (err error) {
	if _, err := os.Stat(filepath.Join(p.source, "nysstream", "__init__.py")); err != nil {
		return usageError{fmt.Errorf("--package: %w; run this at the top of the repository", err)}
	}
	p.python.pause = float64(p.sized(20, 200)) / 1000
	p.python.env = peerEnvironment(os.Environ(), "")
	if slices.ContainsFunc(sections, func(s benchSection) bool { return s.name == "ridge" }) { // no other peer uses BLAS
		var probe blasProbe
		probe, err = p.python.tune(ctx, p.app, p.sized(1000, 20000))
		p.hardware.add("Peers", probe.BLAS.Versions)
		p.hardware.add("OpenBLAS", probe.String())
	}
	p.python.env = append(p.python.env, "PYTHONPATH="+p.source, "NYSSTREAM_BINARY="+p.binary, "TMPDIR="+p.root)
	return err
}

// fit times the module's KernelRidge in a process of its own, so that no side inherits the other's memory.
func (p *pythonBench) fit(ctx context.Context, module string, s peerSettings, runs int) (trials []trial, err error) {
	script, err := p.python.start(ctx, "ridge", s)
	if err != nil {
		return nil, err
	}
	defer script.stop()
	for range runs {
		t, err := script.fastest(module)
		if err != nil {
			return nil, err
		}
		p.note(fmt.Sprintf("%s rows: %s: %s", countCell(s.Rows), module, t))
		trials = append(trials, t)
	}
	return trials, nil
}

func (p *pythonBench) ridge(ctx context.Context) (_ *sectionResult, err error) {
	result := &sectionResult{}
	for _, size := range []struct {
		rows, runs int
		atLeast    float64
	}{{1000, p.sized(3, 9), 0}, {p.sized(3000, 20_000), p.sized(1, 3), 2}} {
		c := &comparison{
			Work: "fit " + countCell(size.rows) + " rows, predict 1,000", Peer: "scikit-learn", AtLeast: size.atLeast,
			Rule: answerRule{Name: "difference from the peer", Limit: 1e-6},
		}
		s := peerSettings{Rows: size.rows, Out: p.path("predictions.npy")}
		if c.Theirs, err = p.fit(ctx, "sklearn.kernel_ridge", s, size.runs); err != nil {
			return nil, err
		}
		if c.Ours, err = p.fit(ctx, "nysstream", s, size.runs); err != nil {
			return nil, err
		}
		result.Comparisons = append(result.Comparisons, c)
	}
	return result, nil
}
