package node

import (
	"cmp"
	"context"
	"maps"
	"time"

	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/quota"
)

// Settings apply to all of a site's traffic and storage, and change with no restart. In a change, a field that is nil
// leaves its setting as it is.
type Settings struct {
	// LimitIn and LimitOut are in bytes a second. Zero means no limit.
	LimitIn  *float64 `json:"limit_in,omitempty"`
	LimitOut *float64 `json:"limit_out,omitempty"`
	// Relay lets the site forward files between other members. It keeps up to Buffer bytes of those files for a while.
	Relay  *bool  `json:"relay,omitempty"`
	Buffer *int64 `json:"buffer,omitempty"`
	// OwnFirst ranks the site's own transfers above those that it relays.
	OwnFirst *bool `json:"own_first,omitempty"`
	// The next four are site expressions. An empty expression has no effect. Neighbours chooses the only members to
	// which the site connects directly. Prefer chooses the sources that it tries first, and Exclude those that it never
	// uses.
	Neighbours *string `json:"neighbours,omitempty"`
	Prefer     *string `json:"prefer,omitempty"`
	Exclude    *string `json:"exclude,omitempty"`
	// Deny chooses the members to which the site gives no files and no lists of files, and for which it does no work.
	Deny *string `json:"deny,omitempty"`
	// Quota is the most bytes in the storage root. GroupQuotas has the most bytes for the datasets of each scope that
	// it names. Zero means no quota. A change of GroupQuotas leaves the scopes that it does not name as they are.
	Quota       *int64           `json:"quota,omitempty"`
	GroupQuotas map[string]int64 `json:"group_quotas"`
	// Accept has the scopes whose datasets the site takes for rules and for other members' jobs. Empty means all
	// scopes.
	Accept *[]string `json:"accept,omitempty"`
	// Concurrency is how many jobs and subscribed datasets are worked on at once. With zero, the site finds the best
	// number.
	Concurrency *int `json:"concurrency,omitempty"`
	// Retries is how often in a row a job is tried again before it fails. With -1, a job is tried for as long as it
	// takes.
	Retries *int `json:"retries,omitempty"`
	// Backoff is the first pause between two attempts. Each later pause is twice as long.
	Backoff *time.Duration `json:"backoff_ns,omitempty"`
	// KeepJobs is how long a job is remembered after it has ended.
	KeepJobs *time.Duration `json:"keep_jobs_ns,omitempty"`
	// KeepAside is how long replaced and withdrawn files are kept. Zero means until they are purged.
	KeepAside *time.Duration `json:"keep_aside_ns,omitempty"`
	// ScrubEvery is how often all copies are read to find rot, or zero for never. ScrubRate is in bytes a second.
	ScrubEvery *time.Duration `json:"scrub_every_ns,omitempty"`
	ScrubRate  *float64       `json:"scrub_rate,omitempty"`
}

// Settings returns the settings in force. No field of the result is nil.
func (n *Node) Settings() Settings {
	links := n.links.Site()
	room := n.quota.Settings()
	work := n.jobStore.Settings()
	scrubEvery, scrubRate := work.Scrub()

	groupQuotas := map[string]int64{}
	maps.Copy(groupQuotas, room.Quota.Groups)
	retries := -1
	if work.Retries.Limit != nil {
		retries = *work.Retries.Limit
	}

	return Settings{
		LimitIn:     &links.LimitIn,
		LimitOut:    &links.LimitOut,
		Relay:       &links.Relay,
		Buffer:      &links.Buffer,
		OwnFirst:    &links.OwnFirst,
		Neighbours:  &links.Neighbours,
		Prefer:      &links.Prefer,
		Exclude:     &links.Exclude,
		Deny:        &links.Deny,
		Quota:       &room.Quota.Site,
		GroupQuotas: groupQuotas,
		Accept:      new(nonNil(room.Accept)),
		Concurrency: &work.Concurrency,
		Retries:     &retries,
		Backoff:     new(cmp.Or(work.Retries.Backoff, time.Second)),
		KeepJobs:    new(work.Kept()),
		KeepAside:   &work.KeepAside,
		ScrubEvery:  &scrubEvery,
		ScrubRate:   &scrubRate,
	}
}

// Configure changes settings durably, and returns all the settings that are then in force.
func (n *Node) Configure(ctx context.Context, change Settings) (Settings, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	for _, expression := range []*string{change.Neighbours, change.Prefer, change.Exclude, change.Deny} {
		if expression == nil {
			continue
		}
		if err := n.peers.CheckSiteExpression(ctx, *expression); err != nil {
			return Settings{}, err
		}
	}

	defer n.lockSettings()()
	work := change.appliedToJobs(n.jobStore.Settings())
	if err := work.Check(); err != nil {
		return Settings{}, err
	}
	room := change.appliedToQuota(n.quota.Settings())
	if err := room.Check(); err != nil {
		return Settings{}, err
	}

	err := n.saveSettings(change, work, room)
	n.on.settingsChanged.fire() // Some settings may have been saved even after an error.
	return n.Settings(), err
}

// saveSettings stores a change. The settings for links check themselves as they are stored, so they go first.
func (n *Node) saveSettings(change Settings, work jobstore.Settings, room quota.Settings) error {
	if err := n.links.ConfigureSite(change.applyToLinks); err != nil {
		return err
	}
	if err := n.jobStore.Configure(work); err != nil {
		return err
	}

	// Deny is among these because it changes whose rules the site takes a share of.
	if change.Quota == nil && change.GroupQuotas == nil && change.Accept == nil && change.Deny == nil {
		return nil
	}
	defer n.on.quotaChanged.fire()
	return n.quota.Configure(room)
}

// setIfGiven copies a value into a setting, unless the value is nil.
func setIfGiven[T any](setting, value *T) {
	if value != nil {
		*setting = *value
	}
}

func (s Settings) applyToLinks(links *link.Site) {
	setIfGiven(&links.LimitIn, s.LimitIn)
	setIfGiven(&links.LimitOut, s.LimitOut)
	setIfGiven(&links.Relay, s.Relay)
	setIfGiven(&links.Buffer, s.Buffer)
	setIfGiven(&links.OwnFirst, s.OwnFirst)
	setIfGiven(&links.Neighbours, s.Neighbours)
	setIfGiven(&links.Prefer, s.Prefer)
	setIfGiven(&links.Exclude, s.Exclude)
	setIfGiven(&links.Deny, s.Deny)
}

func (s Settings) appliedToJobs(work jobstore.Settings) jobstore.Settings {
	setIfGiven(&work.Concurrency, s.Concurrency)
	setIfGiven(&work.Retries.Backoff, s.Backoff)
	setIfGiven(&work.KeepAside, s.KeepAside)
	setIfGiven(&work.Keep, s.KeepJobs)
	if s.ScrubEvery != nil {
		work.ScrubEvery = new(*s.ScrubEvery)
	}
	if s.ScrubRate != nil {
		work.ScrubRate = new(*s.ScrubRate)
	}
	work.Retries = jobstore.Retries{Limit: s.Retries}.Or(work.Retries)
	return work
}

func (s Settings) appliedToQuota(room quota.Settings) quota.Settings {
	setIfGiven(&room.Quota.Site, s.Quota)
	if s.Accept != nil {
		room.Accept = sortedSet(*s.Accept)
	}

	groups := map[string]int64{}
	maps.Copy(groups, room.Quota.Groups)
	maps.Copy(groups, s.GroupQuotas)
	maps.DeleteFunc(groups, func(_ string, bytes int64) bool { return bytes == 0 })
	room.Quota.Groups = groups
	return room
}
