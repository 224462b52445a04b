package node

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/health"
)

// describeTimeout is how long a call waits for the storage root's copy of the catalog, which may be busy with a large
// dataset. The work then goes on in the background.
const describeTimeout = 10 * time.Second

// start recovers from any crash, and starts the node's loops. Unless the node is transient, start also begins to serve
// other members, and the HTTP port if there is one.
func (s *services) start(newWebHandler func() http.Handler) error {
	s.life.Go(s.deletion.Start())
	if s.ledger.Self().IsSite() {
		s.startDescription()
	}
	if !s.options.Transient {
		if err := s.startServing(newWebHandler); err != nil {
			return err
		}
	}

	s.life.Go(s.stopWithDatabase)
	s.life.Go(s.scheduler.Run)
	if s.archive.Exists() {
		s.life.Go(s.archive.Read)
	}
	return nil
}

// startDescription recovers from the storage root what the database lacks, and starts to keep the root's copy of the
// catalog up to date. It runs before the node answers any call or peer, since the node might otherwise miss a
// revocation or a dataset's readers.
func (s *services) startDescription() {
	log := s.options.Logger
	if err := s.description.Open(s.life.Context()); err != nil && s.root.Online() == nil {
		log.Warn("cannot read the storage root's copy of the catalog", "reason", err)
	}
	for _, alarm := range health.RecoveryProbe(s.integrity)() {
		log.Warn(alarm.Message)
	}

	s.life.Go(func(ctx context.Context) { s.description.Run(ctx, !s.options.Transient) })
	s.life.OnClose(func() error {
		if err := s.description.Close(); err != nil && s.root.Online() == nil {
			log.Warn("the storage root's copy of the catalog is out of date until ferry next runs", "reason", err)
		}
		return nil
	})
}

// describeNow brings the storage root's copy of a dataset's records up to date before a call returns. The call has
// succeeded even if this fails, so a failure is left to the alarms.
func (s *services) describeNow(ctx context.Context, name catalog.Name) {
	if !s.ledger.Self().IsSite() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	if ctx.Err() == nil {
		_ = s.description.Describe(ctx, name)
	}
}

// startServing starts what a node that stays up does by itself.
func (s *services) startServing(newWebHandler func() http.Handler) error {
	if err := s.web.bind(s.config); err != nil {
		return err
	}
	s.life.OnClose(s.web.close)
	if err := s.membership.RefreshPeerRecord(); err != nil {
		return err
	}
	s.root.TakeOverFromRevoked()
	if s.ledger.Self().IsSite() {
		s.integrity.SkipRebuildOfEmptyRoot()
	}

	if listener := s.endpoint.Listener(); listener != nil {
		if err := s.host.Listen(listener); err != nil {
			return err
		}
	}

	loops := []func(context.Context){
		func(ctx context.Context) { s.peers.Run(ctx, s.membership.RefreshPeerRecord) },
		s.rescanAtStart,
		s.recoverFromDBErrors,
		s.hooks.Run,
		s.alarms.Run,
		s.destruction.Run,
		s.lists.Run,
		s.mender.Run,
		s.risks.Run,
		s.copies.Watch,
	}
	if s.ledger.Self().IsSite() {
		_ = s.root.TestWrite() // An alarm reports what it finds.
		loops = append(loops,
			s.placement.Run,
			s.archive.Write,
			s.retire.Run,
			s.receipts.Run,
			s.trimToQuotas,
			s.integrity.Scrub,
			s.integrity.Rebuild,
		)
	}
	for _, loop := range loops {
		s.life.Go(loop)
	}

	s.web.serve(s.life, newWebHandler)
	return s.scheduler.ResumeJobs()
}

// rescanAtStart runs in the background, because a site may hold too many datasets to delay its start for them.
func (s *services) rescanAtStart(ctx context.Context) {
	if err := s.rescan(ctx); err != nil && ctx.Err() == nil {
		s.options.Logger.Error("cannot go through this site's datasets", "reason", err)
	}
}

// rescan has the services look at every dataset that the site holds or wants.
func (s *services) rescan(ctx context.Context) error {
	for name, err := range s.copies.HeldNames() {
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		s.announce(name)
		s.root.ReviewReplica(ctx, name)
		s.archive.Notice(name)
	}
	return s.scheduler.NoticeAll(ctx)
}

// recoverFromDBErrors has the services look at everything again once the database works after a failure, since any
// event may have been lost meanwhile.
func (s *services) recoverFromDBErrors(ctx context.Context) {
	failures := 0
	for {
		select {
		case <-s.db.Failed:
		case <-ctx.Done():
			return
		}
		failures++
		if !wake.Sleep(ctx, wake.Backoff(failures, time.Minute)) {
			return
		}

		if s.db.Sync() != nil { // The failed sync signals Failed again.
			continue
		}
		readError := s.db.WatchReadErrors()
		err := errors.Join(s.ledger.Review(), s.rules.Reload(), s.scheduler.ResumeJobs(), s.rescan(ctx))
		if err == nil && readError() == nil {
			failures = 0
			s.on.databaseRecovered.fire()
		}
	}
}

// stopWithDatabase ends the node's work when its database stops for good, since no lookup could then be trusted.
func (s *services) stopWithDatabase(ctx context.Context) {
	select {
	case <-ctx.Done():
		return
	case <-s.db.Stopped():
	}

	if !s.options.Transient {
		s.options.Logger.Error("the node stops, because its database has failed", "reason", s.db.Err())
	}
	s.life.Cancel(explainDatabaseFailure(s.db.Err()))
}

// trimToQuotas evicts whatever is over a quota: every hour, when a quota changes, and sooner after a failure.
func (s *services) trimToQuotas(ctx context.Context) {
	pause := time.Second
	failures := 0
	for s.on.trimNow.Wait(ctx, pause) {
		if s.quota.Trim(ctx) == nil {
			pause = time.Hour
			failures = 0
			continue
		}
		pause = wake.Backoff(failures+4, time.Hour)
		failures++
	}
}
