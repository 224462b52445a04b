package simulation

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// frames are the options for publishing /frames. A file named like H-32 gets the attributes site=H and start=32.
var frames = node.PublishOptions{
	Dataset:   dataset,
	Paths:     []node.Path{"/frames"},
	FileAttrs: node.FileAttrs{Patterns: []string{`(?P<site>\w)-(?P<start>\d+)`}},
}

// watch publishes files as they appear in /frames, until stop is called.
func (s site) watch() (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var watching sync.WaitGroup
	watching.Go(func() {
		for _, err := range s.Node().Watch(ctx, frames) {
			if err != nil && ctx.Err() == nil {
				s.t.Error(err)
			}
		}
	})
	return func() {
		cancel()
		watching.Wait()
	}
}

func TestASubscriptionByQueryKeepsUpWithAWatchedFolder(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		want := files{}
		check.OK(t, s.Node().Subscribe(t.Context(), node.Subscription{Pattern: "cms:*", Where: "site=H,start>=32"}))
		founder.plant("/frames", files{"H-99.part": []byte("never finished")})
		stop := founder.watch()
		defer stop()

		for start := 0; start < 320; start += 16 {
			name := fmt.Sprint("H-", start)
			frame := check.Bytes(byte(start/16), 1000)
			for size := 100; size <= len(frame); size += 100 { // Each file takes ten seconds to write.
				time.Sleep(time.Second)
				founder.plant("/frames", files{name: frame[:size], "L" + name[1:]: frame[1:size]})
			}

			time.Sleep(6 * time.Second)
			if start >= 32 {
				want[name] = frame
			}
			check.That(t, s.has(world.Replica(dataset), want), "the subscriber is behind at frame %d", start)
		}

		for _, p := range check.Must(s.Node().Log(t.Context(), dataset)) {
			check.That(t, p.Replaced == 0, "a file was published before it was complete")
		}
		replicas := check.Must(s.Node().Locate(t.Context(), node.LocateOptions{Dataset: dataset}))
		folder := node.Path(world.Replica(dataset))
		check.Equal(t, replicas[1], node.Replica{Site: s.Name, Files: 18, Bytes: 18_000, OnDisk: 18, Folder: folder})
	})
}

func TestQueriesAreMetInOrderOfPriority(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		urgent := files{"L-1": check.Bytes(1, 4*mib)}
		for priority, where := range []string{"site=H", "site=L"} {
			subscription := node.Subscription{Pattern: "cms:*", Where: where, Priority: priority}
			check.OK(t, s.Node().Subscribe(t.Context(), subscription))
		}

		founder.plant("/frames", files{"H-1": large["large"], "L-1": urgent["L-1"]})
		check.Must(founder.Node().Publish(t.Context(), frames))
		s.awaitReplica(dataset, urgent)

		// A new urgent file also overtakes the large transfer that is under way.
		urgent["L-2"] = check.Bytes(2, 4*mib)
		founder.plant("/frames", files{"L-2": urgent["L-2"]})
		check.Must(founder.Node().Publish(t.Context(), frames))
		s.awaitReplica(dataset, urgent)
		urgent["H-1"] = large["large"]
		s.awaitReplica(dataset, urgent)
	})
}

func TestCorrectingAttributesMovesOnlyWhatIsNewlyWanted(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		all := files{"H-1": check.Bytes(1, mib), "L-1": check.Bytes(2, 1000)}
		check.OK(t, s.Node().Subscribe(t.Context(), node.Subscription{Pattern: "cms:*", Where: "site=H;good=yes"}))

		founder.plant("/frames", all)
		check.Must(founder.Node().Publish(t.Context(), frames))
		s.awaitReplica(dataset, files{"H-1": all["H-1"]})

		good := node.FileAttrs{EachFile: map[string]string{"good": "yes"}}
		r := check.Must(founder.Node().SetAttrs(t.Context(), node.AttrOptions{Dataset: dataset, FileAttrs: good}))
		check.Equal(t, r.Amended, 2)
		check.Equal(t, r.HashedBytes, 0)
		s.awaitReplica(dataset, all)
		check.Equal(t, founder.sent(), mib+1000)

		eventually(t, "both sites count as holders", func() bool { return len(s.holders()) == 2 })
		options := node.FilesOptions{Dataset: dataset, Choice: node.Choice{Where: "site=L"}}
		listed := check.All(t, s.Node().Files(t.Context(), options))
		check.Equal(t, listed[0].Attrs, map[string]string{"site": "L", "start": "1", "good": "yes"})
	})
}

func TestRegisteredFilesStayPrivateUntilReleased(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite).subscribe()
		all := files{"H-1": []byte("1"), "H-2": []byte("2")}
		for name, content := range all {
			founder.plant("/frames", files{name: content})
			check.Must(founder.Node().Register(t.Context(), frames))
		}

		founder.Crash()
		check.OK(t, founder.Start())
		time.Sleep(time.Hour)
		check.Equal(t, check.All(t, s.Node().Datasets(t.Context(), node.DatasetQuery{})), nil)

		check.Equal(t, check.Must(founder.Node().Release(t.Context(), node.ReleaseOptions{Dataset: dataset})).Added, 2)
		s.awaitReplica(dataset, all)
		check.Equal(t, len(check.Must(s.Node().Log(t.Context(), dataset))), 1)
		check.Equal(t, check.All(t, founder.Node().Registers()), nil)

		// A site's own replica also follows the files that the site itself releases.
		all["H-1"] = []byte("again")
		s.plant("/frames", files{"H-1": all["H-1"]})
		check.Must(s.Node().Register(t.Context(), frames))
		check.Must(s.Node().Release(t.Context(), node.ReleaseOptions{Dataset: dataset}))
		s.awaitReplica(dataset, all)
		check.Equal(t, s.asides(), 1)
	})
}
