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

// printJob prints a job's state as one sentence, or as JSON.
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

// watchJob shows a job's progress for as long as the node reports it, and returns an error unless the job is done.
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
		err = fmt.Errorf("%s (`ferry job files %s --state failed` lists the files, and `ferry job retry` tries again)",
			job.Waiting, id)
	default:
		err = fmt.Errorf("%s (job %s stays open, and is tried again)", job.Waiting, id)
	}
	if job.Finished > 0 {
		return partialError{err}
	}
	return err
}

const replicateHelp = `Copy a dataset into a site's storage root, from which that site then serves it

The command creates a job, prints the job's ID, and returns. The job goes on after the command ends, and
after a restart of the site. Follow it with --wait, or later with "ferry job".`

func (a *app) replicateCommand() *cobra.Command {
	var o node.ReplicateOptions
	var wait bool
	c := a.remote("replicate DATASET", replicateHelp, func(ctx context.Context, c *client, args []string) (err error) {
		o.Dataset, err = catalog.ParseName(args[0])
		if err != nil {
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

	c.Flags().StringVar(&o.To, "to", "", "make the replica at `SITE`, which also runs the job (default: this site)")
	c.Flags().BoolVar(&wait, "wait", false, "show progress, and return when the replica is complete")
	a.choiceFlags(c, &o.Choice)
	priorityFlag(c, &o.Priority)
	groupFlag(c, &o.Group)
	retryFlags(c, &o.Retries, func(d time.Duration) { o.Backoff = d })
	return c
}

const jobHelp = `List, follow and control jobs

A job copies one dataset to one site, and "ferry replicate" creates it. JOB is the job's ID. If a job
runs at another site and was not created from this site, write JOB@SITE.`

func (a *app) jobCommand() *cobra.Command {
	show := func(ctx context.Context, c *client, args []string) error {
		job, err := get[node.Job](ctx, c, jobRoute(args[0]))
		if err != nil {
			return err
		}
		return a.printJob(job)
	}
	watch := func(ctx context.Context, c *client, args []string) error { return a.watchJob(ctx, c, args[0]) }

	return parent("job", jobHelp,
		a.jobListCommand(),
		a.remote("show JOB", "Show a job's state, and how many of its files have arrived", show),
		a.jobFilesCommand(),
		a.remote("watch JOB", "Show a job's progress until the job ends", watch),
		a.jobActionCommand("suspend", "Pause a job until you resume it"),
		a.jobActionCommand("resume", "Continue a suspended job"),
		a.jobActionCommand("cancel", "End a job, and keep the files that have already arrived"),
		a.jobActionCommand("retry", "Try a job's missing files again now, even if the job has failed or was cancelled"),
	)
}

// jobActionCommand makes a command that posts to the job's route of the same name, and prints the job's new state.
func (a *app) jobActionCommand(action, help string) *cobra.Command {
	return a.remote(action+" JOB", help, func(ctx context.Context, c *client, args []string) error {
		job, err := post[node.Job](ctx, c, jobRoute(args[0])+"/"+action, struct{}{})
		if err != nil {
			return err
		}
		return a.printJob(job)
	})
}

func (a *app) jobListCommand() *cobra.Command {
	const help = "List the jobs that run at this site, and the jobs that were created from this site"
	var site, state string
	c := a.remote("ls", help, func(ctx context.Context, c *client, _ []string) error {
		route := query("/v1/jobs", "site", site, "state", state)
		_, err := table(ctx, c, route, "JOB SITE STATE FILES PRIORITY CREATED DATASET WAITING", jobRow)
		return err
	})

	c.Flags().StringVar(&site, "at", "", "list the jobs at `SITE` instead; only an admin sees other members' jobs")
	c.Flags().StringVar(&state, "state", "", "list only the jobs in this `STATE`")
	return c
}

func jobRow(j node.Job) []string {
	files := fmt.Sprintf("%d/%d", j.Finished, j.Total)
	return []string{
		string(j.ID), j.Site, string(j.State), files,
		strconv.Itoa(j.Priority), localTime(j.Created), string(j.Dataset), j.Waiting,
	}
}

func (a *app) jobFilesCommand() *cobra.Command {
	const help = "List a job's files in order of path, with the state of each file"
	var state, after, limit string
	c := a.remote("files JOB", help, func(ctx context.Context, c *client, args []string) error {
		route := query(jobRoute(args[0])+"/files", "state", state, "after", after, "limit", limit)
		_, err := table(ctx, c, route, "STATE SIZE PATH FAULT REASON", func(f node.JobFile) []string {
			return []string{string(f.State), units.Size(f.Size), string(f.Path), string(f.Fault), f.Reason}
		})
		return err
	})

	c.Flags().StringVar(&state, "state", "",
		"list only the files in this `STATE`: queued, active, done, failed or cancelled")
	c.Flags().StringVar(&after, "after", "", "start after `PATH`, to continue a listing that --limit cut short")
	rowLimitFlag(c, &limit)
	return c
}
