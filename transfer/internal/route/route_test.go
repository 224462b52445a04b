package route

import (
	"errors"
	"math"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/link"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/transfer/internal/lanes"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/sitetest"
)

var (
	testBlob   = manifest.Encode([]manifest.Entry{{Path: "a", Hash: manifest.Empty}})
	testBlobID = check.Must(manifest.Decode(testBlob)).ID
)

func newTestFinder(site *sitetest.Site) *Finder {
	return NewFinder(Options{
		Host:    site.Host,
		Mesh:    site,
		Names:   local.Names{Self: site.ID, Mesh: site},
		Access:  local.Access{Self: site.ID, Site: site},
		Catalog: site.Catalog,
		Routing: site.Routing,
		Lanes:   lanes.NewPool(lanes.Options{Host: site.Host, Links: site.Links}),
		Log:     site.Log,
	})
}

// fetchTestBlob fetches the test blob from a mesh whose only other site answers with reply.
func fetchTestBlob(t *testing.T, reply func() (data []byte, _ error)) (kept []byte, _ error) {
	mesh := sitetest.NewMesh(t)
	self := mesh.AddSite("self")
	holder := mesh.AddSite("holder")
	holder.Host.Handle(protocol.Blobs, p2p.Answer(func(peer.ID, protocol.BlobsRequest) (protocol.BlobReply, error) {
		data, err := reply()
		return protocol.BlobReply{Data: data}, err
	}))
	holder.Listen()

	search := newTestFinder(self).NewSearch(t.Context(), sitetest.Dataset)
	defer search.Close()
	err := search.FetchBlobs(t.Context(), []manifest.Blob{{ID: testBlobID}}, func(_ chunk.Hash, data []byte) error {
		kept = data
		return nil
	})
	return kept, err
}

func TestABlobThatDoesNotMatchItsIDIsNotKept(t *testing.T) {
	kept, err := fetchTestBlob(t, func() ([]byte, error) { return []byte("something else"), nil })
	check.Equal(t, err, ErrNoHolder)
	check.Equal(t, kept, nil)
}

func TestANeighbourWhoseRequestFailsGetsOneMoreTry(t *testing.T) {
	for failures, wantErr := range map[int64]error{1: nil, 2: ErrNoHolder} {
		var requests atomic.Int64
		_, err := fetchTestBlob(t, func() ([]byte, error) {
			if requests.Add(1) <= failures {
				return nil, errors.New("not now")
			}
			return testBlob, nil
		})
		check.Equal(t, err, wantErr)
		check.Equal(t, requests.Load(), 2)
	}
}

func TestAQuoteNeedsOneValidLegForEachLink(t *testing.T) {
	mesh := sitetest.NewMesh(t)
	finder := newTestFinder(mesh.AddSite("self"))
	path := p2p.Route{mesh.AddSite("holder").ID}
	complete := func(legs ...link.Leg) *link.Refusal {
		return finder.CompleteQuote(protocol.Quote{Legs: legs}, path, link.Work{}).Refusal
	}

	check.Equal(t, complete(link.Leg{Share: 1}), nil)
	malformed := &link.Refusal{Reason: "self cannot get through to holder (malformed message)"}
	check.Equal(t, complete(), malformed)
	check.Equal(t, complete(link.Leg{Share: 1, Rate: -1}), malformed)
}

func TestTheSlowestLinkSetsTheRateAndTheDelaysAddUp(t *testing.T) {
	terms := TermsOf(protocol.Quote{Legs: []link.Leg{
		{Rate: 100, Share: 0.5, RTT: time.Second, Cost: time.Second, Rivals: 3},
		{Limit: 80, Share: 1, RTT: 2 * time.Second, Wait: time.Second, Lanes: 4},
	}})

	check.Equal(t, terms, Terms{
		Rate:       50,
		Measured:   true,
		Limit:      80,
		Lanes:      4,
		Wait:       time.Second,
		Cost:       time.Second,
		RTT:        3 * time.Second,
		LongestRTT: 2 * time.Second,
		Hops:       1,
		Rivals:     3,
	})
	check.Equal(t, math.Round(terms.Price(5000)), 5+105) // The hop adds a twentieth to the 100 seconds.
}

func TestAPreferredHolderIsBetterAtAnyPrice(t *testing.T) {
	slow := Terms{Rate: 1}
	fast := Terms{Rate: 1e9}
	check.That(t, fast.Compare(slow, 1e6) < 0, "the slower route is better")

	slow.Preferred = true
	check.That(t, slow.Compare(fast, 1e6) < 0, "the preferred route is not better")
}
