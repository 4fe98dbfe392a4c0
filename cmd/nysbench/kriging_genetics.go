package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"time"

	"github.com/nysstream/nysstream/approx/learn"
)

const (
	trueHeritability = 0.5
	cohortMemory     = 1 << 30
)

// simulateCohort writes PLINK's files cohort.bed, .bim and .fam for unrelated people, and their trait and covariates: as
// cohort.pheno and cohort.covar, and without IDs for GEMMA. Every marker has an effect.
func (b *bench) simulateCohort(people, markers int) error {
	rng, genetic := rand.New(rand.NewPCG(1, uint64(people))), make([]float64, people)
	files := map[string][]byte{"bed": {0x6c, 0x1b, 0x01}, "covar": []byte("FID IID sex age\n")}
	codes := [3]byte{0b11, 0b10, 0b00} // for no copy of the first allele, for one and for two
	for marker := range markers {
		frequency, packed := 0.05+0.45*rng.Float64(), make([]byte, (people+3)/4)
		effect := rng.NormFloat64() * math.Sqrt(trueHeritability/float64(markers)/(2*frequency*(1-frequency)))
		for i := range genetic {
			copies := 0
			for range 2 {
				if rng.Float64() < frequency {
					copies++
				}
			}
			packed[i/4] |= codes[copies] << (2 * (i % 4))
			genetic[i] += effect * (float64(copies) - 2*frequency)
		}
		files["bed"] = append(files["bed"], packed...)
		files["bim"] = fmt.Appendf(files["bim"], "1 rs%d 0 %[1]d A G\n", marker+1)
	}
	for i, g := range genetic {
		sex, age := 1+rng.IntN(2), 40+rng.IntN(30)
		trait := 10 + 0.8*float64(sex) + 0.03*float64(age) + g + math.Sqrt(1-trueHeritability)*rng.NormFloat64()
		files["fam"] = fmt.Appendf(files["fam"], "f%d p%[1]d 0 0 %d -9\n", i, sex)
		files["pheno"] = fmt.Appendf(files["pheno"], "f%d p%[1]d %.6f\n", i, trait)
		files["covar"] = fmt.Appendf(files["covar"], "f%d p%[1]d %d %d\n", i, sex, age)
		files["gemma-pheno"] = fmt.Appendf(files["gemma-pheno"], "%.6f\n", trait)
		files["gemma-covar"] = fmt.Appendf(files["gemma-covar"], "1 %d %d\n", sex, age)
	}
	for ending, content := range files {
		if err := os.WriteFile(b.path("cohort."+ending), content, 0o600); err != nil {
			return err
		}
	}
	return nil
}

// runTool runs another program in the section's folder, and times the whole process.
func (b *bench) runTool(ctx context.Context, name string, args ...string) (trial, error) {
	cmd, log := childCommand(ctx, name, args...), new(bytes.Buffer)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = b.dir, peerEnvironment(os.Environ(), ""), log, log
	start := time.Now()
	if err := cmd.Start(); errors.Is(err, exec.ErrNotFound) {
		return trial{}, fmt.Errorf("%w: install it, or leave this section out with --only", err)
	} else if err != nil {
		return trial{}, err
	}
	finish := watchChild(cmd.Process.Pid)
	err := cmd.Wait()
	t := trial{Seconds: time.Since(start).Seconds()}
	t.Peak, _ = finish(cmd.ProcessState)
	if err != nil {
		return t, fmt.Errorf("%s: %w: %s", name, err, lastLines(log.String()))
	}
	b.note(fmt.Sprintf("%s: %s", name, t))
	return t, nil
}

// heritability simulates a cohort, has PLINK write its relationship matrix, and estimates the heritability from that.
func (b *bench) heritability(ctx context.Context, people, markers int) (jobRow, error) {
	if err := b.simulateCohort(people, markers); err != nil {
		return jobRow{}, err
	}
	const otherMiB = 1500 // that PLINK needs beside the matrix; by default it stops at half of the machine's memory
	memory := fmt.Sprint(8*int64(people)*int64(people)>>20 + otherMiB)
	if _, err := b.runTool(ctx, "plink2", "--bfile", "cohort", "--make-grm-bin", "--memory", memory, "--out", "cohort"); err != nil {
		return jobRow{}, err
	}
	if err := os.Remove(b.path("cohort.grm.N.bin")); err != nil { // as large as the matrix, and not needed
		return jobRow{}, err
	}
	j, summary, err := b.fitByREML(ctx, "fit --reml", cohortMemory, b.path("cohort.grm.bin"), "--kernel", "precomputed",
		"--labels", b.path("cohort.pheno"), "--covariates-file", b.path("cohort.covar"))
	if err != nil {
		return j, err
	}
	j.setHeritability(summary.Heritability)
	return j, nil
}

func (j *jobRow) setHeritability(h learn.Estimate) {
	j.Answer, j.Result = &h.Value, fmt.Sprintf("h² = %.4f ± %.4f", h.Value, h.StandardError)
}

func cohortNote(markers int) string {
	return fmt.Sprintf("PLINK 2 made the matrix from %s markers, and the trait was simulated with h² = %g and two covariates. "+
		"Times are from the files to the result.", countCell(markers), trueHeritability)
}

var gemmaEstimate = regexp.MustCompile(`pve estimates =\s*(\S+)\s*## se\(pve\) =\s*(\S+)`)

func (b *bench) besideGEMMA(ctx context.Context) (*sectionResult, error) {
	people, markers := b.sized(600, 8000), b.sized(500, 8000)
	ours, err := b.heritability(ctx, people, markers)
	if err != nil {
		return nil, err
	}
	if _, err := b.runTool(ctx, "plink2", "--bfile", "cohort", "--make-rel", "square", "--out", "cohort"); err != nil {
		return nil, err
	}
	theirs := jobRow{Work: "GEMMA -vc 2", Rows: people}
	theirs.trial, err = b.runTool(ctx, "gemma", "-vc", "2", "-k", "cohort.rel", "-p", "cohort.gemma-pheno",
		"-c", "cohort.gemma-covar", "-outdir", ".", "-o", "gemma")
	if err != nil {
		return nil, err
	}
	h, err := readGEMMA(b.path("gemma.log.txt"))
	if err != nil {
		return nil, err
	}
	theirs.setHeritability(h)
	ours.limit("heritability within 0.01 of GEMMA's", math.Abs(*ours.Answer-h.Value), 0.01)
	ours.limit("time ≤ a tenth of GEMMA's", ours.Seconds, theirs.Seconds/10)
	note := cohortNote(markers) + " GEMMA reads the matrix only as text. Our time includes solving for the predictor."
	return &sectionResult{Jobs: []jobRow{ours, theirs}, Notes: []string{note}}, nil
}

func readGEMMA(path string) (h learn.Estimate, err error) {
	log, err := os.ReadFile(path)
	if err != nil {
		return h, err
	}
	found := gemmaEstimate.FindStringSubmatch(string(log))
	if found == nil {
		return h, fmt.Errorf("GEMMA's log has no estimate: %s", lastLines(string(log)))
	}
	if h.Value, err = strconv.ParseFloat(found[1], 64); err != nil {
		return h, err
	}
	h.StandardError, err = strconv.ParseFloat(found[2], 64)
	return h, err
}

func (b *bench) largeCohort(ctx context.Context) (*sectionResult, error) {
	markers := b.sized(500, 2000)
	j, err := b.heritability(ctx, b.sized(2000, 40_000), markers)
	return &sectionResult{Jobs: []jobRow{j}, Notes: []string{cohortNote(markers)}}, err
}
