package simnet

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// initialWindow is TCP's initial congestion window, in packets.
	initialWindow = 10
	// minSendBuffer is how many bytes a socket always accepts before they can be sent.
	minSendBuffer = 512 << 10
	// maxBurst is the most bytes that a stream may send in one round trip without getting a rate from the allocator.
	maxBurst = 64 << 10
)

// A segment is the data of one Write, or one piece of ballast. A segment of size zero marks the end of the stream.
type segment struct {
	data    []byte
	size    int64
	ballast bool
	arrives time.Time // set once the segment has been sent
}

// A stream is one direction of a connection. A segment waits in queue until the stream's rate has allowed it to be
// sent, and then in inFlight until the path's latency has passed and the other end has read it. Rates are in bytes a
// second.
type stream struct {
	from *conn
	path *path
	// sendBuffer and receiveBuffer are the sizes of the two sockets' buffers, or zero if they have not been set.
	sendBuffer, receiveBuffer int64

	// refresh derives these fields from the state of the network.
	open      bool // whether bytes can get through now
	latency   time.Duration
	rtt       float64 // the round-trip time, in seconds
	narrowest float64 // the capacity of the path's narrowest link
	ceiling   float64 // the highest rate that the window and the loss allow

	queue     []segment
	inFlight  []segment
	unread    int64 // the real bytes in queue and inFlight
	finishing bool  // whether the end of the stream has been queued
	sent      int64 // all bytes sent, real or ballast
	ballast   int64 // the bytes of the ballast segments that have left the queue

	// burst counts the bytes that were written to the idle stream since burstSince, at most a round trip ago.
	burst      int64
	burstSince time.Time

	active    bool // whether the allocator has given the stream a rate
	rate      float64
	firstSent float64   // how many bytes of queue[0] had been sent at the time updated
	updated   time.Time // when advance was last called
	alarm     alarm     // fires when queue[0] has been sent

	// These fields belong to the allocation that is under way.
	fixed      bool    // whether the stream's rate has been decided
	roundLimit float64 // the result of tcpLimit at the start of the allocation
}

func (s *stream) network() *Network { return s.from.stack.network }

// refresh recomputes the stream's latency and limits. The argument says whether the two ends can reach each other.
func (s *stream) refresh(reachable bool) {
	latency, narrowest, loss := s.path.measure()
	latencyBack, _, _ := s.from.in.path.measure()
	s.open = reachable && narrowest > 0
	s.latency = latency
	s.narrowest = narrowest
	s.rtt = (latency + latencyBack).Seconds()

	s.ceiling = float64(s.maxWindow()) / s.rtt
	if loss > 0 { // The bound of Mathis, Semke, Mahdavi and Ott.
		s.ceiling = min(s.ceiling, s.network().mss()/s.rtt*math.Sqrt(1.5/loss))
	}
}

// maxWindow returns the most bytes that the stream may have in flight: the smaller of the socket buffers that have been
// set, or else the network's window.
func (s *stream) maxWindow() int64 {
	if s.sendBuffer != 0 && s.receiveBuffer != 0 {
		return min(s.sendBuffer, s.receiveBuffer)
	}
	return cmp.Or(s.sendBuffer, s.receiveBuffer, s.network().config.Window)
}

// congestionWindow models slow start. The window grows with the bytes sent, in such a way that it doubles in each round
// trip for as long as it is what limits the stream.
func (s *stream) congestionWindow() float64 {
	return initialWindow*s.network().mss() + float64(s.sent)*math.Ln2
}

// tcpLimit returns the rate that the stream could reach now if its links had unlimited capacity.
func (s *stream) tcpLimit() float64 {
	if !s.open {
		return 0
	}
	return min(s.congestionWindow()/s.rtt, s.ceiling)
}

// backedUp reports whether a writer must wait for the queue to drain. Like a kernel, a stream buffers about as many
// unsent bytes as it sends in one round trip.
func (s *stream) backedUp() bool {
	var unsent int64
	for _, waiting := range s.queue {
		unsent += int64(len(waiting.data))
	}
	return s.open && float64(unsent) > max(minSendBuffer, s.rate*s.rtt)
}

// push adds a segment to the stream.
func (s *stream) push(next segment) {
	now := time.Now()
	s.unread += int64(len(next.data))
	if len(s.queue) == 0 && s.open && s.sendInBurst(next, now) {
		return
	}

	s.advance(now)
	s.queue = append(s.queue, next)
	if len(s.queue) == 1 {
		s.network().allocator.admit(s)
		s.scheduleSend()
	}
}

// sendInBurst sends a small segment on an idle stream at once, and reports whether it did. So few bytes cannot matter
// to the flows that share the links, and bypassing the allocator makes the many small messages of a mesh cheap.
func (s *stream) sendInBurst(next segment, now time.Time) bool {
	if now.Sub(s.burstSince).Seconds() >= s.rtt {
		s.burstSince = now
		s.burst = 0
	}
	s.burst += next.size
	if next.ballast || float64(s.burst) > min(s.congestionWindow(), maxBurst) {
		return false
	}

	s.countSent(next.size)
	s.transmit(next, now.Add(seconds(float64(s.burst)/s.narrowest)))
	return true
}

