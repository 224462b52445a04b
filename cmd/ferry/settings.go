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

func (a *app) settingsCommand() *cobra.Command {
	var change node.Settings
	c := a.remote("settings", "Show or change how this site routes, stores and retries, with no restart\n\n"+
		"SITES is names and tags, joined by | (or), & (and) and \\ (but not); '' says nothing.", func(ctx context.Context, c *client, _ []string) (err error) {
		var now node.Settings
		if reflect.ValueOf(change).IsZero() {
			now, err = get[node.Settings](ctx, c, "/v1/settings")
		} else {
			now, err = post[node.Settings](ctx, c, "/v1/settings", change)
		}
		if err != nil {
			return err
		}
		return result(a, now, describeSettings(now))
	})
	flags := c.Flags()
	flags.SortFlags = false
	sites := func(to **string) setter {
		return setter{"SITES", func(text string) error { *to = new(strings.TrimSpace(text)); return nil }}
	}
	flags.Var(setter{"RATE", func(text string) error {
		err := limitFlag(&change.LimitIn).Set(text)
		change.LimitOut = change.LimitIn
		return err
	}}, "limit", "both of the next two")
	flags.Var(limitFlag(&change.LimitIn), "limit-in", "the most that comes in over all links; 0 is no limit")
	flags.Var(limitFlag(&change.LimitOut), "limit-out", "the most that goes out")
	flags.Var(sites(&change.Neighbours), "neighbours", "have direct links only with these")
	flags.Var(sites(&change.Prefer), "prefer", "take from other holders only what these lack")
	flags.Var(sites(&change.Exclude), "exclude", "never take files from these holders")
	flags.Var(sites(&change.Deny), "deny", "give these members no files, and do nothing for them")
	flags.Var(quotaFlag(&change), "quota", "the most in the storage root, or as GROUP=SIZE the most for one scope; 0 is no quota")
	flags.Var(setter{"GROUP,...", func(text string) error {
		change.Accept = cmp.Or(change.Accept, &[]string{})
		if text == node.Everyone || text == "" {
			return nil
		}
		return listFlag(change.Accept).Set(text)
	}}, "accept", "the only scopes that it keeps for rules and others' jobs; '*' is all")
	switchFlag(c, &change.Relay, "relay", "carry other members' files")
	flags.Var(sizeFlag(func(n int64) { change.Buffer = &n }), "buffer", "the most to keep of what is relayed; 0 only streams")
	switchFlag(c, &change.OwnFirst, "own-first", "rank this site's own pulls above what it relays")
	flags.Var(numberFlag(0, func(n int) { change.Concurrency = &n }), "concurrency", "how many jobs and subscribed datasets run at once; 0 finds the number by trial")
	retryFlags(c, &change.Retries, func(d time.Duration) { change.Backoff = &d })
	flags.Var(timeFlag(func(d time.Duration) { change.KeepJobs = &d }), "keep-jobs", "how long a job is remembered after it has ended")
	flags.Var(periodFlag(&change.KeepAside, forever), "keep-aside", "how long replaced and withdrawn files stay, or "+forever)
	flags.Var(periodFlag(&change.ScrubEvery, never), "scrub-every", "how often all copies are read to find rot, or "+never)
	flags.Var(limitFlag(&change.ScrubRate), "scrub-rate", "how fast")
	return c
}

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
		if !forGroup {
			change.Quota = &bytes
		} else if change.GroupQuotas == nil {
			change.GroupQuotas = map[string]int64{strings.TrimSpace(group): bytes}
		} else {
			change.GroupQuotas[strings.TrimSpace(group)] = bytes
		}
		return err
	}}
}

func describeSizes(byGroup map[string]int64) string {
	spelled := map[string]string{}
	for group, bytes := range byGroup {
		spelled[group] = strings.ReplaceAll(units.Size(bytes), " ", "")
	}
	return pairs(spelled)
}

func describeSettings(s node.Settings) string {
	retries := forever
	if *s.Retries >= 0 {
		retries = strconv.Itoa(*s.Retries)
	}
	var lines []string
	for _, setting := range [][2]string{
		{"limit-in", unlessZero(*s.LimitIn, units.Rate)}, {"limit-out", unlessZero(*s.LimitOut, units.Rate)},
		{"neighbours", cmp.Or(*s.Neighbours, "any")}, {"prefer", *s.Prefer}, {"exclude", *s.Exclude},
		{"deny", *s.Deny}, {"quota", strings.TrimSpace(unlessZero(*s.Quota, units.Size) + " " + describeSizes(s.GroupQuotas))}, {"accept", cmp.Or(strings.Join(*s.Accept, ","), "all")},
		{"relay", yesNo(*s.Relay)}, {"buffer", units.Size(*s.Buffer)}, {"own-first", yesNo(*s.OwnFirst)},
		{"concurrency", cmp.Or(unlessZero(*s.Concurrency, strconv.Itoa), "auto")},
		{"retries", retries}, {"backoff", units.Duration(*s.Backoff)}, {"keep-jobs", units.Duration(*s.KeepJobs)},
		{"keep-aside", cmp.Or(unlessZero(*s.KeepAside, units.Duration), forever)},
		{"scrub-every", cmp.Or(unlessZero(*s.ScrubEvery, units.Duration), never)}, {"scrub-rate", units.Rate(*s.ScrubRate)},
	} {
		lines = append(lines, fmt.Sprintf("%-12s %s", setting[0], orNone(text.Show(setting[1]))))
	}
	return strings.Join(lines, "\n")
}
