package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) dropCommand() *cobra.Command {
	return a.remote("drop DATASET", "Delete this site's replica, if other sites prove that they have every file of it and no rule needs it\n\n"+
		"Files that were published or adopted in place stay.", func(ctx context.Context, c *client, args []string) error {
		r, err := remove[node.DropResult](ctx, c, query("/v1/replicas", "dataset", args[0]))
		if err != nil {
			return err
		}
		return result(a, r, fmt.Sprintf("Deleted %s, kept at %s.", amount(r.Files, r.Bytes), cmp.Or(strings.Join(r.KeptAt, ", "), "no site, as they were unfinished")))
	})
}

func (a *app) cleanCommand() *cobra.Command {
	var o node.CleanOptions
	var rules []string
	var every time.Duration
	c := a.remote("clean PATTERN", "Delete files where they were published, once the rules for them hold\n\n"+
		"This empties a source buffer. Each file goes only while enough other copies are checked and promised.", func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(args[0])
		for _, id := range rules {
			o.Rules = append(o.Rules, node.RuleID(id))
		}
		for first := true; ; first = false {
			err := cleanOnce(ctx, c, o, every > 0)
			if every == 0 || first && err != nil && !errors.As(err, new(unsafeError)) {
				return err
			} else if err != nil && ctx.Err() == nil && !errors.As(err, new(unsafeError)) {
				a.note("warning: %v; trying again", err)
			}
			if !wake.Sleep(ctx, every) { // which is how it is meant to end
				return nil
			}
		}
	})
	c.Flags().Var(listFlag(&rules), "rule", "the rules that must hold (default: all of a dataset's)")
	c.Flags().BoolVarP(&o.DryRun, "dry-run", "n", false, "only show what would go")
	c.Flags().Var(durationFlag(&every), "every", "go on at this interval, until interrupted")
	return c
}

// An unsafeError counts the files that have to stay.
type unsafeError int64

func (e unsafeError) Error() string { return units.Count(int64(e), "file") + " cannot go yet" }

func cleanOnce(ctx context.Context, c *client, o node.CleanOptions, quiet bool) error {
	body, err := json.Marshal(o)
	if err != nil {
		return err
	}
	header := "DATASET DELETED LEFT KEPT-AT WHY"
	if o.DryRun {
		header = strings.Replace(header, "DELETED", "SAFE", 1)
	}
	var gone, left int64
	rows, err := tableOf(ctx, c, http.MethodPost, "/v1/clean", body, header, func(r node.CleanResult) []string {
		gone, left = gone+r.Files, left+r.Left
		return []string{string(r.Dataset), amount(r.Files, r.Bytes), amount(r.Left, r.LeftBytes), strings.Join(r.KeptAt, ","), r.Reason}
	})
	switch {
	case err != nil || quiet:
		return err
	case left == 0 || o.DryRun:
		return c.app.noteIfEmpty(rows, nil, "no dataset that matches has files outside the storage root")
	case gone > 0:
		return partialError{unsafeError(left)}
	default:
		return unsafeError(left)
	}
}

func (a *app) retireCommand() *cobra.Command {
	const route = "/v1/retirement"
	var undo, wait bool
	c := a.remote("retire", "Move this site's data to others, and then empty its storage root\n\n"+
		"It goes on while `ferry serve` runs. Run it again to see how far it has come.", func(ctx context.Context, c *client, _ []string) error {
		if undo {
			r, err := remove[node.Retirement](ctx, c, route)
			if err != nil {
				return err
			}
			return result(a, r, "This site is not retiring.")
		} else if !c.serving(ctx) {
			return errors.New("others must be able to fetch its data; first run `ferry serve`")
		}
		r, err := post[node.Retirement](ctx, c, route, struct{}{})
		for said := ""; err == nil && wait && r.Retiring && !r.Done; r, err = get[node.Retirement](ctx, c, route) {
			if words := describeRetirement(r); words != said {
				fmt.Fprintln(a.stderr, words)
				said = words
			}
			wake.Sleep(ctx, 500*time.Millisecond)
		}
		if err != nil {
			return err
		}
		return result(a, r, describeRetirement(r))
	})
	c.Flags().BoolVar(&wait, "wait", false, "return when the mesh no longer needs this site")
	c.Flags().BoolVar(&undo, "undo", false, "call it off")
	c.MarkFlagsMutuallyExclusive("wait", "undo")
	return c
}

func describeRetirement(r node.Retirement) string {
	switch {
	case !r.Retiring:
		return "This site is not retiring."
	case r.Done:
		return "This site is retired: all that it had is safe elsewhere. An admin can now run `ferry revoke` on it."
	case len(r.Waiting) == 0:
		return "This site is retiring, and is going through its datasets."
	}
	words := fmt.Sprintf("This site is retiring, and is still needed for %s (%s):", units.Count(r.Datasets, "dataset"), amount(r.Files, r.Bytes))
	for _, name := range slices.Sorted(maps.Keys(r.Waiting)) {
		words += "\n" + text.Show(string(name)) + ": " + text.ShowMessage(r.Waiting[name])
	}
	return words
}