// countSent adds bytes to the totals of the stream, of its path and of its two hosts.
func (s *stream) countSent(bytes int64) {
	s.sent += bytes
	s.path.bytes += bytes
	s.path.from.traffic.Sent += bytes
	s.path.to.traffic.Received += bytes
}

// transmit records that the last byte of a segment leaves the sender at the given time. Ballast is only counted.
func (s *stream) transmit(sent segment, at time.Time) {
	s.from.writer.wakeAt(at)
	if sent.ballast {
		s.ballast += sent.size
		return
	}

	// Segments arrive in order.
	sent.arrives = s.network().roundUp(at.Add(s.latency))
	if len(s.inFlight) > 0 && sent.arrives.Before(s.inFlight[len(s.inFlight)-1].arrives) {
		sent.arrives = s.inFlight[len(s.inFlight)-1].arrives
	}
	s.inFlight = append(s.inFlight, sent)
	s.from.peer.reader.wakeAt(s.inFlight[0].arrives)
}

// advance sends the bytes that the stream's rate has allowed since the last call.
func (s *stream) advance(now time.Time) {
	allowance := s.rate * now.Sub(s.updated).Seconds()
	s.updated = now

	for len(s.queue) > 0 && s.rate > 0 {
		first := s.queue[0]
		counted := int64(s.firstSent)
		unsent := float64(first.size) - s.firstSent
		if allowance < unsent-0.5 { // Half a byte allows for errors in rounding.
			s.firstSent += allowance
			s.countSent(int64(s.firstSent) - counted)
			return
		}

		allowance = max(0, allowance-unsent)
		s.countSent(first.size - counted)
		s.queue[0] = segment{}
		s.queue = s.queue[1:]
		s.firstSent = 0
		s.transmit(first, now)
		if len(s.queue) == 0 {
			s.network().allocator.scheduleReview()
		}
	}
}

// scheduleSend sets the alarm for when the first segment will have been sent.
func (s *stream) scheduleSend() {
	clock := &s.network().clock
	if len(s.queue) == 0 || s.rate == 0 {
		clock.cancel(&s.alarm)
		return
	}
	if s.alarm.fire == nil {
		s.alarm.fire = func() {
			s.advance(time.Now())
			s.scheduleSend()
		}
	}
	unsent := float64(s.queue[0].size) - s.firstSent
	clock.set(&s.alarm, time.Now().Add(seconds(unsent/s.rate)))
}

// ballastSent returns the bytes of ballast sent so far, including the sent part of a segment that is under way.
func (s *stream) ballastSent(now time.Time) int64 {
	if len(s.queue) == 0 || !s.queue[0].ballast {
		return s.ballast
	}
	return s.ballast + min(s.queue[0].size, int64(s.firstSent+s.rate*now.Sub(s.updated).Seconds()))
}

// take copies the bytes that have arrived into p, and returns their number. If it stops at a segment that is still on
// its way, next is when that segment arrives. If it stops at the end of the stream, ended is set.
func (s *stream) take(p []byte, now time.Time) (n int, next time.Time, ended bool) {
	for n < len(p) && len(s.inFlight) > 0 {
		head := &s.inFlight[0]
		if head.arrives.After(now) {
			return n, head.arrives, false
		}
		if head.size == 0 {
			return n, next, true
		}

		copied := copy(p[n:], head.data)
		n += copied
		s.unread -= int64(copied)
		head.data = head.data[copied:]
		if len(head.data) == 0 {
			*head = segment{}
			s.inFlight = s.inFlight[1:]
		}
	}
	return n, next, false
}

// finish ends the stream after the bytes that have been written. Unsent ballast, and anything behind it, is dropped. If
// nothing can get through, the whole queue is dropped, and the other end is not told.
func (s *stream) finish() {
	s.advance(time.Now())
	if !s.open || s.from.peer.closed {
		s.queue = nil
		s.firstSent = 0
		s.network().allocator.scheduleReview()
		return
	}

	if i := slices.IndexFunc(s.queue, func(g segment) bool { return g.ballast }); i >= 0 {
		s.queue = s.queue[:i]
		if i == 0 {
			s.firstSent = 0
		}
		s.network().allocator.scheduleReview()
	}
	s.finishing = true
	s.push(segment{})
}

// discard drops everything that is queued or in flight, because the other end will never read it.
func (s *stream) discard() {
	s.advance(time.Now())
	if len(s.queue) > 0 {
		s.network().allocator.scheduleReview()
	}
	if len(s.queue) > 0 && s.queue[0].ballast {
		s.ballast += int64(s.firstSent)
	}

	s.queue = nil
	s.inFlight = nil
	s.unread = 0
	s.firstSent = 0
	s.scheduleSend()
}
