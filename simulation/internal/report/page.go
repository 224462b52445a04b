package report

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/units"
)

// maxRows is how many rows a table on a run's page shows. The CSV files have all rows.
const maxRows = 12

//go:embed page.html
var pageTemplate string

// A page is the data from which the template makes report.html, for one run or for a study.
type page struct {
	Title string
	// Lead is the paragraph under the title.
	Lead       string
	Violations []string
	Tiles      []tile
	// Map is nil for a study.
	Map    *networkMap
	Charts []chart
	Tables []table
	Notes  []string
	Footer string
}

// A tile shows one headline figure, with a label that continues it, as in "3 of 4" and "sites are complete".
type tile struct{ Value, Label string }

// A table is left off the page if it has no rows.
type table struct {
	Title  string
	Header []string
	Rows   [][]cell
	// More, if set, says where the rows that have been left out can be found.
	More string
}

// A cell is a hyperlink if Link is set.
type cell struct{ Text, Link string }

func (t *table) add(texts ...string) {
	row := make([]cell, len(texts))
	for i, text := range texts {
		row[i].Text = text
	}
	t.Rows = append(t.Rows, row)
}

// shortened returns the table with at most maxRows rows. If it had more, it refers the reader to a CSV file.
func (t *table) shortened(csvName string) table {
	short := *t
	if len(t.Rows) > maxRows {
		short.More = fmt.Sprintf("%s has all %d rows.", csvName, len(t.Rows))
		short.Rows = t.Rows[:maxRows]
	}
	return short
}

func writePage(dir string, p page) error {
	layout, err := template.New("page").Parse(pageTemplate)
	if err != nil {
		return err
	}
	var html bytes.Buffer
	if err := layout.Execute(&html, p); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, "report.html"), html.Bytes(), 0o666)
}

// describeSettings lists settings in the form "a = 1, b = 2".
func describeSettings(settings map[string]string) string {
	var all []string
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		all = append(all, key+" = "+settings[key])
	}
	return strings.Join(all, ", ")
}

// verdict says in one word whether ferry kept its promises in a run.
func verdict(s Summary) string {
	if len(s.Violations) > 0 {
		return "Broken"
	}
	return "Held"
}

func count(n int, noun string) string { return units.Count(int64(n), noun) }
