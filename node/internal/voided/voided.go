// Package voided finds the files of publications that a closing, a revocation or a member's leaving a group has
// voided, and brings them back into a dataset.
//
// Only the sites that had accepted a publication before its author lost the right to it have its record. So
// [Service.Gather] first asks every site. [Service.Files] then lists the files, and [Service.Recover] fetches them into
// a draft.
package voided

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/witness"
	"github.com/ferrymesh/ferry/transfer"
)

const (
	protocolID = "/ferry/voided/1"
	// maxRecords is how many void publications are taken from one site for one question.
	maxRecords = 10_000
)

var errTooMany = fmt.Errorf("it knows of more than the limit of %d; name fewer datasets", maxRecords)

// A question is answered with a reply for each record, and then an empty one.
type question struct {
	Pattern catalog.Pattern `cbor:"1,keyasint"`
}

type reply struct {
	Record []byte `cbor:"1,keyasint,omitempty"`
}

// Options configure a Service.
type Options struct {
	Host      *p2p.Host
	Catalog   *catalogdb.Catalog
	Ledger    *ledger.Ledger
	Witnesses *witness.Panel
	Copies    *replica.Store
	Transfer  *transfer.Engine
}

// A Service is one node's part in taking voided files back. Its callers check who may read and publish.
type Service struct{ Options }

// New returns a service that answers for the host.
func New(o Options) *Service {
	s := &Service{o}
	o.Host.HandleSealed(protocolID, s.serve)
	return s
}

// serve answers any member, as gossip would have. A record has no paths unless every member could read them.
func (s *Service) serve(stream *p2p.Stream) error {
	q, err := wire.Receive[question](stream)
	if err != nil {
		return err
	}
	pattern, err := catalog.ParsePattern(string(q.Pattern))
	if err != nil {
		return err
	}

	for r, err := range s.Catalog.VoidedRecords(pattern) {
		if err != nil {
			return err
		}
		if err := wire.Send(stream, reply{r.Raw}); err != nil {
			return err
		}
	}
	return wire.Send(stream, reply{})
}

// Gather asks every site for the void publications of some datasets. It returns a warning for each reason why sites
// could not be asked, which names them.
func (s *Service) Gather(ctx context.Context, pattern catalog.Pattern) (warnings []string) {
	sites := s.Witnesses.Members(trust.Member.Holds)
	answers := s.Witnesses.Ask(ctx, sites, func(ctx context.Context, route p2p.Route) error {
		return s.ask(ctx, route, pattern)
	})

	var tooOld, silent []peer.ID
	for _, id := range s.Witnesses.Members(trust.Member.Serves) {
		switch err := answers[id]; {
		case err == nil:
		case errors.Is(err, errTooMany):
			warnings = append(warnings, fmt.Sprintf("%s has not told of all void publications: %v", s.Ledger.Name(id), err))
		case errors.Is(err, witness.ErrTooOld):
			tooOld = append(tooOld, id)
		default:
			silent = append(silent, id)
		}
	}
	if len(silent) > 0 {
		warnings = append(warnings, "these sites do not answer, and may know of more: "+s.names(silent))
	}
	if len(tooOld) > 0 {
		warnings = append(warnings, "these sites run a release of ferry that is too old to keep the publications of a "+
			"member who has lost its right: "+s.names(tooOld))
	}
	return warnings
}

func (s *Service) names(members []peer.ID) string {
	return strings.Join(s.Witnesses.Names(members), ", ")
}

func (s *Service) ask(ctx context.Context, route p2p.Route, pattern catalog.Pattern) error {
	stream, err := s.Host.OpenSealed(ctx, route, protocolID)
	if err != nil {
		return err
	}
	defer stream.Close()
	if err := wire.Send(stream, question{pattern}); err != nil {
		return err
	}

	for count := 0; ; count++ {
		next, err := wire.Receive[reply](stream)
		if err != nil || len(next.Record) == 0 {
			return err
		}
		if count == maxRecords {
			return errTooMany
		}
		r, err := record.Parse(next.Record)
		if err != nil {
			return err
		}
		if err := s.Ledger.AcceptVoided(r); err != nil {
			return err
		}
	}
}

// Files yields the entries of a void publication, page by page. That includes its withdrawals and empty folders.
func (s *Service) Files(
	ctx context.Context, name catalog.Name, p catalogdb.VoidPublication,
) iter.Seq2[manifest.Item, error] {
	return func(yield func(manifest.Item, error) bool) {
		pages, err := s.Catalog.VoidPages(ctx, name, p, s.Transfer.Fetch(name))
		if err != nil {
			yield(manifest.Item{}, fmt.Errorf("cannot get the list of files of void version %s, by %s: %w",
				catalogdb.VersionAfter(p.ID), s.Ledger.Name(p.Author), err))
			return
		}

		for _, id := range pages {
			page, err := s.Catalog.Page(name, id)
			if err != nil {
				yield(manifest.Item{}, err)
				return
			}
			for i := range page.Entries {
				if !yield(page.Item(i), nil) {
					return
				}
			}
		}
	}
}

// Present reports whether a dataset has an entry's content at the entry's path, and whether it has anything there.
func (s *Service) Present(name catalog.Name, entry *manifest.Entry) (same, taken bool, _ error) {
	now, taken, err := s.Catalog.Lookup(name, entry.Path)
	return taken && now.Resembles(entry), taken, err
}
