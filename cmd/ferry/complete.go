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

const (
	// maxCompletions is the most dataset names that are offered to a shell.
	maxCompletions = 500
	// completionTime is the longest that a shell is kept waiting.
	completionTime = 3 * time.Second
)

// completer returns a command's shell completion. Where the usage line has a dataset, a site or a job, the completion
// asks the node for their names.
func (a *app) completer(usage string) cobra.CompletionFunc {
	names := argumentsOf(usage)
	return func(command *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		name := strings.Trim(optionalArg(names, len(args)), "[].")
		kind, _, _ := strings.Cut(name, "|")
		if !slices.Contains([]string{"DATASET", "PATTERN", "SITE", "JOB"}, kind) {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return a.complete(command.Context(), kind, typed), cobra.ShellCompDirectiveNoFileComp
	}
}

// complete returns the names of one kind that start with the typed text. It prints nothing, even if it fails.
func (a *app) complete(ctx context.Context, kind, typed string) []string {
	ctx, cancel := context.WithTimeout(ctx, completionTime)
	defer cancel()

	a.stderr = io.Discard
	if err := a.findHome(); err != nil {
		return nil
	}
	c, err := a.connect(ctx)
	if err != nil {
		return nil
	}

	words := completions(ctx, c, kind, typed)
	_ = c.close(ctx)
	return slices.DeleteFunc(words, func(word string) bool { return !strings.HasPrefix(word, typed) })
}

// completions asks the node for the names of one kind. It ignores errors, since a shell cannot show them.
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
		route := query("/v1/datasets", "pattern", typed+"*", "limit", strconv.Itoa(maxCompletions))
		datasets, _ := collect[catalog.Dataset](ctx, c, route)
		for _, dataset := range datasets {
			words = append(words, string(dataset.Name))
		}
	}
	return words
}
