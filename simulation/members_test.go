package simulation

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

var tiny = files{"a": []byte("1")}

func (s site) subscribe() site {
	check.OK(s.t, s.Node().Subscribe(s.t.Context(), node.Subscription{Pattern: "*"}))
	return s
}

func TestSitesFindEachOtherAtNewAddressesWithTheFounderGone(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		a, b, c := m.join(founder, node.RoleSite), m.join(founder, node.RoleSite).subscribe(), m.join(founder, node.RoleSite)
		time.Sleep(time.Minute)
		for _, s := range []site{founder, a, b, c} {
			s.Crash()
		}
		a.Port, b.Port = 1, 2
		check.OK(t, errors.Join(a.Start(), b.Start()))
		a.publish(dataset, tiny)
		time.Sleep(time.Minute)
		check.That(t, !b.has(world.Replica(dataset), tiny), "they met with no way to")
		check.OK(t, c.Start())
		b.awaitReplica(dataset, tiny)
	})
}

func TestALongPartitionHeals(t *testing.T) {
	slow(t)
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		// Each half is large enough to be content with itself.
		var sites []site
		var west []*simnet.Host
		for i := range 20 {
			sites = append(sites, m.join(founder, node.RoleSite))
			if i < 10 {
				west = append(west, sites[i].Host)
			}
		}
		time.Sleep(time.Minute)
		founder.Stop()
		heal := m.Net.Isolate(west...)
		time.Sleep(5 * time.Minute)
		sites[0].subscribe().publish("cms:west", tiny)
		sites[19].subscribe().publish("cms:east", tiny)
		heal()
		sites[0].awaitReplica("cms:east", tiny)
		sites[19].awaitReplica("cms:west", tiny)
	})
}

func TestASiteThatWasOffForDaysLearnsAllFromAnyPeer(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		witness, sleeper := m.join(founder, node.RoleSite).subscribe(), m.join(founder, node.RoleSite).subscribe()
		time.Sleep(time.Minute)
		sleeper.Stop()
		newcomer := m.join(founder, node.RoleSite)
		var names []catalog.Name
		for i := range 60 {
			names = append(names, catalog.Name(fmt.Sprintf("%s:%d", newcomer.Name, i)))
			newcomer.publish(names[i], tiny)
		}
		for _, name := range names {
			witness.awaitReplica(name, tiny)
		}
		for _, s := range []site{founder, newcomer, witness} {
			s.Stop()
		}
		time.Sleep(5 * 24 * time.Hour)
		check.OK(t, errors.Join(witness.Start(), sleeper.Start()))
		for _, name := range names {
			sleeper.awaitReplica(name, tiny)
		}
	})
}

func TestANodeRestoredFromAnOldBackupCatchesUp(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		a := m.join(founder, node.RoleSite)
		founder.subscribe()
		restore := a.Disk.Backup(world.Home + "/db")
		a.publish(dataset, tiny)
		founder.awaitReplica(dataset, tiny)
		a.Stop()
		restore()
		check.OK(t, a.Start())
		result := a.publish(dataset, files{"b": []byte("2")})
		check.Equal(t, [2]int64{result.Added, result.Unchanged}, [2]int64{1, 1})
		check.That(t, slices.Contains(a.holders(), a.Name), "it does not count as a holder")
	})
}

func TestRevocationCutsATransferAndKeepsThoseInvited(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		admin, holder := m.join(founder, node.RoleAdmin), m.join(founder, node.RoleSite)
		invited := m.join(admin, node.RoleGuest)
		late := check.Must(admin.Node().Invite(t.Context(), node.InviteOptions{}))
		admin.publish("cms:legacy", tiny)
		big := files{"big": check.Bytes(1, 40*mib)}
		holder.publish(dataset, big)

		job := admin.order()
		eventually(t, "bytes flow", func() bool { return holder.sent() > 0 })
		check.Equal(t, check.Must(founder.Node().Revoke(t.Context(), admin.Name)).Name, admin.Name)
		admin.await(job, node.JobWaiting)
		check.That(t, holder.sent() < 20*mib, "the holder sent %d bytes", holder.sent())
		status := admin.Node().Status()
		check.Equal(t, status.Peers, 0)
		check.Fails(t, fmt.Errorf("%v", status.Warnings), "has been revoked")

		// It does not know, and signs; but nobody else honours that.
		mole := m.machine("mole", simnet.HostConfig{}, simdisk.Config{})
		check.OK(t, mole.Join(t.Context(), late.Token, nil))
		admin.Stop()
		_, err := mole.get(false)
		check.That(t, errors.Is(err, node.ErrDenied), "the mole got %v", err)

		invited.mustGet(big)
		check.Equal(t, len(check.All(t, m.join(founder, node.RoleSite).Node().Datasets(t.Context(), node.DatasetQuery{Pattern: "cms:legacy"}))), 1)
	})
}

func TestInvitesAndMembershipsExpire(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, tiny)
		invite := check.Must(founder.Node().Invite(t.Context(), node.InviteOptions{Role: node.RoleGuest, Uses: 2, TTL: time.Minute, Lifetime: time.Minute}))
		prompt, late := m.machine("prompt", simnet.HostConfig{}, simdisk.Config{}), m.machine("late", simnet.HostConfig{}, simdisk.Config{})
		check.OK(t, prompt.Join(t.Context(), invite.Token, nil))
		prompt.mustGet(tiny)
		time.Sleep(12 * time.Minute)
		check.Fails(t, late.Join(t.Context(), invite.Token, nil), "invite expired")
		_, err := prompt.get(false)
		check.Fails(t, err, "membership of prompt ended")
	})
}

func TestAJoinThatFailsAfterRedeemingCanBeRepeated(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		token := check.Must(founder.Node().Invite(t.Context(), node.InviteOptions{})).Token
		a := m.machine("a", simnet.HostConfig{}, simdisk.Config{})
		a.Disk.SetFault(failing(simdisk.OpWrite, world.Root))
		check.Fails(t, a.Join(t.Context(), token, nil), world.Root, "input/output")
		a.Disk.SetFault(nil)
		check.OK(t, a.Join(t.Context(), token, nil))
		check.Fails(t, m.machine("b", simnet.HostConfig{}, simdisk.Config{}).Join(t.Context(), token, nil), "used already")
	})
}
