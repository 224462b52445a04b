package simnet

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// firstWindow is TCP's initial window, in packets.
const firstWindow = 10

// leastBuffer is the bytes that a socket always takes ahead of the wire.
const leastBuffer = 512 << 10

// A segment is one write, or ballast, or with no size the end of the stream.
type segment struct {
	data    []byte
	size    int64
	ballast bool
	arrives time.Time
}

// A stream is one direction of a connection.
type stream struct {
	from *conn
	path *path

	sendBuffer, receiveBuffer int64 // zero unless they have been set

	open               bool
	latency            time.Duration
	narrowest, ceiling float64 // bytes a second; the ceiling is what window and loss allow
	rtt                float64 // seconds

	queue     []segment // not yet sent
	flying    []segment // sent, and not yet read
	unread    int64     // real bytes in both
	finishing bool
	sent      int64
	ballast   int64

	// A few bytes on an idle stream go at once, and do not trouble the allocator.
	burstSince time.Time
	burst      int64

	active  bool // the allocator has it
	rate    float64
	headway float64 // bytes sent of the first in the queue
	updated time.Time
	alarm   alarm
	fixed   bool // by the allocator's present run
	bound   float64
}

func (s *stream) network() *Network { return s.from.stack.network }

func (s *stream) resurvey(open bool) {
	n := s.network()
	back, _, _ := s.from.in.path.survey()
	var loss float64
	s.latency, s.narrowest, loss = s.path.survey()
	s.open, s.rtt = open && s.narrowest > 0, (s.latency + back).Seconds()
	window := cmp.Or(min(cmp.Or(s.sendBuffer, s.receiveBuffer), cmp.Or(s.receiveBuffer, s.sendBuffer)), n.config.Window)
	s.ceiling = float64(window) / s.rtt
	if loss > 0 { // Mathis, Semke, Mahdavi and Ott's bound
		s.ceiling = min(s.ceiling, n.mss()/s.rtt*math.Sqrt(1.5/loss))
	}
}

// window returns the congestion window, which doubles each round trip while it is the limit.
func (s *stream) window() float64 { return firstWindow*s.network().mss() + float64(s.sent)*math.Ln2 }

// limit returns the rate that the stream would reach alone on endless links.
func (s *stream) limit() float64 {
	if !s.open {
		return 0
	}
	return min(s.window()/s.rtt, s.ceiling)
}

// backedUp reports whether a writer must wait. A kernel keeps about a round trip's worth unsent.
func (s *stream) backedUp() bool {
	var unsent int64
	for _, waiting := range s.queue {
		unsent += int64(len(waiting.data))
	}
	return s.open && float64(unsent) > max(leastBuffer, s.rate*s.rtt)
}

func (s *stream) push(next segment) {
	n, now := s.network(), time.Now()
	s.unread += int64(len(next.data))
	if len(s.queue) == 0 && s.open {
		if now.Sub(s.burstSince).Seconds() >= s.rtt {
			s.burstSince, s.burst = now, 0
		}
		// What a link can send in a moment cannot matter to the flows that share it.
		s.burst += next.size
		if float64(s.burst) <= min(s.window(), 64<<10) && !next.ballast {
			s.count(next.size)
			s.launch(next, now.Add(seconds(float64(s.burst)/s.narrowest)))
			return
		}
	}
	s.advance(now)
	s.queue = append(s.queue, next)
	if len(s.queue) == 1 {
		n.flows.admit(s)
		s.schedule()
	}
}

func (s *stream) count(bytes int64) {
	s.sent += bytes
	s.path.bytes += bytes
	s.path.from.sent += bytes
	s.path.to.received += bytes
}

// launch puts a segment on the wire.
func (s *stream) launch(sent segment, at time.Time) {
	s.from.writer.wake(at)
	if sent.ballast {
		s.ballast += sent.size
		return
	}
	sent.arrives = s.network().round(at.Add(s.latency))
	if len(s.flying) > 0 && sent.arrives.Before(s.flying[len(s.flying)-1].arrives) {
		sent.arrives = s.flying[len(s.flying)-1].arrives
	}
	s.flying = append(s.flying, sent)
	s.from.peer.reader.wake(s.flying[0].arrives)
}

// advance sends what the rate has allowed since the last call.
func (s *stream) advance(now time.Time) {
	allowance := s.rate * now.Sub(s.updated).Seconds()
	s.updated = now
	for len(s.queue) > 0 && s.rate > 0 {
		head, before := s.queue[0], int64(s.headway)
		if left := float64(head.size) - s.headway; allowance < left-0.5 {
			s.headway += allowance
			s.count(int64(s.headway) - before)
			return
		}
		allowance = max(0, allowance-(float64(head.size)-s.headway))
		s.count(head.size - before)
		s.queue[0], s.queue, s.headway = segment{}, s.queue[1:], 0
		s.launch(head, now)
		if len(s.queue) == 0 {
			s.network().flows.soon()
		}
	}
}

// schedule sets the alarm for when the first segment will have been sent.
func (s *stream) schedule() {
	clock := &s.network().clock
	if len(s.queue) == 0 || s.rate == 0 {
		clock.cancel(&s.alarm)
		return
	}
	if s.alarm.ring == nil {
		s.alarm.ring = func() { s.advance(time.Now()); s.schedule() }
	}
	clock.set(&s.alarm, time.Now().Add(seconds((float64(s.queue[0].size)-s.headway)/s.rate)))
}

// ballastMoved returns all the ballast sent, to the byte.
func (s *stream) ballastMoved(now time.Time) int64 {
	if len(s.queue) == 0 || !s.queue[0].ballast {
		return s.ballast
	}
	return s.ballast + min(s.queue[0].size, int64(s.headway+s.rate*now.Sub(s.updated).Seconds()))
}

// take copies what has arrived into p. It also returns when more will, and whether none ever can.
func (s *stream) take(p []byte, now time.Time) (n int, next time.Time, ended bool) {
	for n < len(p) && len(s.flying) > 0 {
		head := &s.flying[0]
		if head.arrives.After(now) {
			return n, head.arrives, false
		} else if head.size == 0 {
			return n, next, true
		}
		copied := copy(p[n:], head.data)
		n, s.unread = n+copied, s.unread-int64(copied)
		head.data = head.data[copied:]
		if len(head.data) == 0 {
			*head, s.flying = segment{}, s.flying[1:]
		}
	}
	return n, next, false
}

// finish ends the stream after what has been written, if that can get through.
func (s *stream) finish() {
	s.advance(time.Now())
	if !s.open || s.from.peer.closed {
		s.queue, s.headway = nil, 0
		s.network().flows.soon()
		return
	}
	if i := slices.IndexFunc(s.queue, func(g segment) bool { return g.ballast }); i >= 0 {
		s.queue = s.queue[:i]
		if i == 0 {
			s.headway = 0
		}
		s.network().flows.soon()
	}
	s.finishing = true
	s.push(segment{})
}

// discard drops all that the other end will never read.
func (s *stream) discard() {
	s.advance(time.Now())
	if len(s.queue) > 0 {
		s.network().flows.soon()
	}
	if len(s.queue) > 0 && s.queue[0].ballast {
		s.ballast += int64(s.headway)
	}
	s.queue, s.flying, s.unread, s.headway = nil, nil, 0, 0
	s.schedule()
}
