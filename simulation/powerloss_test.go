package simulation

import (
	"bytes"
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

// This file checks that the promises hold wherever a disk fails. It runs each of several operations again and again,
// and each time has the disk fail at a later call.

var thorough = flag.Bool("thorough", false, "try every kind of disk failure at every call, and not only at some")

// Two versions of the dataset. The second changes, adds and removes files.
var (
	firstEdition = files{
		"big":     check.Bytes(1, mib+1),
		"d/small": []byte("old"),
		"d/gone":  []byte("gone"),
		"empty":   {},
	}
	secondEdition = files{
		"big":     append(check.Bytes(1, mib), 7, 7),
		"d/small": []byte("new"),
		"e/added": []byte("added"),
		"empty":   {},
	}
)

// A diskTrial is one run of an operation at a site whose disk is about to fail.
type diskTrial struct {
	t       *testing.T
	founder site
	// victim is the site whose disk fails.
	victim site
	// acknowledged is set if the operation reported success.
	acknowledged bool
}

// A diskOperation is some work that a disk failure may interrupt.
type diskOperation struct {
	// prepare runs before the failure is armed.
	prepare func(*diskTrial)
	// do runs while the disk may fail, and returns nil if the command reported success.
	do func(context.Context, *diskTrial) error
	// finish runs when the disk works again. It repeats the work if necessary, and checks the result.
	finish func(*diskTrial)
}

var diskOperations = map[string]diskOperation{
	"publish":        publishOperation(false),
	"publish a copy": publishOperation(true),
	"pull":           pullOperation,
	"get":            getOperation,
	"update":         updateOperation,
	"repair":         repairOperation,
	"drop":           dropOperation,
}

func (x *diskTrial) publishFirstEdition() { x.founder.publish(dataset, firstEdition) }

func (x *diskTrial) replicateFirstEdition() {
	x.publishFirstEdition()
	x.victim.replicate()
}

// awaitCopy waits until the victim has the wanted files, and the founder counts it as a holder.
func (x *diskTrial) awaitCopy(want files) {
	x.victim.awaitReplica(dataset, want)
	eventually(x.t, "the site counts as a holder", func() bool {
		return slices.Contains(x.founder.holders(), x.victim.Name)
	})
}

// publishOperation publishes files at the victim, in place or as a copy.
func publishOperation(copied bool) diskOperation {
	o := node.PublishOptions{Dataset: dataset, Paths: []node.Path{"/src"}, Copy: copied}
	return diskOperation{
		prepare: func(x *diskTrial) { x.victim.plant("/src", firstEdition) },
		do:      func(ctx context.Context, x *diskTrial) error { return publishAll(ctx, x.victim.Node(), o) },
		finish: func(x *diskTrial) {
			want := maps.Clone(firstEdition)
			check.That(x.t, x.victim.has("/src", want), "an original was touched")

			if !x.acknowledged {
				want["d/small"] = []byte("changed meanwhile")
				x.victim.plant("/src", files{"d/small": want["d/small"]})
				check.OK(x.t, publishAll(x.t.Context(), x.victim.Node(), o))
			}
			if copied {
				x.victim.Disk.Erase("/src")
			}
			x.founder.mustGet(want)
		},
	}
}

// pullOperation submits a job. Once the job is accepted, it must finish by itself.
var pullOperation = diskOperation{
	prepare: (*diskTrial).publishFirstEdition,
	do: func(ctx context.Context, x *diskTrial) error {
		return errorOf(x.victim.Node().Replicate(ctx, node.ReplicateOptions{Dataset: dataset}))
	},
	finish: func(x *diskTrial) {
		if !x.acknowledged {
			x.victim.order()
		}
		x.awaitCopy(firstEdition)
	},
}

// getOperation pulls the dataset into a plain folder.
var getOperation = diskOperation{
	prepare: (*diskTrial).publishFirstEdition,
	do: func(ctx context.Context, x *diskTrial) error {
		r, err := x.victim.Node().Get(ctx, node.GetOptions{Dataset: dataset, Dest: "/copy"})
		if err == nil && len(r.Problems) > 0 {
			return errors.New(r.Problems[0].Reason)
		}
		return err
	},
	finish: func(x *diskTrial) {
		check.That(x.t, !x.acknowledged || x.victim.has("/copy", firstEdition),
			"the get was acknowledged, but its files are not on disk")
		x.victim.mustGet(firstEdition)
	},
}

// updateOperation publishes a new version of a dataset to which the victim subscribes. The victim must follow, and
// must keep the replaced files, of which it has the only copies.
var updateOperation = diskOperation{
	prepare: func(x *diskTrial) {
		x.publishFirstEdition()
		x.victim.subscribe()
		x.awaitCopy(firstEdition)
	},
	do: func(ctx context.Context, x *diskTrial) error {
		x.founder.Disk.Erase("/src")
		x.founder.publish(dataset, secondEdition)
		gone := node.Choice{Files: []node.Path{"d/gone"}}
		return errorOf(x.founder.Node().Withdraw(ctx, node.WithdrawOptions{Dataset: dataset, Choice: gone}))
	},
	finish: func(x *diskTrial) {
		x.awaitCopy(secondEdition)

		log := check.Must(x.founder.Node().Log(x.t.Context(), dataset))
		oldest := node.GetOptions{Dataset: dataset, Dest: "/old", Version: log[len(log)-1].Version}
		r, err := x.founder.Node().Get(x.t.Context(), oldest)
		check.That(x.t, err == nil && x.founder.has("/old", firstEdition),
			"the first edition is lost: %v %v", err, r.Problems)
	},
}

// repairOperation repairs one rotten file and one edited file. The edit must be set aside, and not lost.
var repairOperation = diskOperation{
	prepare: func(x *diskTrial) {
		x.replicateFirstEdition()
		x.victim.subscribe()
		time.Sleep(time.Minute)
		check.OK(x.t, x.victim.Disk.Rot(world.Replica(dataset)+"/big", 5))
		x.victim.plant(world.Replica(dataset), files{"d/small": []byte("edit")})
	},
	do: func(ctx context.Context, x *diskTrial) error {
		r, err := x.victim.Node().Verify(ctx, node.VerifyOptions{Deep: true, Repair: true})
		if err == nil && r.Damaged+r.Unchecked > 0 {
			return errors.New("damage remains")
		}
		return err
	},
	finish: func(x *diskTrial) {
		check.That(x.t, !x.acknowledged || x.victim.has(world.Replica(dataset), firstEdition),
			"the repair was acknowledged, but its files are not on disk")
		x.victim.verify(node.VerifyOptions{Deep: true, Repair: true})
		x.awaitCopy(firstEdition)

		kept := slices.Collect(maps.Values(x.victim.Disk.Files(world.Root, true)))
		isEdit := func(c simdisk.Contents) bool { return string(c.Bytes()) == "edit" }
		check.That(x.t, slices.ContainsFunc(kept, isEdit), "the edit is lost")
	},
}

// dropOperation drops the victim's replica. Only the root's marker file may be left.
var dropOperation = diskOperation{
	prepare: (*diskTrial).replicateFirstEdition,
	do:      func(ctx context.Context, x *diskTrial) error { return errorOf(x.victim.Node().Drop(ctx, dataset)) },
	finish: func(x *diskTrial) {
		if !x.acknowledged {
			err := x.victim.drop()
			check.That(x.t, err == nil || errors.Is(err, node.ErrNotFound), "dropping again: %v", err)
		}

		left := slices.Sorted(maps.Keys(x.victim.rootFiles()))
		used := x.victim.Node().Status().Used
		check.That(x.t, len(left) == 1 && len(used) == 0, "the drop has left %q, and the site uses %v", left, used)
		check.Equal(x.t, x.founder.holders(), []string{x.founder.Name})
	},
}

// A diskFailure is one way in which a disk can fail at a call.
type diskFailure struct {
	name string
	// err is the error that the call returns. If err is nil, the power is cut instead.
	err error
	// lasting is set if all later calls fail with err too.
	lasting bool
	// These fields say which unsynced changes survive a power cut. Synced changes always survive.
	keepsFolders, keepsFiles, keepsDatabases bool
}

var diskFailures = []diskFailure{
	{name: "power cut"},
	{name: "EIO", err: syscall.EIO},
	{name: "full disk", err: syscall.ENOSPC, lasting: true},
	{name: "lasting EIO", err: syscall.EIO, lasting: true},
	{name: "cut that keeps names", keepsFolders: true},
	{name: "cut that keeps the database", keepsDatabases: true},
	{name: "kill", keepsFolders: true, keepsFiles: true, keepsDatabases: true},
}

func (f diskFailure) isPowerCut() bool { return f.err == nil }

// faultAt returns a fault that makes a site's disk fail at the given call, counting from 0. It describes that call in
// *failedCall. Reads and opens are counted only if the failure is an I/O error.
func (f diskFailure) faultAt(s site, call int, failedCall *string) simdisk.Fault {
	calls := 0
	return func(op simdisk.Op, path string) error {
		reads := op == simdisk.OpRead || op == simdisk.OpOpen
		if reads && !errors.Is(f.err, syscall.EIO) {
			return nil
		}

		this := calls
		calls++
		if this == call {
			*failedCall = fmt.Sprint(op, " ", path)
			if f.isPowerCut() {
				s.Host.PowerOff()
			}
		}

		switch {
		case this < call:
			return nil
		case f.isPowerCut(): // Nothing reaches the disk after the cut.
			return syscall.EIO
		case this == call || f.lasting:
			return f.err
		default:
			return nil
		}
	}
}

// try runs an operation in a new mesh, with the failure at the given call, and checks the outcome. It reports whether
// the operation made enough calls to reach the failure.
func (f diskFailure) try(t *testing.T, operation diskOperation, call int) (reached bool) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		victim := m.join(founder, node.RoleSite)
		x := &diskTrial{t: t, founder: founder, victim: victim}
		var failedCall string
		defer func() {
			reached = failedCall != ""
			if t.Failed() {
				t.Logf("the disk failed at call %d: %s", call, failedCall)
			}
		}()

		operation.prepare(x)
		time.Sleep(3 * time.Second)
		before := victim.Disk.Files(world.Replica(dataset), false)

		victim.Disk.SetFault(f.faultAt(victim, call, &failedCall))
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		x.acknowledged = operation.do(ctx, x) == nil
		time.Sleep(3 * time.Second)
		if f.isPowerCut() {
			victim.Disk.Flush(f.keepsFolders, f.keepsFiles, f.keepsDatabases)
			victim.Crash()
		}
		victim.Disk.SetFault(nil)
		x.checkNoWrongBytes(before)

		check.OK(t, victim.Start())
		time.Sleep(3 * time.Second)
		operation.finish(x)
		eventually(t, "nothing is pending", func() bool { return victim.Node().Status().Pending == 0 })
		check.Equal(t, victim.verify(node.VerifyOptions{Deep: true}), nil)
	})
	return reached
}

