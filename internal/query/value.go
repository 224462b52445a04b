package query

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A number is a numeric value in a filter. Integers are kept exact, because run and event numbers can be too large for
// a float64.
type number struct {
	whole   int64
	real    float64
	isWhole bool
}

func wholeNumber(n int64) number { return number{whole: n, real: float64(n), isWhole: true} }

// parseNumber parses a decimal number. It refuses other forms, so that "nan" or "0x1f" is compared as text.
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

// A period is the stretch of time that a written date or time covers. "2026-03-04" covers a day, and
// "2026-03-04T12:00" a minute.
type period struct {
	start  time.Time
	length time.Duration
}

// parsePeriod parses an ISO 8601 date or time. The date may use slashes. A time with no zone is in UTC.
func parsePeriod(text string) (period, bool) {
	const dateLen = len(time.DateOnly)
	if len(text) < dateLen || text[4] != text[7] || text[4] != '-' && text[4] != '/' {
		return period{}, false
	}

	separator := text[4:5]
	layout := "2006" + separator + "01" + separator + "02"
	length := 24 * time.Hour
	if clock := strings.TrimSuffix(text[dateLen:], " UTC"); clock != "" {
		text = text[:dateLen] + "T" + clock[1:]
		layout += "T15:04"
		length = time.Minute
		if len(clock) > 6 && clock[6] == ':' {
			layout += ":05"
			length = time.Second
		}
		if strings.Contains(clock, ".") {
			length = time.Nanosecond
		}
		if strings.ContainsAny(clock, "Z+-") {
			layout += "Z07:00"
		}
	}

	start, err := time.Parse(layout, text)
	return period{start, length}, err == nil
}

// locate returns -1 if t is before the period, 0 if it is within the period, and 1 if it is after.
func (p period) locate(t time.Time) int {
	since := t.Sub(p.start)
	switch {
	case since < 0:
		return -1
	case since < p.length:
		return 0
	default:
		return 1
	}
}

// yearLast matches a date such as 03/04/2024.
var yearLast = regexp.MustCompile(`^\d\d?[/.-]\d\d?[/.-]\d{4}\b`)

// checkDate refuses a date that ends with its year. Such a date is ambiguous, and would be compared as text.
func checkDate(text string) error {
	if yearLast.MatchString(text) {
		return fmt.Errorf("in %s the day or the month could come first; "+
			"write the date as YYYY-MM-DD, or put it in quotes to compare it as text", text)
	}
	return nil
}

// matchWildcards reports whether text matches a pattern, given as the pieces between the pattern's stars.
func matchWildcards(parts []string, text string) bool {
	last := len(parts) - 1
	rest, found := strings.CutPrefix(text, parts[0])
	if !found {
		return false
	}
	for _, part := range parts[1:last] {
		_, rest, found = strings.Cut(rest, part)
		if !found {
			return false
		}
	}
	return strings.HasSuffix(rest, parts[last])
}
