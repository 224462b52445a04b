// Package health tells a site's admin what is wrong with the site.
//
// An [Alarm] is a trouble that lasts until its cause has gone. A [Monitor] collects the alarms from a list of probes,
// and passes each new alarm to the site's hooks once. A [Doctor] runs slower checks of the machine and the network,
// when the admin asks for them.
package health

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/hook"
)

// CheckEvery is how often a site looks for new alarms, if a hook or a client is waiting for them.
const CheckEvery = 2 * time.Second

// A Kind says what an alarm is about. Package node exports the same values.
type Kind string

// The kinds of alarm.
const (
	Link       Kind = "link"
	Membership Kind = "membership"
	Storage    Kind = "storage"
	Quota      Kind = "quota"
	Damage     Kind = "damage"
	Archive    Kind = "archive"
	Rule       Kind = "rule"
	Hook       Kind = "hook"
	Destroy    Kind = "destroy"
	Database   Kind = "database"
	Risk       Kind = "risk"
)

// Kinds lists every kind of alarm.
var Kinds = []Kind{Link, Membership, Storage, Quota, Damage, Archive, Rule, Hook, Destroy, Database, Risk}

// An Alarm is something wrong at a site that its admin should know of.
type Alarm struct {
	Kind Kind
	// Subject tells the alarm from others of its kind. An alarm whose message changes is still the same alarm.
	Subject string
	Message string
}

// Key identifies the alarm for as long as it lasts.
func (a Alarm) Key() string { return string(a.Kind) + "/" + chunk.Sum([]byte(a.Subject)).String() }

// reportedAlarms has the keys of the alarms that the hooks have been told of, until those alarms end.
var reportedAlarms = kv.Table[bool]("alarm")

// Hooks runs the admin's commands. [hook.Runner] is the real one.
type Hooks interface {
	Has(hook.Event) bool
	Enqueue(*kv.Tx, hook.Notice)
	Wake()
}

// A Monitor collects a site's alarms. It is safe for concurrent use.
type Monitor struct {
	db           *kv.DB
	hooks        Hooks
	probes       []Probe
	log          *slog.Logger
	hooksChanged wake.Signal
}

// NewMonitor returns a Monitor that asks the given probes.
func NewMonitor(db *kv.DB, hooks Hooks, log *slog.Logger, probes ...Probe) *Monitor {
	return &Monitor{db: db, hooks: hooks, probes: probes, log: log, hooksChanged: wake.New()}
}

// Alarms returns the present alarms, sorted by kind and subject.
func (m *Monitor) Alarms() (all []Alarm) {
	for _, probe := range m.probes {
		all = append(all, probe()...)
	}
	slices.SortStableFunc(all, func(a, b Alarm) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Subject, b.Subject))
	})
	return all
}

// NoticeHooks must be called when the site's hooks have been configured anew.
func (m *Monitor) NoticeHooks() { m.hooksChanged.Notify() }

// Run passes new alarms to the site's hooks until ctx ends. It asks no probe while the site has no hook for alarms.
func (m *Monitor) Run(ctx context.Context) {
	pause := CheckEvery
	for m.hooksChanged.Wait(ctx, pause) {
		if !m.hooks.Has(hook.Alarm) {
			pause = 24 * time.Hour
			continue
		}
		pause = CheckEvery

		alarms := m.Alarms()
		m.updateHooks(func(tx *kv.Tx) error {
			if err := m.forgetEnded(tx, alarms); err != nil {
				return err
			}
			m.enqueueNew(tx, alarms...)
			return nil
		})
	}
}

// Raise passes one alarm to the hooks now, unless they have been told of it. It is for a trouble that may be mended
// before Run next looks.
func (m *Monitor) Raise(alarm Alarm) {
	if !m.hooks.Has(hook.Alarm) {
		return
	}
	m.updateHooks(func(tx *kv.Tx) error {
		m.enqueueNew(tx, alarm)
		return nil
	})
}

func (m *Monitor) updateHooks(change func(*kv.Tx) error) {
	if err := m.db.Update(change); err != nil {
		m.log.Warn("cannot tell hooks of an alarm", "reason", err)
	}
	m.hooks.Wake()
}

// forgetEnded forgets the reported alarms that are not among the present ones, so that they are reported again if they
// come back.
func (m *Monitor) forgetEnded(tx *kv.Tx, present []Alarm) error {
	for row, err := range reportedAlarms.Scan(m.db, "") {
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(present, func(a Alarm) bool { return a.Key() == row.Key }) {
			reportedAlarms.Delete(tx, row.Key)
		}
	}
	return nil
}

func (m *Monitor) enqueueNew(tx *kv.Tx, alarms ...Alarm) {
	for _, alarm := range alarms {
		if _, reported, _ := reportedAlarms.Get(tx, alarm.Key()); reported {
			continue
		}
		reportedAlarms.Put(tx, alarm.Key(), true)
		facts := hook.Facts{Kind: string(alarm.Kind), Reason: alarm.Message}
		m.hooks.Enqueue(tx, hook.Notice{Event: hook.Alarm, Facts: facts})
	}
}
