package units

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "010": 10, "500GB": 500e9, "1.5 TiB": 3 << 39, " 4k ": 4000, "1Mi": 1 << 20, "2e3": 2000,
		"7 bytes": 7, "1,5GB": 15e8, "1\u00a0GB": 1e9, "9007199254740993": 1<<53 + 1,
	} {
		check.Equal(t, check.Must(ParseSize(text)), want)
	}
	for text, words := range map[string]string{
		"": "not a size", "-1": "not a size", "1,500GB": "comma", "9EiB": "limit", "1Gbit": "not a size",
	} {
		_, err := ParseSize(text)
		check.Fails(t, err, words)
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90m": 90 * time.Minute, "30d": 720 * time.Hour, "1h 30min": 90 * time.Minute,
		"2 Weeks": 336 * time.Hour, "1.5s": 1500 * time.Millisecond, "5ms": 5 * time.Millisecond,
	} {
		check.Equal(t, check.Must(ParseDuration(text)), want)
	}
	for text, words := range map[string]string{
		"": "not a duration", "5": "not a duration", "-1h": "not a duration", "300y": "limit", "200y200y": "limit",
	} {
		_, err := ParseDuration(text)
		check.Fails(t, err, words)
	}
}

func TestRates(t *testing.T) {
	for text, want := range map[string]float64{
		"100MB/s": 100e6, "1Gbit/s": 125e6, "10 Gbps": 1.25e9, "2.5Gb/s": 312.5e6,
		"1MiB/s": 1 << 20, "8 mbps": 1e6, "0,8 Gbit/s": 1e8, "5 MBps": 5e6,
	} {
		check.Equal(t, check.Must(ParseRate(text)), want)
	}
	for text, words := range map[string]string{
		"100":         "not a rate",
		"1GB":         "not a rate",
		"1gb/s":       "bits or bytes",
		"1GBPS":       "bits or bytes",
		"1,500Gbit/s": "comma",
	} {
		_, err := ParseRate(text)
		check.Fails(t, err, words)
	}
}
