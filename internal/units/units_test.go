package units

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "010": 10, "500GB": 500e9, "1.5 TiB": 3 << 39, " 4k ": 4000, "1Mi": 1 << 20, "2e3": 2000,
		"7 bytes": 7, "1\u00a0GB": 1e9, "9007199254740993": 1<<53 + 1,
	} {
		check.Equal(t, check.Must(ParseSize(text)), want)
	}
	for text, words := range map[string]string{"": "not a size", "-1": "not a size", "1,5GB": "comma", "9EiB": "limit", "1Gbit": "not a size"} {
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
	for text, words := range map[string]string{"": "not a duration", "5": "not a duration", "-1h": "not a duration", "300y": "limit", "200y200y": "limit"} {
		_, err := ParseDuration(text)
		check.Fails(t, err, words)
	}
}
