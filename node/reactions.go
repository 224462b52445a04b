package node

import (
	"context"
	"errors"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/transfer"
)

// onRecords wakes whatever new records concern.
func (n *Node) onRecords(records []record.Record) {
	noticed := map[string]bool{}
	for _, r := range records {
		switch name := catalog.Name(r.Subject); r.Kind {
		case record.Publication:
			own, age := r.Author == n.host.ID(), time.Since(time.UnixMilli(r.Time))
			n.options.Logger.Debug("heard of a publication", "dataset", r.Subject, "id", r.ID, "own", own, "age", age)
			if observer := n.options.Machine.Observer; observer != nil {
				observer.PublicationArrived(machine.Arrival{Publication: r.ID, Own: own, Age: age})
			}
			n.bus.Publish(func() Event {
				return Event{Kind: EventPublication, Dataset: name, Version: catalogdb.VersionAfter(r.ID), By: n.ledger.Name(r.Author)}
			})
			if !noticed[r.Subject] {
				noticed[r.Subject] = true
				n.reconciler.notice(name)
				n.placement.Notice(name)
				n.archive.Notice(name)
				n.risks.Notice(name)
				n.protectReplicaSoon(name)
			}
		case record.Decree:
			n.reconsider(name)
			n.protectReplicaSoon(name)
		case record.Rule:
			n.placement.Sweep(n.rules.Add(r))
			n.quota.Reconsider("")
		case record.Card:
			n.neighbours.learn(r.Author)
			n.placement.Sweep("*")
		case record.Revocation:
			n.host.Expel()
			n.inherit()
			n.placement.Sweep("*")
		case record.Certificate:
			n.onCertificate(r)
		case record.Keep:
		}
	}
	n.description.Heard(records)
	n.lists.Heard(records)
	n.mender.Heard(records)
	n.hooks.Wake()
}

// reconsider is told that a dataset's readers or its fate have changed, or its history has been rewritten.
func (n *Node) reconsider(name catalog.Name) {
	if n.catalog.Has(name) {
		n.reconciler.notice(name)
		n.placement.Review(name)
		n.risks.Notice(name)
	}
	n.destruction.Wake()
}

func (n *Node) onCertificate(r record.Record) {
	if c, _ := wire.Decode[trust.Certificate](r.Payload); c.Issue > 0 { // it has been checked
		n.placement.Sweep("*")
		n.reconciler.hurry()
		if c.Subject == n.host.ID() && !n.options.Transient { // it may now read more of what it subscribes to
			n.background(func(ctx context.Context) { _ = n.reconciler.markAll(ctx, "", false) })
		}
	}
}

func (n *Node) onVoided(topic record.Topic) {
	if topic != record.Rules {
		n.reconsider(catalog.Name(topic.Subject))
	} else if err := n.rules.Reload(); err != nil {
		n.options.Logger.Error("cannot read the rules", "reason", err)
	} else {
		n.placement.Invalidate()
	}
}

// withinLogging queues the work that follows from records in the transaction that logs them, so that no crash comes
// between.
func (n *Node) withinLogging(tx *kv.Tx, records []record.Record) {
	n.description.Note(tx, records)
	n.lists.Note(tx, records)
	for i := 0; i < len(records) && n.hooks.Has(hook.Publication); i++ {
		if r := records[i]; r.Kind == record.Publication {
			facts := hook.Facts{Dataset: catalog.Name(r.Subject), Version: catalogdb.VersionAfter(r.ID), By: n.ledger.Name(r.Author)}
			n.hooks.Enqueue(tx, hook.Notice{Event: hook.Publication, Facts: facts, Publication: &r.ID})
		}
	}
}

// onSetback is told that a pass has fallen short, before anything is stored of that.
func (n *Node) onSetback(name catalog.Name, job string, tracker *transfer.Tracker, s setback) {
	notice := hook.Notice{Event: hook.Failure, Facts: hook.Facts{Dataset: name, Job: job, Kind: string(s.fault), Reason: s.trouble.Error()}}
	for page, failures := range tracker.Failures() {
		for _, f := range failures {
			notice.Parts = append(notice.Parts, catalogdb.Part{Page: page, Chunks: f.Chunks})
		}
	}
	if err := n.hooks.Post(notice); err != nil && !errors.Is(err, kv.ErrClosed) {
		n.options.Logger.Warn("cannot tell hooks of a failure", "reason", err)
	}
}

// onPassed is told, with the reconciler's lock held, that a pass for what stands has ended.
func (n *Node) onPassed(name catalog.Name, s setback) {
	n.quota.Owe(name, 0)
	if s.stuck {
		n.placement.Review(name)
	}
}
