package description

import (
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
)

// countMembership counts the records in the log that decide who is a member, and of which groups.
func (d *Describer) countMembership() (count int, _ error) {
	for r, err := range d.Records.Records(record.Members) {
		if err != nil {
			return 0, err
		}
		if r.Kind != record.PeerRecord {
			count++
		}
	}
	return count, nil
}

// isObsolete reports whether a frame holds a peer record that a newer one has replaced in the log.
func (d *Describer) isObsolete(f frame) bool {
	r, err := record.Parse(f.data)
	return err == nil && r.Kind == record.PeerRecord && !d.Records.Has(r.Position())
}

// membersAreDue reports whether any record is queued for the members' folders.
func (d *Describer) membersAreDue() (bool, error) {
	return kv.Any(dueRecords.Values(d.DB, membersKey))
}

// describeMembers brings both members' folders up to date, and returns the value for [guard.Members].
func (d *Describer) describeMembers() (members int, _ error) {
	state, found, err := folderStates.Get(d.DB, membersKey)
	if err != nil {
		return 0, err
	}
	due, err := d.membersAreDue()
	if err != nil {
		return state.Members, err
	}
	if found && state.Epoch == d.pool.Epoch && !due {
		return state.Members, nil
	}
	if !found {
		// Once the folder has a state, QueueRecords queues new records for it.
		if err := d.saveState(membersKey, state, nil); err != nil {
			return 0, err
		}
	}

	// Count the guard before reading the queue, so that the guard never counts a record that is not written.
	next := folderState{Epoch: d.pool.Epoch}
	next.Members, err = d.countMembership()
	if err != nil {
		return 0, err
	}
	queued, err := kv.Collect(dueRecords.Scan(d.DB, membersKey))
	if err != nil {
		return 0, err
	}

	for _, key := range []string{membersKey, spareMembersKey} {
		next.Notes, err = d.writeMembers(key, state, guard{Members: next.Members}, queued)
		if err != nil {
			return 0, err
		}
	}
	return next.Members, d.saveState(membersKey, next, func(tx *kv.Tx) { dequeue(tx, membersKey, queued) })
}

// writeMembers appends the queued records to one of the members' folders, or rewrites the folder if it does not match
// state. It returns the number of notes in the folder.
func (d *Describer) writeMembers(key string, state folderState, g guard, queued []queuedRecord) (int, error) {
	old, err := listNotes(d.Pool, d.folder(key))
	if err != nil {
		return 0, err
	}

	if state.Epoch == d.pool.Epoch && state.Notes == len(old) {
		w := &noteWriter{pool: d.Pool, folder: d.folder(key), guard: g, old: old, obsolete: d.isObsolete}
		for r, err := range d.queuedRecords(queued) {
			if err != nil {
				return 0, err
			}
			_ = w.add(recordFrame, r.Raw) // Any error is returned by extend.
		}
		notes, mustRewrite, err := w.extend()
		if !mustRewrite {
			return notes, err
		}
	}

	w := &noteWriter{pool: d.Pool, folder: d.folder(key), guard: g, old: old}
	for _, topic := range []record.Topic{record.Members, record.Rules} {
		for r, err := range d.Records.Records(topic) {
			if err != nil {
				return 0, err
			}
			_ = w.add(recordFrame, r.Raw) // Any error is returned by replace.
		}
	}
	return w.replace()
}

// removeIfEmpty removes the members' folders and the marker, once the pool describes no dataset.
func (d *Describer) removeIfEmpty() error {
	for state, err := range folderStates.Values(d.DB, "") {
		if err != nil || state.Dataset != "" {
			return err
		}
	}
	for file, err := range d.Pool.ListNotes(d.Self.String()) {
		if err != nil {
			return err
		}
		_, key, _, isNote := splitNotePath(file)
		if isNote && !isMembersKey(key) {
			return nil
		}
	}

	if err := d.forget(membersKey); err != nil {
		return err
	}
	for _, key := range []string{membersKey, spareMembersKey} {
		if err := d.removeFolder(d.folder(key)); err != nil {
			return err
		}
	}
	return d.removeMarker()
}

func isMembersKey(key string) bool { return key == membersKey || key == spareMembersKey }
