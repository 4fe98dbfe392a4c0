package slurm

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/nysstream/nysstream/internal/disk"
)

const planVersion = 1

// plan is what a shard is told. Its file is sealed JSON.
type plan struct {
	FormatVersion int `json:"format_version"`
	// ID starts the names of the plan's files.
	ID   string `json:"id"`
	Name string `json:"name"`
	// Key is that of the pass, which is saved beside the plan. A build has none.
	Key     string          `json:"key,omitempty"`
	Source  json.RawMessage `json:"source"`
	Data    *dataFile       `json:"data,omitempty"`
	Memory  int64           `json:"memory,omitempty"`
	Threads int             `json:"threads,omitempty"`
	// Shards lists the blocks of each shard.
	Shards [][]int `json:"shards"`
}

// dataFile is Source.Data in the work folder.
type dataFile struct {
	Name string `json:"name"`
	disk.Sum
}

// newPlan names a plan after all that its partials depend on, so that a restarted driver finds them.
func (c *Cluster) newPlan(kind, name, key string, source json.RawMessage, work []int64) *plan {
	shards := split(work, c.options.Shards)
	return &plan{
		FormatVersion: planVersion, ID: kind + "-" + digest(fmt.Appendf(nil, "%s %s %v", key, source, shards)),
		Name: name, Key: key, Source: source, Memory: c.options.Memory, Threads: c.threads, Shards: shards,
	}
}

// split deals the blocks out to at most n shards: each, from the largest down, to the shard with the least so far.
func split(work []int64, n int) [][]int {
	order := make([]int, len(work))
	for j := range order {
		order[j] = j
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(work[b], work[a]) })
	n = min(n, len(work))
	shards, load := make([][]int, n), make([]int64, n)
	for _, j := range order {
		i := slices.Index(load, slices.Min(load))
		shards[i], load[i] = append(shards[i], j), load[i]+max(work[j], 1)
	}
	for _, blocks := range shards {
		slices.Sort(blocks)
	}
	return shards
}

func (p *plan) write(ctx context.Context, dir string) error {
	text, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return disk.WriteBytes(ctx, filepath.Join(dir, p.ID+planSuffix), disk.Seal(text))
}

func readPlan(path string) (*plan, error) {
	text, err := disk.ReadSealed(path, "plan", planVersion)
	if err != nil && !errors.Is(err, disk.ErrDamaged) {
		return nil, err
	}
	if p := new(plan); err == nil && json.Unmarshal(text, p) == nil && workFile.MatchString(p.ID+planSuffix) &&
		(p.Data == nil || workFile.MatchString(p.Data.Name)) {
		return p, nil
	}
	return nil, fmt.Errorf("%s is damaged, or is no plan: name a *%s file in a driver's work folder", path, planSuffix)
}
