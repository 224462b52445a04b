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
	defaultKeep = 7 * 24 * time.Hour

	maxRetries, maxBackoff = 1_000_000, 24 * time.Hour
)

var settingsRows = kv.Table[Settings]("site")

// Retries say how work that fell short is tried again.
type Retries struct {
	// Limit is how often in a row, or nil for as long as it takes.
	Limit *int `cbor:"1,keyasint,omitempty"`
	// Backoff is the first pause, or zero for the default.
	Backoff time.Duration `cbor:"2,keyasint,omitempty"`
}

// Or fills in what is not set. A limit below zero sets none.
func (r Retries) Or(fallback Retries) Retries {
	r = Retries{cmp.Or(r.Limit, fallback.Limit), cmp.Or(r.Backoff, fallback.Backoff)}
	if r.Limit != nil && *r.Limit < 0 {
		r.Limit = nil
	}
	return r
}

// Check checks the values.
func (r Retries) Check() error {
	if r.Limit != nil && *r.Limit > maxRetries {
		return errkind.Invalid("%d retries are over the limit of %d", *r.Limit, maxRetries)
	}
	if r.Backoff < 0 || r.Backoff > maxBackoff {
		return errkind.Invalid("a backoff must be from 0 to the limit of a day")
	}
	return nil
}

// Settings hold for all of a site's jobs and subscriptions.
type Settings struct {
	// Concurrency is how many are worked on at once, or zero to have it found.
	Concurrency int           `cbor:"1,keyasint,omitempty"`
	Retries     Retries       `cbor:"2,keyasint"`
	Keep        time.Duration `cbor:"3,keyasint,omitempty"`
	// KeepAside is how long what they have set aside stays, or zero for ever.
	KeepAside time.Duration `cbor:"4,keyasint,omitempty"`
	// ScrubEvery and ScrubRate are nil for their defaults.
	ScrubEvery *time.Duration `cbor:"5,keyasint,omitempty"`
	ScrubRate  *float64       `cbor:"6,keyasint,omitempty"`
}

// Scrub returns how often what they have brought is read again, or zero for never, and at how many bytes a second.
func (s Settings) Scrub() (every time.Duration, rate float64) {
	return *cmp.Or(s.ScrubEvery, new(30*24*time.Hour)), *cmp.Or(s.ScrubRate, new(50e6))
}

// Kept returns how long a job is remembered after it has ended.
func (s Settings) Kept() time.Duration { return cmp.Or(s.Keep, defaultKeep) }

// Check checks the values.
func (s Settings) Check() error {
	if s.Keep < 0 || s.KeepAside < 0 {
		return errkind.Invalid("nothing can be kept for a negative time")
	}
	if every, rate := s.Scrub(); every != 0 && every < time.Second || rate < 10e3 {
		return errkind.Invalid("a scrub must be at least a second after the last, and read at least 10 kB/s")
	}
	return cmp.Or(link.CheckConcurrency(s.Concurrency), s.Retries.Check())
}

// Settings returns those in force.
func (b *Store) Settings() Settings {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.settings
}

// Configure replaces them durably.
func (b *Store) Configure(s Settings) error {
	if err := settingsRows.Save(b.db, settingsKey, s); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.settings = s
	return nil
}
