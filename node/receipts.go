package node

import (
	"cmp"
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
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/hook"
)

// A site tells the publishers whose cards ask for it which files it has got. What it owes them is stored before the
// files count as held, and until they have stored it in turn.
const (
	receiptProtocol = "/ferry/receipt/1"
	// maxReceiptParts is the most parts in one receipt.
	maxReceiptParts = 32
	keepReceipts    = 30 * 24 * time.Hour
)

var owedReceipts = kv.Table[owedReceipt]("receipt")

type owedReceipt struct {
	To      peer.ID        `cbor:"1,keyasint"`
	Dataset catalog.Name   `cbor:"2,keyasint"`
	Part    catalogdb.Part `cbor:"3,keyasint"`
	Since   int64          `cbor:"4,keyasint"` // Unix milliseconds
}

func (r owedReceipt) key() string {
	return r.To.String() + "/" + chunk.Sum([]byte(r.Dataset)).String() + "/" + r.Part.Page.String()
}

type receipt struct {
	Dataset catalog.Name     `cbor:"1,keyasint"`
	Parts   []catalogdb.Part `cbor:"2,keyasint"`
	// Complete is set if the site has all of Version.
	Version  catalog.Version `cbor:"3,keyasint"`
	Complete bool            `cbor:"4,keyasint,omitempty"`
}

func (n *Node) oweReceipts(name catalog.Name, items []manifest.Item) error {
	authors := slices.DeleteFunc(n.catalog.Authors(name), func(id peer.ID) bool { return id == n.host.ID() || !meshView{n}.Member(id).Receipts })
	if len(authors) == 0 {
		return nil
	}
	defer n.receipts.Notify()
	return n.db.Update(func(tx *kv.Tx) error {
		for _, to := range authors {
			for _, item := range items {
				r := owedReceipt{to, name, catalogdb.Part{Page: item.Page}, time.Now().UnixMilli()}
				old, _, err := owedReceipts.Get(tx, r.key())
				if err != nil {
					return err
				}
				r.Part.Chunks = old.Part.Chunks.Union(ranges.Of(item.Chunks))
				owedReceipts.Put(tx, r.key(), r)
			}
		}
		return nil
	})
}

// sendReceipts goes on until the node stops.
func (n *Node) sendReceipts(ctx context.Context) {
	for pause, rounds := time.Duration(0), 0; n.receipts.Wait(ctx, pause) && wake.Sleep(ctx, 500*time.Millisecond); rounds++ {
		owed, err := owedReceipts.All(n.db, "")
		pause = wake.Backoff(rounds, 5*time.Minute)
		if len(owed) == 0 && err == nil {
			pause, rounds = 24*time.Hour, 0
		}
		away := map[peer.ID]bool{}
		for len(owed) > 0 && ctx.Err() == nil {
			count := 1
			for count < min(len(owed), maxReceiptParts) && owed[count].To == owed[0].To && owed[count].Dataset == owed[0].Dataset {
				count++
			}
			if to := owed[0].To; !away[to] {
				away[to] = n.sendReceipt(ctx, owed[:count]) != nil
			}
			owed = owed[count:]
		}
	}
}

func (n *Node) sendReceipt(ctx context.Context, owed []owedReceipt) error {
	r, to := receipt{Dataset: owed[0].Dataset}, owed[0].To
	_, complete, shareErr := n.copies.Share(r.Dataset)
	dataset, err := n.catalog.Dataset(r.Dataset)
	r.Version, r.Complete, err = dataset.Version, complete, cmp.Or(shareErr, err)
	for i, each := range owed {
		if time.Since(time.UnixMilli(each.Since)) > keepReceipts || n.ledger.CheckMember(to) != nil {
			continue
		}
		held, heldErr := n.copies.Held(r.Dataset, each.Part.Page)
		owed[i].Part.Chunks, err = each.Part.Chunks.Intersect(held), cmp.Or(err, heldErr)
		if len(owed[i].Part.Chunks) > 0 {
			r.Parts = append(r.Parts, owed[i].Part)
		}
	}
	if err == nil && len(r.Parts) > 0 {
		var stream *p2p.Stream
		if stream, _, err = n.openTo(ctx, to, receiptProtocol); err == nil {
			_, err = p2p.Ask[struct{}](stream, r)
		}
	}
	if err != nil {
		return err
	}
	return n.db.Update(func(tx *kv.Tx) error {
		for _, sent := range owed {
			rest, _, err := owedReceipts.Get(tx, sent.key())
			if err != nil {
				return err
			}
			rest.Part.Chunks = rest.Part.Chunks.Subtract(sent.Part.Chunks)
			owedReceipts.Put(tx, sent.key(), rest)
			if len(rest.Part.Chunks) == 0 {
				owedReceipts.Delete(tx, sent.key())
			}
		}
		return nil
	})
}

func (n *Node) takeReceipt(from peer.ID, r receipt) (struct{}, error) {
	site, _ := n.ledger.Member(from)
	if !site.Holds() || n.denies(from) || !n.readers(r.Dataset)(from) || !n.catalog.Has(r.Dataset) {
		return struct{}{}, nil // it is not worth sending again
	} else if len(r.Parts) > maxReceiptParts || len(r.Version) > 1024 {
		return struct{}{}, wire.ErrMalformed
	}
	parts := slices.DeleteFunc(r.Parts, func(part catalogdb.Part) bool {
		_, err := n.catalog.Page(r.Dataset, part.Page)
		return err != nil || !part.Chunks.Valid()
	})
	facts := hook.Facts{Dataset: r.Dataset, Version: r.Version, By: site.Name, Complete: &r.Complete}
	return struct{}{}, n.hooks.Post(hook.Notice{Event: hook.Replicated, Facts: facts, Parts: parts})
}
