package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/transfer"
)

// An Explanation says where a job or a rule stands, or a dataset at this site.
type Explanation struct {
	Dataset catalog.Name `json:"dataset"`
	Site    string       `json:"site"`
	Job     JobID        `json:"job,omitempty"`
	Rule    RuleID       `json:"rule,omitempty"`
	// State is empty for a dataset that is neither wanted nor wholly here. For a rule, it is a [RuleState].
	State JobState `json:"state"`
	// Summary is all the rest in words, but for the quotes.
	Summary    string  `json:"summary"`
	Waiting    string  `json:"waiting,omitempty"`
	Bytes      int64   `json:"bytes"`
	TotalBytes int64   `json:"total_bytes"`
	Rate       float64 `json:"rate"`
	// SecondsLeft and Finish are an estimate, if there is one.
	SecondsLeft float64   `json:"seconds_left,omitempty"`
	Finish      time.Time `json:"finish,omitzero"`
	Quotes      []Quote   `json:"quotes"`
	// Placements are those of a rule's datasets, or of a dataset's rules.
	Placements []Placement `json:"placements,omitempty"`
}

// A Quote is what one route was offered at, and what became of it.
type Quote struct {
	// Route names the sites from the holder to this one.
	Route []string `json:"route"`
	// Seconds is the price of what was left to fetch: the wait in queues, the time at Rate, and the cost.
	Seconds     float64 `json:"seconds"`
	WaitSeconds float64 `json:"wait_seconds"`
	CostSeconds float64 `json:"cost_seconds"`
	// Rate is in bytes a second. Unless Measured is set, it is only what is hoped of an untried link.
	Rate     float64 `json:"rate"`
	Measured bool    `json:"measured"`
	// Won is set if the route is or was in use, and Bytes have come over it.
	Won   bool  `json:"won"`
	Bytes int64 `json:"bytes"`
	// Note says why it is not in use.
	Note string `json:"note,omitempty"`
}

// Why explains a job, a rule, or what is being done about a dataset at this site.
func (n *Node) Why(ctx context.Context, subject string) (e Explanation, err error) {
	if decide.IsRuleID(subject) {
		return n.explainRule(ctx, RuleID(subject))
	} else if !strings.Contains(subject, ":") {
		reply, err := last(n.aboutJob(ctx, JobID(subject), jobRequest{Action: explain}))
		return reply.Why, err
	}
	ctx, leave := n.enter(ctx)
	defer leave()
	name := catalog.Name(subject)
	e, found := n.explainWork(name)
	if !found {
		dataset, err := n.learn(ctx, name)
		if err != nil {
			return e, err
		} else if e, err = n.explainIdle(dataset); err != nil {
			return e, err
		}
	}
	e.Placements, err = n.rulesOf(ctx, name)
	return e, err
}

// explainWork explains what is furthest along of the work on a dataset.
func (n *Node) explainWork(name catalog.Name) (_ Explanation, found bool) {
	r := n.reconciler
	r.mu.Lock()
	e, subject := Explanation{Dataset: name, Site: n.ledger.Self().Name, State: JobActive}, "A plain copy"
	var tracker *transfer.Tracker
	var now Progress
	t := r.running[name]
	for each, of := range r.gets {
		if of == name && t == nil {
			tracker, now = each, describeProgress(name, each.Progress())
		}
	}
	if t == nil && tracker == nil && len(r.tasks[name]) > 0 {
		t = slices.MinFunc(r.tasks[name], (*task).compare)
	}
	if t != nil {
		tracker, now, e.State, subject = t.tracker, r.describe(t), r.state(t), "The subscribed replica"
		if len(subscriptionsTo(r.subscriptions, name)) == 0 {
			subject = "The replica"
		}
	}
	r.mu.Unlock()
	if t != nil && t.job != "" {
		job, err := r.book.Get(t.job)
		return n.explainJob(job), err == nil
	}
	if tracker == nil {
		return e, false
	}
	return e.with(subject, now, tracker.Inspect().Quotes), true
}

