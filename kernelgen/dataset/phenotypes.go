package dataset

import (
	"regexp"
	"slices"
	"strings"
)

// sampleFile matches the names of PLINK's files of individuals.
var sampleFile = regexp.MustCompile(`\.(?:fam|psam)(?:\.gz|\.zst)?$`)

// phenotypeColumns returns the columns of labels among those from first on. PLINK's files also describe each
// individual's parents and sex. A file without a header has empty names.
func phenotypeColumns(file string, names []string, first int) (columns []int) {
	const afterSex = 5
	isSamples := sampleFile.MatchString(file)
	if isSamples && names[0] == "" && len(names) >= afterSex {
		first = afterSex
	}
	hasPLINKHeader := names[0] == "#FID" || names[0] == "#IID"
	for j := first; j < len(names); j++ {
		describes := slices.Contains([]string{"SID", "PAT", "MAT", "SEX"}, strings.ToUpper(names[j]))
		if !describes || !isSamples && (!hasPLINKHeader || len(names) == first+1) {
			columns = append(columns, j)
		}
	}
	return columns
}

// blankMissingPhenotypes empties the labels that PLINK takes for missing: −9 and NONE, and 0 where controls are 1 and
// cases 2. Each ID has n labels.
func blankMissingPhenotypes(byID map[string]string, n int, keepZeros bool) {
	number := func(label string) (float64, bool) { return parseNumber([]byte(label), '.') }
	hasCases, quantitative := make([]bool, n), make([]bool, n)
	for _, labels := range byID {
		for k, label := range strings.SplitN(labels, labelSeparator, n) {
			v, ok := number(label)
			hasCases[k] = hasCases[k] || v == 2
			quantitative[k] = quantitative[k] || ok && v != -9 && v != 0 && v != 1 && v != 2
		}
	}
	for id, labels := range byID {
		parts := strings.SplitN(labels, labelSeparator, n)
		for k, label := range parts {
			v, ok := number(label)
			if ok && (v == -9 || v == 0 && hasCases[k] && !quantitative[k] && !keepZeros) || label == "NONE" && !keepZeros {
				parts[k] = ""
			}
		}
		byID[id] = joinLabels(parts)
	}
}
