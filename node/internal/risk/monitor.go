package risk

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wake"
)

const (
	// Grace is how long a file may have only one copy before its dataset is overdue, which raises an alarm.
	Grace = time.Hour
	// lostGrace is how long a file may have no copy before its dataset is overdue.
	lostGrace = 10 * time.Minute

	// settleTime is the least wait between a change and the count that follows it.
	settleTime = 15 * time.Second
	// scheduleStep is the step to which the times of counts are rounded up.
	scheduleStep = settleTime / 3
	// busyEvery is how often a dataset that keeps changing is counted.
	busyEvery = 5 * time.Minute
	// riskyEvery is the longest time between two counts of a dataset that is at risk.
	riskyEvery = time.Hour
	// sweepEvery is how often all datasets that concern the site are counted.
	sweepEvery = 12 * time.Hour
	// pollEvery is how often the monitor checks that the holders from its latest counts are still reachable.
	pollEvery = 15 * time.Minute
	// restFactor limits the monitor's load. After a batch, the monitor rests for this multiple of the time that the
	// batch took, but no longer than busyEvery.
	restFactor = 4
)

// MonitorOptions configure a Monitor.
type MonitorOptions struct {
	Counter *Counter
	// Concerns reports whether this site holds a dataset, has published it, or is meant to hold it.
	Concerns func(catalog.Name) bool
	// Reachable reports whether a site can be reached now.
	Reachable func(context.Context, peer.ID) bool
	Log       *slog.Logger
}

// A Monitor keeps count of the copies of the datasets that concern this site. It is safe for concurrent use.
type Monitor struct {
	MonitorOptions
	wake wake.Signal

	mu sync.Mutex
	// running is set once Run has been called. Until then, nothing is scheduled.
	running bool
	// due says when each dataset is to be counted next.
	due    map[catalog.Name]time.Time
	latest map[catalog.Name]lastCount
	atRisk map[catalog.Name]shortage
}

// A lastCount says when a dataset was last counted, and which holders that count found.
type lastCount struct {
	counted time.Time
	holders []peer.ID
}

// A shortage describes a dataset that is at risk.
type shortage struct {
	copies int
	// since says, for each page with too few copies, when the shortage was first seen. The newest files of a growing
	// dataset always have too few copies, so a dataset is overdue only if the same page stays short.
	since   map[chunk.Hash]time.Time
	overdue bool
}

// NewMonitor returns a Monitor. It counts nothing in the background until [Monitor.Run] is called.
func NewMonitor(o MonitorOptions) *Monitor {
	return &Monitor{
		MonitorOptions: o,
		wake:           wake.New(),
		due:            map[catalog.Name]time.Time{},
		latest:         map[catalog.Name]lastCount{},
		atRisk:         map[catalog.Name]shortage{},
	}
}

// A Level summarises the datasets at risk that have the same number of copies.
type Level struct {
	Datasets int
	// Overdue counts the datasets that have been at risk for longer than the grace period.
	Overdue int
	// Example is the overdue dataset whose name sorts first.
	Example catalog.Name
}

// Summary returns the results of the latest counts, indexed by number of copies. It does not use the network.
func (m *Monitor) Summary() (levels [Safe]Level) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for name, s := range m.atRisk {
		level := &levels[s.copies]
		level.Datasets++
		if !s.overdue {
			continue
		}
		level.Overdue++
		if level.Example == "" || name < level.Example {
			level.Example = name
		}
	}
	return levels
}

// Notice schedules a count of a dataset. Call it when the dataset, or this site's copy or assignment, has changed.
func (m *Monitor) Notice(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.scheduleSoon(name)
}

// NoticeRead schedules a count of a dataset if the dataset is at risk. Call it when this site sends files of the
// dataset, because the receiver may be making a new copy.
func (m *Monitor) NoticeRead(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, risky := m.atRisk[name]; risky {
		m.scheduleSoon(name)
	}
}

// noticeInventoryRequest schedules a count of a dataset that this site believes to be safe. Another site asks for an
// inventory only if it has found too few copies, so this site's count may be out of date.
func (m *Monitor) noticeInventoryRequest(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, counted := m.latest[name]
	_, risky := m.atRisk[name]
	if counted && !risky {
		m.scheduleSoon(name)
	}
}

// NoticeLoss schedules a prompt count of a dataset, however recent its last count is. Call it when a copy has stopped
// counting.
func (m *Monitor) NoticeLoss(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.schedule(name, settleTime)
}

// scheduleSoon schedules a count after settleTime, but no sooner than busyEvery after the dataset's last count. The
// caller holds the lock.
func (m *Monitor) scheduleSoon(name catalog.Name) {
	m.schedule(name, max(settleTime, busyEvery-time.Since(m.latest[name].counted)))
}

// schedule has a dataset counted after a delay, unless a count is due sooner. The caller holds the lock.
func (m *Monitor) schedule(name catalog.Name, after time.Duration) {
	// Times are rounded up, so that datasets that change together are counted in one batch.
	at := time.Now().Add(after + scheduleStep).Truncate(scheduleStep)
	old, scheduled := m.due[name]
	if m.running && (!scheduled || at.Before(old)) {
		m.due[name] = at
		m.wake.Notify()
	}
}

