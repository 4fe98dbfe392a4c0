package slurm

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Slurm's programs read options from the environment. Those that describe the driver's own job would reshape its
// shards, a user's filters would hide jobs from squeue and scancel, and SBATCH_WAIT would block. Defaults such as
// SBATCH_ACCOUNT and SBATCH_PARTITION are the user's, and stay.
var (
	harmful = regexp.MustCompile(`^(SLURM_|SRUN_|SQUEUE_|SCANCEL_|SBATCH_(WAIT|ARRAY_INX|CLUSTERS|INPUT)=)`)
	needed  = regexp.MustCompile(`^SLURM_(CONF|CONF_SERVER|JWT|JOB_ID|WORKING_CLUSTER|UMASK)=`)
)

func command(ctx context.Context, tool string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, tool, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return harmful.MatchString(v) && !needed.MatchString(v)
	})
	cmd.SysProcAttr = childAttributes()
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
