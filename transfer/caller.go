package transfer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

// A caller is the other end of one lane. One goroutine reads its requests ahead, and another answers.
type caller struct {
	engine *Engine
	ctx    context.Context
	hangUp context.CancelCauseFunc
	lane   *p2p.Lane
	way    *link.Direction
	work   sync.WaitGroup

	upstream *upstream // the reader's
	out      *outlet   // the answerer's
}

// A call is one request, from when it is read until it is answered.
type call struct {
	spanRequest
	work link.Work
	// The rest is set once planned is closed. With no page and no refusal, this site lacks the span.
	planned chan struct{}
	page    *manifest.Page
	refusal error
	ticket  *link.Ticket
	tab     *tab
	relayed answerer
}

// An answerer sends a span that comes from another site.
type answerer interface {
	answer(*caller, *call) error
	release()
}

func (c *caller) listen(calls chan<- *call) error {
	for buffer := 0; ; {
		request, err := wire.ReceiveUpTo[spanRequest](c.lane, maxSpanRequest)
		if err != nil {
			return err
		}
		next := &call{spanRequest: request, planned: make(chan struct{})}
		if next.work, err = c.engine.vet(c.lane.Peer, &next.heading); err != nil {
			return err
		}
		if span := request.Chunks; span.Lo < 0 || span.Hi < span.Lo || span.Len() > sched.MaxSpan {
			return fmt.Errorf("a span must have up to the limit of %d chunks", sched.MaxSpan)
		}
		if size := c.way.Rules().TCPBuffer; size != buffer {
			c.lane.SetBuffers(0, size)
			buffer = size
		}
		select {
		case calls <- next:
		case <-c.ctx.Done():
			return nil
		}
		switch obstacle := c.engine.bar(c.lane.Peer, next.heading); {
		case request.Chunks.Len() == 0:
		case obstacle != nil:
			next.refusal = obstacle
		case len(request.Ahead) > 0:
			next.refusal = c.planRelay(next)
		default:
			c.dropUpstream()
			next.refusal = c.enter(next)
		}
		close(next.planned)
	}
}

// enter queues a call on the link, if this site knows its span.
func (c *caller) enter(call *call) (err error) {
	page, _ := c.engine.catalog.Page(call.Dataset, call.Page)
	if page == nil || call.Chunks.Hi > page.All().Hi {
		return nil
	}
	if call.ticket, err = c.way.Enter(call.work, page.Bytes(call.Chunks)); err == nil {
		call.page, call.tab = page, c.engine.tabs.open(c.lane.Peer, call.spanRequest)
	}
	return err
}

func (c *caller) answerAll(calls <-chan *call) error {
	idle := time.NewTimer(serverIdle)
	defer idle.Stop()
	for ; ; idle.Reset(serverIdle) {
		select {
		case call, open := <-calls:
			if !open {
				return nil
			}
			if err := c.conclude(call, c.answer(call)); err != nil {
				return err
			}
		case <-idle.C:
			return errors.New("it asked for nothing")
		case <-c.ctx.Done():
			return nil
		}
	}
}

// conclude ends a call that has been answered as far as it could be.
func (c *caller) conclude(call *call, err error) error {
	if refusal, ok := errors.AsType[refusal](err); ok {
		call.end(refusal.Refusal)
		return c.out.refuse(refusal.Refusal)
	}
	if err == nil {
		err = c.out.Flush()
	}
	if err != nil {
		c.hangUp(err) // or else the reader might never finish its plan
	}
	call.end(err)
	return err
}

// A refusal is an obstacle that is met between two files, where the lane can still say so.
type refusal struct{ *link.Refusal }

func refuse(err error) error {
	if obstacle := obstacleOf(err); obstacle != nil {
		return refusal{obstacle}
	}
	return err
}

func (c *caller) answer(call *call) error {
	if err := c.out.await(call.planned); err != nil {
		return err
	}
	switch {
	case call.refusal != nil:
		return refuse(call.refusal)
	case call.Chunks.Len() == 0:
		return nil
	case call.page == nil:
		return c.out.status(restAbsent)
	}
	c.out.ticket = call.ticket
	if err := call.ticket.TakeLane(c.ctx, func() { _ = c.out.pulse() }); err != nil {
		return refuse(err)
	}
	if call.relayed != nil {
		return call.relayed.answer(c, call)
	}
	return c.sendOwn(call)
}

func (c *caller) sendOwn(call *call) (err error) {
	copies := c.engine.copies.Reader(call.Dataset)
	defer copies.Close()
	c.engine.site.Used(call.Dataset)
	for item, part := range call.page.Items(call.Chunks) {
		if file := c.open(copies, call.Dataset, item, part); file == nil {
			err = c.out.status(absent)
		} else {
			offset, length := content.Extent(item.Size, item.Own(part))
			if err = c.out.status(present); err == nil {
				err = c.engine.content.Send(c.out, file, offset, length)
			}
			_ = file.Close()
			if err == nil {
				call.sent(length)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// open finds chunks in a running pull or among the holdings. A pull records a file as held before
// it stops offering it, so in this order none is missed.
func (c *caller) open(copies *replica.Reader, name catalog.Name, item manifest.Item, part ranges.Range) disk.File {
	if stall := c.engine.board.stallWith(name, item.Page, part); stall != nil {
		if file, err := stall.open(item); err == nil {
			return file
		}
	}
	file, err := c.engine.openLocal(copies, name, item)
	if errors.Is(err, replica.ErrTouched) && c.awaitRehash(copies, item) == nil {
		file, err = c.engine.openLocal(copies, name, item)
	}
	if err != nil {
		c.engine.log.Debug("cannot send a file", "dataset", name, "path", item.Path, "reason", err)
		return nil
	}
	return file
}

// awaitRehash has a touched file hashed, and meanwhile shows the other end that the lane is alive.
func (c *caller) awaitRehash(copies *replica.Reader, item manifest.Item) error {
	done := make(chan struct{})
	c.work.Go(func() {
		defer close(done)
		_ = copies.Rehash(c.ctx, item) // After a failure the file still cannot be opened.
	})
	return c.out.await(done)
}

func (c *call) sent(bytes int64) {
	c.ticket.Moved(bytes)
	c.tab.add(bytes)
}

// end gives back all that was planned for the call.
func (c *call) end(err error) {
	<-c.planned
	if c.relayed != nil {
		c.relayed.release()
	}
	if c.ticket != nil {
		c.ticket.Leave()
		c.tab.leave(err)
	}
}
