package serve

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/transferlog"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// meterIdleTimeout is how long after its last span a transfer counts as over. No message tells a sending site that a
// transfer has ended.
const meterIdleTimeout = 5 * time.Second

// meters record in the transfer log what this site sends and relays. There is one meter for each transfer and route.
type meters struct {
	self peer.ID
	log  *transferlog.Log

	mu   sync.Mutex
	open map[meterKey]*meter
}

type meterKey struct {
	transfer uint64
	path     route.Key
}

// A meter counts the bytes of one transfer over one route, on all its lanes. A nil meter counts nothing.
type meter struct {
	meters *meters
	key    meterKey
	entry  transferlog.Entry

	begin sync.Once
	line  *transferlog.OpenEntry // nil until the first file has been sent

	// The lock of meters guards the remaining fields.
	openSpans  int
	lastErr    error // the result of the last span that ended
	duplicated bool  // some span was a duplicate, so the destination may hang up without reading everything
	idle       *time.Timer
}

func newMeters(self peer.ID, log *transferlog.Log) *meters {
	return &meters{self: self, log: log, open: map[meterKey]*meter{}}
}

// startSpan returns the meter for a request, or nil if this site is serving itself. The caller must call endSpan.
func (ms *meters) startSpan(sender peer.ID, request protocol.SpanRequest) *meter {
	if sender == ms.self {
		return nil
	}
	sites := slices.Concat(request.Behind, []peer.ID{sender, ms.self}, request.Ahead)
	slices.Reverse(sites)
	key := meterKey{transfer: request.Requester.ID, path: route.KeyOf(sites)}

	ms.mu.Lock()
	defer ms.mu.Unlock()
	m := ms.open[key]
	if m == nil {
		m = &meter{meters: ms, key: key, entry: request.LogEntry(sites)}
		m.idle = time.AfterFunc(meterIdleTimeout, m.closeIfIdle)
		ms.open[key] = m
	}
	m.openSpans++
	m.duplicated = m.duplicated || request.Duplicate
	return m
}

// closeAll ends all entries. No span may be open.
func (ms *meters) closeAll() {
	ms.mu.Lock()
	all := slices.Collect(maps.Values(ms.open))
	ms.mu.Unlock()

	for _, m := range all {
		m.closeIfIdle()
	}
}

func (m *meter) add(bytes int64) {
	if m == nil {
		return
	}
	m.begin.Do(func() { m.line = m.meters.log.Begin(m.entry) })
	m.line.Add(bytes)
}

// endSpan records that a span has ended. err is why the span failed, or nil.
func (m *meter) endSpan(err error) {
	if m == nil {
		return
	}
	m.meters.mu.Lock()
	defer m.meters.mu.Unlock()
	m.openSpans--
	m.lastErr = err
	m.idle.Reset(meterIdleTimeout)
}

// closeIfIdle ends the meter's entry in the transfer log, unless a span is open.
func (m *meter) closeIfIdle() {
	if !m.removeIfIdle() || m.line == nil {
		return
	}
	switch {
	case protocol.RefusalOf(m.lastErr) != nil:
		m.line.End(transferlog.Failed, m.lastErr)
	case m.lastErr == nil || m.duplicated:
		m.line.End(transferlog.Done, nil)
	default: // The destination hung up, and only the destination knows why.
		m.line.End(transferlog.Interrupted, nil)
	}
}

// removeIfIdle removes the meter from the open meters if it has no open span, and reports whether this call did so.
func (m *meter) removeIfIdle() bool {
	m.meters.mu.Lock()
	defer m.meters.mu.Unlock()

	if m.openSpans > 0 || m.meters.open[m.key] != m {
		return false
	}
	m.idle.Stop()
	delete(m.meters.open, m.key)
	return true
}
