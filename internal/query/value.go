package query

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A number keeps whole numbers exact, since run and event numbers outgrow a float.
type number struct {
	whole   int64
	real    float64
	isWhole bool
}

func wholeNumber(n int64) number { return number{n, float64(n), true} }

// parseNumber reads plain decimals only, so that a word such as "nan" or "0x1f" stays a word.
func parseNumber(text string) (number, bool) {
	digits := strings.TrimLeft(text, "+-")
	if digits == "" || strings.Trim(digits[:1], "0123456789.") != "" || strings.ContainsAny(digits, "xX_") {
		return number{}, false
	}
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return wholeNumber(n), true
	}
	f, err := strconv.ParseFloat(text, 64)
	return number{real: f}, err == nil
}

func (n number) compare(m number) int {
	if n.isWhole && m.isWhole {
		return cmp.Compare(n.whole, m.whole)
	}
	return cmp.Compare(n.real, m.real)
}

// A period is a date, or a time to the minute, to the second or finer.
type period struct {
	start  time.Time
	length time.Duration
}

// parsePeriod reads ISO 8601. A time with no zone is in UTC.
func parsePeriod(text string) (period, bool) {
	const dateLen = len(time.DateOnly)
	if len(text) < dateLen || text[4] != text[7] || text[4] != '-' && text[4] != '/' {
		return period{}, false
	}
	layout, length := "2006"+text[4:5]+"01"+text[4:5]+"02", 24*time.Hour
	if clock := strings.TrimSuffix(text[dateLen:], " UTC"); clock != "" {
		text, layout, length = text[:dateLen]+"T"+clock[1:], layout+"T15:04", time.Minute
		if len(clock) > 6 && clock[6] == ':' {
			layout, length = layout+":05", time.Second
		}
		if strings.Contains(clock, ".") {
			length = 1
		}
		if strings.ContainsAny(clock, "Z+-") {
			layout += "Z07:00"
		}
	}
	start, err := time.Parse(layout, text)
	return period{start, length}, err == nil
}

// locate says whether a time is before the period, within it or after it.
func (p period) locate(t time.Time) int {
	switch since := t.Sub(p.start); {
	case since < 0:
		return -1
	case since < p.length:
		return 0
	default:
		return 1
	}
}

var yearLast = regexp.MustCompile(`^\d\d?[/.-]\d\d?[/.-]\d{4}\b`)

// checkDate refuses a date that is not year first, lest it be compared as a word.
func checkDate(text string) error {
	if yearLast.MatchString(text) {
		return fmt.Errorf("in %s the day or the month could come first; write the date as YYYY-MM-DD, or put it in quotes to compare it as text", text)
	}
	return nil
}

// matchWildcards reports whether text has the parts in order, with the first at its start and the last at its end.
func matchWildcards(parts []string, text string) bool {
	rest, ok := strings.CutPrefix(text, parts[0])
	for i := 1; ok && i < len(parts)-1; i++ {
		_, rest, ok = strings.Cut(rest, parts[i])
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}
