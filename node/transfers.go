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
	"github.com/ferrymesh/ferry/node/internal/choice"
)

// An Outcome says how a transfer ended: "running", "done", "failed" or "interrupted".
type Outcome string

// A Part says what a site did in a transfer: "received", "sent" or "relayed".
type Part string

var outcomes = []Outcome{
	Outcome(transferlog.Running),
	Outcome(transferlog.Done),
	Outcome(transferlog.Failed),
	Outcome(transferlog.Interrupted),
}

// A Transfer is what one piece of work moved over one route, as this site saw it.
type Transfer struct {
	Dataset catalog.Name `json:"dataset"`
	// By names the member that asked for the files.
	By    string `json:"by"`
	Group string `json:"group"`
	// Job is a job's ID, or "subscription", or "rule". It is empty for a plain copy.
	Job string `json:"job"`
	// Route names the sites from the holder to the destination.
	Route   []string  `json:"route"`
	Part    Part      `json:"part"`
	Bytes   int64     `json:"bytes"`
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
	Outcome Outcome   `json:"outcome"`
	Reason  string    `json:"reason,omitempty"`
}

// A TransferQuery chooses transfers. The zero value chooses all.
type TransferQuery struct {
	Pattern catalog.Pattern
	// Site matches any site on a transfer's route. The other three match the fields of the same names.
	Site, By, Group, Job string
	Outcome              Outcome
	// Since chooses the transfers that were still running this long ago, or began later.
	Since time.Duration
	Limit int
}

// checked checks a query, and returns it with its pattern parsed.
func (q TransferQuery) checked() (_ TransferQuery, err error) {
	if q.Limit < 0 || q.Since < 0 {
		return q, errkind.Invalid("a limit or a time must not be negative")
	}
	q.Pattern, err = catalog.ParsePattern(string(cmp.Or(q.Pattern, "*")))
	if err != nil {
		return q, err
	}
	return q, choice.CheckState(q.Outcome, outcomes)
}

func (q TransferQuery) matches(t Transfer) bool {
	passes := func(wanted, got string) bool { return wanted == "" || strings.EqualFold(wanted, got) }
	secondsSinceEnd := time.Since(t.Start).Seconds() - t.Seconds

	return q.Pattern.Match(t.Dataset) &&
		slices.ContainsFunc(t.Route, func(site string) bool { return passes(q.Site, site) }) &&
		passes(q.By, t.By) &&
		passes(q.Group, t.Group) &&
		passes(q.Job, t.Job) &&
		passes(string(q.Outcome), string(t.Outcome)) &&
		(q.Since == 0 || secondsSinceEnd <= q.Since.Seconds())
}

// Transfers yields the log of this site's last 100,000 transfers, the latest first.
func (n *Node) Transfers(ctx context.Context, q TransferQuery) iter.Seq2[Transfer, error] {
	return produce(ctx, n.life, func(ctx context.Context, emit func(Transfer) error) error {
		q, err := q.checked()
		if err != nil {
			return err
		}

		count := 0
		for entry, err := range n.transferLog.Entries() {
			if err != nil {
				return err
			}
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			t := n.describeTransfer(entry)
			if !q.matches(t) {
				continue
			}
			if err := emit(t); err != nil {
				return err
			}
			count++
			if count == q.Limit {
				break
			}
		}
		return nil
	})
}

func (n *Node) describeTransfer(e transferlog.Entry) Transfer {
	part := Part("relayed")
	switch slices.Index(e.Route, n.host.ID()) {
	case 0:
		part = "sent"
	case len(e.Route) - 1:
		part = "received"
	}

	return Transfer{
		Dataset: catalog.Name(e.Dataset),
		By:      n.ledger.Name(e.By),
		Group:   e.Group,
		Job:     e.Job,
		Route:   convertEach(e.Route, n.ledger.Name),
		Part:    part,
		Bytes:   e.Bytes,
		Start:   time.UnixMilli(e.Start).UTC(),
		Seconds: float64(e.End-e.Start) / 1000,
		Outcome: Outcome(e.Outcome),
		Reason:  e.Reason,
	}
}
