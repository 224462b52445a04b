package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/tabular"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func (a *app) lsCommand() *cobra.Command {
	var where string
	var all, atRisk bool
	c := a.remote("ls [PATTERN]", "List datasets; a * in PATTERN stands for any text", func(ctx context.Context, c *client, args []string) error {
		if atRisk {
			return a.listAtRisk(ctx, c, optionalArg(args, 0), where)
		}
		route := query("/v1/datasets", "pattern", optionalArg(args, 0), "where", where, "withdrawn", strconv.FormatBool(all))
		rows, err := table(ctx, c, route, "DATASET FILES SIZE VERSION ATTRS", func(d catalog.Dataset) []string {
			about, version := "", string(d.Version)
			if d.Estimated {
				about = "~"
			}
			if marks := stateLabels(d); len(marks) > 0 {
				version += " (" + strings.Join(marks, ", ") + ")"
			}
			return []string{string(d.Name), about + humanize.Comma(d.Files), about + units.Size(d.Bytes), version, pairs(d.Attrs)}
		})
		return a.noteIfEmpty(rows, err, strings.TrimSpace("no dataset matches "+cmp.Or(optionalArg(args, 0), "*")+" "+where))
	})
	whereFlag(c, &where, "only those whose attributes, name, scope, size, files or date pass FILTER")
	c.Flags().BoolVarP(&all, "all", "a", false, "also those that are withdrawn")
	c.Flags().BoolVar(&atRisk, "at-risk", false, "only those with a file that has no copy in reach, or one; asks the sites")
	c.MarkFlagsMutuallyExclusive("all", "at-risk")
	return c
}

func stateLabels(d catalog.Dataset) (marks []string) {
	switch {
	case d.Destroyed:
		marks = append(marks, "destroyed")
	case !d.Destruction.IsZero():
		marks = append(marks, "to be destroyed at "+d.Destruction.Local().Format(time.DateTime))
	case d.Withdrawn:
		marks = append(marks, "withdrawn")
	}
	if d.Restricted {
		marks = append(marks, "restricted")
	}
	if d.Closed {
		marks = append(marks, "closed")
	}
	if d.Conflicts > 0 {
		marks = append(marks, units.Count(d.Conflicts, "conflict"))
	}
	return marks
}

func (a *app) filesCommand() *cobra.Command {
	var choice node.Choice
	var version string
	c := a.remote("files DATASET", "List a dataset's files, with their checksums and attributes", func(ctx context.Context, c *client, args []string) error {
		params := []string{"dataset", args[0], "version", version, "where", choice.Where}
		for key, globs := range map[string][]string{"include": choice.Include, "exclude": choice.Exclude} {
			for _, glob := range globs {
				params = append(params, key, glob)
			}
		}
		return listFiles(ctx, c, query("/v1/files", params...))
	})
	globFlags(c, &choice.Include, &choice.Exclude)
	whereFlag(c, &choice.Where, fileFilterUsage)
	versionFlag(c, &version)
	return c
}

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

func (a *app) locateCommand() *cobra.Command {
	var o node.LocateOptions
	c := a.remote("locate DATASET [PATH]...", "Ask the sites what they hold of a dataset, or of some of its files, and where\n\n"+
		"A copy is complete if it has all that was asked about.", func(ctx context.Context, c *client, args []string) error {
		o.Dataset, o.Files = catalog.Name(args[0]), append(o.Files, datasetPaths(args[1:])...)
		body, err := json.Marshal(o)
		if err != nil {
			return err
		}
		var several []node.Replica
		rows, err := tableOf(ctx, c, http.MethodPost, "/v1/locate", body, "SITE FILES SIZE COPY PATH", func(r node.Replica) []string {
			state, place := "partial", string(r.Folder)
			if r.Complete {
				state = "complete"
			}
			if r.OnTape > 0 {
				state += ", " + describeMedia(r)
			}
			if len(o.Files) > 1 {
				several, place = append(several, r), "(below)"
			} else if len(r.Paths) > 0 {
				place = string(r.Paths[0])
			}
			return []string{r.Site, humanize.Comma(r.Files), units.Size(r.Bytes), state, place}
		})
		out := bufio.NewWriter(a.stdout)
		for i := 0; i < len(several) && !a.json; i++ {
			r := several[i]
			fmt.Fprintln(out)
			for _, path := range r.Paths {
				fmt.Fprintf(out, "%s  %s\n", r.Site, text.Show(string(path)))
			}
		}
		return a.noteIfEmpty(rows, cmp.Or(err, out.Flush()), "no site that is online holds it")
	})
	a.filesFlag(c, &o.Files)
	return c
}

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

func datasetPaths(args []string) (paths []node.Path) {
	for _, arg := range args {
		paths = append(paths, node.Path(strings.TrimSuffix(tabular.CleanPath(arg), "/")))
	}
	return paths
}
