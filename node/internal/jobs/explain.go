package jobs

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

// explainStored says what is being done about one of this site's jobs, or what was done.
func (s *Service) explainStored(stored jobstore.Job) Explanation {
	now := s.describe(stored)
	job := now.Job
	quotes := stored.Quotes
	if tracker := s.Scheduler.runningTracker(stored.ID); tracker != nil {
		quotes = tracker.Inspect().Quotes
	}

	e := Explanation{Dataset: job.Dataset, Site: job.Site, Job: job.ID, State: job.State}
	e.fill("Job "+job.ID+" for a replica", now.Progress, quotes)
	if !job.Retry.IsZero() && job.State != Queued {
		e.Summary += fmt.Sprintf(" The fault is the %s's. After %s, the next is in %s.",
			job.Fault, units.Count(int64(job.Attempts), "attempt"), roughly(time.Until(job.Retry)))
	}
	return e
}

// ExplainWork says what this site is doing about a dataset. It returns false if the site is doing nothing.
func (s *Service) ExplainWork(name catalog.Name) (_ Explanation, found bool) {
	w, found := s.Scheduler.foremostWork(name)
	if !found {
		return Explanation{}, false
	}
	if w.job != "" {
		job, err := s.Scheduler.Store.Get(w.job)
		return s.explainStored(job), err == nil
	}

	e := Explanation{Dataset: name, Site: s.Ledger.Self().Name, State: w.state}
	e.fill(w.subject, w.progress, w.tracker.Inspect().Quotes)
	return e, true
}

// work is a snapshot of a task or of a plain copy.
type work struct {
	job string // set only for a job's task
	// subject names the work at the start of a sentence.
	subject  string
	state    State
	progress Progress
	tracker  *transfer.Tracker
}

// foremostWork returns a dataset's running task, or else a plain copy of it, or else the task that will run first.
func (s *Scheduler) foremostWork(name catalog.Name) (_ work, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()

	t := s.running[name]
	if t == nil {
		for tracker, dataset := range s.plainCopies {
			if dataset == name {
				progress := DescribeProgress(name, tracker.Progress())
				return work{subject: "A plain copy", state: Active, progress: progress, tracker: tracker}, true
			}
		}
		if len(s.tasks[name]) == 0 {
			return work{}, false
		}
		t = slices.MinFunc(s.tasks[name], compareTasks)
	}

	w := work{job: t.job, subject: "The replica", state: s.stateOf(t), progress: s.progressOf(t), tracker: t.tracker}
	if s.isSubscribed(name) {
		w.subject = "The subscribed replica"
	}
	return w, true
}

// fill sets an explanation's figures and quotes, and writes its summary, which starts with subject.
func (e *Explanation) fill(subject string, p Progress, quotes []transfer.Quote) {
	e.Waiting = p.Waiting
	e.Bytes = p.Bytes
	e.TotalBytes = p.TotalBytes
	e.Rate = p.Rate
	e.SecondsLeft = p.SecondsLeft
	e.Quotes = []Quote{}
	for _, quote := range quotes {
		e.Quotes = append(e.Quotes, Quote(quote))
	}

	e.Summary = fmt.Sprintf("%s of %s at %s is %s", subject, e.Dataset, e.Site, e.State)
	if p.TotalFiles > 0 {
		e.Summary += fmt.Sprintf(", with %d of %s (%s of %s)",
			p.Files, units.Count(p.TotalFiles, "file"), units.Size(p.Bytes), units.Size(p.TotalBytes))
	}
	e.Summary += "."
	if len(p.Sources) > 0 {
		sources := strings.Join(p.Sources, ", and from ")
		e.Summary += fmt.Sprintf(" It is getting %s from %s.", units.Rate(p.Rate), sources)
	}
	if p.SecondsLeft > 0 {
		left := time.Duration(p.SecondsLeft * float64(time.Second))
		e.Finish = time.Now().Add(left).UTC()
		e.Summary += " It should finish in " + roughly(left) + "."
	}
	if p.Waiting != "" {
		e.Summary += " Why: " + p.Waiting + "."
	}
}

// ExplainIdleJob explains the job that best accounts for a dataset on which no work is under way: its oldest open job,
// or else its latest job, if that job's outcome agrees with whether the replica is complete. It returns false if there
// is no such job.
func (s *Service) ExplainIdleJob(name catalog.Name, complete bool) (_ Explanation, found bool, _ error) {
	all, err := s.Scheduler.Store.All()
	if err != nil {
		return Explanation{}, false, err
	}
	all = slices.DeleteFunc(all, func(job jobstore.Job) bool { return job.Dataset != name })
	if len(all) == 0 {
		return Explanation{}, false, nil
	}

	if open := slices.IndexFunc(all, func(job jobstore.Job) bool { return !job.State.Ended() }); open >= 0 {
		return s.explainStored(all[open]), true, nil
	}
	if latest := all[len(all)-1]; (latest.State == jobstore.Done) == complete {
		return s.explainStored(latest), true, nil
	}
	return Explanation{}, false, nil
}
