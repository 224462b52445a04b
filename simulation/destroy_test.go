package simulation

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// Options for the three steps of a destruction: ordering it, undoing it and confirming it.
var (
	inAnHour     = node.DestroyOptions{Wait: time.Hour}
	undoOrder    = node.DestroyOptions{Undo: true}
	confirmOrder = node.DestroyOptions{Confirm: true}
)

// destroy orders, undoes or confirms the dataset's destruction. If the site is not serving, it uses a transient node.
func (s site) destroy(o node.DestroyOptions) (result node.DestroyResult, err error) {
	o.Dataset = dataset
	call := func(n *node.Node) error {
		result, err = n.DestroyAndReport(s.t.Context(), o)
		return err
	}
	if s.Node() != nil {
		err = call(s.Node())
	} else {
		err = s.Visit(call)
	}
	return result, err
}

// hasTiny reports whether the site's replica of the dataset holds exactly the files of tiny.
func (s site) hasTiny() bool { return s.has(world.Replica(dataset), tiny) }

// awaitDestroyed waits until the site's replica of the dataset is empty.
func (s site) awaitDestroyed() {
	s.t.Helper()
	eventually(s.t, s.Name+" has destroyed its copy", func() bool { return s.has(world.Replica(dataset), nil) })
}

// destroyAlarm returns the message of the site's alarm about a delayed destruction, or "" if there is no such alarm.
func (s site) destroyAlarm() string {
	for _, alarm := range s.Node().Status().Alarms {
		if alarm.Kind == node.AlarmDestroy {
			return alarm.Message
		}
	}
	return ""
}

// holderOfTiny has the founder publish tiny as the dataset. It returns a new site that holds the dataset, but is not in
// group cms and so may not change it.
func (m mesh) holderOfTiny(founder site) site {
	holder := m.joinAs(founder, node.RoleSite, "atlas").subscribe()
	founder.publish(dataset, tiny)
	holder.awaitReplica(dataset, tiny)
	return holder
}

func TestAnUndoWinsAtAHolderThatWasDownAndNeverHearsOfIt(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.holderOfTiny(founder)
		bystander := m.joinAs(founder, node.RoleSite, "atlas")
		check.Must(founder.destroy(inAnHour))
		time.Sleep(time.Minute)
		holder.Crash()
		bystander.Crash()

		undo := check.Must(founder.destroy(undoOrder))
		check.Equal(t, undo.Unreached, []string{holder.Name, bystander.Name})
		check.Equal(t, undo.Risk, "")

		founder.Stop()
		check.OK(t, holder.Start())
		check.OK(t, bystander.Start())
		time.Sleep(3 * time.Hour)
		check.That(t, holder.hasTiny(), "silence was taken for consent")
	})
}

func TestTheOrdererWaitsForAnOwnerThatMayHaveUndoneTheOrder(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.holderOfTiny(founder)
		owner := m.joinAs(founder, node.RoleSite, "cms")
		check.Must(founder.destroy(inAnHour))
		time.Sleep(time.Minute)

		heal := m.Net.Isolate(owner.Host)
		check.Equal(t, check.Must(owner.destroy(undoOrder)).Unreached, []string{founder.Name, holder.Name})

		// Repeating the order does not outrank an undo that its author has not heard of.
		check.Must(founder.destroy(inAnHour))
		check.Must(founder.destroy(inAnHour))
		time.Sleep(2 * time.Hour)
		alarm := founder.destroyAlarm()
		check.That(t, strings.Contains(alarm, "cannot hear from "+owner.Name), "the alarm is %q", alarm)
		_, err := founder.destroy(confirmOrder)
		check.Fails(t, err, owner.Name, "--force")

		heal()
		time.Sleep(time.Hour)
		check.That(t, holder.hasTiny() && holder.dataset().Destruction.IsZero(), "the undo has lost")
		check.Equal(t, founder.destroyAlarm(), "")
	})
}

