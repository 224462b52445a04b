package placement

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// Protocol is the ID of the protocol that [Service.Serve] answers.
	Protocol = "/ferry/custody/1"
	// headerTimeout is how long a site may take to begin its response before it counts as absent.
	headerTimeout = 5 * time.Second
	// maxRelayed is the most relayed reports in one datasetReport.
	maxRelayed = 16
)

// A request is the one message that the caller sends. The response is a responseHeader and then, unless the site is
// offline, one datasetReport for each of Datasets.
type request struct {
	Datasets []catalog.Name `cbor:"1,keyasint,omitempty"`
	// Reminders lists datasets for which, as the caller sees it, the called site has yet to take up its share.
	Reminders []catalog.Name `cbor:"2,keyasint,omitempty"`
	// Since is the cursor of an earlier response. It asks which assignments have changed since then.
	Since *cursor `cbor:"3,keyasint,omitempty"`
}

type responseHeader struct {
	// Offline is the reason why the site's copies cannot be counted now. It is usually empty.
	Offline string `cbor:"1,keyasint,omitempty"`
	// Cursor is the end of the site's change log.
	Cursor cursor `cbor:"2,keyasint"`
	// Changed lists the datasets whose assignments have changed since the request's cursor.
	Changed []catalog.Name `cbor:"3,keyasint,omitempty"`
	// AllChanged is set instead if the site cannot list the changes. The caller must assume that any dataset changed.
	AllChanged bool `cbor:"4,keyasint,omitempty"`
}

// A datasetReport is what a site says about one dataset.
type datasetReport struct {
	Own decide.SiteReport `cbor:"1,keyasint"`
	// Holders are other assigned sites, which the caller should ask next.
	Holders map[peer.ID]relayedReport `cbor:"2,keyasint,omitempty"`
}

// A relayedReport is what one site last knew about another. The caller uses it if the other site does not answer.
type relayedReport struct {
	holderShards
	// Away is how long the other site has been absent, or zero.
	Away time.Duration `cbor:"3,keyasint,omitempty"`
}

// valid reports whether a report from a peer is well formed.
func (r datasetReport) valid() bool {
	for _, holder := range r.Holders {
		relayed := decide.SiteReport{Disk: holder.Disk, Tape: holder.Tape}
		if !relayed.Valid() {
			return false
		}
	}
	return r.Own.Valid() && len(r.Holders) <= maxRelayed
}

// A response is all the messages that answered one request.
type response struct {
	responseHeader
	reports []datasetReport
}

// Serve answers one request. Any member may ask, because it is no secret how much of a dataset a site keeps.
// Reminders from guests are ignored.
func (s *Service) Serve(stream *p2p.Stream) error { return s.serve(stream.Peer, stream) }

func (s *Service) serve(caller peer.ID, stream io.ReadWriter) error {
	req, err := wire.Receive[request](stream)
	if err != nil {
		return err
	}
	if len(req.Datasets) > batchLen || len(req.Reminders) > batchLen {
		return fmt.Errorf("a request for site reports is over the limit of %d datasets", batchLen)
	}
	s.Heard(caller)

	for _, name := range slices.Concat(req.Datasets, req.Reminders) {
		if _, err := catalog.ParseName(string(name)); err != nil {
			return err
		}
	}

	member, _ := s.Roster.Member(caller)
	for _, name := range req.Reminders {
		if member.IsSite() && s.Catalog.Has(name) {
			s.enqueue(name, workItem{reminded: true})
		}
	}

	header := s.header(req.Since)
	if err := wire.Send(stream, header); err != nil {
		return err
	}
	if header.Offline != "" {
		return nil
	}
	for _, name := range req.Datasets {
		if err := wire.Send(stream, s.report(name)); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) header(since *cursor) responseHeader {
	header := s.changes.header(since)
	if err := s.Site.Offline(); err != nil {
		header.Offline = err.Error()
	}
	return header
}

// report builds this site's answer about a dataset.
func (s *Service) report(name catalog.Name) datasetReport {
	var own decide.SiteReport
	for _, assignment := range s.Assignments(name) {
		medium := own.On(assignment.Rule)
		medium.Assigned = medium.Assigned.Union(assignment.Shards)
	}

	holders := map[peer.ID]relayedReport{}
	for id, shards := range s.loadState(name).Holders {
		if len(holders) == maxRelayed {
			break
		}
		_, away := s.liveness.absence(id)
		holders[id] = relayedReport{holderShards: shards, Away: away}
	}
	return datasetReport{Own: s.Site.Report(name, own), Holders: holders}
}

// call sends a request to a site, which may be this site, and passes the outcome to the liveness monitor.
func (s *Service) call(ctx context.Context, id peer.ID, req request) (resp response, err error) {
	start := time.Now()
	if id == s.Self {
		resp = s.callSelf(req)
	} else {
		resp, err = s.callPeer(ctx, id, req)
	}

	// A call that this site has cancelled says nothing about the other site.
	if ctx.Err() == nil {
		s.liveness.recordCall(id, start, req, resp.responseHeader, err)
	}
	return resp, err
}

func (s *Service) callSelf(req request) response {
	resp := response{responseHeader: s.header(nil)}
	if resp.Offline != "" {
		return resp
	}
	for _, name := range req.Datasets {
		resp.reports = append(resp.reports, s.report(name))
	}
	return resp
}

func (s *Service) callPeer(ctx context.Context, id peer.ID, req request) (response, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	timeout := time.AfterFunc(headerTimeout, cancel)
	defer timeout.Stop()

	stream, err := s.connect(ctx, id)
	if err != nil {
		return response{}, err
	}
	defer stream.Close()

	if err := wire.Send(stream, req); err != nil {
		return response{}, err
	}
	header, err := wire.Receive[responseHeader](stream)
	if err != nil {
		return response{}, err
	}
	timeout.Stop()

	header.Offline = truncate(header.Offline)
	resp := response{responseHeader: header}
	if header.Offline != "" {
		return resp, nil
	}
	for range req.Datasets {
		report, err := receiveReport(stream)
		if err != nil {
			return response{}, err
		}
		resp.reports = append(resp.reports, report)
	}
	return resp, nil
}

func receiveReport(stream io.Reader) (datasetReport, error) {
	report, err := wire.Receive[datasetReport](stream)
	if err != nil {
		return datasetReport{}, err
	}
	if !report.valid() {
		return datasetReport{}, errors.New("the site's report is malformed")
	}

	report.Own.Refusal = truncate(report.Own.Refusal)
	report.Own.Trouble = truncate(report.Own.Trouble)
	return report, nil
}

// truncate limits the length of a text from a peer, which may be shown to users.
func truncate(message string) string { return fmt.Sprintf("%.400s", message) }
