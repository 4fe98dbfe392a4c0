package dataset

import (
	"fmt"
	"strings"
	"testing"
)

const twoRows = "1 1:0.5 3:2|-1 2:-4"

var libsvmRows = []example{
	{name: "plain", content: "1 1:0.5 3:2\n-1 2:-4\n", want: twoRows},
	{name: "CRLF", content: "1 1:0.5 3:2\r\n-1 2:-4\r\n\x1a", want: twoRows},
	{name: "CR", content: "1 1:0.5 3:2\r-1 2:-4", want: twoRows},
	{name: "joined files with marks", content: "\ufeff1 1:0.5 3:2\n\ufeff-1 2:-4\n", want: twoRows},
	{name: "blanks", content: "\n 1\t1:0.5 \t 3:2 \n\n \n-1\u00a02:-4\t\n", want: twoRows},
	{name: "comments", content: "# a 1:2\n1 1:0.5 3:2 # 4:1\n-1 2:-4#x\n#end", want: twoRows},
	{name: "qid", content: "1 qid:99999999999999999999999 1:0.5 3:2\n-1 qid:7 2:-4\n", want: twoRows},
	{name: "spellings", content: "1 1: .5 3:+2.\n-1 002:-0.4E1\n", want: twoRows},
	{name: "unsorted with zeros", content: "1 3:2 7:0 1:0.5\n-1 1:-0 2:-4\n", want: twoRows},
	{name: "header of counts", content: "2 4 2\n1 1:0.5 3:2\n-1 2:-4\n", want: twoRows},
	{name: "labels", content: "+1 1:1\n-1.0 1:1\n3,7,9 1:1\n 1:1\n2:1\n", want: "+1 1:1|-1.0 1:1|3,7,9 1:1| 1:1| 2:1"},
	{name: "text labels", content: "C# 1:1\ndog\n", want: "C# 1:1|dog"},
	{name: "no features", content: "1\n-1 \n3,4\n1 5:1\n", want: "1|-1|3,4|1 5:1"},
	{name: "only labels", content: "1\n2\n", opt: Options{Schema: &Schema{Format: "libsvm"}}, want: "1|2"},
	{name: "extreme indices", content: "1 9223372036854775808:2 0:1\n", want: "1 0:1 9223372036854775808:2"},
}

var libsvmErrors = []example{
	{name: "NaN", content: "1 1:1\n\n1 2:NaN\n", want: `line 3: …"2:NaN"…finite`},
	{name: "infinity", content: "1 1:1\r\n1 2:-inf\r\n", want: `line 2: …"2:-inf"…finite`},
	{name: "NaN label", content: "nan 1:1\n", want: `line 1: the label "nan"`},
	{name: "huge", content: "1 2:1e200\n", want: `"2:1e200"…overflow`},
	{name: "out of range", content: "1 2:1e999\n", want: `"2:1e999"…overflow`},
	{name: "repeated", content: "1 2:0 1:1 2:3\n", want: `line 1: index 2 is repeated…"2:3"`},
	{name: "run together", content: "1 3:1.5e-014:0.8\n", want: `"3:1.5e-014:0.8"…run together`},
	{name: "no value", content: "1 1:1 3:", want: `"3:" has no value`},
	{name: "no value inside", content: "1 1: 3:4\n", want: `"1:" has no value`},
	{name: "no index", content: "1 1:1 7\n", want: `"7" is not index:value…Options.Format`},
	{name: "negative index", content: "1 -1:1\n", want: `index in "-1:1"`},
	{name: "huge index", content: "1 9223372036854775809:1\n", want: "2^63"},
	{name: "hexadecimal", content: "1 1:0x10\n", want: `"1:0x10" is not a number`},
	{name: "decimal comma", content: "1 1:0,5\n", want: `"1:0,5"…decimal points`},
	{name: "stray word", content: "1 1:1\nEnd\n", want: `line 2: the label "End"`},
	{name: "only comments", content: "# nothing\n\n", want: "no rows"},
	{name: "columns", content: "1 1:1\n", opt: Options{LabelColumn: "1"}, want: "Options.LabelColumn"},
}

func TestLIBSVM(t *testing.T) {
	checkRows(t, libsvmRows)
	checkErrors(t, libsvmErrors)
}

func TestLIBSVMAcrossChunks(t *testing.T) {
	const n = 40_000
	rows := make([]string, n)
	for i := range rows {
		rows[i] = fmt.Sprintf("%d %d:%g", i%7, i, float64(i)+0.25)
	}
	content := strings.Join(rows, "\r\n")
	for _, threads := range []int{1, 3} {
		opt := Options{Threads: threads}
		checkRows(t, []example{{"in order", content, opt, strings.Join(rows, "|")}})
		checkErrors(t, []example{{"the first error", content + "\n1 1:x\n" + content + "\n1 1:y", opt,
			`line 40001: …"1:x"`}})
	}
}

func TestLongLine(t *testing.T) {
	line := []byte("1")
	for j := range 200_000 {
		line = fmt.Appendf(line, " %d:7", j)
	}
	content := "2 1:1\n" + string(line) + "\n3 1:1\n"
	checkRows(t, []example{{"enough memory", content, Options{Memory: 16 << 20}, "2 1:1|" + string(line) + "|3 1:1"}})
	checkErrors(t, []example{{"too little", content, Options{Memory: 2 << 20}, `line 2: "1 0:7…Options.Memory`}})
}
