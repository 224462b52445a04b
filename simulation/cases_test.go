package simulation

import (
	"fmt"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

func TestAnEmptyFileArrivesAtOnceByEveryWay(t *testing.T) {
	behindFirewalls(t, []int{0, 1, 1}, func(t *testing.T, _ mesh, sites []site) {
		empty := files{"empty": {}}
		start := time.Now()
		sites[0].publish(dataset, empty)
		sites[2].mustGet(empty)

		id := sites[0].submit(node.ReplicateOptions{Dataset: dataset, To: sites[3].Name})
		sites[3].await(id, node.JobDone)
		check.That(t, sites[3].has(world.Replica(dataset), empty) && time.Since(start) < 5*time.Second,
			"the file is missing or late, after %v", time.Since(start))
		for file, err := range sites[3].Node().Files(t.Context(), node.FilesOptions{Dataset: dataset}) {
			check.OK(t, err)
			check.Equal(t, file.Adler32, "00000001")
		}
	})
}

func TestAllOfManyFilesAreLocatedAfterThreeLifetimesOfARecord(t *testing.T) {
	check.Long(t)
	skipIfShort(t)
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		many := files{}
		asker := m.join(founder, node.RoleGuest)
		for i := range 100_000 {
			many[fmt.Sprint(i)] = []byte{1}
		}

		founder.publish(dataset, many)
		time.Sleep(3*48*time.Hour + time.Hour) // A record in the DHT lives for 48 hours.

		check.OK(t, asker.Visit(func(n *node.Node) error {
			found, err := n.Locate(t.Context(), node.LocateOptions{Dataset: dataset})
			check.That(t, len(found) == 1 && found[0].Complete && found[0].Files == 100_000, "found: %+v", found)
			return err
		}))
	})
}

func TestALaptopOutwaitsASiteThatStallsAtAnyMoment(t *testing.T) {
	for at := 25 * time.Millisecond; at < 400*time.Millisecond; at += 25 * time.Millisecond {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			founder.publish(dataset, mixed)
			laptop := m.join(founder, node.RoleGuest)

			// At the given moment, the founder is cut off for 14 seconds.
			time.AfterFunc(at, func() {
				heal := m.Net.Isolate(founder.Host)
				time.AfterFunc(14*time.Second, heal)
			})
			laptop.mustGet(mixed)
		})
	}
}
