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

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// alignRows is how many rows of a table are lined up together, so that a long one needs no memory.
const alignRows = 10_000

func writeJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// result prints a command's one result: as JSON, or in the given words.
func result[T any](a *app, value T, words string) error {
	if a.json {
		return writeJSON(a.stdout, value)
	}
	_, err := fmt.Fprintln(a.stdout, words)
	return err
}

// table prints a list from the node, and returns how many rows it had.
func table[T any](ctx context.Context, c *client, route, header string, row func(T) []string) (int, error) {
	return tableOf(ctx, c, http.MethodGet, route, nil, header, row)
}

func tableOf[T any](ctx context.Context, c *client, method, route string, body []byte, header string, row func(T) []string) (rows int, err error) {
	out := bufio.NewWriterSize(c.app.stdout, 64<<10)
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	err = stream(ctx, c, method, route, body, nil, func(value T) error {
		cells := row(value) // which may also keep count, or leave the value out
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
		for i, cell := range cells {
			cells[i] = cmp.Or(text.Show(cell), "-")
		}
		fmt.Fprintln(columns, strings.Join(cells, "\t"))
		if rows%alignRows == 0 {
			return columns.Flush()
		}
		return nil
	})
	return rows, cmp.Or(err, errors.Join(columns.Flush(), out.Flush()))
}

// note tells the user something that is not a result.
func (a *app) note(format string, args ...any) {
	fmt.Fprintln(a.stderr, "ferry:", text.ShowMessage(fmt.Sprintf(format, args...)))
}

func (a *app) warn(warnings []string) {
	for _, warning := range warnings {
		a.note("warning: %s", warning)
	}
}

// noteIfEmpty explains a table that came out with no rows, and passes its error on.
func (a *app) noteIfEmpty(rows int, err error, words string) error {
	if err == nil && rows == 0 && !a.json {
		a.note("%s", words)
	}
	return err
}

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

func amount(files, bytes int64) string { return units.Count(files, "file") + ", " + units.Size(bytes) }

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

// warnings returns a logger for a node that runs inside a command.
func (a *app) warningLogger() *slog.Logger { return slog.New(warningHandler{a}) }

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
