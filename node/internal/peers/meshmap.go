package peers

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/routing"
)

// A survey stays fresh for ten times as long as it took, within these bounds.
const (
	minMapLife = 2 * time.Second
	maxMapLife = 20 * time.Second
)

// A MeshMap is the result of one survey of all sites. It must not be changed.
type MeshMap struct {
	// Time is when the survey ended. It is zero, and Sites is nil, before the first survey has ended.
	Time time.Time
	// Sites has the answer of each site that was online.
	Sites map[peer.ID]Traffic
}

// Traffic is a site's report on the links that lead to it.
type Traffic struct {
	Links []routing.Edge
	// Rates has the bytes a second from each neighbour since the site's previous report, if that report was recent.
	Rates map[peer.ID]float64

	time time.Time
}

// next returns the report that follows t, in which the site has listed the given links.
func (t Traffic) next(links []routing.Edge) Traffic {
	next := Traffic{Links: links, Rates: map[peer.ID]float64{}, time: time.Now()}
	elapsed := next.time.Sub(t.time)
	if elapsed >= time.Minute {
		return next
	}

	for _, edge := range links {
		i := slices.IndexFunc(t.Links, func(earlier routing.Edge) bool { return earlier.From == edge.From })
		if i >= 0 {
			moved := max(edge.Moved-t.Links[i].Moved, 0)
			next.Rates[edge.From] = float64(moved) / max(elapsed, time.Millisecond).Seconds()
		}
	}
	return next
}

// A mapCache holds the latest survey, so that the mesh is surveyed only while somebody looks at its map.
type mapCache struct {
	mu         sync.Mutex
	latest     MeshMap
	freshUntil time.Time
	surveying  bool
}

// Map returns the latest survey at once. If that is stale, Map also passes a new survey to start, which must run it in
// the background.
func (m *Manager) Map(start func(task func(context.Context))) MeshMap {
	cache := &m.mapCache
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if !cache.surveying && !time.Now().Before(cache.freshUntil) {
		cache.surveying = true
		start(m.Survey)
	}
	return cache.latest
}

// Survey asks every site about its links, and keeps the answers for [Manager.Map].
func (m *Manager) Survey(ctx context.Context) {
	cache := &m.mapCache
	cache.mu.Lock()
	before := cache.latest.Sites
	cache.mu.Unlock()

	start := time.Now()
	self := m.Host.ID()
	sites := map[peer.ID]Traffic{self: before[self].next(m.Routing.Own())}
	for found := range m.Routing.Survey(ctx, "", routing.MaxSurveyed) {
		id := found.Route.End()
		sites[id] = before[id].next(found.Links)
	}
	life := min(max(10*time.Since(start), minMapLife), maxMapLife)

	cache.mu.Lock()
	defer cache.mu.Unlock()
	cache.latest = MeshMap{Time: time.Now(), Sites: sites}
	cache.freshUntil = time.Now().Add(life)
	cache.surveying = false
}
