package node

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/quota"
)

// Settings hold for all of a site's traffic, and change with no restart. In a change, what is nil stays
// as it is.
type Settings struct {
	// LimitIn and LimitOut are in bytes a second; zero is no limit.
	LimitIn  *float64 `json:"limit_in,omitempty"`
	LimitOut *float64 `json:"limit_out,omitempty"`
	// Relay lets the site carry others' files, and keep up to Buffer bytes of them for a while.
	Relay  *bool  `json:"relay,omitempty"`
	Buffer *int64 `json:"buffer,omitempty"`
	// OwnFirst ranks its own pulls above what it relays.
	OwnFirst *bool `json:"own_first,omitempty"`
	// These are site expressions, and say nothing if they are empty: the only members with which it has
	// direct links, the sources that go first, and those that it never uses.
	Neighbours *string `json:"neighbours,omitempty"`
	Prefer     *string `json:"prefer,omitempty"`
	Exclude    *string `json:"exclude,omitempty"`
	// Deny is a site expression for the members that it gives no files or lists of them, and does nothing for.
	Deny *string `json:"deny,omitempty"`
	// Quota is the most bytes in the storage root, and GroupQuotas the most for the datasets of each scope that they
	// name. Zero is no quota. A change of GroupQuotas leaves the others as they are.
	Quota       *int64           `json:"quota,omitempty"`
	GroupQuotas map[string]int64 `json:"group_quotas"`
	// Accept has the scopes whose datasets it takes for rules and for other members' jobs, or none for all.
	Accept *[]string `json:"accept,omitempty"`
	// Concurrency is how many jobs and subscribed datasets are worked on at once; zero has it found.
	Concurrency *int `json:"concurrency,omitempty"`
	// Retries is how often in a row a job is tried again before it fails; -1 is for as long as it takes.
	Retries *int `json:"retries,omitempty"`
	// Backoff is the first pause between attempts, which then doubles.
	Backoff *time.Duration `json:"backoff_ns,omitempty"`
	// KeepJobs is how long a job is remembered after it has ended.
	KeepJobs *time.Duration `json:"keep_jobs_ns,omitempty"`
	// KeepAside is how long replaced and withdrawn files stay; zero is until they are purged.
	KeepAside *time.Duration `json:"keep_aside_ns,omitempty"`
	// ScrubEvery is how often all copies are read to find rot, or zero for never. ScrubRate is in bytes a second.
	ScrubEvery *time.Duration `json:"scrub_every_ns,omitempty"`
	ScrubRate  *float64       `json:"scrub_rate,omitempty"`
}

// Settings returns all that are in force.
func (n *Node) Settings() Settings {
	s, j := n.links.Site(), n.reconciler.book.Settings()
	every, rate := j.Scrub()
	room, groups := n.quota.Settings(), map[string]int64{}
	maps.Copy(groups, room.Quota.Groups)
	return Settings{
		&s.LimitIn, &s.LimitOut, &s.Relay, &s.Buffer, &s.OwnFirst, &s.Neighbours, &s.Prefer, &s.Exclude,
		&s.Deny, &room.Quota.Site, groups, new(append([]string{}, room.Accept...)),
		&j.Concurrency, new(*cmp.Or(j.Retries.Limit, new(-1))), new(cmp.Or(j.Retries.Backoff, time.Second)), new(j.Kept()), &j.KeepAside,
		&every, &rate,
	}
}

func assign[T any](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// Configure changes settings durably, and returns all that are then in force.
func (n *Node) Configure(ctx context.Context, change Settings) (Settings, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	for _, text := range []*string{change.Neighbours, change.Prefer, change.Exclude, change.Deny} {
		if err := n.checkSites(ctx, text); err != nil {
			return Settings{}, err
		}
	}
	r := n.reconciler
	r.deciding <- struct{}{}
	defer func() { <-r.deciding }()
	jobs := r.book.Settings()
	assign(&jobs.Concurrency, change.Concurrency)
	assign(&jobs.Retries.Backoff, change.Backoff)
	assign(&jobs.KeepAside, change.KeepAside)
	assign(&jobs.Keep, change.KeepJobs)
	if change.ScrubEvery != nil {
		jobs.ScrubEvery = new(*change.ScrubEvery)
	}
	if change.ScrubRate != nil {
		jobs.ScrubRate = new(*change.ScrubRate)
	}
	jobs.Retries = jobstore.Retries{Limit: change.Retries}.Or(jobs.Retries)
	room := n.quota.Settings()
	change.applyTo(&room)
	if err := cmp.Or(jobs.Check(), room.Check()); err != nil {
		return Settings{}, err
	}
	err := n.links.ConfigureSite(func(s *link.Site) {
		assign(&s.LimitIn, change.LimitIn)
		assign(&s.LimitOut, change.LimitOut)
		assign(&s.Relay, change.Relay)
		assign(&s.Buffer, change.Buffer)
		assign(&s.OwnFirst, change.OwnFirst)
		assign(&s.Neighbours, change.Neighbours)
		assign(&s.Prefer, change.Prefer)
		assign(&s.Exclude, change.Exclude)
		assign(&s.Deny, change.Deny)
	})
	if err == nil {
		err = r.book.Configure(jobs)
	}
	if err == nil && (change.Quota != nil || change.GroupQuotas != nil || change.Accept != nil || change.Deny != nil) {
		err = n.setSpace(room)
	}
	n.host.Expel()
	r.hurry()
	n.rescrub.Notify()
	return n.Settings(), err
}

func (s Settings) applyTo(room *quota.Settings) {
	assign(&room.Quota.Site, s.Quota)
	if s.Accept != nil {
		room.Accept = slices.Compact(slices.Sorted(slices.Values(*s.Accept)))
	}
	groups := map[string]int64{}
	maps.Copy(groups, room.Quota.Groups)
	maps.Copy(groups, s.GroupQuotas)
	maps.DeleteFunc(groups, func(_ string, bytes int64) bool { return bytes == 0 })
	room.Quota.Groups = groups
}

func (n *Node) configureSpace(change func(*quota.Settings)) error {
	n.reconciler.deciding <- struct{}{}
	defer func() { <-n.reconciler.deciding }()
	room := n.quota.Settings()
	change(&room)
	return n.setSpace(room)
}

func (n *Node) setSpace(room quota.Settings) error {
	err := n.quota.Configure(room)
	n.placement.Invalidate()
	n.reconciler.roomMayBeFree()
	n.retrim.Notify()
	return err
}

// trim evicts whatever is over a quota, until the node stops.
func (n *Node) trim(ctx context.Context) {
	for pause, failures := time.Second, 0; n.retrim.Wait(ctx, pause); {
		pause, failures = wake.Backoff(failures+4, time.Hour), failures+1
		if n.quota.Trim(ctx) == nil {
			pause, failures = time.Hour, 0
		}
	}
}

// checkSites refuses a site expression with a word that nothing has, since a slip could cut the site off.
func (n *Node) checkSites(ctx context.Context, text *string) error {
	if text == nil || *text == "" {
		return nil
	}
	known := func(word string) error {
		if !slices.ContainsFunc(n.ledger.Members(), func(m trust.Member) bool {
			_, tagged := m.Tags[word]
			return tagged || strings.EqualFold(m.Name, word)
		}) {
			return fmt.Errorf("no member or tag is called %q; `ferry sites` lists them", word)
		}
		return nil
	}
	if _, err := siteexpr.Parse(*text, known); err == nil {
		return nil
	}
	_ = n.neighbours.refresh(ctx, record.Members) // what is stored may do
	_, err := siteexpr.Parse(*text, known)
	return err
}
