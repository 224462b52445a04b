package node

import (
	"context"

	"github.com/ferrymesh/ferry/node/internal/health"
)

// An AlarmKind says what an alarm is about.
type AlarmKind string

// The kinds of alarm. More may be added.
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

// An Alarm is something wrong at a site that its admin should know of. It lasts until its cause has gone.
type Alarm struct {
	Kind    AlarmKind `json:"kind"`
	Message string    `json:"message"`
}

func describeAlarm(a health.Alarm) Alarm { return Alarm{Kind: AlarmKind(a.Kind), Message: a.Message} }

// A Health says how one of the doctor's checks has come out.
type Health string

// The outcomes of a check. A warning costs speed or reach, and a failure keeps the site from its work.
const (
	Healthy Health = "ok"
	Warning Health = "warning"
	Failing Health = "failed"
)

// A Diagnosis is the outcome of one check.
type Diagnosis struct {
	Check   string `json:"check"`
	Health  Health `json:"health"`
	Finding string `json:"finding"`
	Remedy  string `json:"remedy,omitempty"`
}

// Doctor checks the site, its machine, and how other sites see it.
func (n *Node) Doctor(ctx context.Context) ([]Diagnosis, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	all := convertEach(n.doctor.Examine(ctx), func(d health.Diagnosis) Diagnosis {
		return Diagnosis{Check: d.Check, Health: Health(d.Outcome), Finding: d.Finding, Remedy: d.Remedy}
	})
	return all, context.Cause(ctx)
}
