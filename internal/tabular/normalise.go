package tabular

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

var (
	plainNumber = regexp.MustCompile(`^[+-]?\d*\.?\d+(?:[eE][+-]?\d+)?$`)
	// These may group thousands, and differ in which of a comma and a point marks decimals.
	commaNumber = regexp.MustCompile(`^[+-]?(?:\d+|[1-9]\d{0,2}(?:[. '\x{a0}\x{202f}]\d{3})+)(?:,\d+)?(?:[eE][+-]?\d+)?$`)
	pointNumber = regexp.MustCompile(`^[+-]?(?:\d*|[1-9]\d{0,2}(?:[, '\x{a0}\x{202f}]\d{3})+)(?:\.\d+)?(?:[eE][+-]?\d+)?$`)
	ungroup     = strings.NewReplacer(" ", "", "'", "", "\u00a0", "", "\u202f", "")

	yearFirst = regexp.MustCompile(`^(\d{4})[/.-](\d\d?)[/.-](\d\d?)( .*|T.*)?$`)
	yearLast  = regexp.MustCompile(`^(\d\d?)([/.-])(\d\d?)[/.-](\d{4})( .*)?$`)
	// These keep three letters of a month's name.
	dayAndName = regexp.MustCompile(`^(\d\d?)[ -](\pL{3})\pL*[ -](\d{4})( .*)?$`)
	nameAndDay = regexp.MustCompile(`^(\pL{3})\pL* (\d\d?),? (\d{4})( .*)?$`)
)

// Normalise respells columns of numbers with decimal points, and columns of dates with the year first.
// Everything else stays as it is, so 007 stays 007. It fails where a column could be read in two ways.
func (t *Table) Normalise() error {
	for column, name := range t.Columns {
		var cells []cell
		for i := range t.Rows {
			if value := &t.Rows[i].Cells[column]; *value != "" {
				cells = append(cells, cell{t.Rows[i].Line, value})
			}
		}
		if err := cmp.Or(normaliseNumbers(cells), normaliseDates(cells)); err != nil {
			return fmt.Errorf("column %s, %w", name, err)
		}
	}
	return nil
}

type cell struct {
	line  int
	value *string
}

func allMatch(cells []cell, form *regexp.Regexp) bool {
	return !slices.ContainsFunc(cells, func(c cell) bool { return !form.MatchString(*c.value) })
}

func normaliseNumbers(cells []cell) error {
	odd := slices.IndexFunc(cells, func(c cell) bool { return !plainNumber.MatchString(*c.value) })
	if odd < 0 {
		return nil
	}
	comma, point := allMatch(cells, commaNumber), allMatch(cells, pointNumber)
	if i := slices.IndexFunc(cells, func(c cell) bool { return strings.ContainsAny(*c.value, ",.") }); comma && point && i >= 0 {
		return fmt.Errorf("line %d: in %s the mark could be for decimals or for thousands; write decimals with a point, and thousands with nothing", cells[i].line, *cells[i].value)
	}
	respell := strings.NewReplacer(",", "")
	if comma {
		respell = strings.NewReplacer(".", "", ",", ".")
	}
	for i := 0; (comma || point) && i < len(cells); i++ {
		*cells[i].value = respell.Replace(ungroup.Replace(*cells[i].value))
	}
	return nil
}

func normaliseDates(cells []cell) error {
	if allMatch(cells, yearFirst) {
		setDates(cells, parseDates(cells, yearFirst, 1, 2, 3))
	} else if allMatch(cells, dayAndName) {
		setDates(cells, parseDates(cells, dayAndName, 3, 2, 1))
	} else if allMatch(cells, nameAndDay) {
		setDates(cells, parseDates(cells, nameAndDay, 3, 1, 2))
	}
	if len(cells) == 0 || !allMatch(cells, yearLast) {
		return nil
	}
	dayFirst, monthFirst := parseDates(cells, yearLast, 4, 3, 1), parseDates(cells, yearLast, 4, 1, 3)
	// Nobody puts the month first between points.
	if dotted := yearLast.FindStringSubmatch(*cells[0].value)[2] == "."; dayFirst == nil && !dotted {
		setDates(cells, monthFirst)
		return nil
	} else if dotted {
		monthFirst = nil
	}
	for i := range monthFirst {
		if dayFirst[i] != monthFirst[i] {
			return fmt.Errorf("line %d: in %s the day or the month could come first; write dates as YYYY-MM-DD", cells[i].line, *cells[i].value)
		}
	}
	setDates(cells, dayFirst)
	return nil
}

// parseDates reads a column with the year, month and day in the given groups of a form, or returns nil if one
// of them is then no date. The last group is the time of day.
func parseDates(cells []cell, form *regexp.Regexp, year, month, day int) (spelled []string) {
	for _, c := range cells {
		groups := form.FindStringSubmatch(*c.value)
		layout := "2006-1-2"
		if len(groups[month]) > 2 {
			layout = "2006-Jan-2"
		}
		date, err := time.Parse(layout, groups[year]+"-"+groups[month]+"-"+groups[day])
		if err != nil {
			return nil
		}
		spelled = append(spelled, date.Format(time.DateOnly)+normaliseTime(groups[len(groups)-1]))
	}
	return spelled
}

// normaliseTime respells a time of day in 24 hours of two digits.
func normaliseTime(text string) string {
	for layout, respelled := range map[string]string{" 3:04 PM": " 15:04", " 3:04:05 PM": " 15:04:05", " 15:04": " 15:04", " 15:04:05": " 15:04:05"} {
		if t, err := time.Parse(layout, text); err == nil && t.Nanosecond() == 0 {
			return t.Format(respelled)
		}
	}
	return text
}

func setDates(cells []cell, spelled []string) {
	for i, date := range spelled {
		*cells[i].value = date
	}
}
