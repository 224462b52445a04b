package tabular

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

var (
	// plainNumber matches a number that needs no normalising.
	plainNumber = regexp.MustCompile(`^[+-]?\d*\.?\d+(?:[eE][+-]?\d+)?$`)
	// commaNumber matches a number with a decimal comma, whose thousands may be grouped, such as 1.200,25.
	commaNumber = regexp.MustCompile(
		`^[+-]?(?:\d+|[1-9]\d{0,2}(?:[. '\x{a0}\x{202f}]\d{3})+)(?:,\d+)?(?:[eE][+-]?\d+)?$`)
	// pointNumber matches a number with a decimal point, whose thousands may be grouped, such as 1,200.25.
	pointNumber = regexp.MustCompile(
		`^[+-]?(?:\d*|[1-9]\d{0,2}(?:[, '\x{a0}\x{202f}]\d{3})+)(?:\.\d+)?(?:[eE][+-]?\d+)?$`)
	// ungroup removes the spaces and apostrophes that separate thousands.
	ungroup = strings.NewReplacer(" ", "", "'", "", "\u00a0", "", "\u202f", "")
)

// These patterns match dates. The last group of each is the time of day, and a month's name is cut to three letters.
var (
	yearFirst  = regexp.MustCompile(`^(\d{4})[/.-](\d\d?)[/.-](\d\d?)( .*|T.*)?$`) // 2024/4/3
	yearLast   = regexp.MustCompile(`^(\d\d?)([/.-])(\d\d?)[/.-](\d{4})( .*)?$`)   // 3.4.2024 or 4/3/2024
	dayAndName = regexp.MustCompile(`^(\d\d?)[ -](\pL{3})\pL*[ -](\d{4})( .*)?$`)  // 3 April 2024
	nameAndDay = regexp.MustCompile(`^(\pL{3})\pL* (\d\d?),? (\d{4})( .*)?$`)      // April 3, 2024
)

// Normalise rewrites columns of numbers to use decimal points, and columns of dates as YYYY-MM-DD. Everything else
// stays as it is, so 007 stays 007. It fails if a column could be read in two ways.
func (t *Table) Normalise() error {
	for column, name := range t.Columns {
		var cells []cell
		for i := range t.Rows {
			if value := &t.Rows[i].Cells[column]; *value != "" {
				cells = append(cells, cell{t.Rows[i].Line, value})
			}
		}

		if err := normaliseNumbers(cells); err != nil {
			return fmt.Errorf("column %s, %w", name, err)
		}
		if err := normaliseDates(cells); err != nil {
			return fmt.Errorf("column %s, %w", name, err)
		}
	}
	return nil
}

// A cell points to a value in a table, so that the value can be rewritten.
type cell struct {
	line  int
	value *string
}

// allMatch reports whether every cell matches a pattern.
func allMatch(cells []cell, form *regexp.Regexp) bool {
	return !slices.ContainsFunc(cells, func(c cell) bool { return !form.MatchString(*c.value) })
}

// normaliseNumbers rewrites a column of numbers with decimal points and no grouping. It leaves other columns alone.
func normaliseNumbers(cells []cell) error {
	if allMatch(cells, plainNumber) {
		return nil
	}
	decimalComma := allMatch(cells, commaNumber)
	decimalPoint := allMatch(cells, pointNumber)
	if !decimalComma && !decimalPoint {
		return nil
	}

	marked := slices.IndexFunc(cells, func(c cell) bool { return strings.ContainsAny(*c.value, ",.") })
	if decimalComma && decimalPoint && marked >= 0 {
		return fmt.Errorf("line %d: in %s the mark could be for decimals or for thousands; "+
			"write decimals with a point, and thousands with nothing", cells[marked].line, *cells[marked].value)
	}

	marks := strings.NewReplacer(",", "")
	if decimalComma {
		marks = strings.NewReplacer(".", "", ",", ".")
	}
	for _, c := range cells {
		*c.value = marks.Replace(ungroup.Replace(*c.value))
	}
	return nil
}

// normaliseDates rewrites a column of dates as YYYY-MM-DD. It leaves other columns alone.
func normaliseDates(cells []cell) error {
	switch {
	case allMatch(cells, yearFirst): // this includes a column with no values
		setDates(cells, parseDates(cells, yearFirst, 1, 2, 3))
	case allMatch(cells, dayAndName):
		setDates(cells, parseDates(cells, dayAndName, 3, 2, 1))
	case allMatch(cells, nameAndDay):
		setDates(cells, parseDates(cells, nameAndDay, 3, 1, 2))
	case allMatch(cells, yearLast):
		return normaliseYearLast(cells)
	}
	return nil
}

// normaliseYearLast rewrites a column of dates such as 3/4/2024, where either the day or the month may come first. It
// fails if both readings are valid for the whole column and give different dates.
func normaliseYearLast(cells []cell) error {
	dayFirst := parseDates(cells, yearLast, 4, 3, 1)
	separator := yearLast.FindStringSubmatch(*cells[0].value)[2]
	if separator == "." { // dates with points always put the day first
		setDates(cells, dayFirst)
		return nil
	}

	monthFirst := parseDates(cells, yearLast, 4, 1, 3)
	if dayFirst == nil {
		setDates(cells, monthFirst)
		return nil
	}
	for i := range monthFirst {
		if dayFirst[i] != monthFirst[i] {
			return fmt.Errorf("line %d: in %s the day or the month could come first; write dates as YYYY-MM-DD",
				cells[i].line, *cells[i].value)
		}
	}
	setDates(cells, dayFirst)
	return nil
}

// parseDates returns the normalised form of each cell, or nil if any cell is not a valid date. The arguments year,
// month and day are the numbers of those groups in the pattern.
func parseDates(cells []cell, form *regexp.Regexp, year, month, day int) (dates []string) {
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
		dates = append(dates, date.Format(time.DateOnly)+normaliseTime(groups[len(groups)-1]))
	}
	return dates
}

// timeLayouts maps each layout of a time of day that is recognised to the layout in which the time is rewritten.
var timeLayouts = map[string]string{
	" 3:04 PM":    " 15:04",
	" 3:04:05 PM": " 15:04:05",
	" 15:04":      " 15:04",
	" 15:04:05":   " 15:04:05",
}

// normaliseTime rewrites a time of day on the 24-hour clock, with two digits for the hour. Other text stays as it is.
func normaliseTime(text string) string {
	for from, to := range timeLayouts {
		if t, err := time.Parse(from, text); err == nil && t.Nanosecond() == 0 {
			return t.Format(to)
		}
	}
	return text
}

// setDates stores dates in their cells. If dates is nil, it changes nothing.
func setDates(cells []cell, dates []string) {
	for i, date := range dates {
		*cells[i].value = date
	}
}
