package transfer

import (
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/transferlog"
)

// tabIdle is how long after its last span a transfer counts as over, for a site that only sends.
const tabIdle = 5 * time.Second

// tabs account for what this site sends and relays.
type tabs struct {
	self peer.ID
	log  *transferlog.Log

	mu      sync.Mutex
	running map[tabKey]*tab
}

type tabKey struct {
	transfer uint64
	route    routeKey
}

// A tab is what one transfer has had over one route.
type tab struct {
	tabs  *tabs
	key   tabKey
	entry transferlog.Entry
	begin sync.Once
	line  *transferlog.Line

	// These are guarded by the lock of tabs.
	calls  int
	last   error
	ending bool
	idle   *time.Timer
}

// open returns the tab that a call goes on, or nil for one from this site itself. The call must leave it.
func (t *tabs) open(from peer.ID, h spanRequest) *tab {
	if from == t.self {
		return nil
	}
	route := slices.Concat(h.Behind, []peer.ID{from, t.self}, h.Ahead)
	slices.Reverse(route)
	key := tabKey{h.Claim.ID, keyOf(route)}
	t.mu.Lock()
	defer t.mu.Unlock()
	open := t.running[key]
	if open == nil {
		open = &tab{tabs: t, key: key, entry: h.entry(route)}
		open.idle = time.AfterFunc(tabIdle, open.close)
		t.running[key] = open
	}
	open.calls, open.ending = open.calls+1, open.ending || h.Again
	return open
}

func (h heading) entry(route []peer.ID) transferlog.Entry {
	return transferlog.Entry{Dataset: string(h.Dataset), By: h.Claim.By, Group: h.Claim.Group, Job: h.Claim.Job, Route: route}
}

func (t *tab) add(bytes int64) {
	if t != nil {
		t.begin.Do(func() { t.line = t.tabs.log.Begin(t.entry) })
		t.line.Add(bytes)
	}
}

func (t *tab) leave(err error) {
	if t == nil {
		return
	}
	t.tabs.mu.Lock()
	defer t.tabs.mu.Unlock()
	t.calls, t.last = t.calls-1, err
	t.idle.Reset(tabIdle)
}

func (t *tab) close() {
	t.tabs.mu.Lock()
	over := t.calls == 0 && t.tabs.running[t.key] == t
	if over {
		t.idle.Stop()
		delete(t.tabs.running, t.key)
	}
	t.tabs.mu.Unlock()
	switch {
	case !over || t.line == nil:
	case obstacleOf(t.last) != nil:
		t.line.End(transferlog.Failed, t.last)
	case t.last == nil || t.ending:
		t.line.End(transferlog.Done, nil)
	default: // only the destination knows why it hung up
		t.line.End(transferlog.Interrupted, nil)
	}
}

// closeAll is called once all lanes have ended.
func (t *tabs) closeAll() {
	t.mu.Lock()
	var all []*tab
	for _, open := range t.running {
		all = append(all, open)
	}
	t.mu.Unlock()
	for _, open := range all {
		open.close()
	}
}