// checkNoWrongBytes checks that each file under a final name has the bytes of either edition, or the bytes that it had
// before the operation.
func (x *diskTrial) checkNoWrongBytes(before map[string]simdisk.Contents) {
	for _, folder := range []string{world.Replica(dataset), "/copy"} {
		for path, contents := range x.victim.Disk.Files(folder, false) {
			if strings.Contains(path, manifest.Reserved) {
				continue
			}
			equals := func(data []byte) bool { return data != nil && bytes.Equal(data, contents.Bytes()) }
			known := equals(firstEdition[path]) || equals(secondEdition[path]) || equals(before[path].Bytes())
			check.That(x.t, known, "%s has wrong bytes", path)
		}
	}
}

// callsToFail returns the first call at which diskFailures[i] is tried, and the distance to each next call. When only
// some calls are tried, each failure starts at a different call, so that together they cover more of the operation.
//
// With -thorough, every failure is tried at every call. The long tests do that only for the plain power cut, and
// the quick tests try a fifth of the calls that the long tests try for the other failures.
func callsToFail(i int) (first, step int) {
	switch {
	case *thorough, check.IsLong() && i == 0:
		return 0, 1
	case check.IsLong():
		return i, 17
	default:
		return i, 5 * 17
	}
}

func TestThePromisesHoldWhereverTheDiskFails(t *testing.T) {
	skipIfShort(t)
	for name, operation := range diskOperations {
		for i, failure := range diskFailures {
			t.Run(name+"/"+failure.name, func(t *testing.T) {
				t.Parallel()
				call, step := callsToFail(i)
				for failure.try(t, operation, call) && !t.Failed() {
					check.That(t, call < 2000, "the operation never stops calling the disk")
					call += step
				}
				t.Logf("%d calls", call)
			})
		}
	}
}
