// Package receipts tells publishers which of their files other sites have fetched, so that a publisher's "replicated"
// hook can run. A publisher asks for receipts in its peer record.
//
// No crash loses a receipt. A site stores the receipt before the files count as held, and keeps it until the publisher
// has stored it in turn.
package receipts

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

const (
	// Protocol carries one receipt to a publisher.
	Protocol = "/ferry/receipt/1"
	// maxParts is the most parts in one receipt.
	maxParts        = 32
	maxVersionBytes = 1024
	// maxAge is how long a site tries to deliver a receipt.
	maxAge = 30 * 24 * time.Hour
	// batchDelay is how long a site waits for more files before it sends receipts.
	batchDelay = 500 * time.Millisecond
)

// A receipt is the message that tells a publisher of some files.
type receipt struct {
	Dataset catalog.Name     `cbor:"1,keyasint"`
	Parts   []catalogdb.Part `cbor:"2,keyasint"`
	// Complete is set if the sender has all of Version.
	Version  catalog.Version `cbor:"3,keyasint"`
	Complete bool            `cbor:"4,keyasint,omitempty"`
}

// An unsentReceipt is stored for the files of one page of which one publisher has yet to be told.
type unsentReceipt struct {
	To      peer.ID        `cbor:"1,keyasint"`
	Dataset catalog.Name   `cbor:"2,keyasint"`
	Part    catalogdb.Part `cbor:"3,keyasint"`
	Since   int64          `cbor:"4,keyasint"` // in Unix milliseconds
}

var unsentReceipts = kv.Table[unsentReceipt]("receipt")

// key sorts the receipts by publisher, and then by dataset.
func (r unsentReceipt) key() string {
	return r.To.String() + "/" + chunk.Sum([]byte(r.Dataset)).String() + "/" + r.Part.Page.String()
}

// Options are the parts of a node that a Service works with.
type Options struct {
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Copies  *replica.Store
	Ledger  *ledger.Ledger
	Access  *access.Checker
	Peers   *peers.Manager
	// Post durably queues a notice for this site's hooks.
	Post func(hook.Notice) error
}

// A Service sends and receives one node's receipts. It is safe for concurrent use.
type Service struct {
	Options
	added wake.Signal
}

// New returns a Service that sends nothing until it is run.
func New(o Options) *Service { return &Service{Options: o, added: wake.New()} }

// Add stores receipts for some files that have just arrived, for each of the dataset's authors that wants them.
func (s *Service) Add(name catalog.Name, items []manifest.Item) error {
	publishers := slices.DeleteFunc(s.Catalog.Authors(name), func(id peer.ID) bool {
		return id == s.Ledger.SelfID() || !s.Ledger.MemberOrGuest(id).Receipts
	})
	if len(publishers) == 0 {
		return nil
	}

	defer s.added.Notify()
	return s.DB.Update(func(tx *kv.Tx) error {
		for _, to := range publishers {
			for _, item := range items {
				r := unsentReceipt{to, name, catalogdb.Part{Page: item.Page}, time.Now().UnixMilli()}
				old, _, err := unsentReceipts.Get(tx, r.key())
				if err != nil {
					return err
				}
				r.Part.Chunks = old.Part.Chunks.Union(ranges.Of(item.Chunks))
				unsentReceipts.Put(tx, r.key(), r)
			}
		}
		return nil
	})
}

// Run sends the stored receipts until ctx ends.
func (s *Service) Run(ctx context.Context) {
	var pause time.Duration
	busyRounds := 0
	for s.added.Wait(ctx, pause) && wake.Sleep(ctx, batchDelay) {
		unsent, err := unsentReceipts.All(s.DB, "")
		if len(unsent) == 0 && err == nil {
			pause = 24 * time.Hour
			busyRounds = 0
			continue
		}

		s.sendAll(ctx, unsent)
		pause = wake.Backoff(busyRounds, 5*time.Minute)
		busyRounds++
	}
}

