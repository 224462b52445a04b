package ledger

import (
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Accept checks records, and logs and applies the records that are new and valid. It returns those as fresh. An invalid
// record is dropped with a warning, and is not an error.
//
// premature is above zero if some records came too early: before their author was known or had the right to sign them,
// or before their parent publications. The caller should then catch up with a peer.
func (l *Ledger) Accept(records []record.Record) (fresh []record.Record, premature int, err error) {
	waiting := slices.DeleteFunc(slices.Clone(records), func(r record.Record) bool {
		return l.Log.Has(r.Position()) || l.logRefusal(r, r.Verify(l.signer.Mesh))
	})
	if len(waiting) == 0 {
		return nil, 0, nil
	}

	l.lockToken <- struct{}{}
	fresh, waiting, err = l.acceptInWaves(waiting)
	var voided []record.Topic
	if err == nil && slices.ContainsFunc(fresh, changesRights) {
		voided, err = l.review()
	}
	l.unlockAndNotify(voided)

	for _, r := range waiting {
		if _, reason := l.validate(r); errors.Is(reason, errkind.ErrDenied) {
			l.logRefusal(r, reason)
		}
	}
	if len(fresh) > 0 && l.OnRecords != nil {
		l.OnRecords(fresh)
	}

	premature = len(waiting)
	if slices.ContainsFunc(fresh, l.isInDatasetWithGaps) {
		premature++
	}
	return fresh, premature, err
}

// isInDatasetWithGaps reports whether r is a publication in a dataset of which some earlier publication is missing.
func (l *Ledger) isInDatasetWithGaps(r record.Record) bool {
	return r.Kind == record.Publication && l.catalog.HasGaps(catalog.Name(r.Subject))
}

// acceptInWaves calls acceptWave until it makes no more progress. Each wave may introduce members or rights that the
// records of the next wave depend on. The caller holds the lock.
func (l *Ledger) acceptInWaves(records []record.Record) (accepted, waiting []record.Record, err error) {
	waiting = records
	for {
		var wave []record.Record
		wave, waiting, err = l.acceptWave(waiting)
		accepted = append(accepted, wave...)
		if err != nil || len(wave) == 0 || len(waiting) == 0 {
			return accepted, waiting, err
		}
	}
}

// acceptWave accepts, in one transaction, the records that are valid given what the roster knows now. It returns those
// as wave, and returns the records that may yet become valid as waiting.
func (l *Ledger) acceptWave(records []record.Record) (wave, waiting []record.Record, err error) {
	var entries []trust.Entry      // the changes to make to the roster
	var obsolete []record.Position // the records that the wave replaces
	seen := map[record.Position]bool{}
	hasPeerRecord := map[peer.ID]bool{}

	for _, r := range records {
		position := r.Position()
		if seen[position] || l.Log.Has(position) {
			continue
		}
		seen[position] = true

		entry, err := l.validate(r)
		notEntitled := errors.As(err, new(notEntitledError))
		// A peer record replaces its author's previous peer record, so a wave takes at most one from each author.
		secondPeerRecord := r.Kind == record.PeerRecord && hasPeerRecord[r.Author]
		switch {
		case notEntitled && r.Kind == record.Publication && l.catalog.Awaits(catalog.Name(r.Subject), r.ID):
			// Another publication has this void publication as a parent, so the history needs it.
		case notEntitled, secondPeerRecord, errors.Is(err, trust.ErrUnknownAuthor):
			waiting = append(waiting, r)
			continue
		case l.logRefusal(r, err):
			continue
		case entry.Obsolete != nil && *entry.Obsolete == position:
			continue // The roster already has a newer record.
		case entry.Obsolete != nil:
			obsolete = append(obsolete, *entry.Obsolete)
		}

		wave = append(wave, r)
		if r.Topic == record.Members && r.Kind != record.Keep {
			entries = append(entries, entry)
			hasPeerRecord[r.Author] = hasPeerRecord[r.Author] || r.Kind == record.PeerRecord
		}
	}
	if len(wave) == 0 {
		return nil, waiting, nil
	}

	err = l.Log.Change(wave, obsolete, func(tx *kv.Tx) error {
		if l.InTransaction != nil {
			l.InTransaction(tx, wave)
		}
		return l.addToCatalog(tx, wave)
	})
	if !kv.Applied(err) {
		return nil, nil, err
	}

	// The log has changed, even if err says that it could not be synced, so the state in memory must follow.
	for _, entry := range entries {
		l.Apply(entry)
	}
	for _, r := range wave {
		if r.Kind == record.Keep {
			l.keepLists.add(r)
		}
	}
	return wave, waiting, err
}

// addToCatalog adds the records that are about datasets to the catalog. A record whose author had no right to sign it
// is added as void.
func (l *Ledger) addToCatalog(tx *kv.Tx, records []record.Record) error {
	for _, r := range records {
		if r.Subject == "" {
			continue
		}

		var err error
		if l.checkEntitled(r) == nil {
			err = l.catalog.Add(tx, r, l.clock())
		} else {
			err = l.catalog.AddVoid(tx, r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// validate checks a record's form and its author's rights, but not its signature. For a record that changes the roster,
// it returns that change. It reads no clock, so that every node reaches the same verdict.
func (l *Ledger) validate(r record.Record) (_ trust.Entry, err error) {
	switch r.Kind {
	case record.Certificate, record.Revocation, record.PeerRecord:
		return l.Check(r)
	case record.Keep:
		return trust.Entry{}, l.checkKeep(r)
	case record.Publication, record.Control:
		_, err = catalogdb.Check(r)
	case record.Rule:
		_, err = decide.ReadRule(r)
	default:
		err = fmt.Errorf("its kind, %d, is unknown: upgrade ferry", r.Kind)
	}
	if err != nil {
		return trust.Entry{}, err
	}
	return trust.Entry{}, l.checkEntitled(r)
}

// logRefusal logs that a record is refused, if reason is not nil. It reports whether the record is refused.
func (l *Ledger) logRefusal(r record.Record, reason error) bool {
	if reason != nil {
		l.logger.Warn("refused a record", "author", l.Name(r.Author), "reason", reason)
	}
	return reason != nil
}