func (n *Node) explainJob(stored jobstore.Job) Explanation {
	now, quotes := n.describe(stored), stored.Quotes
	job := now.Job
	if tracker, running := n.reconciler.trackerOf(stored); running {
		quotes = tracker.Inspect().Quotes
	}
	e := Explanation{Dataset: job.Dataset, Site: job.Site, Job: job.ID, State: job.State}.with("Job "+stored.ID+" for a replica", now.Progress, quotes)
	if !job.Retry.IsZero() && job.State != JobQueued {
		e.Summary += fmt.Sprintf(" The fault is the %s's. After %s, the next is in %s.",
			job.Fault, units.Count(int64(job.Attempts), "attempt"), roughly(time.Until(job.Retry)))
	}
	return e
}

func (e Explanation) with(subject string, p Progress, quotes []transfer.Quote) Explanation {
	e.Waiting, e.Bytes, e.TotalBytes, e.Rate, e.Quotes = p.Waiting, p.Bytes, p.TotalBytes, p.Rate, []Quote{}
	for _, q := range quotes {
		e.Quotes = append(e.Quotes, Quote(q))
	}
	e.Summary = fmt.Sprintf("%s of %s at %s is %s", subject, e.Dataset, e.Site, e.State)
	if p.TotalFiles > 0 {
		e.Summary += fmt.Sprintf(", with %d of %s (%s of %s)", p.Files, units.Count(p.TotalFiles, "file"), units.Size(p.Bytes), units.Size(p.TotalBytes))
	}
	e.Summary += "."
	if len(p.Sources) > 0 {
		e.Summary += fmt.Sprintf(" It is getting %s from %s.", units.Rate(p.Rate), strings.Join(p.Sources, ", and from "))
	}
	e.SecondsLeft = p.SecondsLeft
	if p.SecondsLeft > 0 {
		left := time.Duration(p.SecondsLeft * float64(time.Second))
		e.Finish = time.Now().Add(left).UTC()
		e.Summary += " It should finish in " + roughly(left) + "."
	}
	if p.Waiting != "" {
		e.Summary += " Why: " + p.Waiting + "."
	}
	return e
}

// explainIdle explains a dataset on which no work is under way.
func (n *Node) explainIdle(dataset catalog.Dataset) (Explanation, error) {
	e := Explanation{Dataset: dataset.Name, Site: n.ledger.Self().Name, TotalBytes: dataset.Bytes, Quotes: []Quote{}}
	share, complete, shareErr := n.copies.Share(dataset.Name)
	jobs, err := n.reconciler.book.All()
	if err = cmp.Or(shareErr, err); err != nil {
		return e, err
	}
	jobs = slices.DeleteFunc(jobs, func(job jobstore.Job) bool { return job.Dataset != dataset.Name })
	if i := slices.IndexFunc(jobs, func(job jobstore.Job) bool { return !job.State.Ended() }); i >= 0 {
		return n.explainJob(jobs[i]), nil
	}
	if len(jobs) > 0 && (jobs[len(jobs)-1].State == jobstore.Done) == complete {
		return n.explainJob(jobs[len(jobs)-1]), nil
	}
	e.Bytes = share.Bytes
	e.Summary = fmt.Sprintf("%s has %d of the %s of %s", e.Site, share.Files, units.Count(dataset.Files, "file"), dataset.Name)
	if n.archive.Has(dataset.Name) {
		e.Summary += " on disk"
	}
	switch wanted, barred := n.reconciler.subscribes(dataset.Name), n.mayRead(n.host.ID(), dataset.Name); {
	case barred != nil:
		e.Waiting = barred.Error()
		e.Summary += ", and can get no more: " + e.Waiting + "."
	case complete:
		e.State, e.Summary = JobDone, e.Summary+", and waits for nothing."
	case wanted && n.options.Transient:
		e.State, e.Waiting = JobQueued, "no node is serving; run `ferry serve`"
		e.Summary += ". It is subscribed to, but " + e.Waiting + "."
	case wanted:
		e.State, e.Summary = JobDone, e.Summary+", which is all that its subscriptions ask for."
	case len(n.placement.Assignments(dataset.Name)) > 0:
		e.State, e.Summary = JobDone, e.Summary+", which is all that rules ask for."
	default:
		e.Summary += ", and nothing here asks for more; `ferry replicate`, `subscribe` or `get` would."
	}
	return e, nil
}
