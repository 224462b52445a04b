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

func (a *app) verifyCommand() *cobra.Command {
	var o node.VerifyOptions
	c := a.remote("verify [DATASET]", "Check this site's disks against the catalog, or challenge another site\n\n"+
		"DATASET may have a *. A damaged copy stops being served, and the exit status is 1 while one remains.", func(ctx context.Context, c *client, args []string) error {
		o.Pattern = catalog.Pattern(optionalArg(args, 0))
		r, err := follow[node.VerifyResult](ctx, c, "/v1/verify", o)
		if err == nil && o.Site == "" {
			a.warnOfReplacedDatabase(ctx, c, "any copies that it has not found again were not checked")
		}
		if err == nil {
			err = result(a, r, describeVerification(r, o.Site != ""))
		}
		switch {
		case err != nil:
			return err
		case r.Damaged > 0:
			return errors.New("damage remains")
		case r.Unchecked > 0:
			return partialError{errors.New("not all could be checked")}
		}
		return nil
	})
	c.Flags().BoolVar(&o.Deep, "deep", false, "read every byte, on tape too, which finds rot; otherwise sizes and times are trusted")
	c.Flags().BoolVar(&o.Repair, "repair", false, "mend the copies in the storage root; one that was edited is first set aside")
	c.Flags().StringVar(&o.Site, "site", "", "ask `SITE` for random chunks of what it says that it holds")
	c.Flags().Var(numberFlag(1, func(n int) { o.Chunks = n }), "chunks", "how many of each dataset (default 32)")
	return c
}

func describeVerification(r node.VerifyResult, inChunks bool) string {
	var words strings.Builder
	for _, f := range r.Findings {
		if f.Repaired {
			f.Note = "repaired"
		}
		fmt.Fprintf(&words, "%-9s  %s  %s  (%s)\n", f.Verdict, text.Show(string(f.Dataset)), cmp.Or(text.Show(string(f.Path)), "-"), text.ShowMessage(f.Note))
	}
	checked := amount(r.Files, r.Bytes)
	if inChunks {
		checked = units.Count(r.Files, "chunk") + ", " + units.Size(r.Bytes)
	}
	if r.ReadFromTape > 0 {
		checked += " on disk and " + units.Count(r.ReadFromTape, "file") + " on tape"
	}
	fmt.Fprintf(&words, "Checked %s, of %s: %d damaged", checked, units.Count(r.Datasets, "dataset"), r.Damaged)
	for i, count := range []int64{r.Repaired, r.Recovered, r.Unknown, r.Unchecked} {
		if count > 0 {
			fmt.Fprintf(&words, ", %d %s", count, []string{"repaired", "recovered", "unknown", "unchecked"}[i])
		}
	}
	return words.String() + "."
}
