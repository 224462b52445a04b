package peers

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/routing"
)

// ids returns a made-up peer ID for each letter.
func ids(letters string) (all []peer.ID) {
	for _, letter := range letters {
		all = append(all, peer.ID(letter))
	}
	return all
}

func TestAConnectedSiteReplacesTheOldestRecentPeerThatHasGone(t *testing.T) {
	check.Equal(t, mergeRecent(ids("ab"), ids("bc")), ids("abc"))
	check.Equal(t, mergeRecent(ids("abcdefgh"), ids("axy")), ids("adefghxy"))
	check.Equal(t, mergeRecent(ids("abcdefgh"), ids("xabcdefgh")), ids("abcdefgh"))
}

func TestRecentPeersAreDialledFirst(t *testing.T) {
	recent := &recentPeers{sites: ids("xdb")}
	order := recent.moveToFront(ids("abcd"))
	check.Equal(t, order[:2], ids("bd"))
	check.Equal(t, slices.Sorted(slices.Values(order)), ids("abcd"))
}

func TestRatesComeFromTwoReportsThatAreCloseInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := Traffic{}.next([]routing.Edge{{From: "a", Moved: 100}, {From: "restarted", Moved: 900}})
		check.Equal(t, len(first.Rates), 0)

		time.Sleep(2 * time.Second)
		links := []routing.Edge{{From: "a", Moved: 500}, {From: "restarted", Moved: 5}, {From: "new", Moved: 70}}
		second := first.next(links)
		check.Equal(t, second.Rates, map[peer.ID]float64{"a": 200, "restarted": 0})

		time.Sleep(time.Minute)
		check.Equal(t, len(second.next(links).Rates), 0)
	})
}