func TestATimelyUndoOutranksAForcedConfirmation(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.holderOfTiny(founder)
		owner := m.joinAs(founder, node.RoleSite, "cms")
		check.Must(founder.destroy(inAnHour))
		time.Sleep(time.Minute)

		holder.Stop()
		heal := m.Net.Isolate(owner.Host)
		check.Must(owner.destroy(undoOrder))

		time.Sleep(time.Hour)
		forced := check.Must(founder.destroy(node.DestroyOptions{Confirm: true, Force: true}))
		check.That(t, len(forced.Warnings) == 1 && strings.Contains(forced.Warnings[0], owner.Name),
			"the warnings are %q", forced.Warnings)

		heal()
		time.Sleep(10 * time.Minute)
		check.OK(t, holder.Start())
		time.Sleep(time.Hour)
		check.That(t, holder.hasTiny() && !founder.dataset().Destroyed, "the confirmation has won")
	})
}

func TestAnOwnerConfirmsForAnOrdererThatIsGone(t *testing.T) {
	for _, fate := range []string{"stopped", "revoked"} {
		t.Run(fate, func(t *testing.T) {
			inMesh(t, func(t *testing.T, m mesh, founder site) {
				holder := m.holderOfTiny(founder)
				orderer := m.joinAs(founder, node.RoleSite, "cms")
				orderer.Stop()
				order := check.Must(orderer.destroy(inAnHour))
				check.That(t, strings.Contains(order.Warnings[0], "--confirm"), "the warnings are %q", order.Warnings)

				if fate == "revoked" {
					check.Must(founder.Node().Revoke(t.Context(), orderer.Name))
				}
				_, err := founder.destroy(confirmOrder)
				check.Fails(t, err, "can be undone until")

				time.Sleep(3 * time.Hour)
				check.That(t, holder.hasTiny(), "the copy was deleted without a confirmation")
				alarm := founder.destroyAlarm()
				check.That(t, strings.Contains(alarm, "--confirm"), "the alarm is %q", alarm)
				_, err = holder.destroy(confirmOrder)
				check.Fails(t, err, "may not publish")

				check.Must(founder.destroy(confirmOrder))
				holder.awaitDestroyed()
				_, err = orderer.destroy(undoOrder)
				check.Fails(t, err)
			})
		})
	}
}

func TestAFastClockAtTheOrdererShortensNoWait(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		var ahead atomic.Int64
		holder := m.holderOfTiny(founder)
		orderer := m.joinWith(founder, "CH", func(s site) {
			s.Clock = func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
		})

		check.Must(orderer.destroy(inAnHour))
		orderer.Stop()
		ahead.Store(int64(2 * time.Hour))
		check.OK(t, orderer.Start())

		time.Sleep(50 * time.Minute)
		check.That(t, orderer.dataset().Destroyed && holder.hasTiny(),
			"the orderer did not confirm the order, or the holder did not wait")

		check.Equal(t, check.Must(founder.destroy(undoOrder)).Risk, "")
		time.Sleep(time.Hour)
		check.That(t, holder.hasTiny() && !orderer.dataset().Destroyed, "the undo has lost")
	})
}

func TestOwnersThatOnlyDialOutAreHeardThroughAHop(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		holder := m.holderOfTiny(founder)
		var owners []site
		for _, name := range []string{"left", "right"} {
			machine := m.machine(name, simnet.HostConfig{DialOnly: true}, simdisk.Config{})
			owners = append(owners, founder.admit(machine, node.RoleSite))
		}
		time.Sleep(time.Minute)

		check.Must(owners[0].Node().CloseDataset(t.Context(), node.CloseOptions{Dataset: dataset}))
		check.Must(owners[0].destroy(node.DestroyOptions{Wait: time.Second}))
		holder.awaitDestroyed()
		for _, owner := range owners {
			check.Equal(t, owner.destroyAlarm(), "")
		}
	})
}
