package link

import (
	"math"
	"time"
)

const (
	// meterMemory is the time constant, in busy time, with which a meter's older measurements fade.
	meterMemory = 10 * time.Second
	// meterLife is how long a measurement stays valid while the direction is idle.
	meterLife = 30 * time.Minute
	// A meter gives no rate until it has seen meterBytes or meterTime. With less, it would measure the round trip and
	// not the link's speed.
	meterBytes = 4 << 20
	meterTime  = time.Second
)

// A meter measures a direction's rate. It counts only the time during which at least one span was open, so that idle
// periods do not lower the rate.
type meter struct {
	spans   int // how many spans are open
	updated time.Time
	bytes   float64 // the bytes that have moved, with older bytes fading exponentially
	busy    float64 // the seconds of busy time, fading in the same way
}

// change brings the meter up to now, and then adds to the number of open spans and to the bytes that have moved.
func (m *meter) change(now time.Time, spans int, bytes int64) {
	elapsed := now.Sub(m.updated)
	if m.spans > 0 {
		kept := math.Exp(-elapsed.Seconds() / meterMemory.Seconds())
		m.bytes *= kept
		m.busy = m.busy*kept + (1-kept)*meterMemory.Seconds()
	} else if elapsed > meterLife {
		m.forget()
	}

	m.spans += spans
	m.bytes += float64(bytes)
	m.updated = now
}

func (m *meter) forget() {
	m.bytes = 0
	m.busy = 0
}

// rate returns bytes a second, or zero if the measurement is too old or too short.
func (m *meter) rate(now time.Time) float64 {
	tooShort := m.busy == 0 || (m.bytes < meterBytes && m.busy < meterTime.Seconds())
	if tooShort || now.Sub(m.updated) > meterLife {
		return 0
	}
	return m.bytes / m.busy
}
