package catalogdb

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
)

// Add adds a publication or a control record that is new to this node. It runs in the transaction that writes the
// record to the log. A publication's list of files is only queued; [Catalog.Resolve] folds it.
func (c *Catalog) Add(tx *kv.Tx, r record.Record, now time.Time) error {
	if r.Kind == record.Control {
		return addControlRecord(tx, r, now)
	}
	name, p, err := decodePublication(r)
	if err != nil {
		return err
	}
	if err := addAccess(tx, statements, name, r.Author, p.Access); err != nil {
		return err
	}

	// Store an inline page like a fetched page, so that later code need not tell them apart.
	if len(p.Inline) > 0 {
		p.Pages = []chunk.Hash{chunk.Sum(p.Inline)}
		blobs.Put(tx, hashKey(name, p.Pages[0]), p.Inline)
	}

	// The page and the readers are now in tables of their own, so the history leaves them out.
	p.Inline = nil
	p.Access = nil

	e := historyEntry{Publication: &p, ID: r.ID, Author: r.Author, Time: r.Time}
	return updateSummary(tx, name, func(s *summary) error {
		s.Name = name
		s.noteAuthor(r.Author)
		if err := s.queueList(tx, e); err != nil {
			return err
		}
		if err := s.mend(tx, e); err != nil {
			return err
		}
		if err := s.link(tx, e); err != nil {
			return err
		}
		return s.applyMetadata(tx, e)
	})
}

// noteAuthor moves a member to the front of the list of recent authors.
func (s *summary) noteAuthor(author peer.ID) {
	others := slices.DeleteFunc(s.Authors, func(id peer.ID) bool { return id == author })
	authors := slices.Insert(others, 0, author)
	s.Authors = authors[:min(len(authors), maxAuthors)]
}

// link adds a publication to the history, and updates the heads and the count of gaps. The publication may arrive
// before its parents, or after its children.
func (s *summary) link(tx *kv.Tx, e historyEntry) error {
	allHeadsListed := len(s.Heads) == s.HeadCount
	for _, id := range e.Publication.Parents {
		if err := s.markFollowed(tx, id); err != nil {
			return err
		}
	}

	// The publication already has a row if a child arrived first.
	key := hashKey(s.Name, e.ID)
	_, hasChild, err := history.Get(tx, key)
	if err != nil {
		return err
	}
	e.Followed = hasChild
	history.Put(tx, key, e)
	if hasChild {
		return s.countGap(tx, e.ID, -1)
	}

	s.HeadCount++
	if allHeadsListed && s.HeadCount <= maxListedHeads {
		s.Heads = sortHeads(append(s.Heads, e.head()))
	} else {
		s.Heads = nil
	}
	return nil
}

// markFollowed records that a publication has a child. A parent that has arrived stops being a head, and a parent that
// has not arrived becomes a gap.
func (s *summary) markFollowed(tx *kv.Tx, id chunk.Hash) error {
	key := hashKey(s.Name, id)
	parent, arrived, err := history.Get(tx, key)
	if err != nil || parent.Followed {
		return err
	}

	parent.ID = id
	parent.Followed = true
	history.Put(tx, key, parent)
	if !arrived {
		return s.countGap(tx, id, 1)
	}

	s.HeadCount--
	s.Heads = slices.DeleteFunc(s.Heads, func(h head) bool { return h.Rank.ID == id })
	return nil
}

// applyMetadata applies what a publication says about the dataset as a whole: its time, its attributes, and whether it
// is withdrawn or closed. Once the dataset is closed, only a closing of lower rank can change these.
func (s *summary) applyMetadata(tx *kv.Tx, e historyEntry) error {
	p := e.Publication
	if p.Closes && (s.Closing == nil || e.rank().compare(s.Closing.Head.Rank) < 0) {
		s.Closing = &closing{Head: e.head()}
		s.Time = e.Time
		s.Withdrawn = p.Withdraws
		s.Attrs, _ = manifest.PackAttrs(p.Attrs) // decodePublication has checked them
	}
	if s.Closing != nil {
		return nil
	}

	if e.rank().compare(s.Last) > 0 {
		s.Last = e.rank()
		s.Time = e.Time
		s.Withdrawn = p.Withdraws
	}
	return s.applyAttrs(tx, e)
}

// applyAttrs sets and unsets the dataset attributes that a publication names. For each attribute, the publication with
// the highest rank decides, whichever arrives first.
func (s *summary) applyAttrs(tx *kv.Tx, e historyEntry) error {
	p := e.Publication
	set := map[string]string{}
	var unset []string
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(p.Attrs)), p.Unset) {
		key := folderOf(s.Name) + "/" + strings.ToLower(name)
		last, _, err := attrRanks.Get(tx, key)
		if err != nil {
			return err
		}
		if e.rank().compare(last) <= 0 {
			continue
		}

		if value, isSet := p.Attrs[name]; isSet {
			set[name] = value
		} else {
			unset = append(unset, name)
		}
		attrRanks.Put(tx, key, e.rank())
	}

	// Concurrent writers can exceed the limit on attributes together. All their attributes are kept even so.
	s.Attrs, _ = s.Attrs.With(set, unset)
	return nil
}

// queueList queues a publication's list to be folded, unless the list is written off or can no longer count.
func (s *summary) queueList(tx *kv.Tx, e historyEntry) error {
	if len(e.Publication.Pages) == 0 || s.Closing != nil && s.Closing.Settled {
		return nil
	}
	loss, err := s.lossOf(tx, e.ID)
	if err != nil || loss != NoLoss {
		return err
	}

	s.Unfolded++
	if len(s.Waiting) < maxWaiting {
		s.Waiting = append(s.Waiting, e.rank())
	}
	unfolded.Put(tx, rankKey(s.Name, e.rank()), e.list())
	return nil
}

// dequeueList removes a list from the queue of lists to fold.
func (s *summary) dequeueList(tx *kv.Tx, r rank) {
	unfolded.Delete(tx, rankKey(s.Name, r))
	s.Unfolded--
	s.Waiting = slices.DeleteFunc(s.Waiting, func(other rank) bool { return other == r })
}
