package slurm

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"testing"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/pass"
)

func errorOf[T any](_ T, err error) error { return err }

func TestNilZeroAndClosedValuesGiveErrors(t *testing.T) {
	ctx, o, work := t.Context(), inProcess(t, 1), []int64{1}
	missing := func(context.Context) ([]int, error) { return []int{7}, nil }
	closed := openDriver(t, o)
	stale, err := closed.Executor(ctx, Source{})
	must(t, err)
	must(t, closed.Close())
	open := openDriver(t, o)
	executor, err := open.Executor(ctx, Source{})
	must(t, err)
	runWith := func(w Worker) error {
		o := inProcess(t, 1)
		o.Submit = func(ctx context.Context, plan string, _ []int) error { return errorOf(RunShard(ctx, plan, 0, w)) }
		return errorOf(openDriver(t, o).multiply(ctx, t))
	}
	var noMatrix pass.Source
	afterClose := pass.NewEngine(matrix, nil)
	afterClose.Executor = stale
	product := pass.NewProduct("K·X", afterClose.Workspace().Tall(mat.NewDense(size, 1, nil)))
	results := map[string]error{
		"Open":                  errorOf(Open(ctx, Options{})),
		"RunShard, no plan":     errorOf(RunShard(ctx, "", 0, worker)),
		"RunShard, zero worker": runWith(Worker{}),
		"RunShard, no matrix": runWith(Worker{
			Open: func(context.Context, *pass.Workspace, json.RawMessage, *os.File) (pass.Source, error) {
				return noMatrix, nil
			},
		}),
		"Execute, nil":           errorOf(executor.Execute(ctx, nil)),
		"Execute, closed":        afterClose.Run(ctx, product),
		"Build, no work":         open.Build(ctx, nil, nil, nil, missing),
		"Build, nil":             open.Build(ctx, nil, []int{0}, work, nil),
		"Build, no such block":   open.Build(ctx, nil, []int{1}, work, missing),
		"Build, no such missing": open.Build(ctx, nil, nil, work, missing),
	}
	for i, c := range []*Cluster{nil, {}, closed.Cluster} {
		results[fmt.Sprint("Executor ", i)] = errorOf(c.Executor(ctx, Source{}))
		results[fmt.Sprint("Build ", i)] = c.Build(ctx, nil, []int{0}, work, missing)
		results[fmt.Sprint("Clear ", i)] = c.Clear(ctx)
		must(t, c.Close())
	}
	for call, err := range results {
		if err == nil {
			t.Errorf("%s: no error", call)
		}
	}
}