// sendAll sends receipts that are sorted by key. After a failure, it leaves that publisher's other receipts for the
// next round.
func (s *Service) sendAll(ctx context.Context, unsent []unsentReceipt) {
	failed := map[peer.ID]bool{}
	for len(unsent) > 0 && ctx.Err() == nil {
		batch := firstBatch(unsent)
		unsent = unsent[len(batch):]

		if to := batch[0].To; !failed[to] {
			failed[to] = s.send(ctx, batch) != nil
		}
	}
}

// firstBatch returns the leading receipts that fit into one message: at most maxParts, for one publisher and one
// dataset.
func firstBatch(unsent []unsentReceipt) []unsentReceipt {
	batch := unsent[:min(len(unsent), maxParts)]
	for i, r := range batch {
		if r.To != batch[0].To || r.Dataset != batch[0].Dataset {
			return batch[:i]
		}
	}
	return batch
}

// send delivers one receipt for a batch that has one publisher and one dataset. It leaves out the files that do not
// count as held yet, and those stay stored. It discards what is too old, or is for a member that has left.
func (s *Service) send(ctx context.Context, batch []unsentReceipt) error {
	to, name := batch[0].To, batch[0].Dataset
	_, complete, err := s.Copies.HeldTotals(name)
	if err != nil {
		return err
	}
	dataset, err := s.Catalog.Dataset(name)
	if err != nil {
		return err
	}

	message := receipt{Dataset: name, Version: dataset.Version, Complete: complete}
	for i := range batch {
		r := &batch[i]
		if time.Since(time.UnixMilli(r.Since)) > maxAge || s.Ledger.CheckMember(to) != nil {
			continue
		}
		held, err := s.Copies.Held(name, r.Part.Page)
		if err != nil {
			return err
		}
		r.Part.Chunks = r.Part.Chunks.Intersect(held)
		if len(r.Part.Chunks) > 0 {
			message.Parts = append(message.Parts, r.Part)
		}
	}

	if len(message.Parts) > 0 {
		stream, err := s.Peers.Open(ctx, to, Protocol)
		if err != nil {
			return err
		}
		if _, err := p2p.Ask[struct{}](stream, message); err != nil {
			return err
		}
	}
	return s.forget(batch)
}

// forget removes the files of a batch from the stored receipts, to which more files may have been added meanwhile.
func (s *Service) forget(batch []unsentReceipt) error {
	return s.DB.Update(func(tx *kv.Tx) error {
		for _, sent := range batch {
			rest, _, err := unsentReceipts.Get(tx, sent.key())
			if err != nil {
				return err
			}
			rest.Part.Chunks = rest.Part.Chunks.Subtract(sent.Part.Chunks)
			if len(rest.Part.Chunks) == 0 {
				unsentReceipts.Delete(tx, sent.key())
			} else {
				unsentReceipts.Put(tx, sent.key(), rest)
			}
		}
		return nil
	})
}

// Serve answers a stream of [Protocol].
func (s *Service) Serve(stream *p2p.Stream) error {
	return p2p.Answer(func(from peer.ID, r receipt) (struct{}, error) { return struct{}{}, s.receive(from, r) })(stream)
}

// receive passes another site's receipt on to this site's hooks.
func (s *Service) receive(from peer.ID, r receipt) error {
	site, _ := s.Ledger.Member(from)
	if !site.IsSite() || s.Access.Denies(from) || !s.Access.IsReader(from, r.Dataset) || !s.Catalog.Has(r.Dataset) {
		return nil // An error would only make the site send the receipt again.
	}
	if len(r.Parts) > maxParts || len(r.Version) > maxVersionBytes {
		return wire.ErrMalformed
	}

	parts := slices.DeleteFunc(r.Parts, func(part catalogdb.Part) bool {
		_, err := s.Catalog.Page(r.Dataset, part.Page)
		return err != nil || !part.Chunks.Valid()
	})
	facts := hook.Facts{Dataset: r.Dataset, Version: r.Version, By: site.Name, Complete: &r.Complete}
	return s.Post(hook.Notice{Event: hook.Replicated, Facts: facts, Parts: parts})
}
