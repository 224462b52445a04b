package simulation

import (
	"bytes"
	"cmp"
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

const (
	dataset catalog.Name = "cms:run"
	mib                  = 1 << 20
	uplink               = 10e6
)

type files = map[string][]byte

// A mesh is production nodes with real bytes, 20 ms apart, each with an uplink of 10 MB/s.
type mesh struct {
	*world.World
	t     *testing.T
	moved wake.Signal // some node has renamed a file
}

// A site adds short forms of the calls that must not fail.
type site struct {
	*world.Site
	t *testing.T
	*extras
}

type extras struct {
	country, toml string
	tape          *simtape.Library
}

// inMesh runs a test under a virtual clock, in a mesh whose founder is serving.
func inMesh(t *testing.T, test func(t *testing.T, m mesh, founder site)) {
	config := simnet.Config{Vertices: 129, Window: 3 * mib, MTU: 1500}
	for v := 1; v < config.Vertices; v++ {
		config.Links = append(config.Links,
			simnet.Link{To: v, Latency: 5 * time.Millisecond, Rate: 10 * uplink}, simnet.Link{From: v, Latency: 5 * time.Millisecond, Rate: uplink})
	}
	inNetwork(t, config, test)
}

// inNetwork is inMesh on any network. Machines take its vertices from the second on.
func inNetwork(t *testing.T, config simnet.Config, test func(t *testing.T, m mesh, founder site)) {
	synctest.Test(t, func(t *testing.T) {
		m := mesh{world.New(config, false), t, wake.New()}
		defer time.Sleep(time.Minute) // for the libraries' last timers
		defer m.Close()
		founder := m.machine("founder", simnet.HostConfig{}, simdisk.Config{})
		check.OK(t, founder.Found(nil))
		check.OK(t, founder.Start())
		test(t, m, founder)
	})
}

func (m mesh) machine(name string, host simnet.HostConfig, disk simdisk.Config) site {
	host.Vertex, disk.Size = len(m.Sites)+1, 1<<40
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

func (s site) admit(newcomer site, role node.Role) site {
	s.t.Helper()
	return s.admitVia(newcomer, "", role)
}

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

// join adds a member, which serves unless it is a guest.
func (m mesh) join(inviter site, role node.Role) site {
	m.t.Helper()
	return inviter.admit(m.machine(fmt.Sprint("m", len(m.Sites)), simnet.HostConfig{}, simdisk.Config{}), role)
}

// joinWith adds a site in a country, after preparing its machine.
func (m mesh) joinWith(inviter site, country string, prepare ...func(site)) site {
	m.t.Helper()
	return m.enrol(inviter, node.InviteOptions{Groups: []string{"cms"}}, country, prepare)
}

// joinAs adds a member of some groups, which serves whatever its role.
func (m mesh) joinAs(inviter site, role node.Role, groups ...string) site {
	m.t.Helper()
	return m.enrol(inviter, node.InviteOptions{Role: role, Groups: groups}, "CH", nil)
}

func (m mesh) enrol(inviter site, o node.InviteOptions, country string, prepare []func(site)) site {
	s := m.machine(fmt.Sprint("m", len(m.Sites)), simnet.HostConfig{}, simdisk.Config{})
	s.country = country
	for _, step := range prepare {
		step(s)
	}
	check.OK(m.t, s.Join(m.t.Context(), check.Must(inviter.Node().Invite(m.t.Context(), o)).Token, map[string]string{"country": country}))
	check.OK(m.t, cmp.Or(s.Amend(s.toml), s.Start()))
	return s
}

func (s site) plant(folder string, contents files) {
	for name, data := range contents {
		check.OK(s.t, s.Disk.Plant(path.Join(folder, name), simdisk.Real(data)))
	}
}

func (s site) publish(name catalog.Name, contents files) node.PublishResult {
	s.t.Helper()
	s.plant("/src/"+string(name), contents)
	result, err := s.Node().Publish(s.t.Context(), node.PublishOptions{Dataset: name, Paths: []node.Path{"/src/" + node.Path(name)}})
	check.OK(s.t, err)
	return result
}

func (s site) order() node.JobID {
	s.t.Helper()
	job, err := s.Node().Replicate(s.t.Context(), node.ReplicateOptions{Dataset: dataset})
	check.OK(s.t, err)
	return job.ID
}

func (s site) job(id node.JobID) node.Job { return check.Must(s.Node().Job(s.t.Context(), id)) }

func (s site) await(id node.JobID, want node.JobState) node.Job {
	s.t.Helper()
	var job node.Job
	eventually(s.t, "the job is "+string(want), func() bool { job = s.job(id); return job.State == want })
	return job
}

func (s site) replicate() node.Job { s.t.Helper(); return s.await(s.order(), node.JobDone) }

// get pulls the dataset into /copy, with the site's node or else as a laptop does.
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

func (s site) mustGet(want files) node.GetResult {
	s.t.Helper()
	result, err := s.get(false)
	check.OK(s.t, err)
	check.Equal(s.t, result.Problems, nil)
	check.That(s.t, s.has("/copy", want), "the copy differs: %v", slices.Sorted(maps.Keys(s.Disk.Files("/copy", true))))
	return result
}

// has reports whether a folder would hold exactly these files after a power cut.
func (s site) has(folder string, want files) bool {
	durable := s.Disk.Files(folder, true)
	maps.DeleteFunc(durable, func(name string, _ simdisk.Contents) bool { return strings.HasPrefix(name, ".ferry-partial") })
	return maps.EqualFunc(durable, want, func(got simdisk.Contents, want []byte) bool { return bytes.Equal(got.Bytes(), want) })
}

func (s site) awaitReplica(name catalog.Name, want files) {
	s.t.Helper()
	eventually(s.t, s.Name+" has "+string(name), func() bool { return s.has(world.Replica(name), want) })
}

// sent returns the bytes of files that the site's node has sent.
func (s site) sent() (bytes int64) {
	for _, link := range s.Node().Links() {
		bytes += link.Sent
	}
	return bytes
}

func (s site) holders() (names []string) {
	for _, replica := range check.Must(s.Node().Locate(s.t.Context(), node.LocateOptions{Dataset: dataset})) {
		if replica.Complete {
			names = append(names, replica.Site)
		}
	}
	return names
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(max(10*time.Millisecond, time.Since(start)/50)) {
		check.That(t, time.Since(start) < 20*time.Minute, "it never came about that %s", what)
	}
}

// slow leaves a test out of the short run, which is the race detector's.
func slow(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for the race detector")
	}
}
