package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

func jobRoute(id string) string { return "/v1/jobs/" + url.PathEscape(id) }

func (a *app) printJob(job node.Job) error {
	words := fmt.Sprintf("Job %s, for %s at %s, is %s", job.ID, text.Show(string(job.Dataset)), job.Site, job.State)
	if job.State == node.JobActive {
		words += fmt.Sprintf(" (%s)", job.Stage)
	}
	switch {
	case job.State == node.JobDone:
		words += ": " + amount(job.Finished, job.Bytes)
	case job.Total > 0:
		words += fmt.Sprintf(": %d of %s", job.Finished, units.Count(job.Total, "file"))
	}
	if job.Failed > 0 {
		words += fmt.Sprintf(", %d failed", job.Failed)
	}
	if job.Waiting != "" {
		words += "; " + text.ShowMessage(job.Waiting)
	}
	return result(a, job, words)
}

func (a *app) watchJob(ctx context.Context, c *client, id string) error {
	job, err := follow[node.Job](ctx, c, jobRoute(id)+"/wait", struct{}{})
	if err != nil {
		return err
	}
	if len(job.Problems) > 0 {
		a.printProblems("not fetched:", job.Problems, job.Failed)
	}
	if err := a.printJob(job); err != nil {
		return err
	}
	switch job.State {
	case node.JobDone:
		return nil
	case node.JobCancelled:
		return errors.New("the job was cancelled")
	case node.JobFailed:
		err = fmt.Errorf("%s (`ferry job files %s --state failed` lists the files, and `ferry job retry` tries again)", job.Waiting, id)
	default:
		err = fmt.Errorf("%s (job %s stays open, and is tried again)", job.Waiting, id)
	}
	if job.Finished > 0 {
		return partialError{err}
	}
	return err
}

func (a *app) replicateCommand() *cobra.Command {
	var o node.ReplicateOptions
	var wait bool
	c := a.remote("replicate DATASET", "Bring a dataset into a site's storage root, and serve it from there\n\n"+
		"The job outlives this command and any restart.", func(ctx context.Context, c *client, args []string) (err error) {
		if o.Dataset, err = catalog.ParseName(args[0]); err != nil {
			return err
		}
		job, err := post[node.Job](ctx, c, "/v1/jobs", o)
		if err != nil {
			return err
		}
		if wait {
			return a.watchJob(ctx, c, string(job.ID))
		}
		return a.printJob(job)
	})
	c.Flags().StringVar(&o.To, "to", "", "the `SITE` that gets the replica, and runs the job (default: this one)")
	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the replica is complete")
	a.choiceFlags(c, &o.Choice)
	priorityFlag(c, &o.Priority)
	groupFlag(c, &o.Group)
	retryFlags(c, &o.Retries, func(d time.Duration) { o.Backoff = d })
	return c
}

func (a *app) jobCommand() *cobra.Command {
	show := func(job node.Job, err error) error {
		if err != nil {
			return err
		}
		return a.printJob(job)
	}
	action := func(name, help string) *cobra.Command {
		return a.remote(name+" JOB", help, func(ctx context.Context, c *client, args []string) error {
			return show(post[node.Job](ctx, c, jobRoute(args[0])+"/"+name, struct{}{}))
		})
	}
	c := parent("job", "Follow and steer jobs", a.jobListCommand(),
		a.remote("show JOB", "Show where a job stands", func(ctx context.Context, c *client, args []string) error {
			return show(get[node.Job](ctx, c, jobRoute(args[0])))
		}),
		a.jobFilesCommand(),
		a.remote("watch JOB", "Show a job's progress until it ends", func(ctx context.Context, c *client, args []string) error {
			return a.watchJob(ctx, c, args[0])
		}),
		action("suspend", "Stop the work on a job until it is resumed"),
		action("resume", "Let a suspended job go on"),
		action("cancel", "End a job; the files that have arrived stay"),
		action("retry", "Try at once what a job lacks, even if it has failed or was cancelled"))
	c.Long = c.Short + "\n\nA job that runs at another site, and was not ordered from here, is named JOB@SITE."
	return c
}

func (a *app) jobListCommand() *cobra.Command {
	var site, state string
	c := a.remote("ls", "List the jobs here, and those ordered from here", func(ctx context.Context, c *client, _ []string) error {
		route := query("/v1/jobs", "site", site, "state", state)
		_, err := table(ctx, c, route, "JOB SITE STATE FILES PRIORITY CREATED DATASET WAITING", func(j node.Job) []string {
			files, created := fmt.Sprintf("%d/%d", j.Finished, j.Total), j.Created.Local().Format(time.DateTime)
			return []string{string(j.ID), j.Site, string(j.State), files, strconv.Itoa(j.Priority), created, string(j.Dataset), j.Waiting}
		})
		return err
	})
	c.Flags().StringVar(&site, "at", "", "list those at `SITE` instead: all for an admin, and else your own")
	c.Flags().StringVar(&state, "state", "", "only jobs in this `STATE`")
	return c
}

func (a *app) jobFilesCommand() *cobra.Command {
	var state, after, limit string
	c := a.remote("files JOB", "List a job's files by path, with the state of each", func(ctx context.Context, c *client, args []string) error {
		route := query(jobRoute(args[0])+"/files", "state", state, "after", after, "limit", limit)
		_, err := table(ctx, c, route, "STATE SIZE PATH FAULT REASON", func(f node.JobFile) []string {
			return []string{string(f.State), units.Size(f.Size), string(f.Path), string(f.Fault), f.Reason}
		})
		return err
	})
	c.Flags().StringVar(&state, "state", "", "only files in this `STATE`: queued, active, done, failed or cancelled")
	c.Flags().StringVar(&after, "after", "", "start after `PATH`, the last of the page before")
	c.Flags().Var(numberFlag(1, func(n int) { limit = strconv.Itoa(n) }), "limit", "list at most so many")
	return c
}
