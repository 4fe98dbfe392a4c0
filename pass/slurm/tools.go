package slurm

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Slurm's programs read options from the environment. These are dropped: what describes the driver's own job would
// reshape its shards, a user's filters would hide jobs from squeue and scancel, and the others would make the programs
// wait or redirect their streams. The rest, such as SLURM_CONF, SLURM_HINT and SBATCH_ACCOUNT, are the user's.
var harmful = regexp.MustCompile(`^(SRUN_|SQUEUE_|SCANCEL_|SCONTROL_|SBATCH_(WAIT|ARRAY_INX|INPUT)=|SLURM_(` +
	`JOB|STEP|ARRAY_|HET_|PACK_|NODE|NNODES|NTASKS|NPROCS|TASKS_|CPUS_|CPU_BIND|MEM_|GPU|GRES|TRES_|DIST|ARBITRARY_|` +
	`HOSTFILE|OVER|EXCLUSIVE|EXACT|RESV_PORTS|MPI_|EXPORT_ENV|BCAST|PTY_|STD|LABELIO|IMMEDIATE|WAIT=))`)

func command(ctx context.Context, tool string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, tool, args...)
	cmd.Env, cmd.SysProcAttr = slices.DeleteFunc(os.Environ(), harmful.MatchString), childAttributes()
	// All the programs must ask the cluster that the jobs are on, and only sbatch reads SBATCH_CLUSTERS.
	clusters := cmp.Or(os.Getenv("SLURM_CLUSTERS"), os.Getenv("SBATCH_CLUSTERS"))
	if inAllocation() {
		cmd.Env = append(cmd.Env, "SLURM_JOB_ID="+os.Getenv("SLURM_JOB_ID"))
		clusters = os.Getenv("SLURM_CLUSTERS")
		if clusters != "" {
			clusters = cmp.Or(os.Getenv("SLURM_CLUSTER_NAME"), clusters)
		}
	}
	if clusters != "" {
		cmd.Env = append(cmd.Env, "SLURM_CLUSTERS="+clusters, "SBATCH_CLUSTERS="+clusters)
	}
	return cmd
}

// call runs one of Slurm's programs and returns its output, or an error in its own words.
func call(ctx context.Context, tool string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	var stderr strings.Builder
	cmd := command(ctx, tool, args...)
	// An interrupted sbatch gets time to finish, or its job might appear only after we have cancelled the others.
	cmd.Stderr, cmd.Cancel, cmd.WaitDelay = &stderr, func() error { return nil }, 5*time.Second
	out, err := cmd.Output()
	switch said := strings.TrimSpace(stderr.String()); {
	case err == nil:
		return string(out), nil
	case ctx.Err() != nil:
		return "", fmt.Errorf("%s: %w", tool, ctx.Err())
	case said != "":
		return "", fmt.Errorf("%s (%w)", said, err)
	}
	return "", fmt.Errorf("%s: %w", tool, err)
}
