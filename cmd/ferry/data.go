package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/store"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func amount(files, bytes int64) string { return units.Count(files, "file") + ", " + units.Size(bytes) }

func (a *app) publishCommand() *cobra.Command {
	var o node.PublishOptions
	var name string
	c := a.remote("publish PATH... --as DATASET", "Hash files where they lie, and add them to a dataset\n\n"+
		"A folder's contents land at the top of the dataset. Nothing is copied, so leave the files\n"+
		"in place until other sites have them. Publishing again adds what is new or changed.", func(ctx context.Context, c *client, args []string) (err error) {
		o.Paths = make([]node.Path, len(args))
		o.Dataset, err = catalog.ParseName(name)
		for i := 0; i < len(args) && err == nil; i++ {
			o.Paths[i], err = absolute(args[i])
		}
		if err != nil {
			return err
		}
		r, err := follow[node.PublishResult](ctx, c, "/v1/publish", o)
		if err != nil {
			return err
		}
		a.nameProblems("skipped", r.Problems, r.Skipped+r.Failed)
		if !c.serving(ctx) {
			a.note("others can fetch these files while `ferry serve` runs here")
		}
		err = result(a, r, fmt.Sprintf("%s version %s: %s (%d added, %d replaced, %d unchanged)",
			text.Show(string(r.Name)), r.Version, amount(r.Files, r.Bytes), r.Added, r.Replaced, r.Unchanged))
		if err == nil && r.Failed > 0 {
			err = partly{fmt.Errorf("%s could not be published", units.Count(r.Failed, "path"))}
		}
		return err
	})
	c.Flags().StringVar(&name, "as", "", "the `DATASET`, as scope:name; the scope is this member's name or one of its groups")
	c.Flags().Var(pairFlag(&o.Attrs, false), "attr", "an attribute of the dataset")
	globFlags(c, &o.Include, &o.Exclude)
	require(c, "as")
	return c
}

func (a *app) lsCommand() *cobra.Command {
	return a.remote("ls [PATTERN]", "List datasets; a * in PATTERN stands for any text", func(ctx context.Context, c *client, args []string) error {
		rows, err := table(ctx, c, query("/v1/datasets", "pattern", optional(args, 0)), "DATASET FILES SIZE VERSION ATTRS", func(d catalog.Dataset) []string {
			about := ""
			if d.Estimated {
				about = "~"
			}
			return []string{string(d.Name), about + humanize.Comma(d.Files), about + units.Size(d.Bytes), string(d.Version), pairs(d.Attrs)}
		})
		if err == nil && rows == 0 && !a.json {
			a.note("no dataset matches %s", cmp.Or(optional(args, 0), "*"))
		}
		return err
	})
}

func (a *app) filesCommand() *cobra.Command {
	return a.remote("files DATASET", "List a dataset's files, with their checksums", func(ctx context.Context, c *client, args []string) error {
		rows, err := table(ctx, c, query("/v1/files", "dataset", args[0]), "SIZE ADLER32 BLAKE3 PATH", func(f node.File) []string {
			return []string{strconv.FormatInt(f.Size, 10), f.Adler32, f.BLAKE3[:16] + "…", string(f.Path)}
		})
		if err != nil && rows > 0 {
			return partly{err}
		}
		return err
	})
}

func (a *app) locateCommand() *cobra.Command {
	return a.remote("locate DATASET [PATH]", "Ask the sites what they hold of a dataset, or of one file", func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/replicas", "dataset", args[0], "path", optional(args, 1))
		rows, err := table(ctx, c, route, "SITE FILES SIZE COMPLETE", func(r node.Replica) []string {
			return []string{r.Site, humanize.Comma(r.Files), units.Size(r.Bytes), yesNo(r.Complete)}
		})
		if err == nil && rows == 0 {
			a.note("no site that is online holds it")
		}
		return err
	})
}

func (a *app) getCommand() *cobra.Command {
	var o node.GetOptions
	c := a.remote("get DATASET [DEST]", "Fetch a verified copy of a dataset\n\n"+
		"Its files land directly in DEST, by default a folder here with the dataset's name. The same\n"+
		"command resumes. A file in DEST that differs is named and left alone, and the exit status is 3.", func(ctx context.Context, c *client, args []string) (err error) {
		if o.Dataset, err = catalog.ParseName(args[0]); err != nil {
			return err
		}
		_, name, _ := strings.Cut(args[0], ":")
		dest := append(args, store.FolderName(name))[1]
		if o.Dest, err = absolute(dest); err != nil {
			return err
		}
		start := time.Now()
		r, err := follow[node.GetResult](ctx, c, "/v1/get", o)
		if err != nil {
			return err
		}
		words, took := fmt.Sprintf("%s in %s", amount(r.Files, r.Bytes), text.Show(dest)), time.Since(start)
		if r.FetchedBytes > 0 {
			words += fmt.Sprintf("; fetched %s in %.1f s (%s)", units.Size(r.FetchedBytes), took.Seconds(), units.Rate(float64(r.FetchedBytes)/took.Seconds()))
		}
		a.nameProblems("not fetched:", r.Problems, r.Failed)
		if err := result(a, r, words); err != nil || len(r.Problems) == 0 {
			return err
		}
		return shortfall(r.Failed, r.Files > 0 || r.InTheWay > 0)
	})
	c.Flags().BoolVarP(&o.Force, "force", "f", false, "replace files in DEST that differ")
	globFlags(c, &o.Include, &o.Exclude)
	filesFlag(c, &o.Files)
	groupFlag(c, &o.Group)
	return c
}

func shortfall(failed int64, someDone bool) error {
	err := errors.New("the copy is incomplete")
	if failed > 0 {
		err = fmt.Errorf("the copy lacks %s", units.Count(failed, "file"))
	}
	if someDone {
		return partly{err}
	}
	return err
}

func (a *app) catCommand() *cobra.Command {
	var offset, length string
	c := a.remote("cat DATASET PATH", "Print verified bytes of one file, fetching only the chunks needed", func(ctx context.Context, c *client, args []string) error {
		return c.copyBody(ctx, a.stdout, query("/v1/content", "dataset", args[0], "path", args[1], "offset", offset, "length", length))
	})
	c.Flags().Var(sizeFlag(func(n int64) { offset = strconv.FormatInt(n, 10) }), "offset", "bytes to skip, such as 4096 or 2GiB")
	c.Flags().Var(sizeFlag(func(n int64) { length = strconv.FormatInt(n, 10) }), "length", "the most bytes to print")
	return c
}
