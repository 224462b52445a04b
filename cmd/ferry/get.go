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

func (a *app) getCommand() *cobra.Command {
	var o node.GetOptions
	c := a.remote("get DATASET [DEST]", "Fetch a verified copy of a dataset\n\n"+
		"Its files land directly in DEST, by default a folder here with the dataset's name. The same\n"+
		"command resumes. A file in DEST that differs is named and left alone, and the exit status is 3.", func(ctx context.Context, c *client, args []string) (err error) {
		if o.Dataset, err = catalog.ParseName(args[0]); err != nil {
			return err
		}
		_, name, _ := strings.Cut(args[0], ":")
		dest := append(args, posix.FolderName(name))[1]
		if o.Dest, err = absolutePath(dest); err != nil {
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
		for _, warning := range r.Warnings {
			a.note("warning: %s: %s", text.Show(dest), warning)
		}
		a.printProblems("not fetched:", r.Problems, r.Failed)
		if err := result(a, r, words); err != nil || len(r.Problems) == 0 {
			return err
		}
		return incompleteCopy(r.Failed, r.Files > 0 || r.InTheWay > 0)
	})
	c.Flags().BoolVarP(&o.Force, "force", "f", false, "replace files in DEST that differ")
	a.choiceFlags(c, &o.Choice)
	versionFlag(c, (*string)(&o.Version))
	groupFlag(c, &o.Group)
	return c
}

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

func (a *app) catCommand() *cobra.Command {
	var offset, length, version string
	c := a.remote("cat DATASET PATH", "Print verified bytes of one file, fetching only the chunks needed", func(ctx context.Context, c *client, args []string) error {
		return c.copyBody(ctx, a.stdout, query("/v1/content", "dataset", args[0], "path", args[1], "offset", offset, "length", length, "version", version))
	})
	c.Flags().Var(sizeFlag(func(n int64) { offset = strconv.FormatInt(n, 10) }), "offset", "bytes to skip, such as 4096 or 2GiB")
	c.Flags().Var(sizeFlag(func(n int64) { length = strconv.FormatInt(n, 10) }), "length", "the most bytes to print")
	versionFlag(c, &version)
	return c
}
