package link

import "time"

// burst is the longest idle time whose tokens a bucket saves up.
const burst = 100 * time.Millisecond

// A bucket is a token bucket, with one token for each byte. Its tokens may be negative.
type bucket struct {
	rate   float64 // tokens a second
	tokens float64
	filled time.Time // when tokens was last brought up to date
}

// fill adds the tokens that have accrued until now. The bucket holds one burst, plus the bytes of the largest request
// that is waiting, so that any request can be satisfied in the end.
func (b *bucket) fill(now time.Time, largestRequest float64) {
	accrued := b.rate * now.Sub(b.filled).Seconds()
	b.tokens = min(b.tokens+accrued, b.rate*burst.Seconds()+largestRequest)
	b.filled = now
}

// timeFor returns how long it takes until the bucket has tokens for the given bytes, but at most a second.
func (b *bucket) timeFor(bytes float64) time.Duration {
	seconds := min((bytes-b.tokens)/max(b.rate, 1), 1)
	return time.Duration(seconds * float64(time.Second))
}
