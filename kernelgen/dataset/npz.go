package dataset

import (
	"archive/zip"
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/npy"
)

// labelsArray matches the names that people give to an array of labels.
var labelsArray = regexp.MustCompile(`(?i)^(?:y|labels?|targets?)$`)

// openNPZ reads what numpy.savez or scipy.sparse.save_npz wrote.
func openNPZ(in *input, members []*zip.File) (batcher, Schema, error) {
	if findMember(members, "format") != nil && findMember(members, "shape") != nil && in.Sheet == "" {
		return openSparse(in, members)
	}
	const mostArrays = 64 // each look at a header holds a buffer
	likely := members
	if len(members) > 1 && len(members) <= mostArrays {
		likely = slices.DeleteFunc(slices.Clone(members), func(f *zip.File) bool {
			return labelsArray.MatchString(arrayName(f.Name)) || len(in.memberShape(f)) < 2
		})
	}
	data, err := in.chooseMember(members, likely)
	if err != nil {
		return nil, Schema{}, err
	}
	s, err := in.openMember(data)
	if err != nil {
		return nil, Schema{}, err
	}
	in.notice("part_chosen", "reading the array %s", quote(arrayName(data.Name)))
	rows, schema, err := openArray(in, s, formatNPY)
	labels := in.labelsFor(data, members)
	if err != nil || labels == nil || in.LabelsFile != "" || in.labelSpecs != nil {
		return rows, schema, err
	}
	file := newInput(in.ctx, "the array "+quote(arrayName(labels.Name)), in.settings)
	in.closers = append(in.closers, file.close)
	if s, err = file.openMember(labels); err != nil {
		return nil, Schema{}, err
	}
	rows, err = withLabels(in, rows, &schema, &labelSource{input: file, stream: s})
	return rows, schema, err
}

// memberShape is nil for an array that cannot be read.
func (in *input) memberShape(f *zip.File) []int {
	s, err := in.openMember(f)
	if err != nil {
		return nil
	}
	info, _ := npy.ReadTextHeader(s)
	return info.Shape
}

// labelsFor returns y_train for x_train, or an array named as labels are, or the other of two if it is as long.
func (in *input) labelsFor(data *zip.File, members []*zip.File) *zip.File {
	others := slices.DeleteFunc(slices.Clone(members), func(f *zip.File) bool { return f == data })
	twin := twinPart.ReplaceAllString(arrayName(data.Name), "${1}y$2")
	var named *zip.File
	for _, f := range others {
		if strings.EqualFold(arrayName(f.Name), twin) {
			return f
		}
		if labelsArray.MatchString(arrayName(f.Name)) {
			named = cmp.Or(named, f)
		}
	}
	if named == nil && len(others) == 1 {
		own, other := in.memberShape(data), in.memberShape(others[0])
		if len(own) > 1 && slices.Equal(other, own[:1]) {
			return others[0]
		}
	}
	return named
}

var twinPart = regexp.MustCompile(`(?i)(^|_)x(_|$)`)

// openVector opens one of the arrays of a sparse matrix.
func (in *input) openVector(members []*zip.File, name string) (*vector, error) {
	f := findMember(members, name)
	if f == nil {
		return nil, errSparse("it lacks the array " + name)
	}
	open := in.openMember
	if name == "data" { // it may well be all ones, and the indices bound what is read of it
		open = in.unpack
	}
	s, err := open(f)
	if err != nil {
		return nil, err
	}
	info, err := npy.ReadHeader(s)
	if err != nil {
		return nil, fmt.Errorf("the array %s: %w", name, err)
	}
	if len(info.Shape) != 1 {
		return nil, errSparse("the array " + name + " is no vector")
	}
	return &vector{matrix: matrix{Info: info, src: s}, left: info.Shape[0]}, nil
}
