package node

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/ledger"
)

// An event calls its listeners in order, on the goroutine that fires it. A listener must not block: it only marks work
// for its service's own loop.
type event []func()

func (e *event) fire() {
	for _, listener := range *e {
		listener()
	}
}

// An eventAbout is an event that names what it is about.
type eventAbout[Subject any] []func(Subject)

func (e *eventAbout[Subject]) fire(subject Subject) {
	for _, listener := range *e {
		listener(subject)
	}
}

type datasetEvent = eventAbout[catalog.Name]

// always turns a listener that needs no subject into a listener for a datasetEvent.
func always(listener func()) func(catalog.Name) { return func(catalog.Name) { listener() } }

// wakeups are the events by which the services of a node wake each other. No event carries work: each service compares
// what is wanted with what is there. So a lost event only causes a delay.
type wakeups struct {
	// These fire when records arrive, whether this node has signed them or another has.
	recordsStored      eventAbout[[]record.Record]
	published          datasetEvent
	controlChanged     datasetEvent // A dataset's readers or destroy order changed, or records of it became void.
	anyControlChanged  event        // The same has happened to any dataset, even one that has no publication here yet.
	ruleChanged        eventAbout[catalog.Pattern]
	rulesVoided        event
	peerRecordChanged  eventAbout[peer.ID]
	memberRevoked      event
	certificateRenewed event
	ownRightsChanged   event

	// These fire when this site's copies change.
	copiesGained     datasetEvent
	filesAdopted     datasetEvent
	copiesLost       datasetEvent // Copies stopped counting, because they are damaged or their disk is offline.
	copiesDeleted    datasetEvent
	deletedElsewhere datasetEvent // Another site has deleted its copy of a dataset that this site holds.
	datasetRead      datasetEvent // Some member has read files of a dataset from this site.
	tapeChanged      datasetEvent
	roomFreed        event

	// These fire when the site's duties or its settings change.
	assignmentChanged datasetEvent
	reportChanged     datasetEvent // What the site would report on a dataset has changed for some other reason.
	settingsChanged   event
	quotaChanged      event
	linkChanged       event
	hooksChanged      event

	memberConnected   eventAbout[peer.ID]
	linkReopened      event
	datasetsRecovered event // The root's description has supplied datasets that the database had lost.
	databaseRecovered event

	// trimNow wakes the loop that evicts what is over a quota.
	trimNow wake.Signal
}

// connectWakeups is the one table of which event wakes which service.
func (s *services) connectWakeups() {
	trimNow := wake.New()
	reviewAllRules := func() { s.placement.Sweep("*") }

	s.on = wakeups{
		recordsStored: eventAbout[[]record.Record]{
			s.description.RecordsLogged, s.lists.Heard, s.mender.Heard, func([]record.Record) { s.hooks.Wake() },
		},
		published: datasetEvent{
			s.scheduler.Notice, s.placement.Notice, s.archive.Notice, s.risks.Notice, s.protectReplicaSoon,
		},
		controlChanged:    datasetEvent{s.scheduler.Notice, s.placement.Review, s.risks.Notice},
		anyControlChanged: event{s.destruction.Wake},
		ruleChanged: eventAbout[catalog.Pattern]{
			s.placement.Sweep, func(catalog.Pattern) { s.quota.Reconsider("") },
		},
		rulesVoided:        event{s.placement.Invalidate},
		peerRecordChanged:  eventAbout[peer.ID]{s.peers.NoticePeerRecord, func(peer.ID) { reviewAllRules() }},
		memberRevoked:      event{s.host.DisconnectDisallowed, s.root.TakeOverFromRevoked, reviewAllRules},
		certificateRenewed: event{reviewAllRules, s.scheduler.RetrySoon},
		ownRightsChanged:   event{s.noticeAllSoon},

		copiesGained: datasetEvent{
			s.announce, s.description.HoldingsChanged, s.publishFilesEvent,
			s.archive.Notice, s.placement.Notice, s.risks.Notice,
		},
		filesAdopted:     datasetEvent{s.scheduler.Notice},
		copiesLost:       datasetEvent{s.scheduler.Notice, s.placement.Review, s.risks.NoticeLoss},
		copiesDeleted:    datasetEvent{s.scheduler.Notice, s.risks.NoticeLoss},
		deletedElsewhere: datasetEvent{s.risks.NoticeLoss},
		datasetRead:      datasetEvent{s.quota.RecordRead, s.risks.NoticeRead},
		tapeChanged: datasetEvent{
			s.quota.Reconsider, s.scheduler.Notice, always(s.scheduler.RetryForRoom), s.archive.Notice, s.risks.Notice,
		},
		roomFreed: event{s.scheduler.RetryForRoom},

		assignmentChanged: datasetEvent{
			s.quota.Reconsider, s.scheduler.NoticeAssignment, s.risks.Notice, s.archive.Notice,
		},
		reportChanged:   datasetEvent{s.placement.Review},
		settingsChanged: event{s.host.DisconnectDisallowed, s.scheduler.RetrySoon, s.integrity.NoticeScrubSettings},
		quotaChanged:    event{s.placement.Invalidate, s.scheduler.RetryForRoom, trimNow.Notify},
		linkChanged:     event{s.transfer.Relink, s.scheduler.RetrySoon},
		hooksChanged:    event{s.alarms.NoticeHooks},

		memberConnected:   eventAbout[peer.ID]{s.lists.Connected, s.mender.Connected},
		linkReopened:      event{s.scheduler.RetrySoon},
		datasetsRecovered: event{s.integrity.NoticeRecovered},
		databaseRecovered: event{s.placement.Invalidate, s.destruction.Wake},
		trimNow:           trimNow,
	}
	if !s.options.Transient {
		s.on.memberConnected = append(s.on.memberConnected,
			func(peer.ID) { s.scheduler.RetrySoon() }, s.placement.Heard, s.destruction.Connected)
	}

	s.host.OnConnect(func(id peer.ID, _ bool) { s.on.memberConnected.fire(id) })
	s.ledger.Observer = ledger.Observer{
		InTransaction: s.queueWorkForRecords,
		OnRecords:     s.onRecords,
		OnVoided:      s.onVoided,
	}
}
