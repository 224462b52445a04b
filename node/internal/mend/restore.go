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

// catchUpDelay is how long Run waits after it is woken, so that the records from a new connection can arrive first.
// Those records may show that another site has already restored the publication.
const catchUpDelay = time.Second

// Heard must be called with new records once they are in the log. A new publication in a dataset that has been mended
// makes [Mender.Run] check that dataset.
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

// Connected must be called for each new connection, because the peer may be the author of a list that was written off.
func (m *Mender) Connected(id peer.ID) {
	m.mu.Lock()
	names := m.awaited[id]
	m.mu.Unlock()
	m.markDue(names...)
}

// markDue makes Run check the datasets.
func (m *Mender) markDue(names ...catalog.Name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range names {
		m.due[name] = true
		m.wake.Notify()
	}
}

// takeDue returns the datasets that Run must check, and clears the set.
func (m *Mender) takeDue() map[catalog.Name]bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	due := m.due
	m.due = map[catalog.Name]bool{}
	return due
}

// await arranges for a dataset to be checked whenever an author connects.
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

// restoreFound restores the publications of one dataset that have turned up, unless that is another member's job.
func (m *Mender) restoreFound(ctx context.Context, name catalog.Name) error {
	if m.Site.MayMend(name) != nil {
		return nil // The member who wrote the publications off will restore them.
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
	// A record that turns up reaches every site, so only its author and the member who wrote it off restore it. A list
	// that turns up reaches few sites, so any of those sites restores it.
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

// fetchOwnWriteOffs fetches the lists that this member wrote off, if their authors are connected again.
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
