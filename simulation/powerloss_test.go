package simulation

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

var thorough = flag.Bool("thorough", false, "try every kind of disk fault at every call, and not each in turn")

var (
	firstEdition  = files{"big": check.Bytes(1, mib+1), "d/small": []byte("old"), "d/gone": []byte("gone"), "empty": {}}
	secondEdition = files{"big": append(check.Bytes(1, mib), 7, 7), "d/small": []byte("new"), "e/added": []byte("added"), "empty": {}}
)

// A trial is one piece of work at a site whose disk is about to fail.
type trial struct {
	founder, s site
	// acknowledged is set once a command has said that it has done its work.
	acknowledged bool
}

// A deed is prepared on a sound disk, done on a failing one, and finished once that is sound again.
type deed struct {
	prepare, finish func(*trial)
	do              func(context.Context, *trial) error
}

func (x *trial) replica() { x.founder.publish(dataset, firstEdition); x.s.replicate() }

func (x *trial) has(want files) {
	x.s.awaitReplica(dataset, want)
	eventually(x.s.t, "it counts as a copy", func() bool { return slices.Contains(x.founder.holders(), x.s.Name) })
}

func publishing(copied bool) deed {
	o := node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/src"}, Copy: copied}
	return deed{
		prepare: func(x *trial) { x.s.plant("/src", firstEdition) },
		do:      func(ctx context.Context, x *trial) error { return whole(x.s.Node().Publish(ctx, o)) },
		finish: func(x *trial) {
			want := maps.Clone(firstEdition)
			check.That(x.s.t, x.s.has("/src", want), "an original was touched")
			if !x.acknowledged {
				want["d/small"] = []byte("changed meanwhile")
				x.s.plant("/src", files{"d/small": want["d/small"]})
				check.OK(x.s.t, whole(x.s.Node().Publish(x.s.t.Context(), o)))
			}
			if copied {
				x.s.Disk.Erase("/src")
			}
			x.founder.mustGet(want)
		},
	}
}

func whole(r node.PublishResult, err error) error {
	if err == nil && r.Failed > 0 {
		err = errors.New(r.Problems[0].Reason)
	}
	return err
}

var deeds = map[string]deed{
	"publish": publishing(false), "publish a copy": publishing(true),
	"pull": {
		prepare: func(x *trial) { x.founder.publish(dataset, firstEdition) },
		do: func(ctx context.Context, x *trial) error {
			_, err := x.s.Node().Replicate(ctx, node.ReplicateOptions{Dataset: dataset})
			return err
		},
		finish: func(x *trial) {
			if !x.acknowledged {
				x.s.order()
			}
			x.has(firstEdition)
		},
	},
	"get": {
		prepare: func(x *trial) { x.founder.publish(dataset, firstEdition) },
		do: func(ctx context.Context, x *trial) error {
			r, err := x.s.Node().Get(ctx, node.GetOptions{Dataset: dataset, Dest: "/copy"})
			if err == nil && len(r.Problems) > 0 {
				err = errors.New(r.Problems[0].Reason)
			}
			return err
		},
		finish: func(x *trial) {
			check.That(x.s.t, !x.acknowledged || x.s.has("/copy", firstEdition), "it was acknowledged, and is not on disk")
			x.s.mustGet(firstEdition)
		},
	},
	"update": {
		prepare: func(x *trial) { x.founder.publish(dataset, firstEdition); x.s.subscribe(); x.has(firstEdition) },
		do: func(ctx context.Context, x *trial) error {
			x.founder.Disk.Erase("/src")
			x.founder.publish(dataset, secondEdition)
			_, err := x.founder.Node().Withdraw(ctx, node.WithdrawOptions{Dataset: dataset, Choice: node.Choice{Files: []node.Path{"d/gone"}}})
			return err
		},
		finish: func(x *trial) {
			x.has(secondEdition)
			log := check.Must(x.founder.Node().Log(x.s.t.Context(), dataset))
			r, err := x.founder.Node().Get(x.s.t.Context(), node.GetOptions{Dataset: dataset, Dest: "/old", Version: log[len(log)-1].Version})
			check.That(x.s.t, err == nil && x.founder.has("/old", firstEdition), "the first edition is lost: %v %v", err, r.Problems)
		},
	},
	"repair": {
		prepare: func(x *trial) {
			x.replica()
			x.s.subscribe()
			time.Sleep(time.Minute)
			check.OK(x.s.t, x.s.Disk.Rot(world.Replica(dataset)+"/big", 5))
			x.s.plant(world.Replica(dataset), files{"d/small": []byte("edit")})
		},
		do: func(ctx context.Context, x *trial) error {
			r, err := x.s.Node().Verify(ctx, node.VerifyOptions{Deep: true, Repair: true})
			if err == nil && r.Damaged+r.Unchecked > 0 {
				err = errors.New("damage remains")
			}
			return err
		},
		finish: func(x *trial) {
			check.That(x.s.t, !x.acknowledged || x.s.has(world.Replica(dataset), firstEdition), "it was acknowledged, and is not on disk")
			x.s.verify(node.VerifyOptions{Deep: true, Repair: true})
			x.has(firstEdition)
			kept := slices.Collect(maps.Values(x.s.Disk.Files(world.Root, true)))
			check.That(x.s.t, slices.ContainsFunc(kept, func(c simdisk.Contents) bool { return string(c.Bytes()) == "edit" }), "the edit is lost")
		},
	},
	"drop": {
		prepare: (*trial).replica,
		do:      func(ctx context.Context, x *trial) error { _, err := x.s.Node().Drop(ctx, dataset); return err },
		finish: func(x *trial) {
			if !x.acknowledged {
				err := x.s.drop()
				check.That(x.s.t, err == nil || errors.Is(err, node.ErrNotFound), "dropping again: %v", err)
			}
			left := slices.Sorted(maps.Keys(x.s.rootFiles()))
			check.That(x.s.t, len(left) == 1 && len(x.s.Node().Status().Used) == 0, "it has left %q, and uses %v", left, x.s.Node().Status().Used)
			check.Equal(x.s.t, x.founder.holders(), []string{x.founder.Name})
		},
	},
}

