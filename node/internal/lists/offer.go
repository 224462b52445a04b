package lists

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
)

const (
	// dialTimeout is how long an author tries to connect to a list holder before it turns to the next list holder.
	dialTimeout = 2 * time.Second
	// skipAbsent is how long a site that did not answer gets no offers, unless the site connects sooner.
	skipAbsent = time.Minute
	// skipOld is the same for a site whose release does not know the protocol.
	skipOld = time.Hour
)

// A Coverage says how far some lists have spread.
type Coverage struct {
	// Sites is how many sites have stored the lists, and Wanted is how many sites should store them.
	Sites, Wanted int
	// TooOld names the sites that could not take the lists, because they run the first release.
	TooOld []string
}

// offer delivers the lists of some publications to the first list holders that answer. If too few list holders answer,
// it turns to other readers that are already connected.
func (s *Spreader) offer(ctx context.Context, name catalog.Name, publications []chunk.Hash) Coverage {
	ranked := s.rankedSites(name)
	coverage := Coverage{Wanted: min(Copies, len(ranked))}
	candidates := s.candidates(ranked)

	for len(candidates) > 0 && coverage.Sites < coverage.Wanted && ctx.Err() == nil {
		wave := candidates[:min(len(candidates), coverage.Wanted-coverage.Sites)]
		candidates = candidates[len(wave):]

		failures := make([]error, len(wave))
		var deliveries sync.WaitGroup
		for i, holder := range wave {
			deliveries.Go(func() { failures[i] = s.deliverAll(ctx, holder.id, name, publications) })
		}
		deliveries.Wait()

		for i, holder := range wave {
			err := failures[i]
			switch {
			case err == nil:
				coverage.Sites++
			case isUnsupported(err):
				coverage.TooOld = append(coverage.TooOld, s.Mesh.Member(holder.id).Name)
				s.skip(holder.id, skipOld)
			default:
				s.Log.Debug("a site did not take a list of files", "site", holder.id, "dataset", name, "reason", err)
				s.awaitSite(holder.id)
			}
		}
	}
	return coverage
}

// candidates returns the sites to make an offer to now, in order. For each of the first list holders that it must leave
// out, it arranges for a retry when that list holder connects.
func (s *Spreader) candidates(ranked []site) (candidates []site) {
	for i, holder := range ranked {
		dialable := i < searchDepth && holder.dialable && s.Mesh.MayDial(holder.id)
		switch {
		case (dialable || s.Host.Connected(holder.id)) && !s.isSkipped(holder.id):
			candidates = append(candidates, holder)
		case i < searchDepth:
			s.awaitSite(holder.id)
		}
	}
	return candidates[:min(len(candidates), 2*searchDepth)]
}

// deliverAll connects to a site, and delivers the lists of the publications in as many offers as are needed.
func (s *Spreader) deliverAll(ctx context.Context, to peer.ID, name catalog.Name, publications []chunk.Hash) error {
	dialling, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if err := s.Host.Reach(dialling, to); err != nil {
		s.skip(to, skipAbsent)
		return err
	}

	for batch := range slices.Chunk(publications, maxOffered) {
		if err := s.deliver(ctx, to, offer{Dataset: name, Publications: batch}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Spreader) skip(id peer.ID, duration time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.skipUntil[id] = time.Now().Add(duration)
}

func (s *Spreader) isSkipped(id peer.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Now().Before(s.skipUntil[id])
}

// OfferNow offers the list of one of this node's publications immediately, without waiting for [Spreader.Run]. A node
// that runs for a single command calls OfferNow before it exits.
func (s *Spreader) OfferNow(ctx context.Context, name catalog.Name, publication chunk.Hash) (Coverage, error) {
	t, due, err := tasks.Get(s.DB, taskKey(name, publication))
	if err != nil || !due {
		return Coverage{}, err
	}
	coverage := s.offer(ctx, name, []chunk.Hash{publication})
	if coverage.Sites < coverage.Wanted {
		return coverage, nil
	}
	return coverage, s.deleteTasks([]task{t})
}
