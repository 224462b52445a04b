package jobstore

import (
	"cmp"
	"time"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/link"
)

const (
	settingsKey = "jobs"

	defaultKeep       = 7 * 24 * time.Hour
	defaultScrubEvery = 30 * 24 * time.Hour
	defaultScrubRate  = 50e6 // Bytes a second.

	maxRetries   = 1_000_000
	maxBackoff   = 24 * time.Hour
	minScrubRate = 10e3
)

// settingsRows is shared with other packages, each of which has its own key.
var settingsRows = kv.Table[Settings]("site")

// Retries say how a job or subscription is tried again after a failed attempt.
type Retries struct {
	// Limit is the most retries in a row. Nil means that no limit is set.
	Limit *int `cbor:"1,keyasint,omitempty"`
	// Backoff is the pause before the first retry. Zero means the default.
	Backoff time.Duration `cbor:"2,keyasint,omitempty"`
}

// Or returns r with its unset fields taken from fallback. A negative limit overrides the fallback's limit, and comes
// back as nil, for no limit.
func (r Retries) Or(fallback Retries) Retries {
	r.Limit = cmp.Or(r.Limit, fallback.Limit)
	r.Backoff = cmp.Or(r.Backoff, fallback.Backoff)
	if r.Limit != nil && *r.Limit < 0 {
		r.Limit = nil
	}
	return r
}

// Check returns an error if a value is outside its limits.
func (r Retries) Check() error {
	if r.Limit != nil && *r.Limit > maxRetries {
		return errkind.Invalid("%d retries are over the limit of %d", *r.Limit, maxRetries)
	}
	if r.Backoff < 0 || r.Backoff > maxBackoff {
		return errkind.Invalid("a backoff must be from 0 to the limit of a day")
	}
	return nil
}

// Settings apply to all of a site's jobs and subscriptions.
type Settings struct {
	// Concurrency is how many tasks run at the same time. Zero lets the scheduler choose.
	Concurrency int `cbor:"1,keyasint,omitempty"`
	// Retries is the default for the jobs that do not have their own.
	Retries Retries `cbor:"2,keyasint"`
	// Keep is how long an ended job is kept. Zero means the default; see [Settings.Kept].
	Keep time.Duration `cbor:"3,keyasint,omitempty"`
	// KeepAside is how long replaced and withdrawn files stay set aside. Zero keeps them until they are purged.
	KeepAside time.Duration `cbor:"4,keyasint,omitempty"`
	// ScrubEvery and ScrubRate are nil for their defaults; see [Settings.Scrub].
	ScrubEvery *time.Duration `cbor:"5,keyasint,omitempty"`
	ScrubRate  *float64       `cbor:"6,keyasint,omitempty"`
}

// Scrub returns how often the site hashes its copies again to find damage, and how many bytes a second it reads to do
// so. An interval of zero turns scrubbing off.
func (s Settings) Scrub() (every time.Duration, rate float64) {
	every = defaultScrubEvery
	if s.ScrubEvery != nil {
		every = *s.ScrubEvery
	}
	rate = defaultScrubRate
	if s.ScrubRate != nil {
		rate = *s.ScrubRate
	}
	return every, rate
}

// Kept returns how long a job is kept after it has ended.
func (s Settings) Kept() time.Duration { return cmp.Or(s.Keep, defaultKeep) }

// Check returns an error if a setting is outside its limits.
func (s Settings) Check() error {
	if s.Keep < 0 || s.KeepAside < 0 {
		return errkind.Invalid("nothing can be kept for a negative time")
	}

	every, rate := s.Scrub()
	tooOften := every != 0 && every < time.Second
	if tooOften || rate < minScrubRate {
		return errkind.Invalid("a scrub must be at least a second after the last, and read at least 10 kB/s")
	}

	if err := link.CheckConcurrency(s.Concurrency); err != nil {
		return err
	}
	return s.Retries.Check()
}

// Settings returns the current settings.
func (s *Store) Settings() Settings {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.settings
}

// Configure stores new settings durably, and puts them into effect. The caller must have checked them.
func (s *Store) Configure(settings Settings) error {
	if err := settingsRows.Save(s.db, settingsKey, settings); err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.settings = settings
	return nil
}
