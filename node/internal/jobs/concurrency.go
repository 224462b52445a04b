package jobs

import (
	"time"
)

const (
	// The limit on concurrency starts at firstConcurrency, and stays between minConcurrency and maxConcurrency.
	firstConcurrency = 4
	minConcurrency   = 2
	maxConcurrency   = 32

	// measureEvery is how long the site's rate is measured before the limit changes.
	measureEvery = 2 * time.Second
	// minGain is the factor by which doubling the limit must raise the rate, or the doubling is undone.
	minGain = 1.1
	// pauseAfterNoGain is how long the limit then stays as it is.
	pauseAfterNoGain = time.Minute
)

// concurrency finds by trial how many tasks should run at once, for a site whose admin has not fixed that. It doubles
// the limit for as long as that raises the rate at which the site receives, and halves the limit when routes fail.
type concurrency struct {
	limit int

	// previousLimit and previousRate (in bytes a second) are from before the latest doubling. The rate is zero unless
	// that doubling is still on trial.
	previousLimit int
	previousRate  float64
	// nextTrial is the earliest time for another doubling.
	nextTrial time.Time

	// measuringSince is when the present measurement began, and receivedBefore the site's count of bytes at that time.
	measuringSince time.Time
	receivedBefore int64
}

// adjust is called repeatedly while tasks are queued, with the number of bytes that the site has received so far.
func (c *concurrency) adjust(now time.Time, received int64) {
	elapsed := now.Sub(c.measuringSince)
	if elapsed < measureEvery {
		return
	}
	rate := float64(received-c.receivedBefore) / elapsed.Seconds()
	c.measuringSince = now
	c.receivedBefore = received

	switch {
	case elapsed > 2*measureEvery: // The queue was empty for a while, so the rate says nothing about the limit.
		c.previousRate = 0
	case c.previousRate > 0 && rate < minGain*c.previousRate:
		c.limit = c.previousLimit
		c.previousRate = 0
		c.nextTrial = now.Add(pauseAfterNoGain)
	case rate > 0 && now.After(c.nextTrial):
		c.previousLimit = c.limit
		c.previousRate = rate
		c.limit = min(2*c.limit, maxConcurrency)
	}
}

// halve is called when a route has failed, which may be a sign of overload.
func (c *concurrency) halve(now time.Time) {
	c.limit = max(c.limit/2, minConcurrency)
	c.previousRate = 0
	c.nextTrial = now.Add(2 * measureEvery)
}
