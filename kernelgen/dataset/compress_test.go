package dataset

import (
	"encoding/base64"
	"strings"
	"testing"
)

func TestZeroPadding(t *testing.T) {
	for _, format := range []string{"gzip", "bzip2"} {
		content := compressedForms(t)[format]
		for _, n := range []int{1, 2, 9, 10, 11, 10240} {
			padded := content + strings.Repeat("\x00", n)
			checkRows(t, []example{
				{name: format + " padded", content: padded, want: twoRows},
				{name: format + " padded and joined", content: padded + padded, want: twoRows + "|" + twoRows},
			})
			_, err := read(t, padded+"this is no padding", Options{})
			wantError(t, err, format+" data is damaged")
		}
		// A download that stopped in a file of its full length is still damage.
		if got, err := read(t, content[:len(content)-6]+strings.Repeat("\x00", 512), Options{}); err == nil {
			t.Errorf("%s with its end zeroed gave %q", format, got)
		}
	}
}

func TestBzip2EndsAtAnyBit(t *testing.T) {
	for want, encoded := range map[string]string{
		"2 1:2":   "QlpoOTFBWSZTWXtCapMAAAJYAAAQQAAwECAAMM0Aw0CuNxdyRThQkHtCapM=",
		"100 1:2": "QlpoOTFBWSZTWZkzW4sAAAJYAAAQQABwECAAIg2UwwBMR8ou5IpwoSEyZrcW",
		"1 1:2":   "QlpoOTFBWSZTWVY6fRsAAAFYAAAQQAAwECAAMM0Aw0BTHF3JFOFCQVjp9Gw=",
		"103 1:2": "QlpoOTFBWSZTWbRLTAMAAAHYAAAQQAB4ECAAIg09AhgBvyQou5IpwoSFolpgGA==",
		"10 1:2":  "QlpoOTFBWSZTWZdtaKUAAAHYAAAQQABwECAAMMAINlMiPlF3JFOFCQl21opQ",
		"0 1:2":   "QlpoOTFBWSZTWU0ScGMAAAFYAAAQQABwECAAIYAMAsc24u5IpwoSCaJODGA=",
		"12 1:2":  "QlpoOTFBWSZTWaE9clUAAAFYAAAQQAAwECAAIYNBmgylBcXckU4UJChPXJVA",
		"11 1:2":  "QlpoOTFBWSZTWYxFZd0AAAHYAAAQQAAwECAAMM0Aw0AqY4u5IpwoSEYisu6A",
	} {
		content, err := base64.StdEncoding.DecodeString(encoded)
		if err != nil {
			t.Fatal(err)
		}
		checkRows(t, []example{{name: want, content: string(content) + "\x00\x00\x00", want: want}})
	}
}
