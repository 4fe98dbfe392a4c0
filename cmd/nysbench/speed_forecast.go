package main

import (
	"context"
	"os"
	"slices"
	"strconv"
	"strings"
)

// forecast runs each job after its --dry-run.
func (s *speedBench) forecast(ctx context.Context) (*sectionResult, error) {
	in, err := s.input(ctx, mnistFile, mnistAlpha)
	if err != nil {
		return nil, err
	}
	store, wide := s.path("store"), []string{"--method=standard", "--columns=" + strconv.Itoa(s.sized(200, 2000))}
	r := &sectionResult{Notes: []string{in.String() + ". The exact fit is `" + strings.Join(mnistFlags, " ") + "`."}}
	for _, job := range []struct {
		work, out string
		args      []string
	}{
		{"read + build", store, []string{"build-kernel", in.path, in.alphaFlag()}},
		{"modified", s.path("model"), []string{"approximate", store, "--method=modified"}},
		{"ss", s.path("model"), []string{"approximate", store}},
		{"file to features and their eigenvalues", s.path("features.npy"),
			slices.Concat([]string{"embed", in.path, in.alphaFlag(), "--no-center"}, wide)},
		{"read + build + fit --exact", s.path("predictor"),
			slices.Concat([]string{"fit", in.path, "--store", s.path("wider")}, mnistFlags)},
	} {
		j, err := s.runPlannedJob(ctx, jobRow{Work: job.work, Rows: in.rows}, fitMemory, job.out, job.args...)
		if err == nil && job.out != store {
			err = os.RemoveAll(job.out)
		}
		if err != nil {
			return nil, err
		}
		j.limit("the estimate is within 1.5×", max(j.Estimate/j.Seconds, j.Seconds/j.Estimate), 1.5)
		j.Disk, j.Error = 0, ""
		r.Jobs = append(r.Jobs, j)
	}
	return r, nil
}
