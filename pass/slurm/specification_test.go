//go:build linux

package slurm

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func setenv(t *testing.T, variables string) {
	for _, v := range strings.Fields(variables) {
		name, value, _ := strings.Cut(v, "=")
		t.Setenv(name, value)
	}
}

func TestReservedOptionsInEverySpelling(t *testing.T) {
	refused := strings.Fields("--cluster=a --clusters=a --tasks=2 --arr=1-3 --job=x --out=x --err=x --in=x --ntask=2 " +
		"--wai --wr=true --test --quie --vers -Ma -N2 -vN2 -HsQ -Oo/dev/null")
	for _, arg := range refused {
		if (Options{Args: []string{arg}}).Validate() == nil {
			t.Errorf("%s is let through", arg)
		}
	}
	must(t, Options{Args: strings.Fields("--cluster-constraint=a --ntasks-per-core=1 --nodelist=n1 " +
		"--wait-all-nodes=1 --time=5 --mem=0 --verbose --hint=nomultithread --task-prolog=x --qos=a " +
		"-pNormal -vpNormal -v -H -c4 -wn1"),
	}.Validate())
}

func TestEnvironmentOfSlurmsPrograms(t *testing.T) {
	for _, c := range []struct{ set, kept, dropped string }{
		{
			set:  "SLURM_SACK_SOCKET=/s SLURM_HINT=nomultithread SLURM_CONF=/c SLURM_TASK_PROLOG=/p SBATCH_QOS=q",
			kept: "SLURM_SACK_SOCKET=/s SLURM_HINT=nomultithread SLURM_CONF=/c SLURM_TASK_PROLOG=/p SBATCH_QOS=q",
		},
		{
			set:  "SLURM_JOB_ID=5 SLURM_MEM_PER_NODE=9 SLURM_CPU_BIND=x SLURM_OVERLAP=1 SLURM_NTASKS=4 SBATCH_WAIT=1",
			kept: "SLURM_JOB_ID=5", dropped: "SLURM_MEM_PER_NODE SLURM_CPU_BIND SLURM_OVERLAP SLURM_NTASKS SBATCH_WAIT",
		},
		{set: "SLURM_CLUSTERS=a", kept: "SLURM_CLUSTERS=a"},
		{set: "SBATCH_CLUSTERS=a", kept: "SBATCH_CLUSTERS=a SLURM_CLUSTERS=a"},
		{set: "SLURM_JOB_ID=5 SLURM_CLUSTERS=a,b SLURM_CLUSTER_NAME=b", kept: "SLURM_CLUSTERS=b"},
		{set: "SLURM_JOB_ID=5 SBATCH_CLUSTERS=a", dropped: "SLURM_CLUSTERS=a"},
	} {
		t.Run(c.set, func(t *testing.T) {
			setenv(t, "SLURM_JOB_ID= SLURM_CLUSTERS= SBATCH_CLUSTERS= "+c.set)
			env := command(t.Context(), "true").Environ()
			for _, v := range strings.Fields(c.kept) {
				if !slices.Contains(env, v) {
					t.Errorf("%s is missing", v)
				}
			}
			for _, name := range strings.Fields(c.dropped) {
				if slices.ContainsFunc(env, func(v string) bool { return strings.HasPrefix(v, name) }) {
					t.Errorf("%s is passed on", name)
				}
			}
		})
	}
}

// scontrolSays is an scontrol that answers as Slurm 22.05 does, for one node of six cores.
func scontrolSays(job string, cpus int) string {
	return fmt.Sprintf(`case $* in
*job*) echo "JobId=55 NodeList=n2 Mem=10 MinMemoryCPU=10M"
	echo "JobId=5 ReqNodeList=(null) NodeList=n1 BatchHost=n1 %s Features=(null)" ;;
*node*) echo "NodeName=n1 CoresPerSocket=3 CPUTot=%d Sockets=2 Boards=1 ThreadsPerCore=2 TmpDisk=0" ;;
esac`, job, cpus)
}

func TestShardsShareANode(t *testing.T) {
	const whole, perCPU = "CPU_IDs=0-11 Mem=8000 MinMemoryNode=0", "CPU_IDs=0-11 Mem=1200 MinMemoryCPU=100M"
	for name, c := range map[string]struct {
		variables, args, scontrol string
		cpus                      int
		mebibytes                 int64
	}{
		"hyperthreads and --mem=0": {"", "", scontrolSays(whole, 12), 2, 1000},
		"CPUs are cores":           {"", "", scontrolSays(whole, 6), 3, 1000},
		"stale with --mem=0":       {"SLURM_MEM_PER_NODE=64000", "", scontrolSays(whole, 12), 2, 1000},
		"stale and too small": {
			"SLURM_MEM_PER_NODE=50 SLURM_MEM_PER_CPU=100", "", scontrolSays(perCPU, 12), 2, 150,
		},
		"stale and no answer":   {"SLURM_MEM_PER_NODE=64000 SLURM_MEM_PER_CPU=100", "", "exit 1", 3, 150},
		"--mem=0 and no answer": {"SLURM_MEM_PER_NODE=0", "", "exit 1", 3, machineMemory() / 8 >> 20},
		"the job's hint": {
			"SLURM_THREADS_PER_CORE=1", "", scontrolSays("ReqB:S:C:T=0:0:*:1 "+perCPU, 12), 3, 150,
		},
		"the user's hint":   {"SLURM_HINT=nomultithread", "", scontrolSays(whole, 12), 1, 1000},
		"one thread a core": {"", "--threads-per=1", scontrolSays(whole, 12), 1, 1000},
	} {
		t.Run(name, func(t *testing.T) {
			fakeSlurm(t, 4, map[string]string{"scontrol": c.scontrol})
			setenv(t, "SLURM_JOB_ID=5 SLURM_JOB_CPUS_PER_NODE=12 "+c.variables)
			a := askAllocation(t.Context(), strings.Fields(c.args))
			if cpus, memory := a.shardCPUs(4), a.shardMemory(4, 0)>>20; cpus != c.cpus || memory != c.mebibytes {
				t.Errorf("%d CPUs and %d MiB, want %d and %d", cpus, memory, c.cpus, c.mebibytes)
			}
		})
	}
}

func TestOverlappingStepsGetTheNodeAndUseTheirShare(t *testing.T) {
	for variables, args := range map[string][]string{"SLURM_STEP_ID=0": nil, "SLURM_STEP_ID=": {"--overlap"}} {
		o, calls := fakeSlurm(t, 2, map[string]string{"srun": `while [ "${1#-}" != "$1" ]; do shift; done
cp "$3" "$FAKE/plan.$5"
exec "$@"`})
		setenv(t, "SLURM_JOB_ID=5 SLURM_JOB_CPUS_PER_NODE=8 "+variables)
		o.Args = args
		d := openDriver(t, o)
		_, err := d.multiply(t.Context(), t)
		must(t, err)
		must(t, d.Close())
		p, err := readPlan(filepath.Join(os.Getenv("FAKE"), "plan.0"))
		must(t, err)
		got := calls("srun")
		if strings.Count(got, "--overlap --relative=0 --cpus-per-task=8 ") != 2 || p.Threads != 4 {
			t.Errorf("%d threads, and srun:\n%s", p.Threads, got)
		}
	}
}
