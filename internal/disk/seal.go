package disk

import (
	"bytes"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"os"
)

const (
	sealFormat = "\n  \"checksum\": \"%08x\"\n}\n"
	sealLength = len(sealFormat) - len("%08x") + 8
	maxSealed  = 1 << 30
)

// Seal indents a JSON object and adds a last key, "checksum", that covers every byte before it.
func Seal(jsonObject []byte) []byte {
	var indented bytes.Buffer
	if json.Indent(&indented, jsonObject, "", "  ") != nil {
		return jsonObject // not JSON: ReadSealed will refuse it
	}
	body := bytes.TrimSpace(bytes.TrimSuffix(bytes.TrimSpace(indented.Bytes()), []byte("}")))
	if len(body) > 1 {
		body = append(body, ',')
	}
	return fmt.Appendf(body, sealFormat, crc32.ChecksumIEEE(body))
}

// ReadSealed returns the checked content of a file made by Seal. Messages call its format what, such as "store".
func ReadSealed(path, what string, newestVersion int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxSealed))
	if err != nil {
		return nil, err
	}
	var head struct {
		Version int `json:"format_version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return nil, fmt.Errorf("%s is %w: %w", path, ErrDamaged, err)
	}
	// The version comes first, because a later format may be sealed in another way.
	if head.Version > newestVersion {
		return nil, fmt.Errorf("%s has %s format version %d, and this nysstream reads up to version %d: upgrade it",
			path, what, head.Version, newestVersion)
	}
	end := len(data) - sealLength
	if end < 0 || string(data[end:]) != fmt.Sprintf(sealFormat, crc32.ChecksumIEEE(data[:end])) {
		return nil, fmt.Errorf("%s is %w: its checksum does not match", path, ErrDamaged)
	}
	return data, nil
}
