package ledger

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// No clock can be trusted to say whether a member signed a record before or after it lost a right. So the admin who
// takes a right away signs keep records, which list the member's records that stay valid. Every other record that
// needed the right is void, even at sites that have already accepted that record.

// The payload of a keep record is a sorted list of prefixes of record IDs.
const (
	idPrefixLen = 16
	maxKeptIDs  = 30_000 // in one keep record
)

// reviewed has a row for each member whose rights have changed. The row is a hash of the rights against which that
// member's records were last reviewed.
var reviewed = kv.Table[chunk.Hash]("reviewed")

// keepLists holds the payloads of all keep records, by the keep record's ID. It is safe for concurrent use.
type keepLists struct {
	mu    sync.RWMutex
	lists map[chunk.Hash][]byte
}

func (k *keepLists) add(r record.Record) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.lists == nil {
		k.lists = map[chunk.Hash][]byte{}
	}
	k.lists[r.ID] = r.Payload
}

// arrived reports whether all of the given keep records are here.
func (k *keepLists) arrived(lists []chunk.Hash) bool {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return !slices.ContainsFunc(lists, func(id chunk.Hash) bool { return k.lists[id] == nil })
}

// contain reports whether any of the given keep records lists the record with the given ID.
func (k *keepLists) contain(lists []chunk.Hash, id chunk.Hash) bool {
	k.mu.RLock()
	defer k.mu.RUnlock()

	return slices.ContainsFunc(lists, func(list chunk.Hash) bool {
		prefixes := k.lists[list]
		_, found := sort.Find(len(prefixes)/idPrefixLen, func(i int) int {
			return bytes.Compare(id[:idPrefixLen], prefixes[i*idPrefixLen:][:idPrefixLen])
		})
		return found
	})
}

// checkKeep checks that a keep record is well formed, and that an admin signed it.
func (l *Ledger) checkKeep(r record.Record) error {
	author, known := l.Member(r.Author)
	if !known {
		return trust.ErrUnknownAuthor
	}

	wellFormed := r.Topic == record.Members && len(r.Payload) > 0 && len(r.Payload)%idPrefixLen == 0
	if author.Role != trust.Admin || !wellFormed {
		return errors.New("a list of records to keep must be signed by an admin, and be well formed")
	}
	return nil
}

// A notEntitledError says that a record's author has no right to sign that record. The verdict is not final: a later
// certificate or keep record may make the record valid.
type notEntitledError struct{ error }

func (e notEntitledError) Unwrap() error { return e.error }

// checkEntitled returns nil if a well-formed publication, control record or rule is valid: either its author has the
// right to sign it, or a keep record lists it.
func (l *Ledger) checkEntitled(r record.Record) error {
	author, known := l.Member(r.Author)
	if !known {
		return trust.ErrUnknownAuthor
	}
	if err := checkRights(author, r); err != nil && !l.keepLists.contain(author.Kept, r.ID) {
		return notEntitledError{err}
	}
	return nil
}

// checkRights returns nil if the author's present rights allow it to sign the record.
func checkRights(author trust.Member, r record.Record) error {
	if author.Revoked {
		return author.CheckActive(time.Time{})
	}
	if r.Kind != record.Rule {
		return decide.MayPublish(author.Certificate, r.Scope)
	}

	rule, err := decide.ReadRule(r)
	if err != nil {
		return err
	}
	return decide.MayRule(author.Certificate, rule.Pattern)
}

// SignKeepRecords signs and returns the keep records for a member who is about to lose rights. future is the member as
// it will be afterwards. The keep records list each of the member's records that is valid now and would otherwise
// become void.
func (l *Ledger) SignKeepRecords(future trust.Member) (lists []record.Record, _ error) {
	var prefixes [][]byte
	for r, err := range l.Log.SignedBy(future.Subject) {
		if err != nil {
			return nil, err
		}
		if r.Topic != record.Members && l.checkEntitled(r) == nil && checkRights(future, r) != nil {
			prefixes = append(prefixes, r.ID[:idPrefixLen])
		}
	}
	slices.SortFunc(prefixes, bytes.Compare)

	for batch := range slices.Chunk(prefixes, maxKeptIDs) {
		r, err := l.Sign(record.Keep, record.Members, slices.Concat(batch...))
		if err != nil {
			return nil, err
		}
		lists = append(lists, r)
	}
	return lists, nil
}

