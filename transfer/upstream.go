package transfer

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/buffer"
)

// An upstream is the lane on which a hop fetches what one caller asks for.
type upstream struct {
	lane     *p2p.Lane
	arrivals chan arrival
	owed     atomic.Int64 // arrivals
	broken   atomic.Bool
	used     time.Time
}

// An arrival is an answer that an upstream owes.
type arrival struct {
	taker
	ticket *link.Ticket
}

// A taker reads one answer, or else is told why it will not come.
type taker interface {
	take(*p2p.Lane, *link.Ticket) error
	fail(error)
}

// fetch asks the next site on a call's route for some chunks.
func (c *caller) fetch(call *call, chunks ranges.Range, to taker) error {
	e, next := c.engine, call.Ahead[0]
	if u := c.upstream; u != nil && (u.lane.Peer != next || u.broken.Load() || u.owed.Load() == 0 && time.Since(u.used) > laneIdle) {
		c.dropUpstream()
	}
	if c.upstream == nil {
		lane, _, err := e.lanes.take(c.ctx, next)
		if err != nil {
			if c.ctx.Err() == nil {
				e.failed(next, err)
			}
			return e.blame(next, err)
		}
		u := &upstream{lane: lane, arrivals: make(chan arrival, maxQueued)}
		c.upstream = u
		c.work.Go(func() { u.run(c.ctx, e) })
	}
	u := c.upstream
	request := spanRequest{call.onward(c.lane.Peer), call.Page, chunks, call.Again}
	u.owed.Add(1)
	ticket, err := ask(c.ctx, u.lane, e.link(next).In, call.work, request, call.page.Bytes(chunks))
	if err != nil {
		u.owed.Add(-1)
		return err
	}
	u.used = time.Now()
	u.arrivals <- arrival{to, ticket}
	return nil
}

// dropUpstream lets the lane go once it has brought what it owes.
func (c *caller) dropUpstream() {
	if c.upstream != nil {
		close(c.upstream.arrivals)
		c.upstream = nil
	}
}

func (u *upstream) run(ctx context.Context, e *Engine) {
	var err error
	for a := range u.arrivals {
		if err == nil {
			interrupt := context.AfterFunc(ctx, func() { _ = u.lane.Close() })
			err = a.take(u.lane, a.ticket)
			if !interrupt() {
				err = errAbandoned
			}
			if err != nil {
				u.breakOff(e, err)
			}
		}
		if err != nil {
			a.fail(e.blame(u.lane.Peer, err))
		}
		a.ticket.Leave()
		u.owed.Add(-1)
	}
	if err == nil {
		e.lanes.put(u.lane)
	}
}

func (u *upstream) breakOff(e *Engine, err error) {
	u.broken.Store(true)
	_ = u.lane.Close()
	if obstacleOf(err) == nil && !errors.Is(err, errAbandoned) && !errors.Is(err, buffer.ErrUnusable) {
		e.lanes.reset(u.lane.Peer)
		e.failed(u.lane.Peer, err)
	}
}

// blame words a hop's failure to fetch from the next site for the destination.
func (e *Engine) blame(next peer.ID, err error) *link.Refusal {
	if obstacle := obstacleOf(err); obstacle != nil {
		return obstacle
	}
	if errors.Is(err, errAbandoned) || errors.Is(err, buffer.ErrUnusable) || errors.Is(err, context.Canceled) {
		return &link.Refusal{Reason: e.name(e.host.ID()) + " was interrupted: " + err.Error()}
	}
	return e.lostContact(next, err)
}
