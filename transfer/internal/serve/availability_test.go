package serve

import (
	"strconv"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
	"github.com/ferrymesh/ferry/transfer/internal/sitetest"
)

var sharingRequest = protocol.OffersRequest{Dataset: sitetest.Dataset, Shares: true}

func TestAPullerWaitsForAnUploadSlot(t *testing.T) {
	a := NewAvailability()
	var watchers []*watcher
	for i := range maxSlots + 1 {
		w, pullers := a.addWatcher(peer.ID(strconv.Itoa(i)), sharingRequest)
		check.Equal(t, len(pullers), min(i, protocol.MaxPullers))
		watchers = append(watchers, w)
	}
	last := watchers[maxSlots]
	check.Equal(t, a.takeChanges(last).Busy, true)

	// A member that has a slot needs no second one, and a puller that does not share needs none.
	secondStream, _ := a.addWatcher("0", sharingRequest)
	check.Equal(t, a.takeChanges(secondStream).Busy, false)
	notSharing, _ := a.addWatcher("guest", protocol.OffersRequest{Dataset: sitetest.Dataset})
	check.Equal(t, a.takeChanges(notSharing).Busy, false)

	a.removeWatcher(watchers[0])
	check.Equal(t, a.takeChanges(last).Busy, true)
	a.removeWatcher(secondStream)
	check.Equal(t, a.takeChanges(last).Busy, false)
}

func TestAWatcherSeesAPartialOfferGrowAndGo(t *testing.T) {
	a := NewAvailability()
	var introduced []peer.ID
	partial := a.AddPartialOffer(sitetest.Dataset, nil, func(id peer.ID) { introduced = append(introduced, id) })
	w, _ := a.addWatcher("puller", sharingRequest)
	check.Equal(t, introduced, []peer.ID{"puller"})

	page := chunk.Hash{1}
	partial.Update(sched.Offer{Page: page, Have: ranges.Of(ranges.New(0, 2)), Coming: ranges.Of(ranges.New(2, 4))})
	partial.Update(sched.Offer{Page: page, Have: ranges.Of(ranges.New(2, 4))})
	update := a.takeChanges(w)
	check.That(t, update.Pulling && len(update.Offers) == 1, "the update is %+v", update)
	check.Equal(t, update.Offers[0].Have, ranges.Of(ranges.New(0, 4)))
	check.Equal(t, len(update.Offers[0].Coming), 0)
	check.Equal(t, len(a.takeChanges(w).Offers), 0)

	partial.Withdraw()
	check.Equal(t, a.takeChanges(w), protocol.OffersUpdate{Offers: []sched.Offer{{Page: page}}})
}
