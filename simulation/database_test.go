package simulation

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// restartWithoutDatabase stops the node cleanly, erases its database, and starts the node again.
func (s site) restartWithoutDatabase() {
	s.Stop()
	s.Disk.Erase(world.Home + "/db")
	check.OK(s.t, s.Start())
}

func TestAnOpenJobAndASubscriptionOutliveTheDatabase(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		founder.publish(dataset, three)
		check.OK(t, s.Node().Subscribe(t.Context(), node.Subscription{Pattern: "cms:later*"}))
		time.Sleep(time.Minute)
		founder.Stop()
		job := s.order()

		s.restartWithoutDatabase()
		time.Sleep(time.Hour)
		alarms := s.Node().Status().Alarms
		told := func(a node.Alarm) bool { return strings.Contains(a.Message, "Saved: 1 subscription, 1 open job") }
		check.That(t, slices.ContainsFunc(alarms, told), "the alarms are %v", alarms)

		check.OK(t, founder.Start())
		s.await(job, node.JobDone)
		founder.publish("cms:later", tiny)
		s.awaitReplica("cms:later", tiny)
	})
}

func TestAUsedInviteStaysUsedAfterTheDatabaseIsLost(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		used := check.Must(founder.Node().Invite(t.Context(), node.InviteOptions{}))
		open := check.Must(founder.Node().Invite(t.Context(), node.InviteOptions{}))
		join := func(name string, invite node.Invite) error {
			return m.machine(name, simnet.HostConfig{}, simdisk.Config{}).Join(t.Context(), invite.Token, nil)
		}

		check.OK(t, join("first", used))

		founder.Crash()
		founder.restartWithoutDatabase()
		check.Fails(t, join("second", used), "used")
		check.OK(t, join("third", open))
	})
}

func TestAMirrorThatMissedAChangeIsNotTakenForWhole(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.subscribe()
		invite := check.Must(founder.Node().Invite(t.Context(), node.InviteOptions{}))
		join := func(name string) error {
			return m.machine(name, simnet.HostConfig{}, simdisk.Config{}).Join(t.Context(), invite.Token, nil)
		}

		// The first write to the mirror of the database fails, so the mirror misses that the invite was used.
		failed := false
		founder.Disk.SetFault(func(op simdisk.Op, path string) error {
			if failed || op != simdisk.OpWrite || !strings.Contains(path, "db.mirror") {
				return nil
			}
			failed = true
			return syscall.EIO
		})
		check.OK(t, join("first"))

		founder.restartWithoutDatabase()
		check.Fails(t, join("second"), "unknown")
		check.Equal(t, len(founder.Node().Status().Subscriptions), 1)
	})
}
