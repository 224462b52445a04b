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

// tiny is the smallest dataset: one file of one byte.
var tiny = files{"a": []byte("1")}

// subscribe subscribes the site to all datasets, and returns the site.
func (s site) subscribe() site {
	check.OK(s.t, s.Node().Subscribe(s.t.Context(), node.Subscription{Pattern: "*"}))
	return s
}

func TestSitesFindEachOtherAtNewAddressesWithTheFounderGone(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		a := m.join(founder, node.RoleSite)
		b := m.join(founder, node.RoleSite).subscribe()
		c := m.join(founder, node.RoleSite)
		time.Sleep(time.Minute)
		for _, s := range []site{founder, a, b, c} {
			s.Crash()
		}

		// Only c keeps its address, so a and b can find each other only through c.
		a.Port = 1
		b.Port = 2
		check.OK(t, a.Start())
		check.OK(t, b.Start())
		a.publish(dataset, tiny)
		time.Sleep(time.Minute)
		check.That(t, !b.has(world.Replica(dataset), tiny), "the sites met although neither knew the other's address")

		check.OK(t, c.Start())
		b.awaitReplica(dataset, tiny)
	})
}

func TestALongPartitionHeals(t *testing.T) {
	check.Long(t)
	skipIfShort(t)
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		// Each half has enough peers of its own, so it has no need to look for the other half.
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
		witness := m.join(founder, node.RoleSite).subscribe()
		sleeper := m.join(founder, node.RoleSite).subscribe()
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
		check.OK(t, witness.Start())
		check.OK(t, sleeper.Start())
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
		check.That(t, slices.Contains(a.holders(), a.Name), "the restored site does not count as a holder")
	})
}

func TestRevocationCutsATransferAndKeepsThoseInvited(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		admin := m.join(founder, node.RoleAdmin)
		holder := m.join(founder, node.RoleSite)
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

		// The revoked admin does not know of its revocation and signs a certificate, which no other member honours.
		mole := m.machine("mole", simnet.HostConfig{}, simdisk.Config{})
		check.OK(t, mole.Join(t.Context(), late.Token, nil))
		admin.Stop()
		_, err := mole.get(false)
		check.That(t, errors.Is(err, node.ErrDenied), "the mole got %v", err)

		invited.mustGet(big)
		newcomer := m.join(founder, node.RoleSite)
		legacy := check.All(t, newcomer.Node().Datasets(t.Context(), node.DatasetQuery{Pattern: "cms:legacy"}))
		check.Equal(t, len(legacy), 1)
	})
}

func TestInvitesAndMembershipsExpire(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, tiny)
		options := node.InviteOptions{Role: node.RoleGuest, Uses: 2, TTL: time.Minute, Lifetime: time.Minute}
		invite := check.Must(founder.Node().Invite(t.Context(), options))
		prompt := m.machine("prompt", simnet.HostConfig{}, simdisk.Config{})
		late := m.machine("late", simnet.HostConfig{}, simdisk.Config{})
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

		b := m.machine("b", simnet.HostConfig{}, simdisk.Config{})
		check.Fails(t, b.Join(t.Context(), token, nil), "used already")
	})
}
