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

// No clock can tell what a member signed before it lost a right from what it signed after. So the admin who takes
// the right away lists what stays, and all else is void, even where it has been accepted already.

// A keep record is the sorted starts of up to maxKeptIDs IDs.
const idPrefixLen, maxKeptIDs = 16, 30_000

// reviewed has, for each member whose rights have changed, a hash of them as the log was last held to them.
var reviewed = kv.Table[chunk.Hash]("reviewed")

// keeps are the keep records, by ID.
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

func (k *keepLists) arrived(lists []chunk.Hash) bool {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return !slices.ContainsFunc(lists, func(id chunk.Hash) bool { return k.lists[id] == nil })
}

func (k *keepLists) name(lists []chunk.Hash, id chunk.Hash) bool {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return slices.ContainsFunc(lists, func(list chunk.Hash) bool {
		ids := k.lists[list]
		_, found := sort.Find(len(ids)/idPrefixLen, func(i int) int { return bytes.Compare(id[:idPrefixLen], ids[i*idPrefixLen:][:idPrefixLen]) })
		return found
	})
}

func (l *Ledger) checkKeep(r record.Record) error {
	switch author, known := l.Member(r.Author); {
	case !known:
		return trust.ErrUnknownAuthor
	case author.Role != trust.Admin || r.Topic != record.Members || len(r.Payload) == 0 || len(r.Payload)%idPrefixLen != 0:
		return errors.New("a list of what stays must be an admin's, and well formed")
	default:
		return nil
	}
}

// unentitled is the refusal of a record that later news of its author may overturn.
type notEntitledError struct{ error }

func (u notEntitledError) Unwrap() error { return u.error }

// entitled returns nil if a well-formed publication, decree or rule counts.
func (l *Ledger) checkEntitled(r record.Record) error {
	author, known := l.Member(r.Author)
	if !known {
		return trust.ErrUnknownAuthor
	}
	if err := checkRights(author, r); err != nil && !l.keepLists.name(author.Kept, r.ID) {
		return notEntitledError{err}
	}
	return nil
}

func checkRights(author trust.Member, r record.Record) error {
	if author.Revoked {
		return author.CheckActive(time.Time{})
	} else if r.Kind != record.Rule {
		return decide.MayPublish(author.Certificate, r.Scope)
	}
	rule, err := decide.ReadRule(r)
	return cmp.Or(err, decide.MayRule(author.Certificate, rule.Pattern))
}

// Preserve signs the lists of what a member has signed that counts now, and would not if it were as given.
func (l *Ledger) Preserve(future trust.Member) (lists []record.Record, _ error) {
	var ids [][]byte
	for r, err := range l.Log.SignedBy(future.Subject) {
		if err != nil {
			return nil, err
		} else if r.Topic != record.Members && l.checkEntitled(r) == nil && checkRights(future, r) != nil {
			ids = append(ids, r.ID[:idPrefixLen])
		}
	}
	slices.SortFunc(ids, bytes.Compare)
	for some := range slices.Chunk(ids, maxKeptIDs) {
		r, err := l.Sign(record.Keep, record.Members, slices.Concat(some...))
		if err != nil {
			return nil, err
		}
		lists = append(lists, r)
	}
	return lists, nil
}

func changesRights(r record.Record) bool {
	if r.Kind == record.Certificate {
		c, _ := wire.Decode[trust.Certificate](r.Payload) // it has been accepted
		return c.Issue > 0
	}
	return r.Kind == record.Revocation || r.Kind == record.Keep
}

// review holds the log to the rights of its authors, and returns the topics that it has changed. It is called
// in turn.
func (l *Ledger) review() (changed []record.Topic, _ error) {
	for _, member := range l.Members() {
		key := member.Subject.String()
		rights := chunk.Sum(fmt.Append(nil, member.Revoked, member.Groups, member.Kept))
		last, found, err := reviewed.Get(l.db, key)
		if err != nil {
			return changed, err
		} else if last == rights || !found && !member.Revoked && member.Issue == 0 || !l.keepLists.arrived(member.Kept) {
			continue
		}
		topics, err := l.topicsToReview(member.Subject)
		for i := 0; i < len(topics) && err == nil; i++ {
			changed, err = append(changed, topics[i]), l.removeVoid(topics[i])
		}
		if err == nil {
			err = reviewed.Save(l.db, key, rights)
		}
		if err != nil {
			return changed, err
		}
	}
	return changed, nil
}

// doubtful returns the topics in which a member's records may count otherwise than they should.
func (l *Ledger) topicsToReview(author peer.ID) (topics []record.Topic, _ error) {
	for r, err := range l.Log.SignedBy(author) {
		if err != nil {
			return nil, err
		} else if r.Topic != record.Members && (l.checkEntitled(r) != nil || l.catalog.IsVoid(catalog.Name(r.Subject), r.ID)) {
			topics = append(topics, r.Topic)
		}
	}
	return slices.Compact(topics), nil
}

// weed takes a topic's void records out of the log, and has its dataset folded again.
func (l *Ledger) removeVoid(topic record.Topic) error {
	var valid, void []record.Record
	for r, err := range l.Log.Records(topic) {
		if err != nil {
			return err
		}
		// An author whose lists are still on their way gets a review of its own.
		if author, _ := l.Member(r.Author); l.checkEntitled(r) == nil || !l.keepLists.arrived(author.Kept) {
			valid = append(valid, r)
		} else {
			void = append(void, r)
		}
	}
	links := catalogdb.Links(valid, void)
	var gone []record.Position
	for _, r := range void {
		if !slices.ContainsFunc(links, func(link record.Record) bool { return link.ID == r.ID }) {
			gone = append(gone, r.Position())
		}
	}
	if len(void) > 0 {
		l.logger.Warn("voided what was signed with a right that had been taken away", "author", l.Name(void[0].Author), "about", cmp.Or(topic.Subject, "rules"), "records", len(void))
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
