package slurm

import (
	"cmp"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
)

// allocation is what Slurm's variables say about the job that this process runs in.
type allocation struct {
	cpus                  []int // of each node
	memoryPerNode, perCPU int64 // bytes; at most one is set
	inStep                bool
}

// number returns 0 for what is no count.
func number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		return 0
	}
	return max(n, 0)
}

func variable(name string) int { return number(os.Getenv(name)) }

// nodeRun is a part of a list such as "72(x2),36".
var nodeRun = regexp.MustCompile(`([0-9]+)(?:\(x([0-9]+)\))?`)

func readAllocation() allocation {
	a := allocation{
		memoryPerNode: int64(variable("SLURM_MEM_PER_NODE")) << 20, perCPU: int64(variable("SLURM_MEM_PER_CPU")) << 20,
		inStep: os.Getenv("SLURM_STEP_ID") != "",
	}
	for _, run := range nodeRun.FindAllStringSubmatch(os.Getenv("SLURM_JOB_CPUS_PER_NODE"), -1) {
		a.cpus = append(a.cpus, slices.Repeat([]int{max(number(run[1]), 1)}, max(number(run[2]), 1))...)
	}
	if a.cpus == nil {
		a.cpus = slices.Repeat([]int{1}, max(variable("SLURM_JOB_NUM_NODES"), 1))
	}
	return a
}

// slots lists a node once for each step of that many CPUs that fits on it, going round the nodes.
func (a allocation) slots(cpus int) (nodes []int) {
	for used, most := cpus, slices.Max(a.cpus); used <= most; used += cpus {
		for node, has := range a.cpus {
			if has >= used {
				nodes = append(nodes, node)
			}
		}
	}
	return nodes
}

// shardCPUs returns the most CPUs that each shard can have while all run side by side, or else 1.
func (a allocation) shardCPUs(shards int) int {
	cpus := slices.Max(a.cpus)
	for cpus > 1 && len(a.slots(cpus)) < shards {
		cpus--
	}
	return cpus
}

// shardMemory lowers limit to a step's share of its node. The driver lives on one of them, and keeps up to half.
func (a allocation) shardMemory(shards int, limit int64) int64 {
	cpus, driver := a.shardCPUs(shards), limit
	for _, has := range a.cpus {
		if node := cmp.Or(a.memoryPerNode, a.perCPU*int64(has)); has >= cpus {
			limit = lower(limit, (node-lower(driver, node/2))/int64(min(has/cpus, shards)))
		}
	}
	return limit
}

// lower returns the tighter of two limits, of which 0 or less is none.
func lower(a, b int64) int64 {
	if a <= 0 || b > 0 && b < a {
		return max(b, 0)
	}
	return a
}

// granted returns the threads and the bytes that Slurm has given this shard, or 0 for what it has not limited.
func granted() (threads int, memory int64) {
	if !inAllocation() {
		return 0, 0
	}
	a, cpus := readAllocation(), cmp.Or(variable("SLURM_CPUS_PER_TASK"), variable("SLURM_CPUS_ON_NODE"))
	return min(cpus, runtime.GOMAXPROCS(0)), cmp.Or(a.memoryPerNode, a.perCPU*int64(cpus))
}
