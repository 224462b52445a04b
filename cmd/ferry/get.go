package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const getHelp = `Download a verified copy of a dataset into a folder

The files land directly in DEST. By default, DEST is a folder in the current directory that is named
after the dataset. If the download is interrupted, run the same command again to resume it.

If DEST already has a different file at one of the paths, the command names that file, leaves it alone,
and exits with status 3. ferry does not track or serve the copy; for that, use "ferry replicate".`

func (a *app) getCommand() *cobra.Command {
	var o node.GetOptions
	c := a.remote("get DATASET [DEST]", getHelp, func(ctx context.Context, c *client, args []string) (err error) {
		o.Dataset, err = catalog.ParseName(args[0])
		if err != nil {
			return err
		}

		_, withoutScope, _ := strings.Cut(args[0], ":")
		dest := posix.FolderName(withoutScope)
		if len(args) > 1 {
			dest = args[1]
		}
		o.Dest, err = absolutePath(dest)
		if err != nil {
			return err
		}

		start := time.Now()
		r, err := follow[node.GetResult](ctx, c, "/v1/get", o)
		if err != nil {
			return err
		}
		return a.printDownload(r, dest, time.Since(start))
	})

	c.Flags().BoolVarP(&o.Force, "force", "f", false, "replace the files in DEST that differ from the dataset's")
	a.choiceFlags(c, &o.Choice)
	versionFlag(c, (*string)(&o.Version))
	groupFlag(c, &o.Group)
	return c
}

// printDownload prints the outcome of `ferry get`, and returns an error if the copy is incomplete.
func (a *app) printDownload(r node.GetResult, dest string, took time.Duration) error {
	for _, warning := range r.Warnings {
		a.note("warning: %s: %s", text.Show(dest), warning)
	}
	a.printProblems("not fetched:", r.Problems, r.Failed)

	words := fmt.Sprintf("%s in %s", amount(r.Files, r.Bytes), text.Show(dest))
	if r.FetchedBytes > 0 {
		rate := units.Rate(float64(r.FetchedBytes) / took.Seconds())
		words += fmt.Sprintf("; fetched %s in %.1f s (%s)", units.Size(r.FetchedBytes), took.Seconds(), rate)
	}
	if err := result(a, r, words); err != nil {
		return err
	}

	if len(r.Problems) > 0 {
		return incompleteCopy(r.Failed, r.Files > 0 || r.InTheWay > 0)
	}
	return nil
}

// incompleteCopy returns the error for a copy that lacks some files. With someDone, the error is a partialError.
func incompleteCopy(failed int64, someDone bool) error {
	err := errors.New("the copy is incomplete")
	if failed > 0 {
		err = fmt.Errorf("the copy lacks %s", units.Count(failed, "file"))
	}
	if someDone {
		return partialError{err}
	}
	return err
}

const catHelp = `Print one file of a dataset, or a part of the file

The command fetches only the 1 MiB chunks that it needs, and verifies each chunk before printing it.`

func (a *app) catCommand() *cobra.Command {
	var offset, length, version string
	c := a.remote("cat DATASET PATH", catHelp, func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/content",
			"dataset", args[0], "path", args[1], "offset", offset, "length", length, "version", version)
		return c.copyBody(ctx, a.stdout, route)
	})

	c.Flags().Var(sizeFlag(func(n int64) { offset = strconv.FormatInt(n, 10) }), "offset",
		"skip the first N bytes, such as 4096 or 2GiB")
	c.Flags().Var(sizeFlag(func(n int64) { length = strconv.FormatInt(n, 10) }), "length", "print at most N bytes")
	versionFlag(c, &version)
	return c
}
