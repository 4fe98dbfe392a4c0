package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/cmd/internal/chart"
	"github.com/nysstream/nysstream/internal/disk"
	"github.com/nysstream/nysstream/pass"
)

type compareFlags struct {
	source             sourceFlags
	tuning             tuningFlags
	columns            []int
	methods, samplers  []string
	plot, against, csv string
	noReference        bool
}

func compareCommand(a *app) *cobra.Command {
	var f compareFlags
	cmd := &cobra.Command{
		Use:     "compare [SOURCE]",
		GroupID: groupApproximate,
		Short:   "Compare methods, samplers and numbers of columns by error and time",
		Long: `Run every method with every sampler and number of columns, and print each error, relative to ‖K‖_F, and time.
SOURCE is as for approximate. No model is saved.

Every draw makes its own passes, so its time is its own; passes that only measure the error are not timed.
With --repeats, the draws take the seeds from --seed up, and you get the least, the mean and the standard deviation of
their errors, and their mean time. A combination that has no meaning, does not fit --memory, or needs a positive
semidefinite K and finds another, is skipped with the reason.

The reference is the least error of any matrix of rank c, or of rank --rank. It comes from K's top eigenvalues, in
passes of its own, and is good to about 1%. A shift or parts give a higher rank, and can go below it.
It is left out where it is below 1e-5, and where K is indefinite.`,
		Example: `  nysstream compare mnist.kernel --columns 100,200,400 --plot compare.png
  nysstream compare data.csv --scale unit --method standard --sampler uniform,kmeans,rpcholesky --repeats 10
  nysstream compare data.libsvm --method ss-joint,meka --refine 1 --plot bytes.png --against bytes
  nysstream compare data.libsvm --rank 2 --columns 2,4,10 --method standard,qr --csv fixed-rank.csv`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.compare(cmd, &f, args) },
	}
	f.source.add(cmd)
	f.tuning.add(cmd)
	flags := cmd.Flags()
	flags.IntSliceVar(&f.columns, "columns", nil,
		"`numbers` of columns, between commas (default 50,100,200,400, or 1, 2, 4 and 8 times --rank)")
	flags.StringSliceVar(&f.methods, "method", nil,
		"`names` from "+listed(approx.Methods())+" (default all but ss-qr; qr only with --rank, and meka and ensemble only with --parts)")
	flags.StringSliceVar(&f.samplers, "sampler", []string{string(approx.Uniform)},
		"`names` from "+listed(approx.Samplers()))
	flags.StringVar(&f.plot, "plot", "", "draw error and time to this .png or .svg `file`")
	flags.StringVar(&f.against, "against", againstColumns, "the plot's horizontal axis: columns, or the bytes of the model")
	offer(cmd, "against", againstColumns, againstBytes)
	flags.StringVar(&f.csv, "csv", "", "also write the results to this CSV `file`")
	flags.BoolVar(&f.noReference, "no-reference", false, "save the passes that find the best possible errors")
	offer(cmd, "method", approx.Methods()...)
	offer(cmd, "sampler", approx.Samplers()...)
	return cmd
}

// curves checks the flags, and returns the options of each method with each sampler.
func (f *compareFlags) curves(cmd *cobra.Command) ([]approx.Options, error) {
	if !cmd.Flags().Changed("method") {
		for _, m := range approx.Methods() {
			// Without a rank, qr is standard. Parts multiply the columns, and so the cost.
			// ss-qr is for many more columns than the others take.
			if (m != approx.QR || f.tuning.Rank > 0) && (!m.HasParts() || f.tuning.Parts > 0) && m != approx.SSQR {
				f.methods = append(f.methods, string(m))
			}
		}
	}
	methods, err := f.tuning.forMethods(cmd, f.methods)
	if err != nil {
		return nil, err
	}
	slices.Sort(f.columns)
	f.columns = slices.Compact(f.columns)
	switch {
	case len(f.columns) > 0 && f.columns[0] < 1:
		return nil, usage(fmt.Sprintf("--columns lists %d: each must be positive", f.columns[0]))
	case len(f.samplers) == 0 || slices.Contains(f.samplers, ""):
		return nil, usage(fmt.Sprintf("--sampler has an empty name: choose from %v", approx.Samplers()))
	case f.against != againstColumns && f.against != againstBytes:
		return nil, usage(fmt.Sprintf("--against %q is neither columns nor bytes", f.against))
	case f.plot == "" && cmd.Flags().Changed("against"):
		return nil, usage("--against chooses the axis of a plot: add --plot")
	case f.tuning.Error == approx.ErrorNone:
		return nil, usage("--error none leaves nothing to compare: choose auto, exact or estimate")
	}
	for i, name := range f.samplers {
		if slices.Contains(f.samplers[:i], name) {
			return nil, usage(fmt.Sprintf("--sampler lists %s twice", name))
		}
		if err := (approx.Options{Method: approx.Modified, Sampler: approx.Sampler(name)}).Validate(); err != nil {
			return nil, err
		}
	}
	var all []approx.Options
	for _, o := range methods {
		if err := o.Validate(); err != nil {
			return nil, err
		}
		for _, name := range f.samplers {
			o.Sampler, o.Repeats = approx.Sampler(name), 1
			all = append(all, o)
		}
	}
	if !slices.ContainsFunc(all, func(o approx.Options) bool { return o.Validate() == nil }) {
		return nil, all[0].Validate()
	}
	return all, nil
}

