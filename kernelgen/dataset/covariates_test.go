package dataset

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// readCovariates returns the names of the covariates, and then each row's features, covariates and diagonal.
func readCovariates(t *testing.T, path string, o Options) (text string, _ Schema, err error) {
	r, err := Open(t.Context(), path, o)
	if err != nil {
		return "", Schema{}, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	for _, c := range r.Schema().Covariates {
		text += fmt.Sprint(c.Name, c.Categories)
	}
	for b, err := r.Next(); !errors.Is(err, io.EOF); b, err = r.Next() {
		if err != nil {
			return "", Schema{}, err
		}
		for i := range b.Rows() {
			text += "|"
			for e := b.Start[i]; e < b.Start[i+1] && r.Schema().Format != formatTriangle; e++ {
				text += fmt.Sprintf("%d:%g ", b.Index[e], b.Value[e])
			}
			width := len(r.Schema().Covariates)
			text += fmt.Sprint(b.Covariates[i*width:][:width])
			if len(b.Diagonal) > 0 {
				text += fmt.Sprint(b.Diagonal[i])
			}
		}
	}
	return text, r.Schema(), nil
}

func wantCovariates(t *testing.T, path string, o Options, want string) *Schema {
	t.Helper()
	got, schema, err := readCovariates(t, path, o)
	if isError := !strings.Contains(want, "|"); isError {
		wantError(t, err, want)
	} else if err != nil || got != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	return &schema
}

func TestCovariateColumnsAreNoFeatures(t *testing.T) {
	train := tempFile(t, "note,soil,x,label,depth,kind,y\n9,clay,1,5,0,a,2\n9,sand,3,6,7,b,4\n")
	o := Options{Covariates: []string{"depth", "2"}, IgnoreColumns: []string{"note"}}
	const names = "soil[clay sand]depth[]"
	schema := wantCovariates(t, train, o, names+"|1:1 2:1 4:2 [1 0]|1:3 3:1 4:4 [2 7]")
	if schema.Features != 4 || fmt.Sprint(schema.FeatureNames) != "[x kind y]" || schema.Codings[1].Features() != 2 {
		t.Errorf("the schema is %+v", schema)
	}
	for content, want := range map[string]string{
		"depth,y,kind,x,soil\n8,1,b,2,sand\n1,1,a,2,peat\n": names + "|1:2 3:1 4:1 [2 8]|1:2 2:1 4:1 [0 1]",
		"sand,2,8,b,1\n":              names + "|1:2 3:1 4:1 [2 8]",
		"y,kind,x,soil\n1,b,2,sand\n": `lacks…"depth"`,
	} {
		wantCovariates(t, tempFile(t, content), Options{Schema: schema}, want)
	}
	wantCovariates(t, train, Options{Covariates: []string{"x"}, LabelColumn: "x"}, `column 3 ("x")…another option`)
	wantCovariates(t, train, Options{Covariates: []string{"1-3", "5-7"}}, "none is left for the kernel")
	wantCovariates(t, tempFile(t, "1 1:2 3:4\n"), Options{Covariates: []string{"1"}}, "LIBSVM")
}

func TestCovariatesAreMatchedByID(t *testing.T) {
	kernel := filepath.Join(t.TempDir(), "herd.rel")
	for path, content := range map[string]string{kernel: "1\n0.5\t2\n0.1\t0.2\t3\n", kernel + ".id": "f\ta\nf\tb\ng\tc\n"} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	labels := tempFile(t, "f a 1.5\nf b 2.5\ng c 3.5\n")
	const plain, named = "COVAR1[]COVAR2[F M]|[10 2]|[20 1]|[30 2]", "age[]sex[F M]|[10 2]|[20 1]|[30 2]"
	for _, e := range []example{
		{"GCTA", "g c 30 M\nh z 5 F\nf a 10 M\nf b 20 F\n", Options{}, plain},
		{"PLINK 1", "FID IID age sex\ng c 30 M\nf  a 10 M\nf b 20 F\n", Options{}, named},
		{"PLINK 2", "##made by hand\n#IID\tage\tsex\nc\t30\tM\na\t10\tM\nb\t20\tF\n", Options{}, named},
		{"CSV", "id,age,sex\nc,30,M\na,10,M\nb,20,F\n", Options{}, named},
		{"in order", "age,sex\n10,M\n20,F\n30,M\n", Options{}, named},
		{"words alone", "g c M\nf a M\nf b F\n", Options{}, "COVAR1[F M]|[2]|[1]|[2]"},
		{"codes", "g c 30 2\nf a 10 2\nf b 20 1\n", Options{Categorical: []string{"COVAR2"}}, "COVAR1[]COVAR2[1 2]|[10 2]|[20 1]|[30 2]"},
		{"picked", "FID IID age sex\ng c 30 M\nf a NA M\nf b 20 F\n", Options{Covariates: []string{"sex"}}, "sex[F M]|[2]|[1]|[2]"},
		{"gaps allowed", "g c -9\nf b 20\n", Options{Missing: MissingMedian}, "COVAR1[]|[NaN]|[20]|[NaN]"},
		{"no label", "f b 20\ng c 30\n", Options{LabelsFile: tempFile(t, "f b 2.5\ng c 3.5\n")}, "COVAR1[]|[NaN]|[20]|[30]"},
		{"a gap", "f a 1\ng c -9\nf b 20\n", Options{}, `line 2…"COVAR1" is missing…median`},
		{"an absent ID", "f a 1\nf b 20\n", Options{}, `no line for the ID "g c"`},
		{"an ID twice", "f a 1\nf b 2\ng c 3\nf a 4\n", Options{}, `line 4…"f a" comes again`},
		{"too few rows", "1.5\n2.5\n", Options{}, "2 rows…belong together"},
	} {
		t.Run(e.name, func(t *testing.T) {
			if e.opt.Precomputed, e.opt.CovariatesFile = true, tempFile(t, e.content); e.opt.LabelsFile == "" {
				e.opt.LabelsFile = labels
			}
			schema := wantCovariates(t, kernel, e.opt, e.want)
			if e.want != named {
				return
			}
			fresh := Options{Schema: schema, CovariatesFile: tempFile(t, "FID IID sex pc age\nf a F 0 1\nf b M 0 2\ng c F 0 3\n")}
			wantCovariates(t, kernel, fresh, "age[]sex[F M]|[1 1]1|[2 2]2|[3 1]3")
			wantCovariates(t, kernel, Options{Schema: schema}, `"age"…CovariatesFile`)
		})
	}
	byID := Options{CovariatesFile: tempFile(t, "id,age\n7,70\n3,30\n")}
	wantCovariates(t, tempFile(t, "x,id,label\n1,3,0\n2,7,1\n"), byID, "age[]|1:1 [30]|1:2 [70]")
	wantCovariates(t, tempFile(t, "x,label\n1,0\n2,1\n"), byID, `"id" holds IDs`)
}

func TestNewRowsOfAKernelGiveTheirDiagonal(t *testing.T) {
	schema := wantCovariates(t, tempFile(t, ",a,b\na,1,0.5\nb,0.5,2\n"), Options{Precomputed: true}, "|1:1 2:0.5 []|1:0.5 2:2 []")
	wantCovariates(t, tempFile(t, ",c,b,a\nc,3,0.2,0.1\nd,0,0.4,0.3\n"), Options{Schema: schema}, "|1:0.1 2:0.2 []3|1:0.3 2:0.4 []NaN")
	rows := tempFile(t, "a,b\n0.1,0.2\n0.3,0.4\n")
	wantCovariates(t, rows, Options{Schema: schema, DiagonalFile: tempFile(t, "3\n4\n")}, "|1:0.1 2:0.2 []3|1:0.3 2:0.4 []4")
	wantCovariates(t, rows, Options{Schema: schema, DiagonalFile: tempFile(t, "3\n4\n5\n")}, "one number for each row")
}
