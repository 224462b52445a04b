package main

import (
	"context"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
)

// A shell is offered so many words, and waits so long for them.
const maxCompletions, completionTime = 500, 3 * time.Second

// completer offers the names of datasets, sites and jobs where a usage line has them.
func (a *app) completer(usage string) cobra.CompletionFunc {
	names := argumentsOf(usage)
	return func(command *cobra.Command, args []string, typed string) (words []string, _ cobra.ShellCompDirective) {
		kind, _, _ := strings.Cut(strings.Trim(optionalArg(names, len(args)), "[]."), "|")
		if !slices.Contains([]string{"DATASET", "PATTERN", "SITE", "JOB"}, kind) {
			return nil, cobra.ShellCompDirectiveDefault
		}
		ctx, cancel := context.WithTimeout(command.Context(), completionTime)
		defer cancel()
		a.stderr = io.Discard
		if a.findHome() == nil {
			if c, err := a.connect(ctx); err == nil {
				words = completions(ctx, c, kind, typed)
				_ = c.close(ctx)
			}
		}
		return slices.DeleteFunc(words, func(word string) bool { return !strings.HasPrefix(word, typed) }), cobra.ShellCompDirectiveNoFileComp
	}
}

// candidates returns what it gets, since a shell has no use for an error.
func completions(ctx context.Context, c *client, kind, typed string) (words []string) {
	switch kind {
	case "SITE":
		mesh, _ := get[node.Map](ctx, c, "/v1/map")
		for _, site := range mesh.Sites {
			words = append(words, site.Name)
		}
	case "JOB":
		jobs, _ := collect[node.Job](ctx, c, "/v1/jobs")
		for _, job := range jobs {
			words = append(words, string(job.ID))
		}
	default:
		datasets, _ := collect[catalog.Dataset](ctx, c, query("/v1/datasets", "pattern", typed+"*", "limit", strconv.Itoa(maxCompletions)))
		for _, dataset := range datasets {
			words = append(words, string(dataset.Name))
		}
	}
	return words
}
