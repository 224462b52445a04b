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
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
)

// This file turns what the ledger and the scheduler report into the events of wakeups.go, into notices for the site's
// hooks, and into the public events of [Node.Events].

// queueWorkForRecords queues the durable work that follows from new records. It runs in the transaction that stores the
// records, so that no crash can come between the two.
func (s *services) queueWorkForRecords(tx *kv.Tx, records []record.Record) {
	s.description.QueueRecords(tx, records)
	s.lists.Note(tx, records)
	if !s.hooks.Has(hook.Publication) {
		return
	}

	for _, r := range records {
		if r.Kind != record.Publication {
			continue
		}
		facts := hook.Facts{
			Dataset: catalog.Name(r.Subject), Version: catalogdb.VersionAfter(r.ID), By: s.ledger.Name(r.Author),
		}
		s.hooks.Enqueue(tx, hook.Notice{Event: hook.Publication, Facts: facts, Publication: &r.ID})
	}
}

// onRecords fires the events for records that have just been stored.
func (s *services) onRecords(records []record.Record) {
	alreadyFired := map[catalog.Name]bool{}
	for _, r := range records {
		name := catalog.Name(r.Subject)
		switch r.Kind {
		case record.Publication:
			s.reportPublication(r)
			if !alreadyFired[name] {
				alreadyFired[name] = true
				s.on.published.fire(name)
			}
		case record.Control:
			s.onControlChanged(name)
			s.protectReplicaSoon(name)
		case record.Rule:
			s.on.ruleChanged.fire(s.rules.Add(r))
		case record.PeerRecord:
			s.on.peerRecordChanged.fire(r.Author)
		case record.Revocation:
			s.on.memberRevoked.fire()
		case record.Certificate:
			s.onCertificate(r)
		case record.Keep:
		}
	}
	s.on.recordsStored.fire(records)
}

// reportPublication tells the log, the observer and the clients of [Node.Events] of a new publication.
func (s *services) reportPublication(r record.Record) {
	own := r.Author == s.host.ID()
	age := time.Since(time.UnixMilli(r.Time))
	s.options.Logger.Debug("heard of a publication", "dataset", r.Subject, "id", r.ID, "own", own, "age", age)
	if observer := s.options.Machine.Observer; observer != nil {
		observer.PublicationArrived(machine.Arrival{Publication: r.ID, Own: own, Age: age})
	}

	s.bus.Publish(func() Event {
		return Event{
			Kind:    EventPublication,
			Dataset: catalog.Name(r.Subject),
			Version: catalogdb.VersionAfter(r.ID),
			By:      s.ledger.Name(r.Author),
		}
	})
}

func (s *services) onControlChanged(name catalog.Name) {
	if s.catalog.Has(name) { // A control record can arrive before any publication of its dataset.
		s.on.controlChanged.fire(name)
	}
	s.on.anyControlChanged.fire()
}

func (s *services) onCertificate(r record.Record) {
	certificate, _ := wire.Decode[trust.Certificate](r.Payload) // The ledger has checked it.
	if certificate.Issue == 0 {
		return // A new member changes nothing until its peer record arrives.
	}
	s.on.certificateRenewed.fire()
	if certificate.Subject == s.host.ID() {
		s.on.ownRightsChanged.fire()
	}
}

// noticeAllSoon has the scheduler look at every dataset, since this site may now be a reader of more of them.
func (s *services) noticeAllSoon() {
	if !s.options.Transient {
		s.life.Go(func(ctx context.Context) { _ = s.scheduler.NoticeAll(ctx) })
	}
}

// onVoided is called when a change of some member's rights has changed which records of a topic count.
func (s *services) onVoided(topic record.Topic) {
	if topic != record.Rules {
		s.onControlChanged(catalog.Name(topic.Subject))
		return
	}
	if err := s.rules.Reload(); err != nil {
		s.options.Logger.Error("cannot read the rules", "reason", err)
		return
	}
	s.on.rulesVoided.fire()
}

// protectReplicaSoon is called for each record that may have restricted a dataset.
func (s *services) protectReplicaSoon(name catalog.Name) {
	if s.copies.HasHeld(name) {
		s.life.Go(func(ctx context.Context) { s.root.ProtectReplica(ctx, name) })
	}
}

func (s *services) publishFilesEvent(name catalog.Name) {
	s.bus.Publish(func() Event { return Event{Kind: EventFiles, Dataset: name} })
}

func (s *services) publishJobEnded(job jobstore.Job) {
	s.bus.Publish(func() Event {
		return Event{Kind: EventJob, Dataset: job.Dataset, Job: JobID(job.ID), Message: string(job.State)}
	})
}

func (s *services) tellHooksOfFailure(f jobs.FailureNotice) {
	facts := hook.Facts{Dataset: f.Dataset, Job: f.Job, Kind: string(f.Fault), Reason: f.Reason}
	err := s.hooks.Post(hook.Notice{Event: hook.Failure, Facts: facts, Parts: f.Parts})
	if err != nil && !errors.Is(err, kv.ErrClosed) {
		s.options.Logger.Warn("cannot tell hooks of a failure", "reason", err)
	}
}

// onSyncPassEnded releases the room that was set aside for the pass. A stuck pass also changes the site's report, so
// that another site can take over the assignment.
func (s *services) onSyncPassEnded(name catalog.Name, stuck bool) {
	s.quota.Expect(name, 0)
	if stuck {
		s.on.reportChanged.fire(name)
	}
}
