package pull

import (
	"sync"
	"time"
)

// siteRates has the present rate of each of a site's pulls, in bytes a second. The zero value is ready.
type siteRates struct {
	mu     sync.Mutex
	byPull map[*pull]float64
}

// set records a pull's rate. A rate of zero removes the pull.
func (r *siteRates) set(p *pull, rate float64) {
	r.mu.Lock()
	defer r.mu.Unlock()

	if rate == 0 {
		delete(r.byPull, p)
		return
	}
	if r.byPull == nil {
		r.byPull = map[*pull]float64{}
	}
	r.byPull[p] = rate
}

func (r *siteRates) total() (sum float64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, rate := range r.byPull {
		sum += rate
	}
	return sum
}

// historyLength is how far back a pull's history reaches.
const historyLength = 20 * time.Second

// A history has one point for each of a pull's recent ticks, the oldest first. It is empty until the first byte.
type history []historyPoint

type historyPoint struct {
	at    time.Time
	total int64 // the bytes that the pull had received by then
}

// add records the bytes that have arrived since the last tick.
func (h *history) add(now time.Time, bytes int64) {
	total := h.total() + bytes
	if total == 0 {
		return
	}

	points := append(*h, historyPoint{at: now, total: total})
	// One point beyond historyLength is kept, so that the history covers all of that time.
	for len(points) > 2 && now.Sub(points[1].at) > historyLength {
		points = points[1:]
	}
	*h = points
}

// total returns all the bytes that the pull has received.
func (h history) total() int64 {
	if len(h) == 0 {
		return 0
	}
	return h[len(h)-1].total
}

// rate returns the bytes a second over a window of time that ended ago before the last tick. covered is false if the
// history is too short for the whole window. The rate is then that of the part that the history does cover.
func (h history) rate(ago, window time.Duration) (rate float64, covered bool) {
	end := h.stepBack(len(h)-1, ago)
	start := h.stepBack(end, window)
	if start == end {
		return 0, false
	}
	elapsed := h[end].at.Sub(h[start].at)
	return float64(h[end].total-h[start].total) / elapsed.Seconds(), elapsed >= window
}

// stepBack returns the index of the latest point that is at least d older than the point from, or else of the oldest.
func (h history) stepBack(from int, d time.Duration) int {
	i := from
	for i > 0 && h[from].at.Sub(h[i].at) < d {
		i--
	}
	return i
}
