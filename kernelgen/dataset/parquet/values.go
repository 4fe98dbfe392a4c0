package parquet

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"

	"github.com/nysstream/nysstream/internal/npy"
	"github.com/nysstream/nysstream/kernelgen/dataset/internal/cell"
)

// A converter appends a value that is not null to a row, without loss.
type converter func(row *cell.Row, v parquet.Value)

// A leafType is what a file says of a column's type, beyond what the library makes of it.
type leafType struct {
	element  format.SchemaElement
	category bool
	tick     time.Duration // of a duration
}

const secondsPerDay = 86400

func (t leafType) converter(library parquet.Type) converter {
	if _, half := t.element.LogicalType.Value.(*format.Float16Type); half {
		return func(row *cell.Row, v parquet.Value) { row.Number(npy.Half(binary.LittleEndian.Uint16(v.ByteArray()))) }
	}
	if converted := t.element.ConvertedType; converted.Valid && converted.V == deprecated.Interval {
		return addInterval
	}
	if t.tick > 0 {
		perSecond := float64(time.Second / t.tick)
		return func(row *cell.Row, v parquet.Value) { row.Number(float64(v.Int64()) / perSecond) }
	}
	var logical format.LogicalTypeValue
	if l := library.LogicalType(); l != nil {
		logical = l.Value
	}
	unsigned := false
	switch l := logical.(type) {
	case *format.DateType:
		return func(row *cell.Row, v parquet.Value) {
			row.Add(cell.Untyped, time.Unix(secondsPerDay*v.Int64(), 0).UTC().AppendFormat(nil, time.DateOnly))
		}
	case *format.TimestampType:
		return func(row *cell.Row, v parquet.Value) { row.Time(moment(v, l.Unit)) }
	case *format.TimeType:
		return func(row *cell.Row, v parquet.Value) {
			row.Add(cell.Untyped, moment(v, l.Unit).AppendFormat(nil, "15:04:05.999999999"))
		}
	case *format.DecimalType:
		return func(row *cell.Row, v parquet.Value) { row.Number(decimal(v, l.Scale)) }
	case *format.EnumType:
		t.category = true
	case *format.IntType:
		unsigned = !l.IsSigned
	}
	kind := cell.Untyped
	switch physical := library.Kind(); {
	case physical == parquet.Int96:
		return addInt96
	case t.category:
		kind = cell.Category
	case physical == parquet.ByteArray, physical == parquet.FixedLenByteArray:
		kind = cell.Text
	}
	var buffer []byte
	return func(row *cell.Row, v parquet.Value) {
		if buffer == nil {
			buffer = make([]byte, 0, len("-1.2345678901234567e-308"))
		}
		row.Add(kind, plainText(buffer, v, unsigned))
	}
}

func moment(v parquet.Value, unit format.TimeUnit) time.Time {
	tick := unit.Value.Duration()
	perSecond := int64(time.Second / tick)
	return time.Unix(v.Int64()/perSecond, v.Int64()%perSecond*int64(tick)).UTC()
}

// addInt96 reads the timestamp of Spark and Impala: nanoseconds, and a Julian day.
func addInt96(row *cell.Row, v parquet.Value) {
	const unixEpoch = 2440588
	t := v.Int96()
	days, nanoseconds := int64(t[2])-unixEpoch, int64(t[1])<<32|int64(t[0])
	row.Time(time.Unix(secondsPerDay*days, nanoseconds))
}

// addInterval reads months, days and milliseconds as seconds. A month has 30 days, as in DuckDB, which writes them.
func addInterval(row *cell.Row, v parquet.Value) {
	part := func(i int) float64 { return float64(binary.LittleEndian.Uint32(v.ByteArray()[4*i:])) }
	row.Number(secondsPerDay*(30*part(0)+part(1)) + part(2)/1000)
}

func decimal(v parquet.Value, scale int32) float64 {
	const longest = 64 // bytes; the widest decimals have 32
	n := new(big.Int)
	if v.Kind() == parquet.Int32 || v.Kind() == parquet.Int64 {
		n.SetInt64(v.Int64())
	} else if raw := v.ByteArray(); len(raw) > longest {
		return math.Inf(1)
	} else if n.SetBytes(raw); len(raw) > 0 && raw[0] >= 0x80 { // two's complement
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(raw))))
	}
	x, _ := strconv.ParseFloat(fmt.Sprintf("%de%d", n, -scale), 64) // out of range it is infinite, and refused as that
	return x
}

// plainText returns a value of a physical type as text, which may lie in buffer or in the value's page.
func plainText(buffer []byte, v parquet.Value, unsigned bool) []byte {
	switch kind := v.Kind(); {
	case kind == parquet.Boolean:
		return strconv.AppendBool(buffer, v.Boolean())
	case kind == parquet.Int32 && unsigned:
		return strconv.AppendUint(buffer, uint64(v.Uint32()), 10)
	case kind == parquet.Int64 && unsigned:
		return strconv.AppendUint(buffer, v.Uint64(), 10)
	case kind == parquet.Int32, kind == parquet.Int64:
		return strconv.AppendInt(buffer, v.Int64(), 10)
	case kind == parquet.Float:
		return cell.AppendNumber(buffer, float64(v.Float()))
	case kind == parquet.Double:
		return cell.AppendNumber(buffer, v.Double())
	}
	raw := v.ByteArray()
	if cell.CheckLength(len(raw)) == nil && (!utf8.Valid(raw) || bytes.IndexByte(raw, 0) >= 0) {
		return hex.AppendEncode(append(buffer, "0x"...), raw)
	}
	return raw
}
