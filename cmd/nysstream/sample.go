package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

type sampleFlags struct {
	modelFlags
	size int
}

func sampleCommand(a *app) *cobra.Command {
	var f sampleFlags
	cmd := &cobra.Command{
		Use:     "sample [SOURCE] --size N",
		GroupID: groupLearn,
		Short:   "Draw a diverse set of rows",
		Long: `Draw rows that are unlike each other, and print their numbers, counted from 0, one a line.
The probability of a set is proportional to the determinant of the model's kernel within it: a k-DPP.

` + modelSourceHelp,
		Example: `  nysstream sample mnist.ss.model --size 100
  nysstream sample data.csv --scale unit --size 300 --seed 7 > landmarks.txt`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.sample(cmd, &f, args) },
	}
	f.add(cmd)
	cmd.Flags().IntVar(&f.size, "size", 0, "the number of rows to draw")
	_ = cmd.MarkFlagRequired("size") // it exists
	return cmd
}

type sampleReport struct {
	Rows []int  `json:"rows"`
	Size int    `json:"m"`
	Seed uint64 `json:"seed"`
	workReport
}

func (a *app) sample(cmd *cobra.Command, f *sampleFlags, args []string) (err error) {
	ctx := cmd.Context()
	if err := positive(cmd, "size"); err != nil {
		return err
	}
	path, err := sourcePath(args)
	if err != nil {
		return err
	}
	s, err := a.openModelSource(cmd, &f.modelFlags, path, "seed")
	if err != nil {
		return err
	}
	defer closeInto(&err, s)
	if f.size > s.size() {
		return usage(fmt.Sprintf("--size %d is more than the %d rows", f.size, s.size()))
	}
	if err := a.makeModel(cmd, s); err != nil {
		return err
	}
	rows, err := s.model.Sample(ctx, f.size, f.method.Seed)
	if err != nil {
		return err
	}
	if err := s.succeeded(ctx); err != nil {
		return err
	}
	if a.json {
		return printJSON(a, sampleReport{rows, s.size(), f.method.Seed, a.describeWork(s)})
	}
	return printLines(a.stdout, rows)
}
