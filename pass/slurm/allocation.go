package slurm

import (
	"cmp"
	"context"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// allocation is what Slurm has given the job that this process runs in.
type allocation struct {
	cpus                  []int // that steps can use, on each node
	perCore               int   // CPUs; a step takes whole cores
	memoryPerNode, perCPU int64 // bytes; if both are set, one was inherited from another job
	overlap               bool  // steps must share CPUs, as with a driver that is itself a step and holds them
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

// readAllocation goes by Slurm's variables alone.
func readAllocation() allocation {
	a := allocation{
		memoryPerNode: int64(variable("SLURM_MEM_PER_NODE")) << 20, perCPU: int64(variable("SLURM_MEM_PER_CPU")) << 20,
		perCore: 1, overlap: os.Getenv("SLURM_STEP_ID") != "",
	}
	for _, run := range nodeRun.FindAllStringSubmatch(os.Getenv("SLURM_JOB_CPUS_PER_NODE"), -1) {
		a.cpus = append(a.cpus, slices.Repeat([]int{max(number(run[1]), 1)}, max(number(run[2]), 1))...)
	}
	if a.cpus == nil {
		a.cpus = slices.Repeat([]int{1}, max(variable("SLURM_JOB_NUM_NODES"), 1))
	}
	return a
}

// field returns the value of the first Name=value in scontrol's output.
func field(text, name string) string {
	_, rest, _ := strings.Cut(" "+text, " "+name+"=")
	value, _, _ := strings.Cut(rest, " ")
	return value
}

// nodeMemory matches the MiB that a job has on some nodes. It is 0 or 1 on a cluster that does not count memory.
var nodeMemory = regexp.MustCompile(` Mem=([0-9]{2,})`)

// askAllocation adds what only the controller knows, for steps with the given options. The variables say nothing of
// hyperthreads or of a job with --mem=0, and may be those of the job that submitted this one.
func askAllocation(ctx context.Context, args []string) allocation {
	a := readAllocation()
	a.overlap = a.overlap || slices.ContainsFunc(args, func(arg string) bool { return names(arg, "--overlap") })
	id := os.Getenv("SLURM_JOB_ID")
	jobs, _ := call(ctx, "scontrol", "--oneliner", "--details", "show", "job", id) // if it fails, the variables must do
	// An array's number lists all its tasks.
	_, job, _ := strings.Cut("\n"+jobs, "\nJobId="+id+" ")
	job, _, _ = strings.Cut(job, "\n")
	if list := field(job, "NodeList"); list != "" {
		nodes, _ := call(ctx, "scontrol", "--oneliner", "show", "node", list)
		for node := range strings.Lines(nodes) {
			cores := number(field(node, "Sockets")) * number(field(node, "CoresPerSocket"))
			a.perCore = max(a.perCore, number(field(node, "CPUTot"))/max(cores, 1))
		}
	}
	// The variables count only the hyperthreads that the job asked for, but its steps may ask for fewer still.
	shape := field(job, "ReqB:S:C:T")
	a.perCore = lower(a.perCore, number(shape[strings.LastIndex(shape, ":")+1:]))
	if used := threadsPerCore(args); used > 0 && used < a.perCore {
		for i, has := range a.cpus {
			a.cpus[i] = max(has/a.perCore, 1) * used
		}
		a.perCore = used
	}
	var least int64
	for _, match := range nodeMemory.FindAllStringSubmatch(job, -1) {
		least = lower(least, int64(number(match[1]))<<20)
	}
	switch {
	case least > 0 && field(job, "MinMemoryCPU") != "":
		a.memoryPerNode, a.perCPU = 0, least/int64(slices.Min(a.cpus))
	case least > 0:
		a.memoryPerNode, a.perCPU = least, 0
	case a.perCPU == 0:
		a.memoryPerNode = lower(a.memoryPerNode, machineMemory())
	}
	return a
}

// threadsPerCore returns how many hyperthreads of a core the environment and args leave a step, or 0 for all.
func threadsPerCore(args []string) int {
	used, hint := variable("SLURM_THREADS_PER_CORE"), os.Getenv("SLURM_HINT")
	for _, arg := range args {
		switch _, value, _ := strings.Cut(arg, "="); {
		case names(arg, "--hint"):
			hint = value
		case names(arg, "--threads-per-core") && !names(arg, "--threads"):
			used = lower(used, number(value))
		}
	}
	if strings.Contains(hint, "nomultithread") || strings.Contains(hint, "compute_bound") {
		return 1
	}
	return used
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

// shardCPUs returns the CPUs of as many whole cores as let all shards run side by side, or else of one.
func (a allocation) shardCPUs(shards int) int {
	cpus := slices.Max(a.cpus)
	for cpus > a.perCore && len(a.slots(cpus)) < shards {
		cpus = (cpus - 1) / a.perCore * a.perCore
	}
	return cpus
}

// memory returns the bytes that go with that many CPUs of a node, or 0 if there is no limit.
func (a allocation) memory(cpus int) int64 { return lower(a.memoryPerNode, a.perCPU*int64(cpus)) }

// shardMemory lowers limit to a step's share of its node. The driver lives on one of them, and keeps up to half.
func (a allocation) shardMemory(shards int, limit int64) int64 {
	cpus, driver := a.shardCPUs(shards), limit
	for _, has := range a.cpus {
		if node := a.memory(has); has >= cpus {
			limit = lower(limit, (node-lower(driver, node/2))/int64(min(has/cpus, shards)))
		}
	}
	return limit
}

// lower returns the tighter of two limits, of which 0 or less is none.
func lower[T int | int64](a, b T) T {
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
	return min(cpus, runtime.GOMAXPROCS(0)), a.memory(cpus)
}
