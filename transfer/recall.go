package transfer

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
)

// RenewRecall is how often a pull repeats what it wants from a tape.
const RenewRecall = 10 * time.Second

// A recall is what a pull has asked of one source's tape. It is only ever the open window of work, so a holder needs
// little disk for it, and sends each batch while the next is read.
type recall struct {
	asked   map[chunk.Hash]ranges.Set
	at      time.Time
	pending bool
	wait    time.Duration
}

func (s *source) recalling() bool { return s.ctx != nil && len(s.recall.asked) > 0 }

// recallRest asks for what no disk has from the best of the sources that have it on tape.
func (p *pull) recallRest(now time.Time) {
	taped := slices.DeleteFunc(slices.Clone(p.sources), func(s *source) bool { return !s.taped || !s.working(now) })
	if len(taped) == 0 || now.Sub(p.started) < opening &&
		(p.search.busy() || slices.ContainsFunc(p.sources, func(s *source) bool { return s.ctx != nil && !s.answered })) {
		return
	}
	slices.SortStableFunc(taped, func(a, b *source) int {
		return cmp.Or(cmp.Compare(min(len(b.recall.asked), 1), min(len(a.recall.asked), 1)), a.terms.compare(b.terms, p.plan.Left()))
	})
	claimed := map[chunk.Hash]ranges.Set{}
	for _, s := range taped {
		wanted, grown := p.plan.Dormant(s.route, s.recall.asked), false
		for page, chunks := range wanted {
			wanted[page] = chunks.Subtract(claimed[page])
			if len(wanted[page]) == 0 {
				delete(wanted, page)
			}
			claimed[page], grown = claimed[page].Union(chunks), grown || len(wanted[page].Subtract(s.recall.asked[page])) > 0
		}
		if len(wanted) == 0 {
			s.recall.asked = nil
		} else if !s.recall.pending && (grown || s.local() || now.Sub(s.recall.at) > RenewRecall) {
			s.askTape(wanted)
		}
	}
}

func (s *source) askTape(wanted map[chunk.Hash]ranges.Set) {
	p, ctx, request := s.pull, s.ctx, recallRequest{Dataset: s.pull.name}
	for _, page := range slices.Collect(maps.Keys(wanted)) {
		request.Parts = append(request.Parts, catalogdb.Part{Page: page, Chunks: wanted[page]})
	}
	s.recall.asked, s.recall.at, s.recall.pending = wanted, time.Now(), true
	p.work.Go(func() {
		var reply recallReply
		var err error
		if s.local() {
			reply, err = p.engine.answerRecall(s.path[0], request)
		} else {
			reply, err = p2p.Call[recallReply](ctx, p.engine.host, s.path, recallProtocol, request)
		}
		if err == nil && !catalogdb.ValidParts(reply.Failed, maxIDs) {
			err = wire.ErrMalformed
		}
		p.post(func() {
			s.recall.pending, s.recall.wait = false, reply.Wait
			if err != nil {
				s.fail(ctx, err)
				return
			}
			for _, part := range reply.Failed {
				s.route.Refuse(part.Page, part.Chunks)
				s.trouble = errors.New(clip(reply.Reason))
			}
			for i := 0; s.local() && i < len(request.Parts); i++ {
				s.offerOwn(request.Parts[i].Page)
			}
		})
	})
}

func (e *Engine) answerRecall(from peer.ID, request recallRequest) (reply recallReply, err error) {
	if err := e.admit(request.Dataset, from); err != nil {
		return reply, err
	} else if !catalogdb.ValidParts(request.Parts, maxIDs) {
		return reply, wire.ErrMalformed
	}
	if reply.Failed, err = e.archive.Recall(request.Dataset, request.Parts); err != nil {
		reply.Reason = err.Error()
	}
	reply.Wait = e.archive.Wait()
	return reply, nil
}

// tapeWait is what a quote adds if some of a dataset would have to be recalled.
func (e *Engine) tapeWait(name catalog.Name) time.Duration {
	if !e.archive.Has(name) {
		return 0
	}
	for part, err := range e.catalog.Parts(name) {
		if offer, _ := e.offer(name, part.Page, false); err == nil && len(offer.Taped.Intersect(part.Chunks).Subtract(offer.Have)) > 0 {
			return e.archive.Wait()
		}
	}
	return 0
}
