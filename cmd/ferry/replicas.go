package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/policy"
)

func priorityFlag(c *cobra.Command, to *int) {
	c.Flags().Var(numberFlag(math.MinInt32, func(n int) { *to = n }), "priority", "waiting work with a higher number starts first (default 0)")
}

func jobRoute(id node.JobID) string { return "/v1/jobs/" + url.PathEscape(string(id)) }

func (a *app) printJob(job node.Job) error {
	words := fmt.Sprintf("Job %s, for %s, is %s", job.ID, text.Show(string(job.Dataset)), job.State)
	switch {
	case job.State == node.JobDone:
		words += ": " + amount(job.Finished, job.Bytes)
	case job.Total > 0:
		words += fmt.Sprintf(": %d of %s", job.Finished, units.Count(job.Total, "file"))
	}
	if job.Waiting != "" {
		words += "; " + text.Show(job.Waiting)
	}
	return result(a, job, words)
}

func (a *app) watchJob(ctx context.Context, c *client, id node.JobID) error {
	job, err := follow[node.Job](ctx, c, jobRoute(id)+"/wait", struct{}{})
	if err != nil {
		return err
	}
	a.nameProblems("not fetched:", job.Problems, job.Failed)
	if err := a.printJob(job); err != nil || job.State == node.JobDone {
		return err
	}
	if job.State == node.JobCancelled {
		return errors.New("the job was cancelled")
	}
	err = fmt.Errorf("%s (job %s stays open, and is tried again)", job.Waiting, id)
	if job.Finished > 0 {
		return partly{err}
	}
	return err
}

func (a *app) replicateCommand() *cobra.Command {
	var o node.ReplicateOptions
	var wait bool
	c := a.remote("replicate DATASET", "Bring a dataset into this site's storage root, and serve it from there\n\n"+
		"The job outlives this command and any restart.", func(ctx context.Context, c *client, args []string) (err error) {
		if o.Dataset, err = catalog.ParseName(args[0]); err != nil {
			return err
		}
		job, err := post[node.Job](ctx, c, "/v1/jobs", o)
		if err != nil {
			return err
		}
		if wait {
			return a.watchJob(ctx, c, job.ID)
		}
		return a.printJob(job)
	})
	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the replica is complete")
	priorityFlag(c, &o.Priority)
	return c
}

func (a *app) subscribeCommand() *cobra.Command {
	var s policy.Subscription
	var wait bool
	c := a.remote("subscribe PATTERN", "Keep the datasets that match at this site, present and future", func(ctx context.Context, c *client, args []string) (err error) {
		if s.Pattern, err = catalog.ParsePattern(args[0]); err != nil {
			return err
		}
		if s, err = post[policy.Subscription](ctx, c, "/v1/subscriptions", s); err != nil {
			return err
		}
		if wait {
			_, err = follow[struct{}](ctx, c, query("/v1/subscriptions/wait", "pattern", args[0]), struct{}{})
		}
		if !c.serving(ctx) {
			a.note("the subscription acts while `ferry serve` runs here")
		}
		return errors.Join(err, result(a, s, "Subscribed to "+text.Show(args[0])+"."))
	})
	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the present datasets are here")
	globFlags(c, &s.Include, nil)
	priorityFlag(c, &s.Priority)
	return c
}

func (a *app) unsubscribeCommand() *cobra.Command {
	return a.remote("unsubscribe PATTERN", "End a subscription; what has arrived stays", func(ctx context.Context, c *client, args []string) error {
		route := query("/v1/subscriptions", "pattern", args[0])
		if _, err := decode[struct{}](c.send(ctx, http.MethodDelete, route, nil)); err != nil { //nolint:bodyclose // decode does
			return err
		}
		return result(a, policy.Subscription{Pattern: catalog.Pattern(args[0])}, "Unsubscribed from "+text.Show(args[0])+".")
	})
}

func (a *app) jobCommand() *cobra.Command {
	show := func(job node.Job, err error) error {
		if err != nil {
			return err
		}
		return a.printJob(job)
	}
	return parent("job", "Follow and cancel this site's jobs",
		a.remote("ls", "List the open jobs, and those that ended within a week", func(ctx context.Context, c *client, _ []string) error {
			_, err := table(ctx, c, "/v1/jobs", "JOB STATE FILES CREATED DATASET WAITING", func(j node.Job) []string {
				files := fmt.Sprintf("%d/%d", j.Finished, j.Total)
				return []string{string(j.ID), string(j.State), files, j.Created.Local().Format(time.DateTime), string(j.Dataset), j.Waiting}
			})
			return err
		}),
		a.remote("show JOB", "Show where a job stands", func(ctx context.Context, c *client, args []string) error {
			return show(get[node.Job](ctx, c, jobRoute(node.JobID(args[0]))))
		}),
		a.remote("watch JOB", "Show a job's progress until it ends", func(ctx context.Context, c *client, args []string) error {
			return a.watchJob(ctx, c, node.JobID(args[0]))
		}),
		a.remote("cancel JOB", "End a job; the files that have arrived stay", func(ctx context.Context, c *client, args []string) error {
			return show(post[node.Job](ctx, c, jobRoute(node.JobID(args[0]))+"/cancel", struct{}{}))
		}))
}
