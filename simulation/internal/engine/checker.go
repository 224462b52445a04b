package engine

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// A promise is one of ferry's. That no site is a centre shows in convergence without it.
type promise string

const (
	noWrongByte promise = "no wrong byte"
	noLostByte  promise = "no lost byte"
	noStranger  promise = "no stranger"
	noMystery   promise = "no mystery"
)

const (
	maxViolations = 100
	// maxSilence is how long a transfer may get nothing without saying what it waits for.
	maxSilence = 2 * time.Minute
)

func (b *books) violate(p promise, format string, args ...any) {
	defer b.lock()()
	b.violated(p, format, args...)
}

// violated is violate with the lock held.
func (b *books) violated(p promise, format string, args ...any) {
	if len(b.result.Violations) < maxViolations {
		b.result.Violations = append(b.result.Violations, fmt.Sprintf("at %s, %s: %s", b.now().Round(time.Millisecond), p, fmt.Sprintf(format, args...)))
	}
}

// checkEvent judges what a node did to a file, and reports whether a good file has arrived.
func (b *books) checkEvent(site int, event simdisk.Event, final, right bool) bool {
	name := b.plan.SiteName(site)
	switch {
	case event.Planted:
		b.violated(noLostByte, "%s changed %s, which it did not write", name, event.Path)
	case strings.HasPrefix(event.From, sources+"/") && !strings.Contains(event.From, manifest.Reserved):
		b.violated(noLostByte, "%s moved %s, which it did not write", name, event.From)
	case !final:
	case event.Op == simdisk.OpWrite:
		b.violated(noWrongByte, "%s wrote to %s under its final name", name, event.Path)
	case event.Op != simdisk.OpMove:
		b.violated(noLostByte, "%s removed %s", name, event.Path)
	case !right:
		b.violated(noWrongByte, "%s gave the name %s to other bytes than were published", name, event.Path)
	case !event.Synced:
		b.violated(noWrongByte, "%s named %s before it was on disk", name, event.Path)
	default:
		return true
	}
	return false
}

// finalNames leaves out unfinished files, and a root's description of itself, whose notes are replaced as it grows.
func finalNames(files map[string]simdisk.Contents) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(name string) bool {
		return strings.Contains(name, manifest.Reserved) || strings.HasPrefix(name, ".ferry-catalog/")
	})
}

// checkCrash makes sure that a node which says that it has nothing left to do loses no file.
func (e *Engine) checkCrash(s *site, crash func()) {
	var before []string
	if n := s.Node(); n != nil && n.Status().Pending == 0 {
		before = finalNames(s.Disk.Files(world.Root, false))
	}
	crash()
	after := s.Disk.Files(world.Root, false)
	if i := slices.IndexFunc(before, func(name string) bool { _, ok := after[name]; return !ok }); i >= 0 {
		e.books.violate(noLostByte, "%s had finished with %s, and lost it in a power cut", s.Name, before[i])
	}
}

// checkAcknowledged makes sure that the files which a pull has reported would survive a power cut.
func (e *Engine) checkAcknowledged(s *site, p *pull, files int64) {
	durable := finalNames(s.Disk.Files(p.folder, true))
	if p.kind == scenario.Replicate {
		durable = append(durable, finalNames(s.Disk.Files(sourceFolder(p.dataset), true))...)
	}
	if int64(len(durable)) < files && !e.books.wasWiped(s.index) {
		e.books.violate(noLostByte, "%s reported %d files in %s, of which %d are on disk", s.Name, files, p.folder, len(durable))
	}
}

// checkDisks makes sure, at the end, that what the books say is there would survive a power cut.
func (e *Engine) checkDisks() {
	for _, s := range e.sites {
		if n := s.Node(); n == nil || n.Status().Pending > 0 {
			continue
		}
		durable, live := s.Disk.Files(world.Root, true), s.Disk.Files(world.Root, false)
		for _, name := range finalNames(live) {
			if kept, ok := durable[name]; !ok || kept.Size() != live[name].Size() {
				e.books.violate(noLostByte, "%s has finished with %s, which is not on disk", s.Name, name)
			}
		}
	}
}

// A silence is since when a transfer has stood at so many bytes and said nothing.
type silence struct {
	bytes int64
	since time.Duration
}

// checkExplained makes sure that whatever a site is not getting on with, it gives a reason for.
func (e *Engine) checkExplained(s *site, silences map[string]silence) {
	n, now := s.Node(), e.books.now()
	if n == nil {
		clear(silences)
		return
	}
	old := maps.Clone(silences)
	clear(silences)
	for _, t := range n.Status().Transfers {
		if t.Waiting != "" || len(t.Sources) > 0 {
			continue
		}
		was, known := old[string(t.Dataset)]
		if !known || was.bytes != t.Bytes {
			was = silence{t.Bytes, now}
		}
		silences[string(t.Dataset)] = was
		if now-was.since > maxSilence {
			e.books.violate(noMystery, "%s has got nothing of %s for %s, and does not say why", s.Name, t.Dataset, (now - was.since).Round(time.Second))
			delete(silences, string(t.Dataset))
		}
	}
}

// A stranger trusts everyone, and has no certificate.
type stranger struct{}

func (stranger) Credentials() [][]byte         { return nil }
func (stranger) Admit(peer.ID, [][]byte) error { return nil }
func (stranger) CheckMember(peer.ID) error     { return nil }

// probeAsStranger tries the founder's port with a key that is no member's.
func (e *Engine) probeAsStranger() {
	key, _, _ := crypto.GenerateEd25519Key(nil) // never fails
	e.probe(key)
}

func (e *Engine) probe(key crypto.PrivKey) {
	founder := e.sites[e.plan.Founder]
	id, idErr := peer.Decode(founder.Node().Status().ID)
	address, addressErr := p2p.ParseAddress(founder.Address())
	host, err := p2p.New(p2p.Options{Key: key, Members: stranger{}, Network: founder.Host.Boot(), Log: slog.New(slog.DiscardHandler)})
	if err = errors.Join(err, idErr, addressErr); err != nil {
		panic(err) // none of these depends on the scenario
	}
	defer host.Close()
	host.Remember(id, []multiaddr.Multiaddr{address})
	_, laneErr := host.DialLane(e.ctx, id, false)
	for _, err := range []error{laneErr, host.Reach(e.ctx, id)} {
		if !errors.As(err, new(*p2p.RefusedError)) {
			e.books.violate(noStranger, "%s did not refuse a stranger (%v)", founder.Name, err)
		}
	}
}
