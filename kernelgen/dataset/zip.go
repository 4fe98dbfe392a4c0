package dataset

import (
	"archive/zip"
	"errors"
	"fmt"
	"io"
	"math"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/problem"
)

const (
	maxArchives = 2 // a workbook or an .npz file inside a .zip
	// maxRatio is half of what deflate reaches on a run of one byte. Data does not shrink so far, and bombs do.
	maxRatio = 512
)

func isZip(head string) bool {
	return strings.HasPrefix(head, "PK\x03\x04") || strings.HasPrefix(head, "PK\x05\x06")
}

var (
	// hiddenMember is a folder, or what a file manager adds unasked.
	hiddenMember = regexp.MustCompile(`/$|^__MACOSX/|(?:^|/)(?:\.[^/]*|Thumbs\.db)$`)
	// paperMember describes the data beside it.
	paperMember = regexp.MustCompile(`(?i)(?:^|/)(?:readme|licen[cs]e|index$)[^/]*$|\.(?:names|md|pdf|html?|docx?)$`)
)

// openZip reads a zip archive as what its members show it to be.
func openZip(in *input, s *stream) (batcher, Schema, error) {
	if in.archives++; in.archives > maxArchives {
		return nil, Schema{}, errors.New("the file is an archive several times over; unpack it first")
	}
	file, err := in.wholeFile(s)
	if err != nil {
		return nil, Schema{}, err
	}
	members, err := in.listZip(file)
	if err != nil {
		return nil, Schema{}, err
	}
	for _, d := range in.Decoders {
		if d.Member != "" && findMember(members, d.Member) != nil {
			return d.open(in, file)
		}
	}
	if findMember(members, "[Content_Types].xml") != nil || findMember(members, "mimetype") != nil {
		return nil, Schema{}, errors.New("this is an office document of a kind that cannot be read; save it as CSV")
	}
	if len(members) > 0 && !slices.ContainsFunc(members, func(f *zip.File) bool { return path.Ext(f.Name) != ".npy" }) {
		return openNPZ(in, members)
	}
	data := slices.DeleteFunc(slices.Clone(members), func(f *zip.File) bool { return paperMember.MatchString(f.Name) })
	if len(data) == 1 && findMember(members, in.Sheet) == nil {
		return in.openOnlyMember(data[0]) // Sheet may be meant for a workbook in there
	}
	member, err := in.chooseMember(members, data)
	if err != nil {
		return nil, Schema{}, err
	}
	in.Sheet = ""
	return in.openOnlyMember(member)
}

func (in *input) openOnlyMember(f *zip.File) (batcher, Schema, error) {
	s, err := in.openMember(f)
	if err != nil {
		return nil, Schema{}, err
	}
	if in.Format == "zip" {
		in.Format = ""
	}
	in.notice("part_chosen", "reading %s from the archive", quote(f.Name))
	return openRows(in, s)
}

// A rationedFile fails once its allowance of bytes has been read.
type rationedFile struct {
	io.ReaderAt
	left int64
}

var errLongDirectory = fmt.Errorf("%w, or unpack it", errMemory("the zip archive lists too many files"))

func (r *rationedFile) ReadAt(p []byte, at int64) (int, error) {
	if r.left -= int64(len(p)); r.left < 0 {
		return 0, errLongDirectory
	}
	return r.ReaderAt.ReadAt(p, at)
}

func (in *input) listZip(file *io.SectionReader) ([]*zip.File, error) {
	rationed := &rationedFile{file, max(in.Memory/16, 256<<10)}
	z, err := zip.NewReader(rationed, file.Size())
	switch {
	case errors.Is(err, errLongDirectory):
		return nil, err
	case err != nil && !errors.Is(err, zip.ErrInsecurePath): // no member is written anywhere
		return nil, errors.New("the zip archive is cut short or damaged; copy or download the file again")
	}
	rationed.left = math.MaxInt64
	return slices.DeleteFunc(z.File, func(f *zip.File) bool { return hiddenMember.MatchString(f.Name) }), nil
}

// findMember returns the member with a name, which may lack its folder or ".npy", or else nil.
func findMember(members []*zip.File, name string) *zip.File {
	for _, short := range []func(string) string{path.Clean, path.Base, arrayName} {
		if i := slices.IndexFunc(members, func(f *zip.File) bool { return short(f.Name) == name }); i >= 0 && name != "" {
			return members[i]
		}
	}
	return nil
}

func arrayName(member string) string { return strings.TrimSuffix(member, ".npy") }

// chooseMember returns the member that Options.Sheet names, or else the only one that is likely.
func (in *input) chooseMember(members, likely []*zip.File) (*zip.File, error) {
	if f := findMember(members, in.Sheet); f != nil {
		return f, nil
	}
	var names []string
	for _, f := range members {
		names = append(names, quote(arrayName(f.Name)))
	}
	switch {
	case names == nil:
		return nil, errors.New("the zip archive is empty")
	case in.Sheet != "":
		return nil, problem.New("no_such_sheet", "%s %q is not in the archive, which holds %s", problem.Sheet, in.Sheet,
			abridge(names))
	case len(likely) != 1:
		return nil, problem.New("ambiguous_sheet", "the archive holds %s; choose one with %s", abridge(names), problem.Sheet)
	}
	return likely[0], nil
}

// openMember returns the content of f. Its checksum is tested when the end is read.
func (in *input) openMember(f *zip.File) (*stream, error) {
	if size := f.UncompressedSize64; size > maxExpanded || size > uint64(in.Memory) && size/maxRatio > f.CompressedSize64 {
		return nil, fmt.Errorf("%s in the archive claims to expand from %d to %d bytes; if that is right, unpack it first",
			quote(f.Name), f.CompressedSize64, size)
	}
	return in.unpack(f)
}

// unpack is openMember for a member of any size.
func (in *input) unpack(f *zip.File) (*stream, error) {
	if f.Flags&1 != 0 {
		return nil, fmt.Errorf("%s in the archive has a password; unpack it first", quote(f.Name))
	}
	e := &decompressor{format: "zip"}
	r, err := f.Open()
	if errors.Is(err, zip.ErrAlgorithm) {
		return nil, fmt.Errorf("%s in the archive is compressed by a method other than deflate; unpack it first",
			quote(f.Name))
	} else if err != nil {
		return nil, e.explain(err)
	}
	e.decoder, in.closers = r, append(in.closers, func() error { _ = r.Close(); return nil }) // it repeats Read's error
	return in.decompress(newStream(e, nil))
}
