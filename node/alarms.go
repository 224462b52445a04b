package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/node/internal/hook"
)

// alarmEvery is how often a site with a hook on alarms looks for new ones.
const alarmEvery = 2 * time.Second

// raisedAlarms are those that hooks have been told of, by kind and subject, until they end.
var raisedAlarms = kv.Table[bool]("alarm")

// An AlarmKind says what an alarm is about.
type AlarmKind string

// The kinds. More may be added.
const (
	AlarmLink       AlarmKind = "link"
	AlarmMembership AlarmKind = "membership"
	AlarmStorage    AlarmKind = "storage"
	AlarmQuota      AlarmKind = "quota"
	AlarmDamage     AlarmKind = "damage"
	AlarmArchive    AlarmKind = "archive"
	AlarmRule       AlarmKind = "rule"
	AlarmHook       AlarmKind = "hook"
	AlarmDestroy    AlarmKind = "destroy"
	AlarmDatabase   AlarmKind = "database"
	AlarmRisk       AlarmKind = "risk"
)

var alarmKinds = []AlarmKind{
	AlarmLink, AlarmMembership, AlarmStorage, AlarmQuota, AlarmDamage, AlarmArchive, AlarmRule, AlarmHook,
	AlarmDestroy, AlarmDatabase, AlarmRisk,
}

// An Alarm is something amiss at a site that its admin should know of.
type Alarm struct {
	Kind    AlarmKind `json:"kind"`
	Message string    `json:"message"`
	subject string
}

func (a Alarm) key() string { return string(a.Kind) + "/" + chunk.Sum([]byte(a.subject)).String() }

// alarms returns those that stand.
func (n *Node) alarms() (all []Alarm) {
	add := func(kind AlarmKind, subject string, trouble error) {
		if trouble != nil {
			all = append(all, Alarm{kind, trouble.Error(), subject})
		}
	}
	self := n.ledger.Self()
	for _, message := range n.links.Alarms() {
		all = append(all, Alarm{AlarmLink, message, message})
	}
	add(AlarmMembership, "", self.CheckActive(time.Now()))
	if self.Holds() {
		add(AlarmStorage, "", n.root.Online())
		all = append(all, n.rootHealth.alarms()...)
	}
	all = append(all, n.databaseAlarms()...)
	all = append(all, n.descriptionAlarms()...)
	add(AlarmQuota, "", n.quota.Excess())
	add(AlarmArchive, "", n.archive.Alarm())
	all = append(all, n.damageAlarms()...)
	all = append(all, riskAlarms(n.risks.Summary())...)
	for id, reason := range n.placement.Stuck() {
		add(AlarmRule, string(id), fmt.Errorf("rule %s is stuck: %s", id, reason))
	}
	for name, obstacle := range n.destruction.Stuck() {
		add(AlarmDestroy, string(name), obstacle)
	}
	for name, where := range n.copies.Stranded() {
		add(AlarmStorage, "hidden/"+string(name), where)
	}
	for key, failure := range n.hooks.Alarms() {
		add(AlarmHook, key, failure)
	}
	slices.SortStableFunc(all, func(a, b Alarm) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.subject, b.subject)) })
	return all
}

// damageAlarms has one for each of the first few datasets with a damaged copy.
func (n *Node) damageAlarms() (all []Alarm) {
	looked := 0
	for flaw, err := range n.copies.BadCopies("") {
		looked++
		if err != nil || looked > maxProblems || len(all) == maxShown {
			break
		} else if len(all) == 0 || all[len(all)-1].subject != string(flaw.Dataset) {
			all = append(all, damageAlarm(flaw))
		}
	}
	return all
}

func damageAlarm(flaw replica.BadCopy) Alarm {
	return Alarm{AlarmDamage, fmt.Sprintf("the file %q of %s is %s; `ferry verify` lists all that is damaged", flaw.Path, flaw.Dataset, flaw.Damage), string(flaw.Dataset)}
}

// raise tells hooks of the alarms that they have not heard of. If those are all that stand, it forgets the others.
func (n *Node) raise(alarms []Alarm, all bool) {
	if !n.hooks.Has(hook.Alarm) {
		return
	}
	defer n.hooks.Wake()
	err := n.db.Update(func(tx *kv.Tx) error {
		for row, err := range raisedAlarms.Scan(n.db, "") {
			if err != nil {
				return err
			} else if all && !slices.ContainsFunc(alarms, func(a Alarm) bool { return a.key() == row.Key }) {
				raisedAlarms.Delete(tx, row.Key)
			}
		}
		for _, a := range alarms {
			if _, told, _ := raisedAlarms.Get(tx, a.key()); !told {
				raisedAlarms.Put(tx, a.key(), true)
				n.hooks.Enqueue(tx, hook.Notice{Event: hook.Alarm, Facts: hook.Facts{Kind: string(a.Kind), Reason: a.Message}})
			}
		}
		return nil
	})
	if err != nil {
		n.options.Logger.Warn("cannot tell hooks of an alarm", "reason", err)
	}
}

func (n *Node) watchAlarms(ctx context.Context) {
	for pause := alarmEvery; n.realarm.Wait(ctx, pause); {
		pause = 24 * time.Hour
		if n.hooks.Has(hook.Alarm) {
			pause = alarmEvery
			n.raise(n.alarms(), true)
		}
	}
}
