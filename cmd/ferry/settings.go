package main

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const settingsHelp = `Show or change this site's settings for routing, space and retries

Without flags, the command shows the settings. A change takes effect without a restart.

` + sitesHelp + ` To clear such a setting, give ''.`

func (a *app) settingsCommand() *cobra.Command {
	var change node.Settings
	c := a.remote("settings", settingsHelp, func(ctx context.Context, c *client, _ []string) (err error) {
		var current node.Settings
		if reflect.ValueOf(change).IsZero() {
			current, err = get[node.Settings](ctx, c, "/v1/settings")
		} else {
			current, err = post[node.Settings](ctx, c, "/v1/settings", change)
		}
		if err != nil {
			return err
		}
		return result(a, current, describeSettings(current))
	})

	c.Flags().SortFlags = false
	addSettingsFlags(c, &change)
	return c
}

// addSettingsFlags adds a flag for each setting. A field of change stays nil unless its flag is given.
func addSettingsFlags(c *cobra.Command, change *node.Settings) {
	flags := c.Flags()
	setBothLimits := func(text string) error {
		err := limitFlag(&change.LimitIn).Set(text)
		change.LimitOut = change.LimitIn
		return err
	}
	flags.Var(setter{"RATE", setBothLimits}, "limit", "set both --limit-in and --limit-out")
	flags.Var(limitFlag(&change.LimitIn), "limit-in", "receive at most RATE over all links together; 0 means no limit")
	flags.Var(limitFlag(&change.LimitOut), "limit-out", "send at most RATE over all links together; 0 means no limit")

	flags.Var(sitesFlag(&change.Neighbours), "neighbours", "connect directly only to these members")
	flags.Var(sitesFlag(&change.Prefer), "prefer", "fetch from these sites first, and from others only what these lack")
	flags.Var(sitesFlag(&change.Exclude), "exclude", "never fetch files from these sites")
	flags.Var(sitesFlag(&change.Deny), "deny", "give these members no files, and do no work for them")

	flags.Var(quotaFlag(change), "quota",
		"store at most SIZE in the storage root, or at most SIZE for one group; 0 means no quota")
	flags.Var(acceptFlag(change), "accept",
		"store data for rules and for other members' jobs only in these scopes; '*' means all scopes")

	switchFlag(c, &change.Relay, "relay", "pass on files between other members")
	flags.Var(sizeFlag(func(n int64) { change.Buffer = &n }), "buffer",
		"keep at most N bytes of relayed data; with 0, the data only passes through")
	switchFlag(c, &change.OwnFirst, "own-first", "put this site's own downloads ahead of relayed data")

	flags.Var(numberFlag(0, func(n int) { change.Concurrency = &n }), "concurrency",
		"work on N jobs and subscribed datasets at once; with 0, ferry finds the best number")
	retryFlags(c, &change.Retries, func(d time.Duration) { change.Backoff = &d })
	flags.Var(timeFlag(func(d time.Duration) { change.KeepJobs = &d }), "keep-jobs",
		"remember a job for this long after it has ended")

	flags.Var(periodFlag(&change.KeepAside, forever), "keep-aside",
		`keep replaced and withdrawn files for this long, or "forever"`)
	flags.Var(periodFlag(&change.ScrubEvery, never), "scrub-every",
		`read all copies at this interval to find silent damage, or "never"`)
	flags.Var(limitFlag(&change.ScrubRate), "scrub-rate", "read at RATE while checking for silent damage")
}

// sitesFlag takes a site expression, which the node parses.
func sitesFlag(to **string) setter {
	return setter{"SITES", func(text string) error {
		*to = new(strings.TrimSpace(text))
		return nil
	}}
}

// acceptFlag collects the accepted groups. '*' and the empty text give an empty list, which accepts every group.
func acceptFlag(change *node.Settings) setter {
	return setter{"GROUP,...", func(text string) error {
		change.Accept = cmp.Or(change.Accept, &[]string{})
		if text == node.Everyone || text == "" {
			return nil
		}
		return listFlag(change.Accept).Set(text)
	}}
}

// quotaFlag parses SIZE as the whole site's quota, and GROUP=SIZE as one group's quota.
func quotaFlag(change *node.Settings) setter {
	return setter{"[GROUP=]SIZE", func(text string) error {
		group, size, forGroup := strings.Cut(text, "=")
		if !forGroup {
			size = text
		}
		if strings.EqualFold(strings.TrimSpace(size), "none") {
			size = "0"
		}
		bytes, err := units.ParseSize(size)
		if err != nil {
			return err
		}

		if !forGroup {
			change.Quota = &bytes
			return nil
		}
		if change.GroupQuotas == nil {
			change.GroupQuotas = map[string]int64{}
		}
		change.GroupQuotas[strings.TrimSpace(group)] = bytes
		return nil
	}}
}

// describeSizes formats a size for each group, as in "atlas=1.00GB cms=2.00TB".
func describeSizes(byGroup map[string]int64) string {
	formatted := map[string]string{}
	for group, bytes := range byGroup {
		formatted[group] = strings.ReplaceAll(units.Size(bytes), " ", "")
	}
	return pairs(formatted)
}

// describeSettings returns a line for each setting. s comes from the node, so none of its fields is nil.
func describeSettings(s node.Settings) string {
	retries := forever
	if *s.Retries >= 0 {
		retries = strconv.Itoa(*s.Retries)
	}

	var lines []string
	line := func(name, value string) {
		lines = append(lines, fmt.Sprintf("%-12s %s", name, orNone(text.Show(value))))
	}
	line("limit-in", unlessZero(*s.LimitIn, units.Rate))
	line("limit-out", unlessZero(*s.LimitOut, units.Rate))
	line("neighbours", cmp.Or(*s.Neighbours, "any"))
	line("prefer", *s.Prefer)
	line("exclude", *s.Exclude)
	line("deny", *s.Deny)
	line("quota", strings.TrimSpace(unlessZero(*s.Quota, units.Size)+" "+describeSizes(s.GroupQuotas)))
	line("accept", cmp.Or(strings.Join(*s.Accept, ","), "all"))
	line("relay", yesNo(*s.Relay))
	line("buffer", units.Size(*s.Buffer))
	line("own-first", yesNo(*s.OwnFirst))
	line("concurrency", cmp.Or(unlessZero(*s.Concurrency, strconv.Itoa), "auto"))
	line("retries", retries)
	line("backoff", units.Duration(*s.Backoff))
	line("keep-jobs", units.Duration(*s.KeepJobs))
	line("keep-aside", cmp.Or(unlessZero(*s.KeepAside, units.Duration), forever))
	line("scrub-every", cmp.Or(unlessZero(*s.ScrubEvery, units.Duration), never))
	line("scrub-rate", units.Rate(*s.ScrubRate))
	return strings.Join(lines, "\n")
}
