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

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// A promise is one of the guarantees in docs/reliability.md. "No centre" has no constant here: a scenario tests it by
// taking a site down, after which the other sites must still converge.
type promise string

const (
	noWrongByte promise = "no wrong byte"
	noLostByte  promise = "no lost byte"
	noStranger  promise = "no stranger"
	noMystery   promise = "no mystery"
)

const (
	// maxViolations is how many violations a result keeps.
	maxViolations = 100
	// maxUnexplainedStall is how long a transfer may receive nothing without saying what it waits for.
	maxUnexplainedStall = 2 * time.Minute
)

// violate records that a promise has been broken.
func (m *model) violate(p promise, format string, args ...any) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.violateLocked(p, format, args...)
}

// violateLocked is violate for a caller that holds the lock.
func (m *model) violateLocked(p promise, format string, args ...any) {
	if len(m.result.Violations) < maxViolations {
		violation := fmt.Sprintf("at %s, %s: %s", m.now().Round(time.Millisecond), p, fmt.Sprintf(format, args...))
		m.result.Violations = append(m.result.Violations, violation)
	}
}

// checkDiskEvent checks what a node has done to a file, and reports whether a good copy has arrived under its final
// name. The file is nil unless the event's path is a final name. The hash is that of a moved file's contents. The
// caller holds the lock.
func (m *model) checkDiskEvent(site int, event simdisk.Event, file *knownFile, hash chunk.Hash) bool {
	name := m.plan.SiteName(site)
	switch {
	case event.Planted:
		m.violateLocked(noLostByte, "%s changed %s, which it did not write", name, event.Path)
	case strings.HasPrefix(event.From, originalsFolder+"/") && !strings.Contains(event.From, manifest.Reserved):
		m.violateLocked(noLostByte, "%s moved %s, which it did not write", name, event.From)
	case file == nil:
		// A node may do as it likes with its temporary files.
	case event.Op == simdisk.OpWrite:
		m.violateLocked(noWrongByte, "%s wrote to %s under its final name", name, event.Path)
	case event.Op != simdisk.OpMove:
		m.violateLocked(noLostByte, "%s removed %s", name, event.Path)
	case hash != file.dataset.hashes[file.index]:
		m.violateLocked(noWrongByte, "%s gave the name %s to other bytes than were published", name, event.Path)
	case !event.Synced:
		m.violateLocked(noWrongByte, "%s gave %s its final name before it was on disk", name, event.Path)
	default:
		return true
	}
	return false
}

// finalNames returns the sorted paths of the finished files in a listing. It leaves out temporary files, and the
// catalog in the storage root, whose files are replaced as the catalog grows.
func finalNames(files map[string]simdisk.Contents) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(name string) bool {
		return strings.Contains(name, manifest.Reserved) || strings.HasPrefix(name, ".ferry-catalog/")
	})
}

// crashAndCheck cuts a site's power. If the site's node reported that it had nothing left to do, every finished file
// must survive.
func (e *Engine) crashAndCheck(s *site) {
	var finished []string
	if n := s.Node(); n != nil && n.Status().Pending == 0 {
		finished = finalNames(s.Disk.Files(world.Root, false))
	}

	s.Crash()

	left := s.Disk.Files(world.Root, false)
	for _, name := range finished {
		if _, survived := left[name]; !survived {
			e.model.violate(noLostByte, "%s had finished with %s, and lost it in a power cut", s.Name, name)
			return
		}
	}
}

// checkPullIsDurable checks that as many files as a finished pull has reported would survive a power cut.
func (e *Engine) checkPullIsDurable(s *site, p *pull, reported int64) {
	durable := len(finalNames(s.Disk.Files(p.folder, true)))
	if p.kind == scenario.Replicate {
		// A publisher's originals serve as its replica.
		durable += len(finalNames(s.Disk.Files(originalsOf(p.dataset), true)))
	}
	if int64(durable) < reported && !e.model.hasLostDisk(s.index) {
		const format = "%s reported %d files in %s, of which %d are on disk"
		e.model.violate(noLostByte, format, s.Name, reported, p.folder, durable)
	}
}

// checkReplicasAreDurable checks that the replicas of every site with nothing left to do would survive a power cut.
func (e *Engine) checkReplicasAreDurable() {
	for _, s := range e.sites {
		if n := s.Node(); n == nil || n.Status().Pending > 0 {
			continue
		}
		durable := s.Disk.Files(world.Root, true)
		live := s.Disk.Files(world.Root, false)
		for _, name := range finalNames(live) {
			if kept, found := durable[name]; !found || kept.Size() != live[name].Size() {
				e.model.violate(noLostByte, "%s has finished with %s, which is not on disk", s.Name, name)
			}
		}
	}
}

// A stall is a transfer that has no source, and gives no reason for waiting.
type stall struct {
	bytes int64         // how much the transfer has received
	since time.Duration // when the checker first saw the transfer stalled at that many bytes
}

// checkStallsAreExplained checks that a site gives a reason for every transfer that has long made no progress.
func (e *Engine) checkStallsAreExplained(s *site) {
	earlier := s.stalls
	s.stalls = map[catalog.Name]stall{}
	n := s.Node()
	if n == nil {
		return
	}

	now := e.model.now()
	for _, t := range n.Status().Transfers {
		if t.Waiting != "" || len(t.Sources) > 0 {
			continue
		}
		current, known := earlier[t.Dataset]
		if !known || current.bytes != t.Bytes {
			current = stall{bytes: t.Bytes, since: now}
		}
		s.stalls[t.Dataset] = current

		if length := now - current.since; length > maxUnexplainedStall {
			const format = "%s has received nothing of %s for %s, and does not say why"
			e.model.violate(noMystery, format, s.Name, t.Dataset, length.Round(time.Second))
			delete(s.stalls, t.Dataset)
		}
	}
}

// A stranger is the membership of a host that is outside the mesh. It has no certificate, and accepts every peer.
type stranger struct{}

func (stranger) Credentials() [][]byte         { return nil }
func (stranger) Admit(peer.ID, [][]byte) error { return nil }
func (stranger) CheckMember(peer.ID) error     { return nil }

// checkStrangerIsRefused connects to the founder with a new key, which belongs to no member.
func (e *Engine) checkStrangerIsRefused() {
	key, _, _ := crypto.GenerateEd25519Key(nil) // This never fails.
	e.checkKeyIsRefused(key)
}

// checkKeyIsRefused checks that the founder refuses both a lane and an ordinary connection from a host with a key.
func (e *Engine) checkKeyIsRefused(key crypto.PrivKey) {
	founder := e.sites[e.plan.Founder]
	id, idErr := peer.Decode(founder.Node().Status().ID)
	address, addressErr := p2p.ParseAddress(founder.Address())
	host, hostErr := p2p.New(p2p.Options{
		Key:     key,
		Members: stranger{},
		Network: founder.Host.Boot(),
		Log:     slog.New(slog.DiscardHandler),
	})
	if err := errors.Join(idErr, addressErr, hostErr); err != nil {
		panic(err) // Nothing in a scenario can make these steps fail.
	}
	defer host.Close()

	host.Remember(id, []multiaddr.Multiaddr{address})
	_, laneErr := host.DialLane(e.ctx, id, false)
	connectErr := host.Reach(e.ctx, id)
	for _, err := range []error{laneErr, connectErr} {
		if !errors.As(err, new(*p2p.RefusedError)) {
			e.model.violate(noStranger, "%s did not refuse a stranger (%v)", founder.Name, err)
		}
	}
}
