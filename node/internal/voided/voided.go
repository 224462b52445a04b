// Package voided finds the files of void publications, and brings those files back into a dataset.
//
// A publication becomes void when someone who has not heard of it closes the dataset, revokes the author, or takes the
// author out of the group. Only the sites that had accepted the publication before that still have its record. So
// [Service.Gather] first collects such records from every site. [Service.Files] then lists a publication's files, and
// [Service.Recover] fetches the files and adds them to a draft publication. [Readers] says who may see the files.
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

// A question asks a site for the void publications of the matching datasets. The site sends one reply for each record,
// and then an empty reply.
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

// A Service finds and recovers voided files for one node. It checks no rights: the caller must check who may read and
// publish.
type Service struct{ Options }

// New returns a Service, and registers it with the host to answer other members' questions.
func New(o Options) *Service {
	s := &Service{o}
	o.Host.HandleSealed(protocolID, s.serve)
	return s
}

// serve answers a question from any member, since gossip would have given that member the same records. A record
// contains paths only if every member may read the dataset.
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

// Gather asks every site for the void publications of the matching datasets, and stores them. The warnings name the
// sites whose answers are missing or incomplete, and say why.
func (s *Service) Gather(ctx context.Context, pattern catalog.Pattern) (warnings []string) {
	sites := s.Witnesses.Members(trust.Member.IsSite)
	answers := s.Witnesses.Ask(ctx, sites, func(ctx context.Context, route p2p.Route) error {
		return s.ask(ctx, route, pattern)
	})

	var tooOld, silent []peer.ID
	for _, id := range s.Witnesses.Members(trust.Member.Serves) {
		err := answers[id]
		switch {
		case err == nil:
			continue
		case errors.Is(err, errTooMany):
			warning := fmt.Sprintf("%s has not told of all void publications: %v", s.Ledger.Name(id), err)
			warnings = append(warnings, warning)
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

// ask puts a question to the site at the end of a route, and stores the records that the site sends.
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

// Files yields the entries of a void publication, page by page. Withdrawals and empty folders are entries too.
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

// Present looks at an entry's path in a dataset. It reports whether the dataset has the same content there, and whether
// the dataset has anything there at all.
func (s *Service) Present(name catalog.Name, entry *manifest.Entry) (same, taken bool, _ error) {
	current, taken, err := s.Catalog.Lookup(name, entry.Path)
	return taken && current.SameContent(entry), taken, err
}
