package mend

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/wake"
)

// catchUpDelay lets the records that a new connection brings arrive. Among them may be another site's restoration.
const catchUpDelay = time.Second

// Heard is told of records once they are in the log.
func (m *Mender) Heard(records []record.Record) {
	seen := map[string]bool{}
	for _, r := range records {
		if r.Kind != record.Publication || seen[r.Subject] {
			continue
		}
		seen[r.Subject] = true
		if name := catalog.Name(r.Subject); m.Catalog.IsMended(name) {
			m.markDue(name)
		}
	}
}

// Connected is told of each new connection, since it may be the return of an author whose list was written off.
func (m *Mender) Connected(id peer.ID) {
	m.mu.Lock()
	names := m.awaited[id]
	m.mu.Unlock()
	m.markDue(names...)
}

func (m *Mender) markDue(names ...catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range names {
		m.due[name] = true
		m.wake.Notify()
	}
}

func (m *Mender) takeDue() map[catalog.Name]bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	due := m.due
	m.due = map[catalog.Name]bool{}
	return due
}

func (m *Mender) await(author peer.ID, name catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.Contains(m.awaited[author], name) {
		m.awaited[author] = append(m.awaited[author], name)
	}
}

// Run restores the publications that turn up after they were written off, until ctx ends.
func (m *Mender) Run(ctx context.Context) {
	writtenOff, err := m.Catalog.WriteOffs("")
	if err != nil {
		m.Log.Warn("cannot read which publications were written off", "reason", err)
	}
	for _, w := range writtenOff {
		m.markDue(w.Dataset)
	}

	failures := 0
	for m.wake.Wait(ctx, 24*time.Hour) && wake.Sleep(ctx, catchUpDelay) {
		var failed []catalog.Name
		for name := range m.takeDue() {
			err := m.restoreFound(ctx, name)
			if err != nil && ctx.Err() == nil {
				m.Log.Warn("cannot restore a publication that was written off", "dataset", name, "reason", err)
			}
			if err != nil && !errors.Is(err, catalogdb.ErrClosed) && !errors.Is(err, catalogdb.ErrBeingDestroyed) {
				failed = append(failed, name)
			}
		}

		if len(failed) == 0 {
			failures = 0
			continue
		}
		failures++
		wake.Sleep(ctx, wake.Backoff(failures, 10*time.Minute))
		m.markDue(failed...)
	}
}

// restoreFound restores the publications of one dataset that have turned up, if it is this member's part to do so.
func (m *Mender) restoreFound(ctx context.Context, name catalog.Name) error {
	if m.Site.MayMend(name) != nil {
		return nil // the member who wrote them off restores them
	}
	if err := m.fetchOwnWriteOffs(ctx, name); err != nil {
		return err
	}

	unlock, err := m.Site.Lock(ctx, name)
	if err != nil {
		return err
	}
	defer unlock()

	writtenOff, err := m.Catalog.WriteOffs(name)
	if err != nil {
		return err
	}
	// A record that turns up reaches every site, and only one of them should answer it. A list reaches few.
	writtenOff = slices.DeleteFunc(writtenOff, func(w catalogdb.WriteOff) bool {
		return w.Loss == catalogdb.LostRecord && w.By != m.Self && m.Catalog.Author(name, w.Publication) != m.Self
	})
	found, err := m.restorable(ctx, writtenOff)
	if err != nil || len(found) == 0 {
		return err
	}

	if err := m.restore(ctx, name, found, ""); err != nil {
		return err
	}
	m.Log.Info("restored publications that had been written off", "dataset", name, "publications", len(found))
	return nil
}

// fetchOwnWriteOffs fetches the lists that this member wrote off from those of their authors who are connected again.
// An author that runs the first release, or has lost the right to publish, cannot restore its list by itself.
func (m *Mender) fetchOwnWriteOffs(ctx context.Context, name catalog.Name) error {
	writtenOff, err := m.Catalog.WriteOffs(name)
	if err != nil {
		return err
	}

	var inReach []catalogdb.WriteOff
	for _, w := range writtenOff {
		author := m.Catalog.Author(name, w.Publication)
		if w.By != m.Self || author == "" {
			continue
		}
		m.await(author, name)
		if m.Site.IsConnected(author) {
			inReach = append(inReach, w)
		}
	}
	_, err = m.search(ctx, name, inReach)
	return err
}
