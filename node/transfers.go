package node

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/transferlog"
)

// An Outcome is how a transfer ended: "running", "done", "failed" or "interrupted".
type Outcome string

// A Part is what a site did in a transfer: "received", "sent" or "relayed".
type Part string

var outcomes = []Outcome{Outcome(transferlog.Running), Outcome(transferlog.Done), Outcome(transferlog.Failed), Outcome(transferlog.Interrupted)}

// A Transfer is what one piece of work moved over one route, as this site saw it.
type Transfer struct {
	Dataset catalog.Name `json:"dataset"`
	// By is who asked for it, and Job is its job, "subscription", "rule", or empty for a plain copy.
	By    string `json:"by"`
	Group string `json:"group"`
	Job   string `json:"job"`
	// Route names the sites from the holder to the destination.
	Route   []string  `json:"route"`
	Part    Part      `json:"part"`
	Bytes   int64     `json:"bytes"`
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
	Outcome Outcome   `json:"outcome"`
	Reason  string    `json:"reason,omitempty"`
}

// A TransferQuery chooses transfers. What is empty chooses all.
type TransferQuery struct {
	Pattern catalog.Pattern
	// Site is any on the route.
	Site, By, Group, Job string
	Outcome              Outcome
	// Since chooses those that have moved something within so long.
	Since time.Duration
	Limit int
}

func (q TransferQuery) matches(t Transfer) bool {
	is := func(wanted string) func(string) bool {
		return func(got string) bool { return wanted == "" || strings.EqualFold(wanted, got) }
	}
	return q.Pattern.Match(t.Dataset) && slices.ContainsFunc(t.Route, is(q.Site)) && is(q.By)(t.By) && is(q.Group)(t.Group) &&
		is(q.Job)(t.Job) && is(string(q.Outcome))(string(t.Outcome)) && (q.Since == 0 || time.Since(t.Start).Seconds()-t.Seconds <= q.Since.Seconds())
}

// Transfers yields the log of this site's last 100,000 transfers, the latest first.
func (n *Node) Transfers(ctx context.Context, q TransferQuery) iter.Seq2[Transfer, error] {
	return func(yield func(Transfer, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		var err error
		q.Pattern, err = catalog.ParsePattern(string(cmp.Or(q.Pattern, "*")))
		if q.Limit < 0 || q.Since < 0 {
			err = errkind.Invalid("a limit or a time must not be negative")
		}
		if err = cmp.Or(err, checkState(q.Outcome, outcomes)); err != nil {
			yield(Transfer{}, err)
			return
		}
		count := 0
		for entry, err := range n.transferLog.Entries() {
			if err = cmp.Or(err, context.Cause(ctx)); err != nil {
				yield(Transfer{}, err)
				return
			}
			if t := n.describeTransfer(entry); q.matches(t) {
				count++
				if !yield(t, nil) || count == q.Limit {
					return
				}
			}
		}
	}
}

func (n *Node) describeTransfer(e transferlog.Entry) Transfer {
	t := Transfer{
		Dataset: catalog.Name(e.Dataset), By: n.ledger.Name(e.By), Group: e.Group, Job: e.Job, Part: "relayed", Bytes: e.Bytes,
		Start: time.UnixMilli(e.Start).UTC(), Seconds: float64(e.End-e.Start) / 1000, Outcome: Outcome(e.Outcome), Reason: e.Reason,
	}
	for _, id := range e.Route {
		t.Route = append(t.Route, n.ledger.Name(id))
	}
	switch slices.Index(e.Route, n.host.ID()) {
	case 0:
		t.Part = "sent"
	case len(e.Route) - 1:
		t.Part = "received"
	}
	return t
}
