package transfer

import (
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// intake is what all of a site's pulls know together.
type intake struct {
	mu     sync.Mutex
	rates  map[*pull]float64
	barren map[routeKey]time.Time
}

func (i *intake) report(p *pull, rate float64) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.rates[p] = rate
	if rate == 0 {
		delete(i.rates, p)
	}
}

func (i *intake) total() (rate float64) {
	i.mu.Lock()
	defer i.mu.Unlock()
	for _, each := range i.rates {
		rate += each
	}
	return rate
}

func (i *intake) markFruitless(path []peer.ID) {
	i.mu.Lock()
	defer i.mu.Unlock()
	maps.DeleteFunc(i.barren, func(_ routeKey, at time.Time) bool { return time.Since(at) > fruitlessFor })
	i.barren[keyOf(path)] = time.Now()
}

func (i *intake) fruitless(path []peer.ID) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	return time.Since(i.barren[keyOf(path)]) < fruitlessFor
}

// historyLength is the time over which a pull's rate is averaged for an estimate.
const historyLength = 20 * time.Second

// A history is the bytes that a pull has had at each of its recent ticks, from its first byte on.
type history []sample

type sample struct {
	at    time.Time
	bytes int64
}

func (h *history) add(now time.Time, bytes int64) {
	bytes += h.total()
	if bytes == 0 {
		return
	}
	for *h = append(*h, sample{now, bytes}); len(*h) > 2 && now.Sub((*h)[1].at) > historyLength; {
		*h = (*h)[1:]
	}
}

func (h history) total() int64 {
	if len(h) == 0 {
		return 0
	}
	return h[len(h)-1].bytes
}

// rate returns the bytes a second over a window that ended some time ago, and whether the history
// reaches that far. If it does not, the rate is that of what there is.
func (h history) rate(ago, window time.Duration) (rate float64, whole bool) {
	back := func(from int, by time.Duration) int {
		i := from
		for i > 0 && h[from].at.Sub(h[i].at) < by {
			i--
		}
		return i
	}
	end := back(len(h)-1, ago)
	start := back(end, window)
	if start == end {
		return 0, false
	}
	elapsed := h[end].at.Sub(h[start].at)
	return float64(h[end].bytes-h[start].bytes) / elapsed.Seconds(), elapsed >= window
}