// A mishap is what becomes of a disk at one call.
type mishap struct {
	name string
	// With no error the power is cut, and only what was synced survives, or what flush adds.
	err     error
	lasting bool
	flush   [3]bool
}

var mishaps = []mishap{
	{name: "power cut"}, {name: "EIO", err: syscall.EIO}, {name: "full disk", err: syscall.ENOSPC, lasting: true},
	{name: "lasting EIO", err: syscall.EIO, lasting: true},
	{name: "cut that keeps names", flush: [3]bool{true, false, false}}, {name: "cut that keeps the database", flush: [3]bool{false, false, true}},
	{name: "kill", flush: [3]bool{true, true, true}},
}

// strike has a mishap befall a disk at one of its calls, and notes which that was.
func (h mishap) strike(s site, call int, at *string) simdisk.Fault {
	return func(op simdisk.Op, path string) error {
		if reads := op == simdisk.OpRead || op == simdisk.OpOpen; reads && !errors.Is(h.err, syscall.EIO) {
			return nil
		} else if call--; call == -1 {
			*at = fmt.Sprint(op, " ", path)
			if h.err == nil {
				s.Host.PowerOff()
			}
		} else if call > -1 || h.err != nil && !h.lasting {
			return nil
		}
		return cmp.Or(h.err, error(syscall.EIO))
	}
}

// try reports whether the deed came as far as the call.
func (h mishap) try(t *testing.T, d deed, call int) (struck bool) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		x, at := &trial{founder: founder, s: m.join(founder, node.RoleSite)}, ""
		defer func() {
			struck = at != ""
			if t.Failed() {
				t.Logf("that was call %d: %s", call, at)
			}
		}()
		d.prepare(x)
		time.Sleep(3 * time.Second)
		before := x.s.Disk.Files(world.Replica(dataset), false)
		x.s.Disk.SetFault(h.strike(x.s, call, &at))
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		x.acknowledged = d.do(ctx, x) == nil
		time.Sleep(3 * time.Second)
		if h.err == nil {
			x.s.Disk.Flush(h.flush[0], h.flush[1], h.flush[2])
			x.s.Crash()
		}
		x.s.Disk.SetFault(nil)
		for _, folder := range []string{world.Replica(dataset), "/copy"} {
			for path, c := range x.s.Disk.Files(folder, false) {
				known := func(data []byte) bool { return data != nil && bytes.Equal(data, c.Bytes()) }
				check.That(t, strings.Contains(path, manifest.Reserved) || known(firstEdition[path]) || known(secondEdition[path]) || known(before[path].Bytes()), "%s has wrong bytes", path)
			}
		}
		check.OK(t, x.s.Start())
		time.Sleep(3 * time.Second)
		d.finish(x)
		eventually(t, "nothing is pending", func() bool { return x.s.Node().Status().Pending == 0 })
		check.Equal(t, x.s.verify(node.VerifyOptions{Deep: true}), nil)
	})
	return struck
}

// The power is cut at every write, sync and rename. Without -thorough, the other mishaps come at only some calls.
func TestThePromisesHoldWhereverTheDiskFails(t *testing.T) {
	slow(t)
	for name, d := range deeds {
		for i, h := range mishaps {
			t.Run(name+"/"+h.name, func(t *testing.T) {
				t.Parallel()
				call, step := 0, 1
				if i > 0 && !*thorough {
					call, step = i, 17
				}
				for ; h.try(t, d, call) && !t.Failed(); call += step {
					check.That(t, call < 2000, "it never ends")
				}
				t.Logf("%d calls", call)
			})
		}
	}
}
