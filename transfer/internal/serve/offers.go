package serve

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/local"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

const (
	// maxUpdateRanges is about the most ranges of chunks in one update. It keeps an update well below the size limit of
	// a message.
	maxUpdateRanges = 16384
	// offerOverhead is the size of an empty offer, counted in ranges.
	offerOverhead = 4
)

// ServeOffers is the handler of [protocol.Offers].
func (s *Server) ServeOffers(stream *p2p.Stream) error {
	request, err := wire.Receive[protocol.OffersRequest](stream)
	if err != nil {
		return err
	}
	if len(request.Pages) > protocol.MaxIDs {
		return fmt.Errorf("a request about %d pages is over the limit of %d", len(request.Pages), protocol.MaxIDs)
	}

	var first protocol.OffersUpdate
	if request.Requester != nil {
		header := protocol.RouteHeader{Dataset: request.Dataset, Requester: *request.Requester}
		quote, err := s.AnswerTender(stream.Peer, header)
		if err != nil {
			return err
		}
		first.Quote = &quote
	}
	err = s.options.Access.Check(request.Dataset, stream.Peer)
	if err != nil && !errors.Is(err, local.ErrUnknownDataset) {
		return wire.Send(stream, first) // The update has no offers, and its quote gives the reason.
	}

	w, pullers := s.options.Availability.addWatcher(stream.Peer, request)
	defer s.options.Availability.removeWatcher(w)
	first.Pullers = pullers
	if w.onlyPages == nil {
		for page, err := range s.options.Files.OfferedPages(w.dataset, w.past) {
			if err != nil {
				return err
			}
			s.options.Availability.markChanged(w, page)
		}
	}
	return s.streamUpdates(stream, w, first)
}

// streamUpdates sends a watcher an update now and after each change, until the watcher hangs up. The first update also
// carries the quote and the pullers that are set in first.
func (s *Server) streamUpdates(stream *p2p.Stream, w *watcher, first protocol.OffersUpdate) error {
	// The watcher sends nothing after its request, so a read returns only when it has hung up.
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	stream.Timeout = 0
	go func() {
		defer cancel()
		_, _ = io.CopyN(io.Discard, stream, 1)
	}()

	update := first
	for {
		err := s.sendUpdate(stream, w, update)
		update = protocol.OffersUpdate{}

		// The pause collects changes into one update. After an error, it lets earlier updates arrive before the
		// stream is reset.
		wake.Sleep(ctx, s.options.Availability.updateInterval(w.dataset))
		if err != nil {
			return err
		}
		select {
		case <-w.changed:
		case <-ctx.Done():
			return nil
		}
	}
}

// sendUpdate adds the offers of the changed pages to an update, and sends it in as many messages as are needed. It
// checks access every time, because the dataset's readers may have changed.
func (s *Server) sendUpdate(stream io.Writer, w *watcher, update protocol.OffersUpdate) error {
	err := s.options.Access.Check(w.dataset, w.peer)
	if errors.Is(err, local.ErrUnknownDataset) {
		return wire.Send(stream, update)
	}
	if err != nil {
		return err
	}

	changes := s.options.Availability.takeChanges(w)
	update.Busy = changes.Busy
	update.Pulling = changes.Pulling

	size := 0 // of update.Offers, in ranges
	for _, offer := range changes.Offers {
		held, err := s.options.Files.Offer(w.dataset, offer.Page, w.past)
		if err != nil {
			return err
		}
		offer.Have = offer.Have.Union(held.Have)
		offer.Have = offer.Have[:min(len(offer.Have), maxUpdateRanges)]
		offer.Taped = held.Taped

		update.Offers = append(update.Offers, offer)
		size += offerOverhead + len(offer.Have) + len(offer.Coming) + len(offer.Taped)
		if size >= maxUpdateRanges {
			if err := wire.Send(stream, protocol.OffersUpdate{Offers: update.Offers, More: true}); err != nil {
				return err
			}
			update.Offers = nil
			size = 0
		}
	}
	return wire.Send(stream, update)
}
