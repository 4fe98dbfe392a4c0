package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
)

func addFarFieldFlag(cmd *cobra.Command, choice *kernelgen.FarField, usage string) {
	cmd.Flags().StringVar((*string)(choice), "far-field", "", usage)
	offer(cmd, "far-field", kernelgen.FarFieldOff, kernelgen.FarFieldOn, kernelgen.FarFieldAuto)
}

func asksForFarField(choice kernelgen.FarField) bool {
	return choice == kernelgen.FarFieldOn || choice == kernelgen.FarFieldAuto
}

// settleFarField refuses flags that contradict --far-field, and turns it off, with a warning, where it could do nothing.
func (a *app) settleFarField(cmd *cobra.Command, f *kernelFlags) error {
	isSet := func(name string) bool { return cmd.Flag(name) != nil && cmd.Flag(name).Value.String() == "true" }
	multiplies := slices.Contains([]string{"multiply", "solve", "spectrum"}, cmd.Name()) ||
		isSet("exact") || (isSet("auto") || isSet("reml")) && firstGiven(cmd, methodFlagNames...) == ""
	switch {
	case !asksForFarField(f.FarField):
	case cmd.Flags().Changed("order") && f.Order == kernelgen.OrderNone:
		return misuse("%s orders the rows: leave out %s", problem.FarField, problem.Order.To(string(f.Order)))
	case cmd.Flags().Changed("store"):
		return misuse("%s computes from the rows, and a store holds every entry: leave out one of it and %s",
			problem.FarField, problem.Store)
	case !multiplies:
		a.warn("far_field_unused", "the far field is not used, for it serves only products with K itself, as in multiply, "+
			"solve, spectrum and %s: leave %s out", problem.Exact, problem.FarField)
		f.FarField = kernelgen.FarFieldOff
	}
	return nil
}

// noteFarField says what has become of the far field of some points, and keeps that for the JSON.
func (a *app) noteFarField(p *kernelgen.Points, choice kernelgen.FarField) {
	r := p.FarField()
	if r == (kernelgen.FarFieldReport{}) || a.farField != nil && *a.farField == r {
		return
	}
	a.farField = &r
	if r.Used {
		a.note("far field: " + farFieldText(r))
	} else if choice == kernelgen.FarFieldAuto { // the library has warned if it was on
		a.note("the far field is not used, for " + r.Reason)
	}
}

func farFieldText(r kernelgen.FarFieldReport) string {
	return fmt.Sprintf("%.3g%% of the work of all entries, at a mean rank of %.0f; an entry is off by %.1e "+
		"(root mean square on sampled rows)", 100*r.Share, r.Rank, r.Error)
}

// typicalPasses is about the length of an iteration on K.
const typicalPasses = 30

// mentionFarField names the far field if that many passes over K will take long, and a trial shows that it would help. A trial
// that fails gives no advice.
func (a *app) mentionFarField(ctx context.Context, f *sourceFlags, s kernelgen.Source, passes float64) {
	const entryFlops, leastGain = 220, 3
	k, computed := s.(*kernelgen.Computed)
	m := float64(s.Info().Size)
	flops := passes * entryFlops * s.Info().Kept() * m * m / 2
	if a.quiet || !computed || f.FarField != "" || f.store != "" || s.Points().FarField() != (kernelgen.FarFieldReport{}) ||
		flops/float64(a.workspace.Threads()) < adviceLimits.forecastFlops {
		return
	}
	r, err := k.TryFarField(ctx)
	if err != nil || !r.Used || s.Info().Kept() < leastGain*r.Share {
		return
	}
	a.notice(problem.New("far_field_is_quicker", "each pass computes the entries between far rows too; with %s it would be "+
		"about %.0f times as quick", problem.FarField.To(string(kernelgen.FarFieldOn)), s.Info().Kept()/r.Share))
}
