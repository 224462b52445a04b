package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/tabular"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const lsHelp = `List datasets; a * in PATTERN stands for any text

Quote the pattern, as in 'cms:run*', so that the shell leaves it alone. Without a pattern, all datasets
are listed. A ~ before a number means that the number is an estimate.`

func (a *app) lsCommand() *cobra.Command {
	var where string
	var all, atRisk bool
	c := a.remote("ls [PATTERN]", lsHelp, func(ctx context.Context, c *client, args []string) error {
		pattern := optionalArg(args, 0)
		if atRisk {
			return a.listAtRisk(ctx, c, pattern, where)
		}

		route := query("/v1/datasets", "pattern", pattern, "where", where, "withdrawn", strconv.FormatBool(all))
		rows, err := table(ctx, c, route, "DATASET FILES SIZE VERSION ATTRS", datasetRow)
		return a.noteIfEmpty(rows, err, strings.TrimSpace("no dataset matches "+cmp.Or(pattern, "*")+" "+where))
	})

	whereFlag(c, &where, "list only the datasets whose attributes, name, scope, size, files or date pass FILTER")
	c.Flags().BoolVarP(&all, "all", "a", false, "list withdrawn datasets too")
	c.Flags().BoolVar(&atRisk, "at-risk", false,
		"ask the sites, and list only the datasets in which some file has one reachable copy, or none")
	c.MarkFlagsMutuallyExclusive("all", "at-risk")
	return c
}

func datasetRow(d catalog.Dataset) []string {
	var about string
	if d.Estimated {
		about = "~"
	}
	version := string(d.Version)
	if labels := stateLabels(d); len(labels) > 0 {
		version += " (" + strings.Join(labels, ", ") + ")"
	}

	files := about + humanize.Comma(d.Files)
	size := about + units.Size(d.Bytes)
	return []string{string(d.Name), files, size, version, pairs(d.Attrs)}
}

// stateLabels returns a label, such as "closed", for each way in which a dataset's state is unusual.
func stateLabels(d catalog.Dataset) (labels []string) {
	switch {
	case d.Destroyed:
		labels = append(labels, "destroyed")
	case !d.Destruction.IsZero():
		labels = append(labels, "to be destroyed at "+localTime(d.Destruction))
	case d.Withdrawn:
		labels = append(labels, "withdrawn")
	}

	if d.Restricted {
		labels = append(labels, "restricted")
	}
	if d.Closed {
		labels = append(labels, "closed")
	}
	if d.Conflicts > 0 {
		labels = append(labels, units.Count(d.Conflicts, "conflict"))
	}
	return labels
}

const filesHelp = "List a dataset's files, with their checksums and attributes"

func (a *app) filesCommand() *cobra.Command {
	var choice node.Choice
	var version string
	c := a.remote("files DATASET", filesHelp, func(ctx context.Context, c *client, args []string) error {
		params := []string{"dataset", args[0], "version", version, "where", choice.Where}
		for _, glob := range choice.Include {
			params = append(params, "include", glob)
		}
		for _, glob := range choice.Exclude {
			params = append(params, "exclude", glob)
		}
		return listFiles(ctx, c, query("/v1/files", params...))
	})
	globFlags(c, &choice.Include, &choice.Exclude)
	whereFlag(c, &choice.Where, fileFilterUsage)
	versionFlag(c, &version)
	return c
}

// listFiles prints the table of files that a route returns. A listing that fails halfway is a partial success.
func listFiles(ctx context.Context, c *client, route string) error {
	var conflicts int64
	rows, err := table(ctx, c, route, "SIZE ADLER32 BLAKE3 PATH ATTRS", func(f node.File) []string {
		if f.Conflict {
			conflicts++
		}
		return []string{strconv.FormatInt(f.Size, 10), f.Adler32, shortHash(f.BLAKE3), string(f.Path), pairs(f.Attrs)}
	})

	if conflicts > 0 {
		c.app.note("writers disagree on %s; `ferry conflicts` shows how", units.Count(conflicts, "file"))
	}
	if err != nil && rows > 0 {
		return partialError{err}
	}
	return c.app.noteIfEmpty(rows, err, "no file matches")
}

func shortHash(hash string) string { return hash[:16] + "…" }

const locateHelp = `Show which sites hold a dataset, or some of its files, and where

The command asks the sites that are online. A site's copy is "complete" if the site has every file that
you asked about, and "partial" otherwise.`

func (a *app) locateCommand() *cobra.Command {
	var o node.LocateOptions
	c := a.remote("locate DATASET [PATH]...", locateHelp, func(ctx context.Context, c *client, args []string) error {
		o.Dataset = catalog.Name(args[0])
		o.Files = append(o.Files, datasetPaths(args[1:])...)
		return a.locate(ctx, c, o)
	})
	a.filesFlag(c, &o.Files)
	return c
}

// locate prints a row for each holder. The paths of several files do not fit in a row, so they follow the table.
func (a *app) locate(ctx context.Context, c *client, o node.LocateOptions) error {
	var listedBelow []node.Replica
	rows, err := postTable(ctx, c, "/v1/locate", o, "SITE FILES SIZE COPY PATH", func(r node.Replica) []string {
		state := "partial"
		if r.Complete {
			state = "complete"
		}
		if r.OnTape > 0 {
			state += ", " + describeMedia(r)
		}

		place := string(r.Folder)
		if len(o.Files) > 1 {
			listedBelow = append(listedBelow, r)
			place = "(below)"
		} else if len(r.Paths) > 0 {
			place = string(r.Paths[0])
		}
		return []string{r.Site, humanize.Comma(r.Files), units.Size(r.Bytes), state, place}
	})

	if !a.json {
		err = errors.Join(err, a.printPaths(listedBelow))
	}
	return a.noteIfEmpty(rows, err, "no site that is online holds it")
}

// printPaths prints the paths of each site's copies, with an empty line before each site.
func (a *app) printPaths(replicas []node.Replica) error {
	out := bufio.NewWriter(a.stdout)
	for _, r := range replicas {
		fmt.Fprintln(out)
		for _, path := range r.Paths {
			fmt.Fprintf(out, "%s  %s\n", r.Site, text.Show(string(path)))
		}
	}
	return out.Flush()
}

// describeMedia says whether the files of a replica that has some files on tape are also on disk.
func describeMedia(r node.Replica) string {
	switch {
	case r.OnDisk == 0:
		return "on tape"
	case r.OnDisk == r.Files && r.OnTape == r.Files:
		return "on disk and tape"
	default:
		return fmt.Sprintf("%d on disk, %d on tape", r.OnDisk, r.OnTape)
	}
}

// datasetPaths turns arguments into paths inside a dataset, in the form that the catalog uses.
func datasetPaths(args []string) (paths []node.Path) {
	for _, arg := range args {
		paths = append(paths, node.Path(strings.TrimSuffix(tabular.CleanPath(arg), "/")))
	}
	return paths
}
