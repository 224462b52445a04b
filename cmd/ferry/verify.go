package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const verifyHelp = `Check this site's stored files against the catalog, or test another site's copies

A * in DATASET stands for any text. Without DATASET, the command checks all datasets. The site stops
serving any copy that is damaged, and the exit status is 1 for as long as a damaged copy remains.`

func (a *app) verifyCommand() *cobra.Command {
	var o node.VerifyOptions
	c := a.remote("verify [DATASET]", verifyHelp, func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(optionalArg(args, 0))
		r, err := follow[node.VerifyResult](ctx, c, "/v1/verify", o)
		if err != nil {
			return err
		}

		if o.Site == "" {
			a.warnOfReplacedDatabase(ctx, c, "any copies that it has not found again were not checked")
		}
		if err := result(a, r, describeVerification(r, o.Site != "")); err != nil {
			return err
		}

		if r.Damaged > 0 {
			return errors.New("damage remains")
		}
		if r.Unchecked > 0 {
			return partialError{errors.New("not all could be checked")}
		}
		return nil
	})

	flags := c.Flags()
	flags.BoolVar(&o.Deep, "deep", false,
		"read every byte, also on tape; without this flag, a file whose size and time are unchanged passes")
	flags.BoolVar(&o.Repair, "repair", false,
		"repair damaged copies in the storage root; a file that someone edited is first set aside")
	flags.StringVar(&o.Site, "site", "", "test `SITE` instead, by asking for random chunks of the files that it holds")
	flags.Var(numberFlag(1, func(n int) { o.Chunks = n }), "chunks",
		"with --site, ask for N chunks of each dataset (default 32)")
	return c
}

// describeVerification returns a line for each finding, and then a summary. If inChunks is set, the result is about
// another site, and r.Files counts chunks.
func describeVerification(r node.VerifyResult, inChunks bool) string {
	var words strings.Builder
	for _, f := range r.Findings {
		if f.Repaired {
			f.Note = "repaired"
		}
		dataset := text.Show(string(f.Dataset))
		path := cmp.Or(text.Show(string(f.Path)), "-")
		fmt.Fprintf(&words, "%-9s  %s  %s  (%s)\n", f.Verdict, dataset, path, text.ShowMessage(f.Note))
	}

	checked := amount(r.Files, r.Bytes)
	if inChunks {
		checked = units.Count(r.Files, "chunk") + ", " + units.Size(r.Bytes)
	}
	if r.ReadFromTape > 0 {
		checked += " on disk and " + units.Count(r.ReadFromTape, "file") + " on tape"
	}
	fmt.Fprintf(&words, "Checked %s, of %s: %d damaged", checked, units.Count(r.Datasets, "dataset"), r.Damaged)

	addCount := func(count int64, label string) {
		if count > 0 {
			fmt.Fprintf(&words, ", %d %s", count, label)
		}
	}
	addCount(r.Repaired, "repaired")
	addCount(r.Recovered, "recovered")
	addCount(r.Unknown, "unknown")
	addCount(r.Unchecked, "unchecked")
	return words.String() + "."
}
