package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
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

const dropHelp = `Delete this site's replica of a dataset

The replica is deleted only if other sites prove that they have every file in it, and no rule needs it.
The command deletes only files in the storage root. Files that you published or adopted in a folder of
your own stay; "ferry clean" deletes those.`

func (a *app) dropCommand() *cobra.Command {
	return a.remote("drop DATASET", dropHelp, func(ctx context.Context, c *client, args []string) error {
		r, err := remove[node.DropResult](ctx, c, query("/v1/replicas", "dataset", args[0]))
		if err != nil {
			return err
		}
		keepers := cmp.Or(strings.Join(r.KeptAt, ", "), "no site, as they were unfinished")
		return result(a, r, fmt.Sprintf("Deleted %s, kept at %s.", amount(r.Files, r.Bytes), keepers))
	})
}

const cleanHelp = `Delete published files from their original folder, once they are safe elsewhere

Use this command to free a disk on which data is produced, such as a detector's. A file is deleted only
if the rules for its dataset are met by other sites, and those sites have checked their copies and
promised to keep them.`

func (a *app) cleanCommand() *cobra.Command {
	var o node.CleanOptions
	var rules []string
	var every time.Duration
	c := a.remote("clean PATTERN", cleanHelp, func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(args[0])
		for _, id := range rules {
			o.Rules = append(o.Rules, node.RuleID(id))
		}

		if every == 0 {
			return cleanOnce(ctx, c, o, false)
		}
		return cleanRepeatedly(ctx, c, o, every)
	})

	c.Flags().Var(listFlag(&rules), "rule", "wait only for these rules to be met (default: all rules for the dataset)")
	c.Flags().BoolVarP(&o.DryRun, "dry-run", "n", false, "show what would be deleted, and delete nothing")
	c.Flags().Var(durationFlag(&every), "every", "clean again at this interval, such as 10m, until interrupted")
	return c
}

// cleanRepeatedly cleans at an interval until the user interrupts it. A failure of the first round ends the command,
// since its cause is probably the command line. Later failures are only warnings.
func cleanRepeatedly(ctx context.Context, c *client, o node.CleanOptions, interval time.Duration) error {
	if err := cleanOnce(ctx, c, o, true); err != nil {
		return err
	}

	for wake.Sleep(ctx, interval) {
		if err := cleanOnce(ctx, c, o, true); err != nil && ctx.Err() == nil {
			c.app.note("warning: %v; trying again", err)
		}
	}
	return nil
}

// cleanOnce cleans the datasets, and prints a row for each. Files that must stay are an error, unless repeating is set.
func cleanOnce(ctx context.Context, c *client, o node.CleanOptions, repeating bool) error {
	header := "DATASET DELETED LEFT KEPT-AT WHY"
	if o.DryRun {
		header = "DATASET SAFE LEFT KEPT-AT WHY"
	}

	var deleted, left int64
	rows, err := postTable(ctx, c, "/v1/clean", o, header, func(r node.CleanResult) []string {
		deleted += r.Files
		left += r.Left
		keepers := strings.Join(r.KeptAt, ",")
		return []string{string(r.Dataset), amount(r.Files, r.Bytes), amount(r.Left, r.LeftBytes), keepers, r.Reason}
	})
	if err != nil || repeating {
		return err
	}
	if left == 0 || o.DryRun {
		return c.app.noteIfEmpty(rows, nil, "no dataset that matches has files outside the storage root")
	}

	err = errors.New(units.Count(left, "file") + " cannot be deleted yet")
	if deleted > 0 {
		return partialError{err}
	}
	return err
}

const retireHelp = `Hand this site's data over to other sites, and then empty its storage root

Use this command before you take a site out of the mesh. The work goes on in the background while
"ferry serve" runs. Run the command again to see how far the work has come.`

const retirementRoute = "/v1/retirement"

func (a *app) retireCommand() *cobra.Command {
	var undo, wait bool
	c := a.remote("retire", retireHelp, func(ctx context.Context, c *client, _ []string) error {
		if !undo {
			return a.retire(ctx, c, wait)
		}

		r, err := remove[node.Retirement](ctx, c, retirementRoute)
		if err != nil {
			return err
		}
		return result(a, r, "This site is not retiring.")
	})

	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the mesh no longer needs this site")
	c.Flags().BoolVar(&undo, "undo", false, "stop retiring this site")
	c.MarkFlagsMutuallyExclusive("wait", "undo")
	return c
}

// retire starts the site's retirement, and prints its state. With wait, it first polls until the retirement ends.
func (a *app) retire(ctx context.Context, c *client, wait bool) error {
	if !c.serving(ctx) {
		return errors.New("others must be able to fetch its data; first run `ferry serve`")
	}
	r, err := post[node.Retirement](ctx, c, retirementRoute, struct{}{})
	if err != nil {
		return err
	}

	var printed string
	for wait && r.Retiring && !r.Done {
		if words := describeRetirement(r); words != printed {
			fmt.Fprintln(a.stderr, words)
			printed = words
		}

		wake.Sleep(ctx, 500*time.Millisecond)
		r, err = get[node.Retirement](ctx, c, retirementRoute)
		if err != nil {
			return err
		}
	}
	return result(a, r, describeRetirement(r))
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

	words := fmt.Sprintf("This site is retiring, and is still needed for %s (%s):",
		units.Count(r.Datasets, "dataset"), amount(r.Files, r.Bytes))
	for _, name := range slices.Sorted(maps.Keys(r.Waiting)) {
		words += "\n" + text.Show(string(name)) + ": " + text.ShowMessage(r.Waiting[name])
	}
	return words
}
