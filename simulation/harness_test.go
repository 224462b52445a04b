package simulation

import (
	"bytes"
	"fmt"
	"log/slog"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// This file has the harness that most tests of this package use. A test calls inMesh, adds sites to the mesh, and
// drives them through the methods of site. The nodes are production code; only the clock, the network and the disks
// are simulated, so time.Sleep(time.Hour) takes a moment of real time.

const (
	// dataset is the dataset that a helper works on, unless the helper takes a name.
	dataset catalog.Name = "cms:run"

	mib = 1 << 20

	// uplink is the rate at which a machine can send, in bytes a second.
	uplink = 10e6
)

// files holds the contents of files, by path.
type files = map[string][]byte

// A mesh is a simulated world whose files have real bytes. In the mesh that inMesh builds, the round trip between two
// machines takes 20 ms, and each machine has an uplink of 10 MB/s.
type mesh struct {
	*world.World
	t     *testing.T
	moved wake.Signal // notified whenever a node renames a file
}

// A site is one machine of a mesh. Its methods are short forms of common calls. A method that returns no error stops
// the test if its call fails.
type site struct {
	*world.Site
	t *testing.T
	*extras
}

// extras holds the changeable fields of a site. They are behind a pointer because a site is passed by value.
type extras struct {
	country string           // the value of the site's "country" tag
	toml    string           // text that is added to ferry.toml when the site joins
	tape    *simtape.Library // nil if the site has no tape library
}

// inMesh runs a test under a virtual clock, in a mesh whose founder is serving.
func inMesh(t *testing.T, test func(t *testing.T, m mesh, founder site)) {
	// The network is a star. Vertex 0 is its centre, and every other vertex has a place for one machine.
	config := simnet.Config{Vertices: 129, Window: 3 * mib, MTU: 1500}
	for v := 1; v < config.Vertices; v++ {
		down := simnet.Link{To: v, Latency: 5 * time.Millisecond, Rate: 10 * uplink}
		up := simnet.Link{From: v, Latency: 5 * time.Millisecond, Rate: uplink}
		config.Links = append(config.Links, down, up)
	}
	inNetwork(t, config, test)
}

// inNetwork is like inMesh, but on a given network. The founder is at vertex 1, and each machine that is added takes
// the next vertex.
func inNetwork(t *testing.T, config simnet.Config, test func(t *testing.T, m mesh, founder site)) {
	synctest.Test(t, func(t *testing.T) {
		m := mesh{world.New(config, false), t, wake.New()}
		defer time.Sleep(time.Minute) // Let the last timers of libp2p fire before the test ends.
		defer m.Close()

		founder := m.machine("founder", simnet.HostConfig{}, simdisk.Config{})
		check.OK(t, founder.Found(nil))
		check.OK(t, founder.Start())

		test(t, m, founder)
	})
}

// machine adds a machine with a disk of 1 TiB. The machine belongs to no mesh yet.
func (m mesh) machine(name string, host simnet.HostConfig, disk simdisk.Config) site {
	host.Vertex = len(m.Sites) + 1
	disk.Size = 1 << 40
	if disk.Watch == nil {
		disk.Watch = func(e simdisk.Event) {
			if e.Op == simdisk.OpMove {
				m.moved.Notify()
			}
		}
	}

	s := site{m.Add(name, host, disk), m.t, &extras{}}
	s.Logger = slog.New(slog.NewTextHandler(m.t.Output(), nil)).With("at", name)
	return s
}

// admit invites a machine into the mesh, as a member of group cms, and returns it. The newcomer starts to serve unless
// it is a guest.
func (s site) admit(newcomer site, role node.Role) site {
	s.t.Helper()
	return s.admitVia(newcomer, "", role)
}

// admitVia is like admit, but the newcomer joins through the site named via, unless via is empty.
func (s site) admitVia(newcomer site, via string, role node.Role) site {
	s.t.Helper()
	invite, err := s.Node().Invite(s.t.Context(), node.InviteOptions{Role: role, Groups: []string{"cms"}, Via: via})
	check.OK(s.t, err)

	newcomer.Laptop = role == node.RoleGuest
	check.OK(s.t, newcomer.Join(s.t.Context(), invite.Token, nil))
	if role != node.RoleGuest {
		check.OK(s.t, newcomer.Start())
	}
	return newcomer
}

// join adds a new machine as a member of group cms. The member serves unless it is a guest.
func (m mesh) join(inviter site, role node.Role) site {
	m.t.Helper()
	return inviter.admit(m.machine(fmt.Sprint("m", len(m.Sites)), simnet.HostConfig{}, simdisk.Config{}), role)
}

// joinWith adds a site of group cms that is tagged with a country. The prepare functions run on its machine before
// it joins.
func (m mesh) joinWith(inviter site, country string, prepare ...func(site)) site {
	m.t.Helper()
	return m.joinAndStart(inviter, node.InviteOptions{Groups: []string{"cms"}}, country, prepare)
}

// joinAs adds a member with the given role and groups. The member serves even if it is a guest.
func (m mesh) joinAs(inviter site, role node.Role, groups ...string) site {
	m.t.Helper()
	return m.joinAndStart(inviter, node.InviteOptions{Role: role, Groups: groups}, "CH", nil)
}

// joinAndStart adds a machine, prepares it, has it join with a new invite, and starts its node.
func (m mesh) joinAndStart(inviter site, o node.InviteOptions, country string, prepare []func(site)) site {
	s := m.machine(fmt.Sprint("m", len(m.Sites)), simnet.HostConfig{}, simdisk.Config{})
	s.country = country
	for _, step := range prepare {
		step(s)
	}

	invite := check.Must(inviter.Node().Invite(m.t.Context(), o))
	check.OK(m.t, s.Join(m.t.Context(), invite.Token, map[string]string{"country": country}))
	check.OK(m.t, s.Amend(s.toml))
	check.OK(m.t, s.Start())
	return s
}

// plant writes files into a folder on the site's disk, as a user would, without the node's knowledge.
func (s site) plant(folder string, contents files) {
	for name, data := range contents {
		check.OK(s.t, s.Disk.Plant(path.Join(folder, name), simdisk.Real(data)))
	}
}

// publish writes files into /src/NAME, and publishes that whole folder in place.
func (s site) publish(name catalog.Name, contents files) node.PublishResult {
	s.t.Helper()
	s.plant("/src/"+string(name), contents)
	options := node.PublishOptions{Dataset: name, Paths: []node.Path{"/src/" + node.Path(name)}}
	result, err := s.Node().Publish(s.t.Context(), options)
	check.OK(s.t, err)
	return result
}

// order submits a job that replicates the dataset to this site, and does not wait for the job.
func (s site) order() node.JobID {
	s.t.Helper()
	job, err := s.Node().Replicate(s.t.Context(), node.ReplicateOptions{Dataset: dataset})
	check.OK(s.t, err)
	return job.ID
}

func (s site) job(id node.JobID) node.Job { return check.Must(s.Node().Job(s.t.Context(), id)) }

// await waits until a job is in the wanted state, and returns the job as it was at that moment.
func (s site) await(id node.JobID, want node.JobState) node.Job {
	s.t.Helper()
	var job node.Job
	eventually(s.t, "the job is "+string(want), func() bool {
		job = s.job(id)
		return job.State == want
	})
	return job
}

// replicate fetches the dataset into the site's storage root, and returns the finished job.
func (s site) replicate() node.Job {
	s.t.Helper()
	return s.await(s.order(), node.JobDone)
}

// get pulls the dataset into /copy. If the site is not serving, get uses a transient node, as a laptop does.
func (s site) get(force bool) (result node.GetResult, err error) {
	get := func(n *node.Node) error {
		result, err = n.Get(s.t.Context(), node.GetOptions{Dataset: dataset, Dest: "/copy", Force: force})
		return err
	}
	if s.Node() != nil {
		err = get(s.Node())
	} else {
		err = s.Visit(get)
	}
	return result, err
}

// mustGet pulls the dataset into /copy, and checks that the folder then has exactly the wanted files.
func (s site) mustGet(want files) node.GetResult {
	s.t.Helper()
	result, err := s.get(false)
	check.OK(s.t, err)
	check.Equal(s.t, result.Problems, nil)
	check.That(s.t, s.has("/copy", want),
		"the copy differs: %v", slices.Sorted(maps.Keys(s.Disk.Files("/copy", true))))
	return result
}

// has reports whether a folder would hold exactly the wanted files after a power cut. It ignores ferry's temporary
// files, whose names start with ".ferry-partial".
func (s site) has(folder string, want files) bool {
	durable := s.Disk.Files(folder, true)
	maps.DeleteFunc(durable, func(name string, _ simdisk.Contents) bool {
		return strings.HasPrefix(name, ".ferry-partial")
	})
	return maps.EqualFunc(durable, want, func(got simdisk.Contents, want []byte) bool {
		return bytes.Equal(got.Bytes(), want)
	})
}

// awaitReplica waits until the site's replica of a dataset durably holds exactly the wanted files.
func (s site) awaitReplica(name catalog.Name, want files) {
	s.t.Helper()
	eventually(s.t, s.Name+" has "+string(name), func() bool { return s.has(world.Replica(name), want) })
}

// sent returns how many bytes of file content the site's node has sent since it started.
func (s site) sent() (bytes int64) {
	for _, link := range s.Node().Links() {
		bytes += link.Sent
	}
	return bytes
}

// holders returns the names of the sites at which this site can locate a complete copy of the dataset.
func (s site) holders() (names []string) {
	for _, replica := range check.Must(s.Node().Locate(s.t.Context(), node.LocateOptions{Dataset: dataset})) {
		if replica.Complete {
			names = append(names, replica.Site)
		}
	}
	return names
}

// eventually polls a condition until it is true, and fails the test after 20 minutes of virtual time. The pauses grow
// with the wait, so that a long wait needs few polls.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	start := time.Now()
	for !holds() {
		waited := time.Since(start)
		check.That(t, waited < 20*time.Minute, "timed out waiting until %s", what)
		time.Sleep(max(10*time.Millisecond, waited/50))
	}
}

// skipIfShort skips a test under -short, which is how the tests are run with the race detector. A test that is too slow
// even for a plain "go test" also calls check.Long.
func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for the race detector")
	}
}
