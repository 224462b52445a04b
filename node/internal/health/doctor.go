package health

import (
	"context"
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/membership"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/storageroot"
)

// An Outcome says how a check has come out. Package node exports the same values.
type Outcome string

// The outcomes. A warning costs speed or reach, and a failure keeps the site from its work.
const (
	Healthy Outcome = "ok"
	Warning Outcome = "warning"
	Failing Outcome = "failed"
)

// A Diagnosis is the result of one check.
type Diagnosis struct {
	Check   string
	Outcome Outcome
	Finding string
	Remedy  string
}

// A checkName names one of the doctor's checks, and makes its diagnoses.
type checkName string

func (c checkName) ok(finding string) Diagnosis { return Diagnosis{string(c), Healthy, finding, ""} }

func (c checkName) warn(finding, remedy string) Diagnosis {
	return Diagnosis{string(c), Warning, finding, remedy}
}

func (c checkName) fail(finding, remedy string) Diagnosis {
	return Diagnosis{string(c), Failing, finding, remedy}
}

// A Doctor checks a site, its machine, and how other sites see it.
type Doctor struct {
	DB       *kv.DB
	Ledger   *ledger.Ledger
	Peers    *peers.Manager
	Endpoint *membership.Endpoint
	Root     *storageroot.Root
	Monitor  *Monitor
	Home     *home.Home
	// ReadFile reads a file of the operating system.
	ReadFile func(path string) ([]byte, error)
}

// Examine runs every check.
func (d *Doctor) Examine(ctx context.Context) []Diagnosis {
	syncErr := d.Peers.Sync(ctx, record.Members)
	others := peers.Shuffle(d.Peers.ConnectedSites())
	others = others[:min(len(others), peers.SitesAsked)]

	all := []Diagnosis{
		d.checkMembership(),
		d.checkMesh(others, syncErr),
		d.checkPort(ctx, others),
		d.checkClock(ctx, others),
		d.checkDisk(),
		checkOpenFiles(),
		d.checkTCPBuffers(),
		d.checkDatabase(ctx),
	}
	if err := d.readConfig(); err != nil {
		const name checkName = "config"
		all = append(all, name.fail(err.Error(), "correct the file; until then, the node cannot start again"))
	}
	for _, alarm := range d.Monitor.Alarms() {
		if alarm.Kind != Membership && alarm.Kind != Storage { // The checks above cover these two kinds.
			name := checkName(alarm.Kind)
			all = append(all, name.warn(alarm.Message, remedyFor(alarm.Kind)))
		}
	}
	return all
}

// readConfig reads ferry.toml again, since someone may have edited the file after the node started.
func (d *Doctor) readConfig() error {
	config, err := d.Home.Config()
	if err != nil {
		return err
	}
	_, err = membership.ParseProfile(config)
	return err
}

// remedyFor returns the first thing that an admin should do about an alarm of the given kind.
func remedyFor(kind Kind) string {
	switch kind {
	case Damage:
		return "run `ferry verify --repair`"
	case Risk:
		return "find the datasets with `ferry ls --at-risk`, and replicate them"
	case Rule:
		return "find the rule with `ferry rule ls`, and ask `ferry why RULE`"
	case Quota:
		return "drop a dataset, or raise the quota with `ferry settings`"
	case Link:
		return "look at `ferry link ls` and `ferry sites`"
	default:
		return "read the daemon's log for details; `ferry status` shows the alarm until its cause is gone"
	}
}

func (d *Doctor) checkMembership() Diagnosis {
	const name checkName = "membership"
	const warnAhead = 14 * 24 * time.Hour

	self := d.Ledger.Self()
	err := self.CheckActive(time.Now())
	end := time.Unix(self.Expires, 0)
	renew := "ask an admin to run `ferry grant " + self.Name + " --lifetime D`"
	switch {
	case err != nil && self.Revoked:
		return name.fail(err.Error(), "join again, in a new home")
	case err != nil:
		return name.fail(err.Error(), renew)
	case self.Expires != 0 && time.Until(end) < warnAhead:
		return name.warn("it ends at "+end.UTC().Format(time.RFC3339), renew)
	default:
		return name.ok(fmt.Sprintf("%s is a member, as %s", self.Name, self.Role))
	}
}

// checkDatabase reads every row, since damage shows only when it is read.
func (d *Doctor) checkDatabase(ctx context.Context) Diagnosis {
	const name checkName = "database"

	var rows int64
	for _, err := range d.DB.Dump() {
		if err == nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			return name.fail(err.Error(), "see to the disk that has the home")
		}
		rows++
	}
	return name.ok("the one in use can be read, and has " + units.Count(rows, "row"))
}
