// Package units reads and writes sizes, rates and durations as people type them.
package units

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// maxLen is the most bytes in a quantity that is parsed.
const maxLen = 64

var (
	// grouped matches a comma that could separate thousands, as in 1,500.
	grouped = regexp.MustCompile(`(?:^|\D)[1-9]\d{0,2},\d{3}(?:\D|$)`)
	// sizePattern has four groups: the number, its exponent, the prefix of the unit, and the "i" of a binary prefix.
	sizePattern = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)(e\d{1,2})?\s*(?:([kmgtpe])(i?))?(?:b|bytes?)?$`)
	// ratePattern splits a rate into an amount with its prefix, and a unit.
	ratePattern = regexp.MustCompile(`(?i)^(.+?)(bits?/s|bytes?/s|b/s|bps)$`)
	// termPattern matches the first number and unit of a duration.
	termPattern = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*([a-zµ]+)\s*`)

	timeUnits = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "sec": time.Second, "second": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
		"d": 24 * time.Hour, "day": 24 * time.Hour,
		"w": 7 * 24 * time.Hour, "week": 7 * 24 * time.Hour,
		"y": 365 * 24 * time.Hour, "year": 365 * 24 * time.Hour,
	}
)

// normalise returns a quantity in lower case, with single spaces and a decimal point. It refuses an ambiguous comma.
func normalise(text string) (string, error) {
	if len(text) > maxLen {
		return "", fmt.Errorf("a quantity of %d bytes is over the limit of %d", len(text), maxLen)
	}
	commas := strings.Count(text, ",")
	points := strings.Count(text, ".")
	if commas > 0 && commas+points > 1 || grouped.MatchString(text) {
		return "", fmt.Errorf("the comma in %q could mark decimals or thousands; use a point, or nothing", text)
	}

	words := strings.Fields(strings.ReplaceAll(text, ",", "."))
	return strings.ToLower(strings.Join(words, " ")), nil
}

// scale multiplies a decimal number by a unit exactly, and rounds down. It returns false if the result overflows.
func scale(number string, unit int64) (int64, bool) {
	value, ok := new(big.Rat).SetString(number)
	if !ok {
		return 0, false
	}
	value.Mul(value, big.NewRat(unit, 1))
	whole := new(big.Int).Quo(value.Num(), value.Denom())
	return whole.Int64(), whole.IsInt64()
}

// ParseSize parses a number of bytes, such as 4096, 500GB or 1.5 TiB.
func ParseSize(text string) (int64, error) {
	plain, err := normalise(text)
	if err != nil {
		return 0, err
	}
	match := sizePattern.FindStringSubmatch(plain)
	if match == nil {
		return 0, fmt.Errorf("%q is not a size, such as 4096, 500GB or 1.5TiB", text)
	}

	base := int64(1000)
	if match[4] != "" {
		base = 1024
	}
	unit := int64(1)
	if prefix := match[3]; prefix != "" {
		for range strings.Index("kmgtpe", prefix) + 1 {
			unit *= base
		}
	}

	size, ok := scale(match[1]+match[2], unit)
	if !ok {
		return 0, fmt.Errorf("%q is over the limit of 8 EiB", text)
	}
	return size, nil
}

// ParseRate parses a rate such as 100MB/s, 1Gbit/s or 10 Gbps, and returns it in bytes per second.
func ParseRate(text string) (float64, error) {
	if _, err := normalise(text); err != nil {
		return 0, err
	}
	match := ratePattern.FindStringSubmatch(strings.Join(strings.Fields(text), ""))
	if match == nil {
		return 0, fmt.Errorf("%q is not a rate, such as 100MB/s or 1Gbit/s", text)
	}
	amount, err := ParseSize(match[1])
	if err != nil {
		return 0, fmt.Errorf("%q is not a rate, such as 100MB/s or 1Gbit/s", text)
	}

	// Only letter case tells bits from bytes in a short unit, so "gb/s" and "GBPS" are ambiguous.
	unit := match[2]
	switch {
	case unit == "B/s" || unit == "Bps" || strings.HasPrefix(strings.ToLower(unit), "byte"):
		return float64(amount), nil
	case unit == "b/s" && text == strings.ToLower(text), strings.HasPrefix(unit, "B") && len(unit) == 3:
		return 0, fmt.Errorf("%q could be bits or bytes; write bit/s or B/s", text)
	default:
		return float64(amount) / 8, nil
	}
}

// ParseDuration parses a duration, such as 90m, 30d or 1h 30min.
func ParseDuration(text string) (total time.Duration, err error) {
	rest, err := normalise(text)
	if err != nil || rest == "0" {
		return 0, err
	}

	for {
		match := termPattern.FindStringSubmatch(rest)
		if match == nil || timeUnit(match[2]) == 0 {
			return 0, fmt.Errorf("%q is not a duration, such as 45s, 90m, 12h or 30d", text)
		}
		term, ok := scale(match[1], int64(timeUnit(match[2])))
		if !ok || time.Duration(term) > math.MaxInt64-total {
			return 0, fmt.Errorf("%q is over the limit of 292 years", text)
		}

		total += time.Duration(term)
		rest = rest[len(match[0]):]
		if rest == "" {
			return total, nil
		}
	}
}

// timeUnit returns the length of a unit of time, whose name may be plural. It returns zero for an unknown name.
func timeUnit(name string) time.Duration {
	unit := timeUnits[name]
	if unit == 0 && len(name) > 2 {
		return timeUnits[strings.TrimSuffix(name, "s")]
	}
	return unit
}

// Size formats a number of bytes, as in 1.5 GB.
func Size(bytes int64) string {
	if bytes < 1000 {
		return fmt.Sprint(bytes, " B")
	}
	return humanize.BytesN(uint64(bytes), 3)
}

// Rate formats a rate in bytes, as in 1.5 GB/s.
func Rate(bytesPerSecond float64) string { return Size(int64(bytesPerSecond)) + "/s" }

// BitRate formats a rate in bits, as in 2.5 Gbit/s.
func BitRate(bytesPerSecond float64) string {
	return humanize.SIWithDigits(8*bytesPerSecond, 2, "bit/s")
}

// Duration formats a duration, rounded to about three digits but never more coarsely than to a second.
func Duration(d time.Duration) string {
	step := time.Duration(1)
	for step < time.Second && d/step >= 1000 {
		step *= 10
	}
	return d.Round(step).String()
}

// Count formats a number with a noun, as in "1 file" or "20,000 files".
func Count(n int64, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return humanize.Comma(n) + " " + thing
}

// A Period is a duration in a configuration file. It is a struct so that decoders refuse a bare number, which they
// would otherwise read as nanoseconds.
type Period struct{ time.Duration }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Period) UnmarshalText(text []byte) (err error) {
	p.Duration, err = ParseDuration(string(text))
	return err
}
