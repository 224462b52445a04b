package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const publishHelp = `Add files to a dataset, and create the dataset if it is new

Each PATH is a file or a folder. The contents of a folder land at the top of the dataset. When you
publish again, the command adds only the files that are new or have changed.

ferry hashes the files where they lie, and does not copy them unless you give --copy. So leave the files
in place until other sites have them.`

func (a *app) publishCommand() *cobra.Command {
	var o node.PublishOptions
	var watch bool
	c := a.fileCommand("publish", publishHelp, &o, func(ctx context.Context, c *client) error {
		if watch {
			a.remindToServe(ctx, c)
			return a.watch(ctx, c, o)
		}
		if o.Settle != 0 {
			return errkind.Invalid("--settle goes with --watch")
		}

		r, err := follow[node.PublishResult](ctx, c, "/v1/publish", o)
		if err != nil {
			return err
		}
		a.remindToServe(ctx, c)
		return a.printPublished(r, describeVersion(r), "published")
	})

	c.Flags().BoolVar(&o.Copy, "copy", false,
		"copy the files into the storage root, so that the originals need not stay")
	c.Flags().BoolVar(&watch, "watch", false, "keep running, and publish each new file once it is complete")
	c.Flags().Var(durationFlag(&o.Settle), "settle",
		"with --watch, treat a file as complete once it has not changed for this long (default 2s)")
	messageFlag(c, &o.Message)
	readersFlag(c, &o.Readers)
	return c
}

// remindToServe tells the user, if no daemon is running, that other members cannot fetch the files yet.
func (a *app) remindToServe(ctx context.Context, c *client) {
	if !c.serving(ctx) {
		a.note("others can fetch these files while `ferry serve` runs here")
	}
}

// fileCommand makes a command of the form `VERB PATH... --as DATASET`, with the flags that publish and register share.
// It fills in o from the command line before it calls run.
func (a *app) fileCommand(
	verb, help string, o *node.PublishOptions, run func(context.Context, *client) error,
) *cobra.Command {
	var name string
	c := a.remote(verb+" PATH... --as DATASET", help, func(ctx context.Context, c *client, args []string) (err error) {
		o.Dataset, err = catalog.ParseName(name)
		if err != nil {
			return err
		}
		for _, arg := range args {
			path, err := absolutePath(arg)
			if err != nil {
				return err
			}
			o.Paths = append(o.Paths, path)
		}
		return run(ctx, c)
	})

	c.Flags().SortFlags = false
	c.Flags().StringVar(&name, "as", "",
		"put the files in `DATASET`, written scope:name; the scope is this member or one of its groups")
	globFlags(c, &o.Include, &o.Exclude)
	c.Flags().Var(pairFlag(&o.Attrs, false), "attr", "set an attribute of the dataset")
	a.fileAttrFlags(c, &o.FileAttrs)
	a.checkFlag(c, &o.Check)
	require(c, "as")
	return c
}

// watch carries out publish --watch. It prints each new version, until the user interrupts it.
func (a *app) watch(ctx context.Context, c *client, o node.PublishOptions) error {
	body, err := json.Marshal(o)
	if err != nil {
		return err
	}

	a.note("watching, until interrupted")
	err = stream(ctx, c, http.MethodPost, "/v1/watch", body, nil, func(r node.PublishResult) error {
		a.printCaveats(r)
		if r.Changes == (catalog.Changes{}) {
			return nil
		}
		return result(a, r, describeVersion(r))
	})

	select {
	case <-ctx.Done():
		return nil // An interrupt is the normal way for watching to end.
	default:
		return err
	}
}

// printCaveats prints the paths that a publication skipped, and the publication's warnings.
func (a *app) printCaveats(r node.PublishResult) {
	a.printProblems("skipped", r.Problems, r.Skipped+r.Failed)
	a.warn(r.Warnings)
}

// printPublished prints a result with its caveats. If some paths failed, it returns a partialError that says that they
// "could not be" followed by the participle, such as "published".
func (a *app) printPublished(r node.PublishResult, words, participle string) error {
	a.printCaveats(r)
	if err := result(a, r, words); err != nil {
		return err
	}
	if r.Failed > 0 {
		return partialError{fmt.Errorf("%s could not be %s", units.Count(r.Failed, "path"), participle)}
	}
	return nil
}

// describeVersion gives the version that a publication has made, and what the publication changed.
func describeVersion(r node.PublishResult) string {
	return describeDatasetVersion(r.Dataset) + " (" + describeCounts(r) + ")"
}

func describeCounts(r node.PublishResult) string {
	words := fmt.Sprintf("%d added, %d replaced, %d unchanged", r.Added, r.Replaced, r.Unchanged)
	if r.Amended > 0 {
		words += fmt.Sprintf(", %d amended", r.Amended)
	}
	return words
}

const adoptHelp = `Verify a dataset's files that are already in DIR, and count them as this site's copies

Use this command for files that arrived by other means, such as on a disk. ferry serves the files from
where they lie. If some files are missing, "ferry replicate" then fetches only those files.`

func (a *app) adoptCommand() *cobra.Command {
	return a.remote("adopt DATASET DIR", adoptHelp, func(ctx context.Context, c *client, args []string) error {
		folder, err := absolutePath(args[1])
		if err != nil {
			return err
		}
		o := node.AdoptOptions{Dataset: catalog.Name(args[0]), Folder: folder}
		r, err := follow[node.PublishResult](ctx, c, "/v1/adopt", o)
		if err != nil {
			return err
		}

		words := fmt.Sprintf("Adopted %d of the %s of %s.",
			r.Unchanged, units.Count(r.Files, "file"), text.Show(string(r.Name)))
		return a.printPublished(r, words, "adopted")
	})
}
