package node

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/jobs"
)

// An Explanation says where a job or a rule stands, or where a dataset stands at this site.
type Explanation struct {
	Dataset catalog.Name `json:"dataset"`
	Site    string       `json:"site"`
	Job     JobID        `json:"job,omitempty"`
	Rule    RuleID       `json:"rule,omitempty"`
	// State is empty for a dataset that is neither wanted nor wholly here. For a rule, it holds a [RuleState].
	State JobState `json:"state"`
	// Summary puts the other fields into words, except for the quotes and the placements.
	Summary    string  `json:"summary"`
	Waiting    string  `json:"waiting,omitempty"`
	Bytes      int64   `json:"bytes"`
	TotalBytes int64   `json:"total_bytes"`
	Rate       float64 `json:"rate"`
	// SecondsLeft and Finish are an estimate. They are set only while bytes are arriving.
	SecondsLeft float64   `json:"seconds_left,omitempty"`
	Finish      time.Time `json:"finish,omitzero"`
	Quotes      []Quote   `json:"quotes"`
	// Placements has one entry for each of a rule's datasets, or for each of a dataset's rules.
	Placements []Placement `json:"placements,omitempty"`
}

// A Quote is the estimate for fetching over one route, and says whether the route was used.
type Quote struct {
	// Route names the sites from the holder to this site.
	Route []string `json:"route"`
	// Seconds is the price of fetching what was left: the wait in queues, plus the time at Rate, plus the links' costs.
	Seconds     float64 `json:"seconds"`
	WaitSeconds float64 `json:"wait_seconds"`
	CostSeconds float64 `json:"cost_seconds"`
	// Rate is in bytes a second. Unless Measured is set, it is only a guess for a link that has not been used yet.
	Rate     float64 `json:"rate"`
	Measured bool    `json:"measured"`
	// Won is set if the route is or was in use. Bytes counts the bytes that have come over it.
	Won   bool  `json:"won"`
	Bytes int64 `json:"bytes"`
	// Note says why the route is not in use.
	Note string `json:"note,omitempty"`
}

func describeExplanation(e jobs.Explanation) Explanation {
	return Explanation{
		Dataset:     e.Dataset,
		Site:        e.Site,
		Job:         JobID(e.Job),
		State:       JobState(e.State),
		Summary:     e.Summary,
		Waiting:     e.Waiting,
		Bytes:       e.Bytes,
		TotalBytes:  e.TotalBytes,
		Rate:        e.Rate,
		SecondsLeft: e.SecondsLeft,
		Finish:      e.Finish,
		Quotes:      nonNil(convertEach(e.Quotes, func(q jobs.Quote) Quote { return Quote(q) })),
	}
}

// Why explains its subject, which is a job's ID, a rule's ID or a dataset's name. For a dataset, it says what this site
// is doing about the dataset.
func (n *Node) Why(ctx context.Context, subject string) (Explanation, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()

	switch {
	case decide.IsRuleID(subject):
		return n.explainRule(ctx, RuleID(subject))
	case strings.Contains(subject, ":"):
		return n.explainDataset(ctx, catalog.Name(subject))
	default:
		e, err := n.jobs.Explain(ctx, subject)
		return describeExplanation(e), err
	}
}

func (n *Node) explainDataset(ctx context.Context, name catalog.Name) (e Explanation, err error) {
	if work, found := n.jobs.ExplainWork(name); found {
		e = describeExplanation(work)
	} else {
		e, err = n.explainIdle(ctx, name)
		if err != nil {
			return e, err
		}
	}
	e.Placements, err = n.placementsOfDataset(ctx, name)
	return e, err
}

// explainIdle explains a dataset on which no work is under way.
func (n *Node) explainIdle(ctx context.Context, name catalog.Name) (Explanation, error) {
	dataset, err := n.lookup.Dataset(ctx, name)
	if err != nil {
		return Explanation{}, err
	}
	share, complete, err := n.copies.HeldTotals(name)
	if err != nil {
		return Explanation{}, err
	}
	job, found, err := n.jobs.ExplainIdleJob(name, complete)
	if found || err != nil {
		return describeExplanation(job), err
	}

	site := n.ledger.Self().Name
	e := Explanation{Dataset: name, Site: site, Bytes: share.Bytes, TotalBytes: dataset.Bytes, Quotes: []Quote{}}
	e.Summary = fmt.Sprintf("%s has %d of the %s of %s", site, share.Files, units.Count(dataset.Files, "file"), name)
	if n.archive.Has(name) {
		e.Summary += " on disk"
	}

	subscribed := n.scheduler.IsSubscribed(name)
	switch refusal := n.access.SelfMayRead(name); {
	case refusal != nil:
		e.Waiting = refusal.Error()
		e.Summary += ", and can get no more: " + e.Waiting + "."
	case complete:
		e.State = JobDone
		e.Summary += ", and waits for nothing."
	case subscribed && n.options.Transient:
		e.State = JobQueued
		e.Waiting = jobs.NotServing
		e.Summary += ". It is subscribed to, but " + e.Waiting + "."
	case subscribed:
		e.State = JobDone
		e.Summary += ", which is all that its subscriptions ask for."
	case len(n.placement.Assignments(name)) > 0:
		e.State = JobDone
		e.Summary += ", which is all that rules ask for."
	default:
		e.Summary += ", and nothing here asks for more; `ferry replicate`, `subscribe` or `get` would."
	}
	return e, nil
}

// explainRule lists up to a thousand of a rule's datasets. The datasets for which the rule does not hold come first.
func (n *Node) explainRule(ctx context.Context, id RuleID) (Explanation, error) {
	var holding, failing []Placement
	tally := Rule{State: RuleOK}
	for p, err := range n.Placements(ctx, id) {
		if err != nil {
			return Explanation{}, err
		}
		tally.include(p)
		if p.State == RuleOK && len(holding) < maxNamed {
			holding = append(holding, p)
		} else if p.State != RuleOK && len(failing) < maxNamed {
			failing = append(failing, p)
		}
	}

	rule, _, _ := n.rules.Get(decide.RuleID(id)) // Placements has just found the rule.
	summary := fmt.Sprintf("Rule %s, for %s of %s, is %s: it holds for %d of %s.",
		id, rule.Describe(), rule.Pattern, tally.State, tally.OK, units.Count(tally.Datasets, "dataset"))
	if tally.Reason != "" {
		summary += " Why: " + tally.Reason + "."
	}
	return Explanation{
		Site:       n.ledger.Self().Name,
		Rule:       id,
		State:      JobState(tally.State),
		Summary:    summary,
		Waiting:    tally.Reason,
		Quotes:     []Quote{},
		Placements: firstOf(slices.Concat(failing, holding), maxNamed),
	}, nil
}
