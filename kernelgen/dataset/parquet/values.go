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
	"github.com/parquet-go/parquet-go/format"
)

// A formatter appends a value that is not null, as a CSV file would have it and without loss.
type formatter func(text []byte, v parquet.Value) []byte

func formatterOf(t parquet.Type) formatter {
	var logical format.LogicalTypeValue
	if l := t.LogicalType(); l != nil {
		logical = l.Value
	}
	switch l := logical.(type) {
	case *format.DateType:
		return func(text []byte, v parquet.Value) []byte {
			return time.Unix(86400*v.Int64(), 0).UTC().AppendFormat(text, time.DateOnly)
		}
	case *format.TimestampType:
		return timeFormatter(l.Unit, time.RFC3339Nano)
	case *format.TimeType:
		return timeFormatter(l.Unit, "15:04:05.999999999")
	case *format.DecimalType:
		return func(text []byte, v parquet.Value) []byte { return appendDecimal(text, v, l.Scale) }
	case *format.Float16Type:
		return appendHalf
	case *format.IntType:
		if !l.IsSigned {
			return appendUnsigned
		}
	}
	return appendPlain
}

func appendUnsigned(text []byte, v parquet.Value) []byte {
	if v.Kind() == parquet.Int32 {
		return strconv.AppendUint(text, uint64(v.Uint32()), 10)
	}
	return strconv.AppendUint(text, v.Uint64(), 10)
}

func timeFormatter(unit format.TimeUnit, layout string) formatter {
	perSecond := int64(time.Second / unit.Value.Duration())
	return func(text []byte, v parquet.Value) []byte {
		n := v.Int64()
		return time.Unix(n/perSecond, n%perSecond*(1e9/perSecond)).UTC().AppendFormat(text, layout)
	}
}

func appendDecimal(text []byte, v parquet.Value, scale int32) []byte {
	n := new(big.Int)
	if v.Kind() == parquet.Int32 || v.Kind() == parquet.Int64 {
		n.SetInt64(v.Int64())
	} else if raw := v.ByteArray(); len(raw) > 0 {
		if n.SetBytes(raw); raw[0] >= 0x80 { // two's complement
			n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(raw))))
		}
	}
	x, _ := strconv.ParseFloat(fmt.Sprintf("%de%d", n, -scale), 64) // out of range it is infinite, and refused as that
	return appendNumber(text, x)
}

func appendHalf(text []byte, v parquet.Value) []byte {
	h := uint32(binary.LittleEndian.Uint16(v.ByteArray()))
	bits := h>>15<<31 | h&0x7fff<<13
	if h&0x7c00 == 0x7c00 {
		bits |= 0xff << 23 // infinity or NaN
	}
	return appendNumber(text, float64(math.Float32frombits(bits))*0x1p112)
}

func appendNumber(text []byte, x float64) []byte {
	if x == math.Trunc(x) && math.Abs(x) < 1e18 {
		return strconv.AppendInt(text, int64(x), 10)
	}
	return strconv.AppendFloat(text, x, 'g', -1, 64)
}

func appendPlain(text []byte, v parquet.Value) []byte {
	switch v.Kind() {
	case parquet.Boolean:
		return strconv.AppendBool(text, v.Boolean())
	case parquet.Int32, parquet.Int64:
		return strconv.AppendInt(text, v.Int64(), 10)
	case parquet.Int96: // the timestamp of Spark and Impala: nanoseconds, and a Julian day
		const unixEpoch = 2440588
		t := v.Int96()
		days, nanoseconds := int64(t[2])-unixEpoch, int64(t[1])<<32|int64(t[0])
		return time.Unix(86400*days, nanoseconds).UTC().AppendFormat(text, time.RFC3339Nano)
	case parquet.Float:
		return appendNumber(text, float64(v.Float()))
	case parquet.Double:
		return appendNumber(text, v.Double())
	}
	raw := v.ByteArray()
	if !utf8.Valid(raw) || bytes.IndexByte(raw, 0) >= 0 {
		return hex.AppendEncode(append(text, "0x"...), raw)
	}
	return append(text, raw...)
}