// changesRights reports whether an accepted record can change which other records are valid.
func changesRights(r record.Record) bool {
	if r.Kind == record.Certificate {
		c, _ := wire.Decode[trust.Certificate](r.Payload) // An accepted certificate always decodes.
		return c.Issue > 0
	}
	return r.Kind == record.Revocation || r.Kind == record.Keep
}

// review checks the logged records of each member whose rights have changed since the last review. It returns the
// topics that it has rebuilt. The caller holds the lock.
func (l *Ledger) review() (changed []record.Topic, _ error) {
	for _, member := range l.Members() {
		key := member.Subject.String()
		rights := chunk.Sum(fmt.Append(nil, member.Revoked, member.Groups, member.Kept))
		last, found, err := reviewed.Get(l.db, key)
		if err != nil {
			return changed, err
		}

		neverChanged := !found && !member.Revoked && member.Issue == 0
		if last == rights || neverChanged {
			continue
		}
		if !l.keepLists.arrived(member.Kept) {
			continue // The arrival of the keep records starts another review.
		}

		topics, err := l.topicsToReview(member.Subject)
		if err != nil {
			return changed, err
		}
		for _, topic := range topics {
			changed = append(changed, topic)
			if err := l.removeVoid(topic); err != nil {
				return changed, err
			}
		}
		if err := reviewed.Save(l.db, key, rights); err != nil {
			return changed, err
		}
	}
	return changed, nil
}

// topicsToReview returns the topics in which an author has a record that should be void, or that is marked as void and
// may have become valid again.
func (l *Ledger) topicsToReview(author peer.ID) (topics []record.Topic, _ error) {
	for r, err := range l.Log.SignedBy(author) {
		if err != nil {
			return nil, err
		}
		if r.Topic == record.Members {
			continue
		}
		if l.checkEntitled(r) != nil || l.catalog.IsVoid(catalog.Name(r.Subject), r.ID) {
			topics = append(topics, r.Topic)
		}
	}
	return slices.Compact(topics), nil
}

// splitByValidity returns the valid records and the void records that the log has for a topic.
func (l *Ledger) splitByValidity(topic record.Topic) (valid, void []record.Record, _ error) {
	for r, err := range l.Log.Records(topic) {
		if err != nil {
			return nil, nil, err
		}

		// Until an author's keep records have arrived, its records stay valid. A later review decides about them.
		author, _ := l.Member(r.Author)
		if l.checkEntitled(r) == nil || !l.keepLists.arrived(author.Kept) {
			valid = append(valid, r)
		} else {
			void = append(void, r)
		}
	}
	return valid, void, nil
}

// removeVoid takes a topic's void records out of the log. If the topic is a dataset, removeVoid also rebuilds the
// dataset's entry in the catalog from the remaining records.
func (l *Ledger) removeVoid(topic record.Topic) error {
	valid, void, err := l.splitByValidity(topic)
	if err != nil {
		return err
	}

	// A void publication stays in the log if a valid publication descends from it, so that the history has no gap.
	links := catalogdb.Links(valid, void)
	var gone []record.Position
	for _, r := range void {
		if !slices.ContainsFunc(links, func(link record.Record) bool { return link.ID == r.ID }) {
			gone = append(gone, r.Position())
		}
	}
	if len(void) > 0 {
		l.logger.Warn("voided records that were signed with a right that had been taken away",
			"author", l.Name(void[0].Author), "about", cmp.Or(topic.Subject, "rules"), "records", len(void))
	}
	if topic == record.Rules {
		return l.Log.Change(nil, gone, func(*kv.Tx) error { return nil })
	}

	name := catalog.Name(topic.Subject)
	order, err := l.catalog.DestroyOrder(name)
	if err != nil {
		return err
	}
	if err := l.catalog.Unfold(name); err != nil {
		return err
	}

	return l.Log.Change(nil, gone, func(tx *kv.Tx) error {
		if err := l.catalog.Restart(tx, name); err != nil {
			return err
		}
		for _, r := range valid {
			if err := l.catalog.Add(tx, r, l.clock()); err != nil {
				return err
			}
		}
		if err := l.catalog.KeepProgress(tx, order); err != nil {
			return err
		}
		for _, r := range void {
			if err := l.catalog.KeepVoided(tx, r); err != nil {
				return err
			}
		}
		return l.addToCatalog(tx, links)
	})
}
