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
	// MaxParts is the most parts of a dataset that one probe may cover.
	MaxParts = 32
	// maxSites is the most sites in one probe. A rule asks for at most 1,000 copies.
	maxSites = 2048
	// probeTimeout is how long one step of a probe may take. A batch of files may have thousands of folders.
	probeTimeout = 3 * time.Minute
)

// A probe has three steps on one stream: plant, look and remove. Each step is a request and its reply.
type (
	// A plantRequest asks a site to plant a new token beside its files; see [replica.Store.PlantProbe].
	plantRequest struct {
		Dataset catalog.Name     `cbor:"1,keyasint"`
		Parts   []catalogdb.Part `cbor:"2,keyasint,omitempty"`
	}
	// A plantReply has the site's token, and the files beside which the site could not plant it.
	plantReply struct {
		Token     replica.Token `cbor:"1,keyasint"`
		Unplanted ranges.Set    `cbor:"2,keyasint,omitempty"`
	}

	// A lookRequest asks the site to look beside its own files for the tokens of all participants.
	lookRequest struct {
		Tokens []replica.Token `cbor:"1,keyasint"`
	}
	// A lookReply has one sighting for each token in the request, in the same order.
	lookReply struct {
		Sightings []replica.Sighting `cbor:"1,keyasint"`
	}

	// A removal asks the site to remove its token. The site sends a removal back when it has done so.
	removal struct{}
)

// serveProbe serves probeProtocol. It removes the token however the stream ends.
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

// answerLook runs the part of a probe during which the token is planted. It replies to the plant request, answers the
// look request, and returns when the removal request arrives.
func answerLook(stream *p2p.Stream, probe *replica.Probe) error {
	stream.Timeout = probeTimeout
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

// lookForAll returns a sighting for each token. It does not look for the probe's own token, nor for the zero token,
// which stands for a site that failed to plant.
func lookForAll(probe *replica.Probe, tokens []replica.Token) []replica.Sighting {
	sightings := make([]replica.Sighting, len(tokens))
	for i, token := range tokens {
		if token != probe.Token && token != (replica.Token{}) {
			sightings[i] = probe.LookFor(token)
		}
	}
	return sightings
}

// A participant is the state of one site in a probe that this site runs.
type participant struct {
	id     peer.ID
	local  *replica.Probe // Set only for this site.
	stream *p2p.Stream    // Set only for another site.

	planted   plantReply
	sightings []replica.Sighting // One for each participant's token, in the order of the participants.
	err       error              // The first error. After an error, the participant only cleans up.
}

// plant is the first step: the site plants its token.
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
	p.stream.Timeout = probeTimeout
	p.planted, p.err = exchange[plantReply](p.stream, request)
	if p.err == nil && !p.planted.Unplanted.Valid() {
		p.err = wire.ErrMalformed
	}
}

// look is the second step: the site looks for the other sites' tokens.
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
	p.sightings = reply.Sightings
	p.err = err
}

// remove is the last step: the site removes its token. A remote site's reply proves that its token stayed in place
// while the other sites looked.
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

// exchange sends a request and receives its reply, and leaves the stream open.
func exchange[Reply, Request any](stream *p2p.Stream, request Request) (Reply, error) {
	if err := wire.Send(stream, request); err != nil {
		return *new(Reply), err
	}
	return wire.Receive[Reply](stream)
}

// An Overlap lists the files that two sites may share, because the probe did not show their copies to be separate.
// Files are numbered as in [replica.Probe].
type Overlap struct {
	A, B peer.ID
	// Same has the files that both sites keep in the same folder.
	Same ranges.Set
	// Unknown has the files for which the probe gave no answer.
	Unknown ranges.Set
}

// Probe finds out which files this site and the other sites share. It covers the given parts of a dataset, or the whole
// dataset if there are no parts. It returns an overlap for each pair of sites that may share files, and the error of
// each site that could not take part. Such a site overlaps with every other site, since nothing is known about its
// files.
func (s *Service) Probe(
	ctx context.Context, name catalog.Name, parts []catalogdb.Part, others []peer.ID,
) (overlaps []Overlap, failures map[peer.ID]error) {
	all := []*participant{{id: s.Host.ID()}}
	for _, id := range others {
		all = append(all, &participant{id: id})
	}

	// Each step runs at all sites at once, and ends everywhere before the next step begins.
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
			overlap := overlapOf(all, i, j)
			if len(overlap.Same) > 0 || len(overlap.Unknown) > 0 {
				overlaps = append(overlaps, overlap)
			}
		}
	}
	return overlaps, failures
}

// overlapOf works out the overlap of participants i and j from what each saw of the other's token.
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
