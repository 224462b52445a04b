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
	// Grace is how long a file may have one copy before its dataset is overdue, and lostGrace how long it may have none.
	Grace, lostGrace = time.Hour, 10 * time.Minute
	// settleTime is the wait between a change and the count that follows it.
	settleTime = 15 * time.Second
	// A dataset that keeps changing is counted every busyEvery, and one that is at risk at least every riskyEvery.
	busyEvery, riskyEvery = 5 * time.Minute, time.Hour
	// sweepEvery is how often all datasets that concern the site are counted.
	sweepEvery = 12 * time.Hour
	// pollEvery is how often the site makes sure that the holders on which it counted are still there.
	pollEvery = 15 * time.Minute
	// restFactor is how many times as long as a batch took the monitor rests, up to busyEvery.
	restFactor = 4
)

// MonitorOptions configure a Monitor.
type MonitorOptions struct {
	Counter *Counter
	// Concerns reports whether this site holds a dataset, has published it, or is meant to hold it.
	Concerns func(catalog.Name) bool
	// Reachable reports whether a site is there.
	Reachable func(context.Context, peer.ID) bool
	Log       *slog.Logger
}

// A Monitor keeps count of the copies of the datasets that concern this site. It is safe for concurrent use.
type Monitor struct {
	MonitorOptions
	wake wake.Signal

	mu      sync.Mutex
	running bool
	due     map[catalog.Name]time.Time
	latest  map[catalog.Name]lastCount
	atRisk  map[catalog.Name]shortage
}

// A lastCount is what the latest count of a dataset rested on.
type lastCount struct {
	counted time.Time
	holders []peer.ID
}

// A shortage describes a dataset that is at risk.
type shortage struct {
	copies int
	// since says for each page with too few copies when that was first seen. The newest files of a growing dataset
	// always have too few, so only a page that stays scarce makes the dataset overdue.
	since   map[chunk.Hash]time.Time
	overdue bool
}

// NewMonitor returns a monitor that counts nothing until it is run.
func NewMonitor(o MonitorOptions) *Monitor {
	return &Monitor{
		MonitorOptions: o, wake: wake.New(),
		due: map[catalog.Name]time.Time{}, latest: map[catalog.Name]lastCount{}, atRisk: map[catalog.Name]shortage{},
	}
}

// A Level sums up the datasets that have one number of copies.
type Level struct {
	Datasets int
	// Overdue counts the datasets that have been at risk for longer than their grace, and Example names the first.
	Overdue int
	Example catalog.Name
}

// Summary returns the latest counts, by number of copies. It asks nobody.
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

// Notice is told that a dataset, or this site's part in it, has changed.
func (m *Monitor) Notice(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.scheduleSoon(name)
}

// NoticeRead is told that this site is sending some of a dataset, which may end a risk.
func (m *Monitor) NoticeRead(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, risky := m.atRisk[name]; risky {
		m.scheduleSoon(name)
	}
}

// noticeInventoryRequest is told that another site has found too few whole copies of a dataset.
func (m *Monitor) noticeInventoryRequest(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, watched := m.latest[name]
	_, risky := m.atRisk[name]
	if watched && !risky {
		m.scheduleSoon(name)
	}
}

// NoticeLoss is told that a copy has stopped counting. The count follows soon, however recent the last one is.
func (m *Monitor) NoticeLoss(name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.schedule(name, settleTime)
}

// scheduleSoon has a dataset counted as soon as its last count allows. It is called with the lock held.
func (m *Monitor) scheduleSoon(name catalog.Name) {
	m.schedule(name, max(settleTime, busyEvery-time.Since(m.latest[name].counted)))
}

// schedule has a dataset counted after some time at the latest. It is called with the lock held.
func (m *Monitor) schedule(name catalog.Name, after time.Duration) {
	// Times are rounded up, so that datasets that change together are counted in one batch.
	at := time.Now().Add(after + settleTime/3).Truncate(settleTime / 3)
	old, scheduled := m.due[name]
	if m.running && (!scheduled || at.Before(old)) {
		m.due[name] = at
		m.wake.Notify()
	}
}

// Count counts the copies of up to BatchLen datasets now, and updates the summary with those that concern the site.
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
	var age time.Duration
	for _, page := range c.shortPages {
		since[page] = cmp.Or(earlier[page], earlier[chunk.Hash{}], now)
		if page == (chunk.Hash{}) && len(earlier) > 0 {
			since[page] = slices.MinFunc(slices.Collect(maps.Values(earlier)), time.Time.Compare)
		}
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

	nextSweep, nextPoll := time.Now(), time.Now().Add(pollEvery)
	for pause := time.Duration(0); m.wake.Wait(ctx, pause); {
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

// sweep schedules every dataset that concerns the site.
func (m *Monitor) sweep(ctx context.Context) {
	for name, err := range m.Counter.Catalog.Names("*", nil) {
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			m.Log.Warn("cannot go through the datasets to count their copies", "reason", err)
			return
		}

		if m.Concerns(name) {
			m.Notice(name)
		} else {
			m.forget(name)
		}
	}
}

// poll schedules the datasets that were counted at a site that has gone. It costs one check for each site, however
// many datasets are there.
func (m *Monitor) poll(ctx context.Context) {
	bySite := map[peer.ID][]catalog.Name{}
	m.mu.Lock()
	for name, w := range m.latest {
		for _, id := range w.holders {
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

// countDue counts one batch of the datasets that are due, and returns how long it is until the next is.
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

// takeDue returns the datasets that are due, the least recently counted first, and the time until another is.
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

func (m *Monitor) putBack(names []catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	for _, name := range names {
		m.due[name] = now
	}
}
