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

func (a *app) publishCommand() *cobra.Command {
	var o node.PublishOptions
	var watch bool
	c := a.fileCommand("publish", "Hash files where they lie, and add them to a dataset\n\n"+
		"A folder's contents land at the top of the dataset. Nothing is copied, so leave the files\n"+
		"in place until other sites have them. Publishing again adds what is new or changed.", &o, func(ctx context.Context, c *client) error {
		if watch {
			a.remindToServe(ctx, c)
			return a.watch(ctx, c, o)
		} else if o.Settle != 0 {
			return errkind.Invalid("--settle goes with --watch")
		}
		r, err := follow[node.PublishResult](ctx, c, "/v1/publish", o)
		if err != nil {
			return err
		}
		a.remindToServe(ctx, c)
		return a.printPublished(r, describeVersion(r), "published")
	})
	c.Flags().BoolVar(&o.Copy, "copy", false, "first copy the files into the storage root, so that they need not stay")
	c.Flags().BoolVar(&watch, "watch", false, "go on, and publish each file once it is complete")
	c.Flags().Var(durationFlag(&o.Settle), "settle", "how long a watched file must stay as it is (default 2s)")
	messageFlag(c, &o.Message)
	readersFlag(c, &o.Readers)
	return c
}

func (a *app) remindToServe(ctx context.Context, c *client) {
	if !c.serving(ctx) {
		a.note("others can fetch these files while `ferry serve` runs here")
	}
}

// intake makes a command that takes in files for a dataset.
func (a *app) fileCommand(verb, help string, o *node.PublishOptions, run func(context.Context, *client) error) *cobra.Command {
	var name string
	c := a.remote(verb+" PATH... --as DATASET", help, func(ctx context.Context, c *client, args []string) (err error) {
		o.Paths = make([]node.Path, len(args))
		o.Dataset, err = catalog.ParseName(name)
		for i := 0; i < len(args) && err == nil; i++ {
			o.Paths[i], err = absolutePath(args[i])
		}
		if err != nil {
			return err
		}
		return run(ctx, c)
	})
	c.Flags().SortFlags = false
	c.Flags().StringVar(&name, "as", "", "the `DATASET`, as scope:name; the scope is this member's name or one of its groups")
	globFlags(c, &o.Include, &o.Exclude)
	c.Flags().Var(pairFlag(&o.Attrs, false), "attr", "an attribute of the dataset")
	a.fileAttrFlags(c, &o.FileAttrs)
	a.checkFlag(c, &o.Check)
	require(c, "as")
	return c
}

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
	case <-ctx.Done(): // which is how it is meant to end
		return nil
	default:
		return err
	}
}

func (a *app) printCaveats(r node.PublishResult) {
	a.printProblems("skipped", r.Problems, r.Skipped+r.Failed)
	for _, warning := range r.Warnings {
		a.note("warning: %s", warning)
	}
}

// published prints a result, and fails if there are files that could not be what the participle says.
func (a *app) printPublished(r node.PublishResult, words, participle string) error {
	a.printCaveats(r)
	err := result(a, r, words)
	if err == nil && r.Failed > 0 {
		err = partialError{fmt.Errorf("%s could not be %s", units.Count(r.Failed, "path"), participle)}
	}
	return err
}

func describeVersion(r node.PublishResult) string {
	return fmt.Sprintf("%s version %s: %s (%s)", text.Show(string(r.Name)), r.Version, amount(r.Files, r.Bytes), describeCounts(r))
}

func describeCounts(r node.PublishResult) string {
	words := fmt.Sprintf("%d added, %d replaced, %d unchanged", r.Added, r.Replaced, r.Unchanged)
	if r.Amended > 0 {
		words += fmt.Sprintf(", %d amended", r.Amended)
	}
	return words
}

func (a *app) adoptCommand() *cobra.Command {
	return a.remote("adopt DATASET DIR", "Verify files that came by other means, and count them as this site's copies\n\n"+
		"They are served from where they lie. `ferry replicate` then fetches only the rest.", func(ctx context.Context, c *client, args []string) error {
		folder, err := absolutePath(args[1])
		if err != nil {
			return err
		}
		r, err := follow[node.PublishResult](ctx, c, "/v1/adopt", node.AdoptOptions{Dataset: catalog.Name(args[0]), Folder: folder})
		if err != nil {
			return err
		}
		return a.printPublished(r, fmt.Sprintf("Adopted %d of the %s of %s.", r.Unchanged, units.Count(r.Files, "file"), text.Show(string(r.Name))), "adopted")
	})
}
