package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/cpu"
)

// peerEnvironment returns env without the variables that hold back BLAS or NumPy, and with the kernels forced if named.
func peerEnvironment(env []string, kernels string) []string {
	env = slices.DeleteFunc(slices.Clone(env), func(entry string) bool {
		return slices.ContainsFunc([]string{
			"OPENBLAS_", "GOTO_", "GOTOBLAS_", "OMP_", "GOMP_", "MKL_", "BLIS_", "NVPL_", "NPY_", "NUMPY_MADVISE_",
		}, func(prefix string) bool { return strings.HasPrefix(entry, prefix) })
	})
	if kernels != "" {
		env = append(env, "OPENBLAS_CORETYPE="+kernels)
	}
	return env
}

// blasProbe is what the peers' BLAS does under one choice of kernels.
type blasProbe struct {
	Forced string `json:"forced,omitempty"`
	BLAS   struct {
		Library  string `json:"library"`
		Kernels  string `json:"kernels"`
		Threads  int    `json:"threads"`
		Versions string `json:"versions"`
	} `json:"blas"`
	Single trial `json:"float32"`
	Double trial `json:"float64"`
}

// weakness says why a comparison with this BLAS would be unfair, or returns nil.
func (p blasProbe) weakness(avx512 bool, cores int) error {
	switch b := p.BLAS; {
	case b.Library != "openblas":
		return fmt.Errorf("NumPy's BLAS is %q: install OpenBLAS (Debian's libopenblas0-pthread)", b.Library)
	case avx512 && !slices.Contains([]string{"SkylakeX", "Cooperlake", "SapphireRapids"}, b.Kernels):
		return fmt.Errorf("OpenBLAS runs its %s kernels on a processor with AVX-512", b.Kernels)
	case b.Threads < cores:
		return fmt.Errorf("OpenBLAS uses %d of %d cores", b.Threads, cores)
	case !p.Single.within(singleRounding) || !p.Double.within(doubleRounding):
		return fmt.Errorf("the products of OpenBLAS's %s kernels are wrong", b.Kernels)
	}
	return nil
}

// strongestBLAS returns the fastest fair probe. An earlier one wins unless it is slower by more than noise.
func strongestBLAS(probes []blasProbe, avx512 bool, cores int) (blasProbe, error) {
	var best *blasProbe
	var reasons []error
	for _, p := range probes {
		if err := p.weakness(avx512, cores); err != nil {
			reasons = append(reasons, err)
		} else if best == nil || p.Single.Seconds+p.Double.Seconds < 0.97*(best.Single.Seconds+best.Double.Seconds) {
			best = &p
		}
	}
	if best == nil {
		return blasProbe{}, fmt.Errorf("refusing to compare with a weakened peer: %w", errors.Join(reasons...))
	}
	return *best, nil
}

// tune tries OpenBLAS's own choice of kernels and the AVX-512 ones, and keeps the environment of the strongest.
func (py *interpreter) tune(ctx context.Context, a *app, rows int) (blasProbe, error) {
	choices := []string{""}
	if cpu.X86.HasAVX512 {
		choices = append(choices, "SkylakeX")
	}
	if cpu.X86.HasAVX512BF16 {
		choices = append(choices, "Cooperlake")
	}
	var probes []blasProbe
	for _, kernels := range choices {
		if len(probes) > 0 && probes[0].BLAS.Kernels == kernels {
			continue
		}
		py.env = peerEnvironment(os.Environ(), kernels)
		p, err := py.start(ctx, "probe", peerSettings{Rows: rows})
		if err != nil {
			return blasProbe{}, err
		}
		probe, err := askPeer[blasProbe](p, "")
		p.stop()
		if err != nil {
			return blasProbe{}, fmt.Errorf("%w\nThe peers need Debian's python3-sklearn, python3-threadpoolctl and "+
				"libopenblas0-pthread, or a --python that has them", err)
		}
		probe.Forced = kernels
		a.note(fmt.Sprintf("OpenBLAS with %s: sgemm %s, dgemm %s",
			probe, timeCell(probe.Single.Seconds), timeCell(probe.Double.Seconds)))
		probes = append(probes, probe)
	}
	best, err := strongestBLAS(probes, cpu.X86.HasAVX512, runtime.NumCPU())
	py.env = peerEnvironment(os.Environ(), best.Forced)
	return best, err
}

func (p blasProbe) String() string {
	how := "its own choice"
	if p.Forced != "" {
		how = "forced"
	}
	return fmt.Sprintf("%s kernels (%s) on %d threads", p.BLAS.Kernels, how, p.BLAS.Threads)
}
