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

const maxLen = 64

var (
	grouped     = regexp.MustCompile(`(?:^|\D)[1-9]\d{0,2},\d{3}(?:\D|$)`)
	sizePattern = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)(e\d{1,2})?\s*(?:([kmgtpe])(i?))?(?:b|bytes?)?$`)
	ratePattern = regexp.MustCompile(`(?i)^(.+?)(bits?/s|bytes?/s|b/s|bps)$`)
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

func normalise(text string) (string, error) {
	switch {
	case len(text) > maxLen:
		return "", fmt.Errorf("a quantity of %d bytes is over the limit of %d", len(text), maxLen)
	case strings.Count(text, ",") > 0 && strings.Count(text, ",")+strings.Count(text, ".") > 1, grouped.MatchString(text):
		return "", fmt.Errorf("the comma in %q could mark decimals or thousands; use a point, or nothing", text)
	}
	return strings.ToLower(strings.Join(strings.Fields(strings.ReplaceAll(text, ",", ".")), " ")), nil
}

// scale returns a decimal number times a unit, exactly, rounded down.
func scale(number string, unit int64) (int64, bool) {
	value, ok := new(big.Rat).SetString(number)
	if !ok {
		return 0, false
	}
	value.Mul(value, big.NewRat(unit, 1))
	whole := new(big.Int).Quo(value.Num(), value.Denom())
	return whole.Int64(), whole.IsInt64()
}

// ParseSize reads bytes, as in 4096, 500GB or 1.5 TiB.
func ParseSize(text string) (int64, error) {
	plain, err := normalise(text)
	if err != nil {
		return 0, err
	}
	match := sizePattern.FindStringSubmatch(plain)
	if match == nil {
		return 0, fmt.Errorf("%q is not a size, such as 4096, 500GB or 1.5TiB", text)
	}
	unit, base := int64(1), int64(1000)
	if match[4] != "" {
		base = 1024
	}
	for i := 0; match[3] != "" && i <= strings.Index("kmgtpe", match[3]); i++ {
		unit *= base
	}
	size, ok := scale(match[1]+match[2], unit)
	if !ok {
		return 0, fmt.Errorf("%q is over the limit of 8 EiB", text)
	}
	return size, nil
}

// ParseRate reads bytes a second, as in 100MB/s, 1Gbit/s or 10 Gbps.
func ParseRate(text string) (float64, error) {
	if _, err := normalise(text); err != nil {
		return 0, err
	}
	match := ratePattern.FindStringSubmatch(strings.Join(strings.Fields(text), ""))
	if match == nil {
		return 0, fmt.Errorf("%q is not a rate, such as 100MB/s or 1Gbit/s", text)
	}
	amount, err := ParseSize(match[1])
	switch unit := match[2]; {
	case err != nil:
		return 0, fmt.Errorf("%q is not a rate, such as 100MB/s or 1Gbit/s", text)
	case unit == "B/s" || unit == "Bps" || strings.HasPrefix(strings.ToLower(unit), "byte"):
		return float64(amount), nil
	case unit == "b/s" && text == strings.ToLower(text), strings.HasPrefix(unit, "B") && len(unit) == 3:
		return 0, fmt.Errorf("%q could be bits or bytes; write bit/s or B/s", text)
	default:
		return float64(amount) / 8, nil
	}
}

// ParseDuration reads a time, as in 90m, 30d or 1h 30min.
func ParseDuration(text string) (total time.Duration, err error) {
	rest, err := normalise(text)
	if err != nil || rest == "0" {
		return 0, err
	}
	for first := true; first || rest != ""; first = false {
		match := termPattern.FindStringSubmatch(rest)
		var unit time.Duration
		if match != nil {
			unit = timeUnits[match[2]]
			if unit == 0 && len(match[2]) > 2 {
				unit = timeUnits[strings.TrimSuffix(match[2], "s")]
			}
		}
		if unit == 0 {
			return 0, fmt.Errorf("%q is not a duration, such as 45s, 90m, 12h or 30d", text)
		}
		term, ok := scale(match[1], int64(unit))
		if !ok || time.Duration(term) > math.MaxInt64-total {
			return 0, fmt.Errorf("%q is over the limit of 292 years", text)
		}
		total, rest = total+time.Duration(term), rest[len(match[0]):]
	}
	return total, nil
}

// Size writes bytes for people, as in 1.5 GB.
func Size(bytes int64) string {
	if bytes < 1000 {
		return fmt.Sprint(bytes, " B")
	}
	return humanize.BytesN(uint64(bytes), 3)
}

// Rate writes bytes a second for people.
func Rate(bytesPerSecond float64) string { return Size(int64(bytesPerSecond)) + "/s" }

// BitRate writes bytes a second as network people do, as in 2.5 Gbit/s.
func BitRate(bytesPerSecond float64) string {
	return humanize.SIWithDigits(8*bytesPerSecond, 2, "bit/s")
}

// Duration writes a time with about three digits.
func Duration(d time.Duration) string {
	step := time.Duration(1)
	for step < time.Second && d/step >= 1000 {
		step *= 10
	}
	return d.Round(step).String()
}

// Count writes a number of things, as in "1 file" or "20,000 files".
func Count(n int64, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return humanize.Comma(n) + " " + thing
}

// A Period is a duration in a file. Being a struct, it takes no bare number, which would be read in some unit that
// its writer did not mean.
type Period struct{ time.Duration }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Period) UnmarshalText(text []byte) (err error) {
	p.Duration, err = ParseDuration(string(text))
	return err
}
