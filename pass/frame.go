package pass

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"github.com/nysstream/nysstream/internal/disk"
)

// Plans and results are framed files: a line of JSON, a binary body, and the CRC-32 of both.

const frameVersion = 1

// header is the line of JSON. A plan has Tasks; a result has Key, Blocks and Entry.
type header struct {
	FormatVersion int    `json:"format_version"`
	Source        string `json:"source,omitempty"`
	Name          string `json:"name,omitempty"`
	Tasks         []spec `json:"tasks,omitempty"`
	Key           string `json:"key,omitempty"`
	Blocks        []int  `json:"blocks,omitempty"`
	Entry         Entry  `json:"entry,omitzero"`
}

func writeFrame(ctx context.Context, path string, h header, body func(io.Writer) error) error {
	_, err := disk.WriteFile(ctx, path, func(file io.Writer) error {
		sum := crc32.NewIEEE()
		w := bufio.NewWriter(io.MultiWriter(file, sum))
		h.FormatVersion = frameVersion
		if err := json.NewEncoder(w).Encode(h); err != nil {
			return err
		}
		if err := cmp.Or(body(w), w.Flush()); err != nil {
			return err
		}
		return binary.Write(file, binary.LittleEndian, sum.Sum32())
	})
	return err
}

// openFrame checks the whole file, and returns it with a reader at the start of its body.
func openFrame(ctx context.Context, path string) (f *os.File, h header, body *bufio.Reader, err error) {
	sum, err := frameSum(path)
	if err != nil {
		return nil, h, nil, err
	}
	if f, err = disk.OpenChecked(ctx, path, sum); err != nil {
		return nil, h, nil, err
	}
	body = bufio.NewReader(f)
	if err := h.read(body); err != nil {
		return nil, h, nil, errors.Join(fmt.Errorf("%s: %w", path, err), f.Close())
	}
	return f, h, body, nil
}

func (h *header) read(r *bufio.Reader) error {
	line, err := r.ReadBytes('\n')
	if err := cmp.Or(err, json.Unmarshal(line, h)); err != nil {
		return err
	}
	if h.FormatVersion != frameVersion {
		return fmt.Errorf("it has format version %d, and this nysstream reads version %d", h.FormatVersion, frameVersion)
	}
	return nil
}

// frameSum returns what a whole frame sums to: any bytes followed by their own CRC-32 have the same one.
func frameSum(path string) (disk.Sum, error) {
	const residue = 0x2144df1c
	info, err := os.Stat(path)
	if err != nil {
		return disk.Sum{}, err
	}
	return disk.Sum{Bytes: info.Size(), CRC: residue}, nil
}
