package publisher

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// CatchUpBeforeMending catches up with the members that are likeliest to have what a dataset lacks: its authors, the
// sites that keep its lists, and the connected sites. It returns warnings about the members that do not answer, and
// about those whose release is too old to understand a mending.
func (s *Service) CatchUpBeforeMending(ctx context.Context, name catalog.Name) (warnings []string) {
	toAsk := map[peer.ID]bool{}
	for _, id := range slices.Concat(s.Catalog.Authors(name), s.Lists.ListHolders(name), s.Peers.ConnectedSites()) {
		if id != s.Ledger.SelfID() && s.Ledger.CheckMember(id) == nil {
			toAsk[id] = true
		}
	}

	ctx, cancel := context.WithTimeout(ctx, 2*peers.ProbeTimeout)
	defer cancel()
	var mu sync.Mutex
	var silent, tooOld []peer.ID
	var asking sync.WaitGroup
	for id := range toAsk {
		asking.Go(func() {
			err := s.Peers.Gossip.CatchUp(ctx, id, record.Members, catalogdb.Topic(name))
			isTooOld := err == nil && s.Ledger.MemberOrGuest(id).IsSite() && s.Lists.RunsFirstRelease(ctx, id)

			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				silent = append(silent, id)
			} else if isTooOld {
				tooOld = append(tooOld, id)
			}
		})
	}
	asking.Wait()

	warn := func(format string, members []peer.ID) {
		if len(members) > 0 {
			warnings = append(warnings, fmt.Sprintf(format, strings.Join(s.Ledger.SortedNames(members), ", ")))
		}
	}
	warn("no answer came from %s; a publication that turns up there later is restored", silent)
	warn("ferry is too old at %s, where the dataset stays incomplete until it is upgraded", tooOld)
	return warnings
}
