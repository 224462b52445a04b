package placement

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// retryAbsentAfter is the longest that inquiries skip a site after a call to it has failed.
	retryAbsentAfter = 30 * time.Second
	// maxPollPause is the longest pause between two polls of a site that has long been absent.
	maxPollPause = time.Hour
)

// A livenessMonitor knows which sites are absent, and polls the sites that this site's assignments depend on. One
// small request polls a site, however many datasets the two sites share.
//
// An absence is measured by this site's own clock, from the start of the first call that failed.
type livenessMonitor struct {
	service *Service
	signal  wake.Signal

	mu    sync.Mutex
	sites map[peer.ID]*siteStatus
}

// A siteStatus is what the liveness monitor knows about one site.
type siteStatus struct {
	// pollEvery is zero for a site that is not polled, and is only asked by inquiries.
	pollEvery time.Duration
	// lastChecked is when the site was last polled or found absent. The next poll is timed from it.
	lastChecked time.Time
	// polling is set while a poll is in flight.
	polling bool
	// cursor is how far this site has read the site's change log. It is nil until the first response.
	cursor *cursor
	// absentSince is zero while the site answers.
	absentSince time.Time
	// absenceReason is valid only while the site is absent.
	absenceReason string
	// needsReview is set if all the datasets that depend on the site must be evaluated again.
	needsReview bool
}

func (status *siteStatus) absent() bool { return !status.absentSince.IsZero() }

// pollPause returns the time between two polls. The longer a site has been absent, the less often it is polled.
func (status *siteStatus) pollPause() time.Duration {
	if !status.absent() {
		return status.pollEvery
	}
	backoff := min(time.Since(status.absentSince)/8, maxPollPause)
	return max(status.pollEvery, backoff)
}

func newLivenessMonitor(s *Service) *livenessMonitor {
	return &livenessMonitor{service: s, signal: wake.New(), sites: map[peer.ID]*siteStatus{}}
}

// status returns a site's entry, and creates the entry if need be. The caller holds the lock.
func (m *livenessMonitor) status(id peer.ID) *siteStatus {
	if m.sites[id] == nil {
		m.sites[id] = &siteStatus{}
	}
	return m.sites[id]
}

// watch has a site polled at least as often as every.
func (m *livenessMonitor) watch(id peer.ID, every time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()

	if status := m.status(id); status.pollEvery == 0 || every < status.pollEvery {
		status.pollEvery = every
		m.signal.Notify()
	}
}

// Heard records a sign of life from a member, such as a new connection. If the member was absent, it is then asked
// again without the usual wait.
func (s *Service) Heard(id peer.ID) {
	m := s.liveness
	m.mu.Lock()
	defer m.mu.Unlock()

	status := m.sites[id]
	if status != nil && status.absent() && time.Since(status.lastChecked) > time.Second {
		status.lastChecked = time.Time{}
		m.signal.Notify()
	}
}

// worthAsking reports whether an inquiry should call a site. It returns false for a site that was found absent moments
// ago, unless that was before since. One dead site therefore does not make every inquiry wait for a timeout.
func (m *livenessMonitor) worthAsking(id peer.ID, since time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()

	status := m.status(id)
	if !status.absent() || status.lastChecked.Before(since) {
		return true
	}

	wait := retryAbsentAfter
	if status.pollEvery > 0 {
		wait = min(wait, status.pollEvery)
	}
	return time.Since(status.lastChecked) > wait
}

// absence returns why a site is absent, and for how long it has been. The reason is empty if the site is not absent.
func (m *livenessMonitor) absence(id peer.ID) (reason string, away time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()

	status := m.status(id)
	if !status.absent() {
		return "", 0
	}
	return status.absenceReason, time.Since(status.absentSince)
}

// recordCall updates a site's status with the outcome of a call that began at start.
func (m *livenessMonitor) recordCall(id peer.ID, start time.Time, req request, header responseHeader, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()

	status := m.status(id)
	absent := err != nil || header.Offline != ""
	if absent != status.absent() || header.AllChanged {
		status.needsReview = true
		m.signal.Notify()
	}

	status.absenceReason = cmp.Or(header.Offline, "cannot be reached")
	if !absent {
		status.absentSince = time.Time{}
	} else if !status.absent() {
		status.absentSince = start
	}

	// Once there is a cursor, only a call that asked for the changes may move it. Any other call would skip changes.
	countsAsPoll := req.Since != nil || status.cursor == nil
	if absent || countsAsPoll {
		status.lastChecked = time.Now()
	}
	if err == nil && countsAsPoll {
		status.cursor = &header.Cursor
	}
}

// run polls the watched sites until ctx ends.
func (m *livenessMonitor) run(ctx context.Context) {
	var polls sync.WaitGroup
	defer polls.Wait()

	var pause time.Duration
	for m.signal.Wait(ctx, pause) {
		changed := m.takeChangedSites()
		pause = m.startDuePolls(ctx, &polls)
		m.reviewDatasetsOf(changed)
	}
}

// takeChangedSites returns the watched sites that have gone, come back or invalidated their reports since the last
// call.
func (m *livenessMonitor) takeChangedSites() map[peer.ID]bool {
	m.mu.Lock()
	defer m.mu.Unlock()

	changed := map[peer.ID]bool{}
	for id, status := range m.sites {
		if status.needsReview && status.pollEvery > 0 {
			changed[id] = true
		}
		status.needsReview = false
	}
	return changed
}

// startDuePolls starts a goroutine for each poll that is due, and returns the time until the next poll is due.
func (m *livenessMonitor) startDuePolls(ctx context.Context, polls *sync.WaitGroup) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()

	pause := idlePause
	for id, status := range m.sites {
		if status.pollEvery == 0 || status.polling || m.service.Roster.CheckMember(id) != nil {
			continue
		}
		if left := status.pollPause() - time.Since(status.lastChecked); left > 0 {
			pause = min(pause, left)
			continue
		}

		since := cmp.Or(status.cursor, &cursor{})
		status.polling = true
		polls.Go(func() { m.poll(ctx, id, since) })
	}
	return pause
}

// poll asks a site which of its assignments have changed, and queues the changed datasets that depend on the site.
func (m *livenessMonitor) poll(ctx context.Context, id peer.ID, since *cursor) {
	s := m.service
	resp, _ := s.call(ctx, id, request{Since: since}) // The call itself records a failure.
	for _, name := range resp.Changed {
		if _, isHolder := s.loadState(name).Holders[id]; isHolder {
			s.Review(name)
		}
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	m.sites[id].polling = false
	m.signal.Notify()
}

// reviewDatasetsOf queues every dataset that has one of the given sites among its stored holders.
func (m *livenessMonitor) reviewDatasetsOf(sites map[peer.ID]bool) {
	if len(sites) == 0 {
		return
	}
	for state, err := range states.Values(m.service.DB, "") {
		if err != nil {
			continue
		}
		for id := range state.Holders {
			if sites[id] {
				m.service.Review(state.Dataset)
			}
		}
	}
}
