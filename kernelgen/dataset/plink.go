package dataset

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/nysstream/nysstream/internal/npy"
)

// plinkName matches the relationship matrices of PLINK and GCTA, which nothing in their content marks.
var plinkName = regexp.MustCompile(`^(.*\.(?:grm|rel))(\.bin|\.gz|\.zst|)$`)

// idSeparator stands between the family and the individual in one of PLINK's IDs.
const idSeparator = "\x1f"

func individual(id string) string { return id[strings.LastIndex(id, idSeparator)+1:] }

// columnNames leaves the families out of the IDs, unless it takes them to tell the individuals apart.
func columnNames(ids []string) (names []string) {
	withFamily := repeatsIndividuals(ids)
	for _, id := range ids {
		if !withFamily {
			id = individual(id)
		}
		names = append(names, strings.ReplaceAll(id, idSeparator, " "))
	}
	return names
}

func repeatsIndividuals(ids []string) bool {
	seen := make(map[string]bool, len(ids))
	for _, id := range ids {
		seen[individual(id)] = true
	}
	return len(seen) < len(ids)
}

func (in *input) isPLINKBinary() bool {
	m := plinkName.FindStringSubmatch(in.path)
	return m != nil && m[2] == ".bin" && in.Format == ""
}

// plinkIDs reads the file of IDs that lies beside a relationship matrix. A matrix in text may do without.
func (in *input) plinkIDs() (ids []string, err error) {
	m := plinkName.FindStringSubmatch(in.path)
	if m == nil {
		return nil, nil
	}
	file := newInput(in.ctx, m[1]+".id", in.settings)
	defer func() { err = errors.Join(err, file.close()) }()
	src, err := file.openFile(file.name)
	if errors.Is(err, fs.ErrNotExist) && m[2] != ".bin" {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("the matrix needs its file of IDs beside it: %w", err)
	}
	lines := lineReader{}
	if lines.split, err = file.newSplitter(newStream(src, nil)); err != nil {
		return nil, file.explain(err)
	}
	for room := in.Memory / 4; room > 0; {
		text, err := lines.nextLine()
		switch words := bytes.Fields(text); {
		case errors.Is(err, io.EOF) && ids == nil:
			return nil, file.explain(errors.New("there are no IDs"))
		case errors.Is(err, io.EOF):
			return ids, nil
		case err != nil:
			return nil, file.explain(err)
		case len(words) == 0, string(words[0]) == "#FID", string(words[0]) == "#IID":
		default:
			ids = append(ids, toUTF8(bytes.Join(words[:min(len(words), 2)], []byte(idSeparator)), new(bool)))
			room -= idBytes + int64(len(text))
		}
	}
	return nil, file.explain(errManyIDs)
}

// openPLINK reads a binary matrix. Its length tells a triangle from a square, and float32 from float64.
func openPLINK(in *input, src io.Reader) (batcher, Schema, error) {
	if !in.Precomputed && in.Schema == nil {
		return nil, Schema{}, errKernelFile
	}
	ids, err := in.plinkIDs()
	if err != nil {
		return nil, Schema{}, err
	}
	plain, err := regularFile(src)
	if err != nil {
		return nil, Schema{}, err
	}
	file, err := in.wholeFile(newStream(src, plain))
	if err != nil {
		return nil, Schema{}, err
	}
	m := int64(len(ids))
	k := &symmetric{src: file, size: len(ids), ids: ids, element: npy.Type{Kind: 'f', Size: 4}}
	switch size, grm := file.Size(), strings.HasSuffix(in.path, ".grm.bin"); {
	case size == 2*m*(m+1):
	case size == 4*m*(m+1) && !grm:
		k.element.Size = 8
	case (size == 4*m*m || size == 8*m*m) && !grm:
		k.storage, k.element.Size = wholeSquare, int(size/(m*m))
	default:
		return nil, Schema{}, fmt.Errorf("its %d bytes are no matrix of the %s in %s.id; the file is cut short, or the "+
			"two do not belong together", size, counted(len(ids), "ID"), strings.TrimSuffix(in.path, ".bin"))
	}
	in.plink = true
	return k.open(in, formatPLINK)
}

// isGRMList knows GCTA's relationship matrix in text. Each line has a row, a column, a count of variants and the entry.
func (in *input) isGRMList(sample []byte) bool {
	m, words := plinkName.FindStringSubmatch(in.path), firstWords(firstLine(sample), 5)
	return m != nil && strings.HasSuffix(m[1], ".grm") && in.Format == "" &&
		len(words) == 4 && string(words[0]) == "1" && string(words[1]) == "1"
}

// openGRMList copies the entries to a temporary file, as a lower triangle.
func openGRMList(in *input, split *splitter) (batcher, Schema, error) {
	if !in.Precomputed && in.Schema == nil {
		return nil, Schema{}, errKernelFile
	}
	ids, err := in.plinkIDs()
	if err != nil {
		return nil, Schema{}, err
	}
	file, err := in.spoolFile()
	if err != nil {
		return nil, Schema{}, errScratch("a triangle", err)
	}
	size, err := copyGRMList(lineReader{split: split}, bufio.NewWriterSize(file, chunkBytes))
	if err != nil {
		return nil, Schema{}, err
	}
	if ids != nil && len(ids) != size {
		return nil, Schema{}, errIDCount(size, len(ids))
	}
	in.plink = ids != nil
	k := &symmetric{src: file, size: size, ids: ids, element: npy.Type{Kind: 'f', Size: 8}}
	return k.open(in, formatPLINK)
}

// copyGRMList writes the entries to out as float64, and returns the number of rows.
func copyGRMList(lines lineReader, out *bufio.Writer) (rows int, err error) {
	var words [][]byte
	for column := 1; ; {
		text, err := lines.nextLine()
		switch {
		case errors.Is(err, io.EOF) && column > 1:
			return 0, fmt.Errorf("the matrix ends within its row %d; is the file cut short?", rows+1)
		case errors.Is(err, io.EOF):
			return rows, out.Flush()
		case err != nil:
			return 0, err
		}
		if words = slices.AppendSeq(words[:0], bytes.FieldsSeq(text)); len(words) == 0 {
			continue
		}
		if len(words) != 4 || atoi(string(words[0])) != rows+1 || atoi(string(words[1])) != column {
			return 0, &lineError{lines.line, fmt.Errorf("%s is not the entry for row %d and column %d, which comes next; "+
				"make the matrix again", quote(firstLine(text)), rows+1, column)}
		}
		v, ok := parseNumber(words[3], '.')
		if !ok || !inRange(v) {
			return 0, &lineError{lines.line, fmt.Errorf("%s is not a finite number; make the matrix again without the "+
				"rows that lack data", quote(words[3]))}
		}
		_, _ = out.Write(binary.LittleEndian.AppendUint64(out.AvailableBuffer(), math.Float64bits(v))) // Flush tells
		if column++; column > rows+1 {
			rows, column = rows+1, 1
		}
	}
}
