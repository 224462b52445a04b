package transfer

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

// lingerTime is how long bytes that are passed on may wait for more.
const lingerTime = 5 * time.Millisecond

// An outlet is the answering end of a lane, and the [cargo.Outlet] of the span being sent.
type outlet struct {
	p2p.Sender
	ctx     context.Context
	ticket  *link.Ticket
	flushed time.Time
}

func (o *outlet) Admit(bytes int64) (int64, error) {
	return o.ticket.Admit(o.ctx, bytes, func() { _ = o.Flush() }) // a failure shows again at the next write
}

// Write is how a hop passes bytes on, which may come too slowly to fill a buffer in good time.
func (o *outlet) Write(p []byte) (int, error) {
	n, err := o.Sender.Write(p)
	if now := time.Now(); err == nil && now.Sub(o.flushed) >= lingerTime {
		o.flushed, err = now, o.Flush()
	}
	return n, err
}

func (o *outlet) status(status byte) error {
	_, err := o.Sender.Write([]byte{status})
	return err
}

// pulse shows, between two files, that the lane is alive.
func (o *outlet) pulse() error { return errors.Join(o.status(pending), o.Flush()) }

func (o *outlet) refuse(obstacle *link.Refusal) error {
	return errors.Join(o.status(refused), wire.Send(o.Sender, obstacle), o.Flush())
}

// await waits between two files.
func (o *outlet) await(done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	default:
	}
	pulse := time.NewTicker(link.Pulse)
	defer pulse.Stop()
	for err := o.Flush(); ; err = o.pulse() {
		if err != nil {
			return err
		}
		select {
		case <-done:
			return nil
		case <-o.ctx.Done():
			return context.Cause(o.ctx)
		case <-pulse.C:
		}
	}
}

// statuses reads those of the files in one span's answer.
type statuses struct {
	lane io.Reader
	// pending, if set, is told of each pulse.
	pending func()
	last    [1]byte
}

// next reports whether the next file's bytes follow.
func (s *statuses) next() (bool, error) {
	for s.last[0] != restAbsent {
		if _, err := io.ReadFull(s.lane, s.last[:]); err != nil {
			return false, err
		}
		switch s.last[0] {
		case present, absent, restAbsent:
			return s.last[0] == present, nil
		case pending:
			if s.pending != nil {
				s.pending()
			}
		case refused:
			obstacle, err := wire.ReceiveUpTo[link.Refusal](s.lane, maxSpanRequest)
			obstacle.Reason = clip(obstacle.Reason)
			if err == nil {
				err = &obstacle
			}
			return false, err
		default:
			return false, wire.ErrMalformed
		}
	}
	return false, nil
}

// ask queues a span on a link, and sends its request once the link admits it.
func ask(ctx context.Context, lane *p2p.Lane, way *link.Direction, work link.Work, request spanRequest, bytes int64) (*link.Ticket, error) {
	ticket, err := way.Enter(work, bytes)
	if err != nil {
		return nil, err
	}
	spoke := time.Now()
	err = ticket.AdmitAll(ctx, func() {
		if time.Since(spoke) > serverIdle/4 {
			spoke, _ = time.Now(), wire.Send(lane, spanRequest{})
		}
	})
	if err != nil {
		ticket.Leave()
		return nil, err
	}
	request.Claim.Age = time.Since(work.Since)
	_ = wire.Send(lane, request) // if this fails, so does the answer, which says why
	return ticket, nil
}

// plainly puts a lane's failure into a few words.
func plainly(err error) error {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errors.New("it stalled")
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("it hung up")
	default:
		return err
	}
}
