package pull

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// RecallRenewal is how often a pull repeats its request for files from a tape. A holder drops a recall that is no
// longer repeated.
const RecallRenewal = 10 * time.Second

// A recall is a pull's request to one source's tape. It covers only the pull's open sections, so the holder needs
// little disk for it, and can send one batch while the next is read from tape.
type recall struct {
	requested   map[chunk.Hash]ranges.Set // by page
	requestedAt time.Time
	inFlight    bool          // the last request has not been answered
	wait        time.Duration // the holder's estimate
}

// recalling reports whether the pull is waiting for the source's tape.
func (s *source) recalling() bool { return s.up() && len(s.recall.requested) > 0 }

// recallFromTape requests the missing chunks that no source has on disk. Each chunk is requested from the best source
// that has it on tape.
func (p *pull) recallFromTape(now time.Time) {
	sources := slices.DeleteFunc(slices.Clone(p.sources), func(s *source) bool { return !s.taped || !s.working(now) })
	if len(sources) == 0 {
		return
	}
	if now.Sub(p.started) < startupGrace && p.moreSourcesMayAnswer() {
		return // A source with the files on disk may still turn up.
	}

	// A source that has begun to recall keeps its chunks, even if another source now has better terms.
	slices.SortStableFunc(sources, func(a, b *source) int {
		return cmp.Or(sched.TrueFirst(a.recalling(), b.recalling()), a.terms.Compare(b.terms, p.plan.Left()))
	})
	assigned := map[chunk.Hash]ranges.Set{} // to an earlier source
	for _, s := range sources {
		wanted := map[chunk.Hash]ranges.Set{}
		for page, chunks := range p.plan.ToRecall(s.route, s.recall.requested) {
			if rest := chunks.Subtract(assigned[page]); len(rest) > 0 {
				wanted[page] = rest
				assigned[page] = assigned[page].Union(rest)
			}
		}
		s.updateRecall(wanted, now)
	}
}

// updateRecall sends the source a recall request if more chunks are wanted than before, or if a renewal is due.
func (s *source) updateRecall(wanted map[chunk.Hash]ranges.Set, now time.Time) {
	if len(wanted) == 0 {
		s.recall.requested = nil
		return
	}

	grown := false
	for page, chunks := range wanted {
		grown = grown || len(chunks.Subtract(s.recall.requested[page])) > 0
	}
	// The local source gets no updates of its offers, so it asks at every tick, and reloads them with each reply.
	due := grown || s.local || now.Sub(s.recall.requestedAt) > RecallRenewal
	if due && !s.recall.inFlight {
		s.startRecall(wanted)
	}
}

// startRecall sends a recall request in the background.
func (s *source) startRecall(wanted map[chunk.Hash]ranges.Set) {
	p := s.pull
	request := protocol.RecallRequest{Dataset: p.dataset}
	for page, chunks := range wanted {
		request.Parts = append(request.Parts, catalogdb.Part{Page: page, Chunks: chunks})
	}
	s.recall.requested = wanted
	s.recall.requestedAt = time.Now()
	s.recall.inFlight = true

	ctx := s.ctx
	p.tasks.Go(func() {
		reply, err := s.sendRecall(ctx, request)
		p.post(func() {
			s.recall.inFlight = false
			s.recall.wait = reply.Wait
			if err != nil {
				s.fail(ctx, err)
				return
			}
			s.applyRecallReply(request, reply)
		})
	})
}

// sendRecall sends a request to the holder, which may be this site. It does not run on the pull's goroutine.
func (s *source) sendRecall(
	ctx context.Context, request protocol.RecallRequest,
) (reply protocol.RecallReply, err error) {
	o := s.pull.options
	if s.local {
		reply, err = o.Files.AnswerRecall(o.Host.ID(), request)
	} else {
		reply, err = p2p.Call[protocol.RecallReply](ctx, o.Host, s.path, protocol.Recall, request)
	}
	if err == nil && !catalogdb.ValidParts(reply.Failed, protocol.MaxIDs) {
		err = wire.ErrMalformed
	}
	return reply, err
}

func (s *source) applyRecallReply(request protocol.RecallRequest, reply protocol.RecallReply) {
	for _, part := range reply.Failed {
		s.route.Exclude(part.Page, part.Chunks)
		s.trouble = errors.New(protocol.ClipReason(reply.Reason))
	}
	if s.local {
		for _, part := range request.Parts {
			s.loadLocalOffer(part.Page)
		}
	}
}