func (f *compareFlags) checkOutputs(source string) error {
	if f.plot != "" {
		if err := chart.CheckPath(f.plot); err != nil {
			return usageError{err}
		}
	}
	taken := []string{disk.Resolve(source)}
	if f.source.store != "" {
		taken = append(taken, disk.Resolve(f.source.store))
	}
	for _, path := range []string{f.plot, f.csv} {
		if path == "" {
			continue
		}
		if slices.Contains(taken, disk.Resolve(path)) {
			return usage(path + " is named twice: give the source, the plot and the CSV file a name each")
		}
		if err := checkOutputFile(path, f.source.force); err != nil {
			return err
		}
		taken = append(taken, disk.Resolve(path))
	}
	return nil
}

// defaultColumns doubles three times: from the rank, or else up to 400 or half of the m rows.
func defaultColumns(m, rank int) (columns []int) {
	for i := range 4 {
		if rank > 0 {
			columns = append(columns, min(min(rank, m)<<i, m))
		} else {
			columns = append(columns, max(1, min(400, (m+1)/2)>>(3-i)))
		}
	}
	return slices.Compact(columns)
}

func (a *app) compare(cmd *cobra.Command, f *compareFlags, args []string) (err error) {
	ctx := cmd.Context()
	curves, err := f.curves(cmd)
	if err != nil {
		return err
	}
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	if err := f.checkOutputs(path); err != nil {
		return err
	}
	s, err := a.openMatrix(cmd, &f.source, path)
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	c := comparison{app: a, repeats: f.tuning.Repeats}
	c.Size = s.Info().Size
	if len(f.columns) == 0 {
		f.columns = defaultColumns(c.Size, f.tuning.Rank)
	}
	jobs, err := c.feasible(cmd, s, curves, f.columns)
	if err != nil {
		return err
	}
	if err := a.moveToStore(cmd, &f.source, s); err != nil {
		return err
	}
	engine, succeeded, err := a.newEngine(ctx, s, "")
	if err != nil {
		return err
	}
	if err := c.run(ctx, engine, jobs); err != nil {
		return err
	}
	c.Kernel = s.Points().Kernel()
	if !f.noReference {
		if err := c.addReference(ctx, engine, f.tuning.Rank); err != nil {
			return err
		}
	}
	c.totalsReport = a.describeTotals(s, engine)

	// A file that cannot be written must not cost the user the results.
	if a.json {
		err = printJSON(a, c.compareReport)
	} else {
		err = c.print(a.stdout)
	}
	if f.csv != "" {
		err = errors.Join(err, c.writeCSV(ctx, f.csv, path))
	}
	if f.plot != "" {
		err = errors.Join(err, chart.Lines(ctx, f.plot, c.figure(filepath.Base(path), f.tuning.Rank, f.against)))
	}
	return errors.Join(err, succeeded(ctx))
}

// comparison is a sweep under way.
type comparison struct {
	compareReport
	app        *app
	repeats    int
	firstSkip  error
	indefinite bool // whether a method met evidence that K is
}

// skip notes a combination whose error concerns it alone, and returns any other error.
func (c *comparison) skip(o approx.Options, err error) error {
	_, tooLarge := errors.AsType[*pass.MemoryError](err)
	indefinite := errors.Is(err, approx.ErrIndefinite)
	if !tooLarge && !indefinite && !errors.Is(err, approx.ErrOptions) {
		return err
	}
	c.indefinite, c.firstSkip = c.indefinite || indefinite, cmp.Or(c.firstSkip, err)
	c.Skipped = append(c.Skipped, skippedReport{o.Method, o.Sampler, o.Columns, c.app.spell(err)})
	return nil
}

func (c *comparison) nothingLeft() error {
	return fmt.Errorf("every combination was skipped; the first, %s, because: %w", c.Skipped[0], c.firstSkip)
}

// feasible returns the combinations that suit this matrix and the memory.
func (c *comparison) feasible(cmd *cobra.Command, s *source, curves []approx.Options, columns []int,
) (jobs []approx.Options, err error) {
	for _, o := range curves {
		for _, o.Columns = range columns {
			if err := c.app.checkFeasible(cmd, s, []approx.Options{o}, nil); err == nil {
				jobs = append(jobs, o)
			} else if err := c.skip(o, err); err != nil {
				return nil, err
			}
		}
	}
	if len(jobs) == 0 {
		return nil, c.nothingLeft()
	}
	return jobs, nil
}

func (c *comparison) run(ctx context.Context, e *pass.Engine, jobs []approx.Options) error {
	for i, o := range jobs {
		row, err := c.draws(ctx, e, o)
		if err != nil {
			if err := c.skip(o, err); err != nil {
				return err
			}
			continue
		}
		c.Results = append(c.Results, row)
		c.app.note(fmt.Sprintf("[%d/%d] %s, %s, %d columns: error %s in %s",
			i+1, len(jobs), o.Method, o.Sampler, o.Columns, row.errorText(), briefTime(row.Seconds)))
	}
	if len(c.Results) == 0 {
		return c.nothingLeft()
	}
	return nil
}

// draws runs a combination once for each repeat. Options.Repeats would share passes, and tell only the least error.
func (c *comparison) draws(ctx context.Context, e *pass.Engine, o approx.Options) (compareRow, error) {
	row := compareRow{Refine: o.Refine, Krylov: o.Krylov}
	for range c.repeats {
		r, err := approx.Run(ctx, e, o)
		if err != nil {
			return row, err
		}
		row.add(r, o.Seed)
		if err := r.Model.Close(); err != nil {
			return row, err
		}
		o.Seed++
	}
	row.Columns = o.Columns // a sampler may stop short of it, which shows in the rank
	return row, nil
}
