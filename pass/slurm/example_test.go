package slurm_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"

	"gonum.org/v1/gonum/mat"

	"github.com/nysstream/nysstream/pass"
	"github.com/nysstream/nysstream/pass/slurm"
)

// A driver spreads a pass over two shards. Submit runs them in this process, so that the example needs no cluster.
// Under Slurm, leave Submit out and set Options.Command to a program that calls RunShard.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example") // on a cluster, a folder that every node sees
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir) //nolint:errcheck // temporary

	// The driver and the shards make the same matrix from its description, which here is only its size.
	twos := func(size int) pass.Source {
		info := pass.Info{Size: size, BlockColumns: 250, ID: fmt.Sprint("twos ", size)}
		return pass.FromFunc(info, func(tile *mat.Dense, _, _ int) error {
			tile.Apply(func(_, _ int, _ float64) float64 { return 2 }, tile)
			return nil
		})
	}
	worker := slurm.Worker{
		Open: func(_ context.Context, _ *pass.Workspace, description json.RawMessage, _ *os.File) (pass.Source, error) {
			var size int
			err := json.Unmarshal(description, &size)
			return twos(size), err
		},
	}
	submit := func(ctx context.Context, plan string, shards []int) error {
		for _, index := range shards {
			if _, err := slurm.RunShard(ctx, plan, index, worker); err != nil {
				return err
			}
			fmt.Println("shard", index, "is done")
		}
		return nil
	}

	cluster, err := slurm.Open(ctx, slurm.Options{Dir: dir, Shards: 2, Submit: submit})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close() //nolint:errcheck // no job is left to cancel
	engine := pass.NewEngine(twos(1000), nil)
	engine.Executor, err = cluster.Executor(ctx, slurm.Source{Description: json.RawMessage("1000")})
	if err != nil {
		log.Fatal(err)
	}
	norm := pass.NewNorm()
	if err := engine.Run(ctx, norm); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("squared norm: %.0f\n", norm.Result())
	// Output:
	// shard 0 is done
	// shard 1 is done
	// squared norm: 4000000
}
