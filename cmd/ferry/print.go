package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// alignRows is how many rows of a table are buffered to line up their columns. It bounds the memory for a long table.
const alignRows = 10_000

// writeJSON writes a value as one line of JSON.
func writeJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// result prints a command's single result. It prints value as JSON if the user gave --json, and otherwise prints words.
func result[T any](a *app, value T, words string) error {
	if a.json {
		return writeJSON(a.stdout, value)
	}
	_, err := fmt.Fprintln(a.stdout, words)
	return err
}

// table makes a GET request for a list, prints the list as a table, and returns the number of rows. header has the
// columns' titles, with spaces between them. row returns the cells for one value, or nil to leave the value out. With
// --json, row is still called, but each value is printed as a line of JSON.
func table[T any](ctx context.Context, c *client, route, header string, row func(T) []string) (int, error) {
	return streamTable(ctx, c, http.MethodGet, route, nil, header, row)
}

// postTable is like table, but sends in as JSON in a POST request.
func postTable[T, In any](
	ctx context.Context, c *client, route string, in In, header string, row func(T) []string,
) (int, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return 0, err
	}
	return streamTable(ctx, c, http.MethodPost, route, body, header, row)
}

// streamTable does the work of table and postTable.
func streamTable[T any](
	ctx context.Context, c *client, method, route string, body []byte, header string, row func(T) []string,
) (rows int, err error) {
	out := bufio.NewWriterSize(c.app.stdout, 64<<10)
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	err = stream(ctx, c, method, route, body, nil, func(value T) error {
		cells := row(value)
		if cells == nil {
			return nil
		}
		rows++
		if c.app.json {
			return writeJSON(out, value)
		}

		if rows == 1 {
			fmt.Fprintln(columns, strings.ReplaceAll(header, " ", "\t"))
		}
		fmt.Fprintln(columns, formatRow(cells...))
		if rows%alignRows == 0 {
			return columns.Flush()
		}
		return nil
	})

	// The rows that arrived before a failure are printed too.
	flushErr := errors.Join(columns.Flush(), out.Flush())
	if err != nil {
		return rows, err
	}
	return rows, flushErr
}

// formatRow joins cells with tabs. It makes each cell safe to show on a terminal, and shows an empty cell as a dash.
func formatRow(cells ...string) string {
	shown := make([]string, len(cells))
	for i, cell := range cells {
		shown[i] = cmp.Or(text.Show(cell), "-")
	}
	return strings.Join(shown, "\t")
}

// note prints a line that is not part of the result, such as a warning, on standard error.
func (a *app) note(format string, args ...any) {
	fmt.Fprintln(a.stderr, "ferry:", text.ShowMessage(fmt.Sprintf(format, args...)))
}

func (a *app) warn(warnings []string) {
	for _, warning := range warnings {
		a.note("warning: %s", warning)
	}
}

// noteIfEmpty takes the results of table, and prints words as a note if the table had no rows. It returns err.
func (a *app) noteIfEmpty(rows int, err error, words string) error {
	if err == nil && rows == 0 && !a.json {
		a.note("%s", words)
	}
	return err
}

// printProblems prints a line, starting with verb, for each file that had a problem. total counts all such files, of
// which problems may name only the first.
func (a *app) printProblems(verb string, problems []node.Problem, total int64) {
	for _, p := range problems {
		if p.Path == "" {
			a.note("%s", p.Reason)
			continue
		}
		total--
		fmt.Fprintf(a.stderr, "ferry: %s %s: %s\n", verb, text.Show(string(p.Path)), text.ShowMessage(p.Reason))
	}
	if total > 0 {
		a.note("and %d more", total)
	}
}

// amount formats a number of files and their size, as in "3 files, 1.20 GB".
func amount(files, bytes int64) string { return units.Count(files, "file") + ", " + units.Size(bytes) }

// localTime formats a time in the user's time zone, to the second.
func localTime(t time.Time) string { return t.Local().Format(time.DateTime) }

// describeDatasetVersion gives a dataset's name, its current version and its size.
func describeDatasetVersion(d catalog.Dataset) string {
	return fmt.Sprintf("%s version %s: %s", text.Show(string(d.Name)), d.Version, amount(d.Files, d.Bytes))
}

// pairs formats a map as "a=1 b=2", sorted by key. A key with an empty value is shown alone.
func pairs(m map[string]string) string {
	var all []string
	for _, key := range slices.Sorted(maps.Keys(m)) {
		all = append(all, strings.TrimSuffix(key+"="+m[key], "="))
	}
	return strings.Join(all, " ")
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// warningLogger returns the logger for a node that runs inside a command. It prints only warnings and errors, as notes.
func (a *app) warningLogger() *slog.Logger { return slog.New(warningHandler{a}) }

// warningHandler is the [slog.Handler] of warningLogger.
type warningHandler struct{ app *app }

func (warningHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}
func (h warningHandler) WithAttrs([]slog.Attr) slog.Handler { return h }
func (h warningHandler) WithGroup(string) slog.Handler      { return h }

func (h warningHandler) Handle(_ context.Context, r slog.Record) error {
	var details []string
	for attr := range r.Attrs {
		details = append(details, attr.Key+": "+attr.Value.String())
	}
	if len(details) > 0 {
		r.Message += " (" + strings.Join(details, ", ") + ")"
	}
	h.app.note("warning: %s", r.Message)
	return nil
}
