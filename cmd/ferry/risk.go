package main

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// listAtRisk carries out `ferry ls --at-risk`.
func (a *app) listAtRisk(ctx context.Context, c *client, pattern, where string) error {
	unclear := map[string]bool{}
	route := query("/v1/at-risk", "pattern", pattern, "where", where)
	rows, err := table(ctx, c, route, "DATASET FILES SIZE COPIES SITES", func(d node.DatasetAtRisk) []string {
		for _, site := range d.Unclear {
			unclear[site] = true
		}
		sites := strings.Join(d.Sites, ", ")
		return []string{string(d.Name), humanize.Comma(d.Files), units.Size(d.Bytes), strconv.Itoa(d.Copies), sites}
	})

	if len(unclear) > 0 {
		sites := strings.Join(slices.Sorted(maps.Keys(unclear)), ", ")
		a.note("copies may be uncounted at %s, which could not list their files or probe their folders; "+
			"upgrade ferry there", sites)
	}
	return a.noteIfEmpty(rows, err, "no dataset is at risk")
}

// describeRisks returns the line of `ferry status` about datasets at risk, or "" if no dataset is at risk.
func describeRisks(s node.RiskSummary) string {
	var parts []string
	if s.NoCopy > 0 {
		parts = append(parts, units.Count(int64(s.NoCopy), "dataset")+" with no copy in reach")
	}
	if s.OneCopy > 0 {
		parts = append(parts, units.Count(int64(s.OneCopy), "dataset")+" with one copy")
	}
	if len(parts) == 0 {
		return ""
	}
	return strings.Join(parts, ", ") + " at the last count; `ferry ls --at-risk` counts again"
}