// Count is [Counter.Count], with the holders from the latest counts as hints. It updates the summary with the datasets
// that concern this site.
func (m *Monitor) Count(ctx context.Context, datasets []catalog.Dataset, since time.Time) ([]Count, error) {
	counts, err := m.Counter.Count(ctx, datasets, m.lastHolders, since)
	if err != nil {
		return nil, err
	}

	for i, dataset := range datasets {
		if m.Concerns(dataset.Name) {
			m.record(dataset.Name, counts[i])
		}
	}
	return counts, nil
}

func (m *Monitor) lastHolders(name catalog.Name) []peer.ID {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.latest[name].holders
}

// record stores a dataset's count. If the dataset is at risk, record schedules the next count.
func (m *Monitor) record(name catalog.Name, c Count) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	m.latest[name] = lastCount{counted: now, holders: c.Holders}
	if c.Copies >= Safe {
		delete(m.atRisk, name)
		return
	}

	earlier := m.atRisk[name].since
	since := map[chunk.Hash]time.Time{}
	var age time.Duration // How long the oldest shortage has lasted.
	for _, page := range c.shortPages {
		since[page] = shortSince(page, earlier, now)
		age = max(age, now.Sub(since[page]))
	}

	grace := Grace
	if c.Copies == 0 {
		grace = lostGrace
	}
	m.atRisk[name] = shortage{copies: c.Copies, since: since, overdue: age >= grace}

	// The next copy is most likely to appear soon, so the pauses start short.
	pause := min(max(3*age, settleTime), riskyEvery)
	if age < grace {
		pause = min(pause, grace-age)
	}
	m.schedule(name, pause)
}

// shortSince returns when a page first had too few copies, given the times from the previous count. A shortage keeps
// its age when one count is by shards and the next is by files, or the other way round.
func shortSince(page chunk.Hash, earlier map[chunk.Hash]time.Time, now time.Time) time.Time {
	if page == unknownPage && len(earlier) > 0 {
		return slices.MinFunc(slices.Collect(maps.Values(earlier)), time.Time.Compare)
	}
	return cmp.Or(earlier[page], earlier[unknownPage], now)
}

func (m *Monitor) forget(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.latest, name)
	delete(m.atRisk, name)
}

// Run keeps the summary up to date, until ctx ends.
func (m *Monitor) Run(ctx context.Context) {
	m.mu.Lock()
	m.running = true
	m.mu.Unlock()

	nextSweep := time.Now()
	nextPoll := time.Now().Add(pollEvery)
	var pause time.Duration
	for m.wake.Wait(ctx, pause) {
		if !time.Now().Before(nextSweep) {
			m.sweep(ctx)
			nextSweep = time.Now().Add(sweepEvery)
		}
		if !time.Now().Before(nextPoll) {
			m.poll(ctx)
			nextPoll = time.Now().Add(pollEvery)
		}

		start := time.Now()
		pause = m.countDue(ctx)
		rest := min(max(restFactor*time.Since(start), time.Second), busyEvery)
		wake.Sleep(ctx, rest)
		pause = min(pause-rest, time.Until(nextPoll))
	}
}

// sweep schedules a count of every dataset that concerns the site, and forgets all other datasets.
func (m *Monitor) sweep(ctx context.Context) {
	for name, err := range m.Counter.Catalog.Names("*", nil) {
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			m.Log.Warn("cannot list the datasets to count their copies", "reason", err)
			return
		}

		if m.Concerns(name) {
			m.Notice(name)
		} else {
			m.forget(name)
		}
	}
}

// poll schedules a count of each dataset that has a holder that is no longer reachable. It checks each holder once,
// however many datasets the holder has.
func (m *Monitor) poll(ctx context.Context) {
	bySite := map[peer.ID][]catalog.Name{}
	m.mu.Lock()
	for name, last := range m.latest {
		for _, id := range last.holders {
			bySite[id] = append(bySite[id], name)
		}
	}
	m.mu.Unlock()
	delete(bySite, m.Counter.Self)

	inParallel(slices.Collect(maps.Keys(bySite)), func(id peer.ID) {
		if m.Reachable(ctx, id) {
			return
		}
		for _, name := range bySite[id] {
			m.NoticeLoss(name)
		}
	})
}

// countDue counts one batch of the datasets that are due, and returns the time until the next dataset is due.
func (m *Monitor) countDue(ctx context.Context) time.Duration {
	names, pause := m.takeDue()
	var batch []catalog.Dataset
	for i, name := range names {
		if len(batch) == BatchLen {
			m.putBack(names[i:])
			pause = 0
			break
		}
		if !m.Concerns(name) {
			m.forget(name)
			continue
		}

		dataset, err := m.Counter.Catalog.Dataset(name)
		if err != nil || !Matters(dataset) {
			m.forget(name)
			continue
		}
		batch = append(batch, dataset)
	}

	if len(batch) > 0 {
		_, _ = m.Count(ctx, batch, time.Time{}) // It fails only when the node stops.
	}
	return pause
}

// takeDue removes and returns the datasets that are due, least recently counted first. It also returns the time until
// the next dataset is due.
func (m *Monitor) takeDue() (names []catalog.Name, pause time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	pause = sweepEvery
	for name, at := range m.due {
		if at.After(now) {
			pause = min(pause, at.Sub(now))
			continue
		}
		names = append(names, name)
		delete(m.due, name)
	}

	slices.SortFunc(names, func(a, b catalog.Name) int { return m.latest[a].counted.Compare(m.latest[b].counted) })
	return names, pause
}

// putBack makes datasets that did not fit in a batch due again.
func (m *Monitor) putBack(names []catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	for _, name := range names {
		m.due[name] = now
	}
}
