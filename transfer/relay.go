package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer/internal/buffer"
)

// planRelay asks the next site for a span: for the part that the buffer lacks if there is room for
// that, and else for all of it, to be streamed through. A hop fetches only what it is asked for, so
// the destination sets the pace of the whole route.
func (c *caller) planRelay(call *call) error {
	e := c.engine
	if obstacle := e.refusalToRelay(); obstacle != nil {
		return obstacle
	}
	if err := c.learnPage(call); err != nil {
		return err
	}
	if err := c.enter(call); call.page == nil {
		return err
	}
	destination := append(call.Behind, c.lane.Peer)[0]
	loan := e.buffer.Borrow(buffer.Request{
		Dataset: call.Dataset, Page: call.page, Chunks: call.Chunks, For: destination, Room: e.links.Site().Buffer,
	})
	if loan == nil {
		s := &streamed{turn: make(chan struct{}), done: make(chan error, 1)}
		call.relayed = s
		return c.fetch(call, call.Chunks, s)
	}
	call.relayed = buffered{loan}
	var err error
	for _, run := range loan.Missing {
		if err == nil {
			err = c.fetch(call, run.Chunks(), filling{e, run})
		}
		if err != nil {
			run.Fail(e.blame(call.Ahead[0], err))
		}
	}
	return err
}

// learnPage fetches the page that gives the lengths of a span's files.
func (c *caller) learnPage(call *call) error {
	e := c.engine
	if _, err := e.catalog.Page(call.Dataset, call.Page); err == nil {
		return nil
	}
	err := e.catalog.Ensure(c.ctx, call.Dataset, []manifest.Blob{{ID: call.Page}},
		func(ctx context.Context, wanted []manifest.Blob, keep func(chunk.Hash, []byte) error) (err error) {
			missing, _ := e.askForBlobs(ctx, call.Ahead, call.Dataset, wanted, func(id chunk.Hash, data []byte) bool {
				err = keep(id, data)
				return err == nil
			})
			if err == nil && len(missing) > 0 {
				err = errors.New("the holder did not send it")
			}
			return err
		})
	if err != nil {
		return &link.Refusal{Reason: fmt.Sprintf("%s cannot get the list of files (%v)", e.name(e.host.ID()), err)}
	}
	return nil
}

// streamed is a span that goes from one lane to the other as it comes.
type streamed struct {
	turn chan struct{} // closed when the next thing on the lane is this span, or it has failed
	done chan error

	lane    *p2p.Lane
	ticket  *link.Ticket
	failure error
}

var errAbandoned = errors.New("the span was abandoned")

func (s *streamed) take(lane *p2p.Lane, ticket *link.Ticket) error {
	s.lane, s.ticket = lane, ticket
	close(s.turn)
	return <-s.done
}

func (s *streamed) fail(err error) {
	if s.lane == nil {
		s.failure = err
		close(s.turn)
	}
}

func (s *streamed) release() {
	select {
	case s.done <- errAbandoned:
	default:
	}
}

func (s *streamed) answer(c *caller, call *call) (err error) {
	if err := c.out.await(s.turn); err != nil {
		return err
	} else if s.failure != nil {
		return refuse(s.failure)
	}
	files := statuses{lane: s.lane, pending: func() { _ = c.out.pulse() }}
	for item, part := range call.page.Items(call.Chunks) {
		there, err := files.next()
		if err != nil {
			s.done <- err
			return refusal{c.engine.blame(s.lane.Peer, err)}
		}
		if !there {
			err = c.out.status(absent)
		} else if err = c.out.status(present); err == nil {
			_, length := content.Extent(item.Size, item.Own(part))
			if err = c.engine.content.Pass(c.out, s.lane, length); err == nil {
				s.ticket.Moved(length)
				call.sent(length)
			}
		}
		if err != nil {
			return err
		}
	}
	s.done <- nil
	return nil
}

// filling is a run of a span that goes to the buffer, however slow its destination is.
type filling struct {
	engine *Engine
	run    buffer.Run
}

func (f filling) take(lane *p2p.Lane, ticket *link.Ticket) error {
	files := statuses{lane: lane}
	for _, stretch := range f.run {
		there, err := files.next()
		if err == nil && !there {
			stretch.Fail(replica.ErrNotHeld)
		} else if err == nil {
			if err = stretch.Fill(lane); err == nil {
				ticket.Moved(stretch.Size)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f filling) fail(err error) { f.run.Fail(err) }

// buffered is a span that is sent from the buffer.
type buffered struct{ loan *buffer.Loan }

func (b buffered) release() { b.loan.Return() }

func (b buffered) answer(c *caller, call *call) error {
	for item, part := range call.page.Items(call.Chunks) {
		if err := b.send(c, call, item, part); err != nil {
			return err
		}
	}
	return nil
}

func (b buffered) send(c *caller, call *call, item manifest.Item, part ranges.Range) error {
	stretches := b.loan.Within(part)
	for _, stretch := range stretches {
		if err := c.out.await(stretch.Begun()); err != nil {
			return err
		}
		if err := stretch.Err(); errors.Is(err, replica.ErrNotHeld) {
			return c.out.status(absent)
		} else if err != nil {
			return refuse(err)
		}
	}
	if err := c.out.status(present); err != nil {
		return err
	}
	for _, stretch := range stretches {
		start, _ := content.Extent(item.Size, item.Own(stretch.Chunks))
		offset, length := content.Extent(item.Size, item.Own(stretch.Chunks.Clip(part)))
		if err := stretch.Send(c.ctx, c.out, offset-start, length); err != nil {
			return err
		}
		call.sent(length)
	}
	return nil
}
