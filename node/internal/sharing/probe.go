package sharing

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// MaxParts is the most parts in one probe.
	MaxParts = 32
	// maxSites is the most sites in one probe. A rule asks for at most 1,000 copies.
	maxSites = 2048
	// probePatience is how long one step of a probe may take. A batch may have thousands of folders.
	probePatience = 3 * time.Minute
)

// A probe has three steps on one stream. Each is a request and its reply.
type (
	// A plantRequest has a site plant a probe; see [replica.Store.PlantProbe].
	plantRequest struct {
		Dataset catalog.Name     `cbor:"1,keyasint"`
		Parts   []catalogdb.Part `cbor:"2,keyasint,omitempty"`
	}
	plantReply struct {
		Token     replica.Token `cbor:"1,keyasint"`
		Unplanted ranges.Set    `cbor:"2,keyasint,omitempty"`
	}

	// A lookRequest has the site look for the probes of all who take part.
	lookRequest struct {
		Tokens []replica.Token `cbor:"1,keyasint"`
	}
	lookReply struct {
		Sightings []replica.Sighting `cbor:"1,keyasint"`
	}

	// A removal has the site remove its probe, and is echoed when that is done.
	removal struct{}
)

func (s *Service) serveProbe(stream *p2p.Stream) error {
	request, err := wire.Receive[plantRequest](stream)
	if err != nil {
		return err
	}
	if !catalogdb.ValidParts(request.Parts, MaxParts) {
		return wire.ErrMalformed
	}
	if !s.Mesh.Serves(stream.Peer) || !s.Copies.HasHeld(request.Dataset) || !s.enter() {
		return errors.New("the probe is refused")
	}
	defer s.work.Done()
	defer context.AfterFunc(s.ctx, stream.Interrupt)()

	probe, err := s.Copies.PlantProbe(request.Dataset, request.Parts)
	if err != nil {
		return err
	}
	err = answerLook(stream, probe)
	probe.Remove()
	if err != nil {
		return err
	}
	return wire.Send(stream, removal{})
}

// answerLook takes a probe's stream from the reply to its first step up to the request for its last.
func answerLook(stream *p2p.Stream, probe *replica.Probe) error {
	stream.Timeout = probePatience
	if err := wire.Send(stream, plantReply{probe.Token, probe.Unplanted}); err != nil {
		return err
	}

	request, err := wire.Receive[lookRequest](stream)
	if err != nil {
		return err
	}
	if len(request.Tokens) > maxSites {
		return wire.ErrMalformed
	}
	if err := wire.Send(stream, lookReply{lookForAll(probe, request.Tokens)}); err != nil {
		return err
	}

	_, err = wire.Receive[removal](stream)
	return err
}

func lookForAll(probe *replica.Probe, tokens []replica.Token) []replica.Sighting {
	sightings := make([]replica.Sighting, len(tokens))
	for i, token := range tokens {
		if token != probe.Token && token != (replica.Token{}) {
			sightings[i] = probe.LookFor(token)
		}
	}
	return sightings
}

// A participant is one site in a probe. After an error it takes no further step.
type participant struct {
	id     peer.ID
	local  *replica.Probe // It is set for this site, and stream is set for any other.
	stream *p2p.Stream

	planted   plantReply
	sightings []replica.Sighting // by participant
	err       error
}

func (p *participant) plant(ctx context.Context, s *Service, request plantRequest) {
	if p.id == s.Host.ID() {
		p.local, p.err = s.Copies.PlantProbe(request.Dataset, request.Parts)
		if p.err == nil {
			p.planted = plantReply{p.local.Token, p.local.Unplanted}
		}
		return
	}

	p.stream, p.err = s.Mesh.Open(ctx, p.id, probeProtocol)
	if p.err != nil {
		return
	}
	p.stream.Timeout = probePatience
	p.planted, p.err = exchange[plantReply](p.stream, request)
	if p.err == nil && !p.planted.Unplanted.Valid() {
		p.err = wire.ErrMalformed
	}
}

func (p *participant) look(tokens []replica.Token) {
	if p.err != nil {
		return
	}
	if p.local != nil {
		p.sightings = lookForAll(p.local, tokens)
		return
	}

	reply, err := exchange[lookReply](p.stream, lookRequest{tokens})
	malformed := func(s replica.Sighting) bool { return !s.Seen.Valid() || !s.Unsure.Valid() }
	if err == nil && (len(reply.Sightings) != len(tokens) || slices.ContainsFunc(reply.Sightings, malformed)) {
		err = wire.ErrMalformed
	}
	p.sightings, p.err = reply.Sightings, err
}

// remove ends the participant's part. Its echo shows that the probe was in place for as long as the others looked.
func (p *participant) remove() {
	if p.local != nil {
		p.local.Remove()
	}
	if p.stream == nil {
		return
	}
	if p.err == nil {
		_, p.err = exchange[removal](p.stream, removal{})
	}
	_ = p.stream.Close()
}

func exchange[Reply, Request any](stream *p2p.Stream, request Request) (Reply, error) {
	if err := wire.Send(stream, request); err != nil {
		return *new(Reply), err
	}
	return wire.Receive[Reply](stream)
}

// An Overlap is the files that two sites have not shown to be apart. Files are numbered as in [replica.Probe].
type Overlap struct {
	A, B peer.ID
	// Same has the files that lie in one folder, and Unknown the files of which the probes tell nothing.
	Same, Unknown ranges.Set
}

// Probe has this site and some others probe their folders for some parts of a dataset, or with no parts, for the whole
// dataset. It returns the pairs of sites that overlap, and why some sites could not take part. Nothing is known of the
// files of such a site, so it overlaps with all others.
func (s *Service) Probe(
	ctx context.Context, name catalog.Name, parts []catalogdb.Part, others []peer.ID,
) (overlaps []Overlap, failures map[peer.ID]error) {
	all := []*participant{{id: s.Host.ID()}}
	for _, id := range others {
		all = append(all, &participant{id: id})
	}
	step := func(do func(*participant)) {
		var running sync.WaitGroup
		for _, p := range all {
			running.Go(func() { do(p) })
		}
		running.Wait()
	}

	step(func(p *participant) { p.plant(ctx, s, plantRequest{name, parts}) })
	tokens := make([]replica.Token, len(all))
	for i, p := range all {
		tokens[i] = p.planted.Token
	}
	step(func(p *participant) { p.look(tokens) })
	step((*participant).remove)

	failures = map[peer.ID]error{}
	for i, a := range all {
		if a.err != nil {
			failures[a.id] = a.err
		}
		for j := i + 1; j < len(all); j++ {
			if overlap := overlapOf(all, i, j); len(overlap.Same)+len(overlap.Unknown) > 0 {
				overlaps = append(overlaps, overlap)
			}
		}
	}
	return overlaps, failures
}

func overlapOf(all []*participant, i, j int) Overlap {
	a, b := all[i], all[j]
	overlap := Overlap{A: a.id, B: b.id}
	if a.err != nil || b.err != nil {
		overlap.Unknown = ranges.Of(ranges.New(0, math.MaxInt64))
		return overlap
	}

	overlap.Same, overlap.Unknown = replica.Overlap(
		replica.ProbeResult{Unplanted: a.planted.Unplanted, Sighting: a.sightings[j]},
		replica.ProbeResult{Unplanted: b.planted.Unplanted, Sighting: b.sightings[i]},
	)
	return overlap
}
