package npy

import (
	"bytes"
	"io"
	"reflect"
	"strings"
	"testing"
)

func version1(dict string) string {
	return Magic + "\x01\x00" + string([]byte{byte(len(dict)), 0}) + dict
}

func dict(descr, shape string) string {
	return version1("{'descr': " + descr + ", 'fortran_order': False, 'shape': " + shape + ", }\n")
}

func TestHeaderIsAsNumPyWritesIt(t *testing.T) {
	want := version1("{'descr': '<f8', 'fortran_order': False, 'shape': (3, 20), }" + strings.Repeat(" ", 57) + "\n")
	if got := Header(3, 20); string(got) != want || len(got) != 128 {
		t.Errorf("got %q", got)
	}
}

var float64Type = Type{Kind: 'f', Size: 8}

var valid = map[string]Info{
	string(Header(3, 20)):    {Shape: []int{3, 20}, Type: float64Type},
	string(VectorHeader(7)):  {Shape: []int{7}, Type: float64Type},
	dict("'>f8'", "()"):      {Type: Type{Kind: 'f', Size: 8, BigEndian: true}},
	dict("'|u1'", "(2L,0L)"): {Shape: []int{2, 0}, Type: Type{Kind: 'u', Size: 1}},
	Magic + "\x02\x00\x31\x00\x00\x00" + `{"shape":(4,),"fortran_order":True,"descr":"<i4"}`: {
		Shape: []int{4}, Fortran: true, Type: Type{Kind: 'i', Size: 4},
	},
}

func TestReadHeader(t *testing.T) {
	for header, want := range valid {
		want.Offset = int64(len(header))
		r := strings.NewReader(header + "rest")
		got, err := ReadHeader(r)
		if err != nil || !reflect.DeepEqual(got, want) || r.Len() != len("rest") {
			t.Errorf("%q: got %+v, %v, with %d bytes left", header, got, err, r.Len())
		}
		if got.IsFloat64() != strings.Contains(header, "<f8") {
			t.Errorf("%q: IsFloat64 is %v", header, got.IsFloat64())
		}
		for n := range len(header) {
			if _, err := ReadHeader(strings.NewReader(header[:n])); err == nil {
				t.Errorf("%q is accepted", header[:n])
			}
		}
	}
}

func TestReadHeaderRefuses(t *testing.T) {
	for header, want := range map[string]string{
		"1,2,3,4,5,6\n":                           "not a .npy file",
		Magic + "\x04\x00":                        "version 4",
		Magic + "\x02\x00\xff\xff\xff\xff":        "limit",
		version1("{}"):                            "damaged",
		dict("'<f8'", "(-1,)"):                    "damaged",
		dict("'<f8'", "(4294967296, 4294967296)"): "damaged",
		dict("'<c16'", "(1,)"):                    `"<c16" is not supported`,
		dict("'|O'", "(1,)"):                      `pickled Python objects`,
		dict("[('a', '<f8')]", "(1,)"):            "records",
	} {
		if _, err := ReadHeader(strings.NewReader(header)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", header, err, want)
		}
	}
}

func FuzzReadHeader(f *testing.F) {
	for header := range valid {
		f.Add([]byte(header))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		r := bytes.NewReader(file)
		info, err := ReadHeader(r)
		if err != nil {
			return
		}
		size := info.Type.Size
		for _, n := range info.Shape {
			size *= n
			if size < 0 {
				t.Errorf("the shape %v overflows", info.Shape)
			}
		}
		if at, _ := r.Seek(0, io.SeekCurrent); at != info.Offset {
			t.Errorf("read %d bytes for an offset of %d", at, info.Offset)
		}
	})
}
