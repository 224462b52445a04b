package health

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/node/internal/hook"
	"github.com/ferrymesh/ferry/node/internal/risk"
)

// A fakeSite has one probe, whose alarms a test sets. It also implements Hooks, and records what the hooks are told.
type fakeSite struct {
	db *kv.DB

	mu       sync.Mutex
	hasHook  bool
	alarms   []Alarm
	probed   int
	enqueued []string
	// told has the messages that were enqueued before the latest call of Wake.
	told []string
}

func newFakeSite() *fakeSite {
	return &fakeSite{db: check.Must(kv.Open(dssync.MutexWrap(datastore.NewMapDatastore()))), hasHook: true}
}

func (s *fakeSite) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func (s *fakeSite) Has(event hook.Event) (has bool) {
	s.locked(func() { has = s.hasHook && event == hook.Alarm })
	return has
}

func (s *fakeSite) Enqueue(_ *kv.Tx, notice hook.Notice) {
	s.locked(func() { s.enqueued = append(s.enqueued, notice.Facts.Kind+": "+notice.Facts.Reason) })
}

func (s *fakeSite) Wake() {
	s.locked(func() {
		s.told = append(s.told, s.enqueued...)
		s.enqueued = nil
	})
}

func (s *fakeSite) probe() (alarms []Alarm) {
	s.locked(func() {
		s.probed++
		alarms = s.alarms
	})
	return alarms
}

// runMonitor runs a new Monitor for the site until stop is called or the test ends.
func (s *fakeSite) runMonitor(t *testing.T) (_ *Monitor, stop func()) {
	m := NewMonitor(s.db, s, slog.New(slog.DiscardHandler), s.probe)
	ctx, stop := context.WithCancel(t.Context())
	go m.Run(ctx)
	return m, stop
}

// toldOf sets the site's alarms, lets the monitor look a few times, and returns the new messages that the hooks got.
func (s *fakeSite) toldOf(alarms ...Alarm) (told []string) {
	s.locked(func() { s.alarms = alarms })
	time.Sleep(3 * CheckEvery)
	synctest.Wait()

	s.locked(func() {
		told = s.told
		s.told = nil
	})
	return told
}

var (
	overQuota = Alarm{Kind: Quota, Message: "1 GB over"}
	rottenRun = Alarm{Kind: Damage, Subject: "cms:run", Message: "rotten"}
)

func TestAHookIsToldOfAnAlarmOnceAndAgainAfterTheAlarmHasEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := newFakeSite()
		site.runMonitor(t)
		check.Equal(t, site.toldOf(overQuota), []string{"quota: 1 GB over"})
		check.Equal(t, site.toldOf(overQuota, rottenRun), []string{"damage: rotten"})

		reworded := Alarm{Kind: Quota, Message: "2 GB over"}
		check.Equal(t, site.toldOf(reworded, rottenRun), nil)

		check.Equal(t, site.toldOf(rottenRun), nil)
		check.Equal(t, site.toldOf(overQuota, rottenRun), []string{"quota: 1 GB over"})
	})
}

func TestARestartDoesNotRepeatAnAlarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := newFakeSite()
		_, stop := site.runMonitor(t)
		check.Equal(t, len(site.toldOf(overQuota)), 1)
		stop()

		site.runMonitor(t)
		check.Equal(t, site.toldOf(overQuota, rottenRun), []string{"damage: rotten"})
	})
}

func TestRaiseReportsAnAlarmThatNoProbeSeesAndKeepsTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := newFakeSite()
		m, _ := site.runMonitor(t)
		check.Equal(t, len(site.toldOf(overQuota)), 1)

		m.Raise(rottenRun)
		m.Raise(rottenRun)
		check.Equal(t, site.toldOf(overQuota), []string{"damage: rotten"})
	})
}

func TestNoProbeIsAskedUntilTheSiteHasAHook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := newFakeSite()
		site.hasHook = false
		m, _ := site.runMonitor(t)
		m.Raise(rottenRun)
		check.Equal(t, site.toldOf(overQuota), nil)
		check.Equal(t, site.probed, 0)

		site.locked(func() { site.hasHook = true })
		m.NoticeHooks()
		check.Equal(t, site.toldOf(overQuota), []string{"quota: 1 GB over"})
	})
}

func TestProbesGiveAlarmsInOrderOfKindAndSubject(t *testing.T) {
	m := NewMonitor(nil, nil, nil,
		RuleProbe(func() map[decide.RuleID]string { return map[decide.RuleID]string{"r1": "no room"} }),
		Check(Quota, "", func() error { return errors.New("over") }),
		Check(Archive, "", func() error { return nil }),
		Messages(Link, func() []string { return []string{"", "halted"} }),
		Each(Hook, "queue/", func() map[string]error {
			return map[string]error{"b": errors.New("exit 1"), "a": errors.New("exit 2")}
		}),
	)

	check.Equal(t, m.Alarms(), []Alarm{
		{Kind: Hook, Subject: "queue/a", Message: "exit 2"},
		{Kind: Hook, Subject: "queue/b", Message: "exit 1"},
		{Kind: Link, Subject: "halted", Message: "halted"},
		{Kind: Quota, Message: "over"},
		{Kind: Rule, Subject: "r1", Message: "rule r1 is stuck: no room"},
	})
}

func TestOnlyOverdueDatasetsRaiseARiskAlarm(t *testing.T) {
	var levels [risk.Safe]risk.Level
	probe := RiskProbe(func() [risk.Safe]risk.Level { return levels })

	levels[0] = risk.Level{Datasets: 5}
	check.Equal(t, probe(), nil)

	levels[0] = risk.Level{Datasets: 5, Overdue: 1, Example: "cms:lost"}
	levels[1] = risk.Level{Datasets: 3, Overdue: 3, Example: "cms:run"}
	alarms := probe()
	check.Equal(t, len(alarms), 2)
	check.Equal(t, alarms[0].Message, "files of cms:lost have no copy in reach; `ferry ls --at-risk` says more")
	check.Equal(t, alarms[1].Message,
		"files of cms:run and 2 other datasets have only one copy in reach; `ferry ls --at-risk` says more")
}
