// Package placement has a site take up the rules that fall on it.
//
// No site tells another what to keep. Each asks those that a rule covers for their stakes in a dataset, in the
// rule's order and no further than it must, and comes by [decide.Place] to the same answer as they do. It then
// watches the few sites that the answer rests on.
package placement

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/rulestore"
	"github.com/ferrymesh/ferry/node/internal/sharing"
)

// batchLen is the most datasets that are asked about at once.
const batchLen = 128

var states = kv.Table[state]("custody")

// A state is what this site last made of a dataset's rules. Losing it costs only some asking.
type state struct {
	Dataset catalog.Name                    `cbor:"1,keyasint"`
	Pledges map[decide.RuleID]decide.Shards `cbor:"2,keyasint,omitempty"`
	// Keepers are the other sites on which they fall, whose places are held for a while if they go away.
	Keepers map[peer.ID]holderShards `cbor:"3,keyasint,omitempty"`
	// StorageID is that of this site's storage. When it changes, the site may have come to share its copy with another.
	StorageID uint64 `cbor:"4,keyasint,omitempty"`
}

type holderShards struct {
	Disk decide.Medium `cbor:"1,keyasint"`
	Tape decide.Medium `cbor:"2,keyasint"`
}

func key(name catalog.Name) string { return string(name) + "\x00" }

// Site is what a Custodian needs of the rest of the node.
type Site interface {
	// Offline returns why the site's copies cannot be counted now, or nil.
	Offline() error
	// Report completes one that has only its pledges.
	Report(name catalog.Name, s decide.SiteReport) decide.SiteReport
	// AssignmentChanged is told that the pledges for a dataset have changed, and how many more bytes they need on disk.
	AssignmentChanged(name catalog.Name, lacking int64)
	Dropping(catalog.Name) bool
	// Readers returns what tells who may read a dataset.
	Readers(catalog.Name) func(peer.ID) bool
	Resolve(context.Context, catalog.Name) error
	// Storage describes where the site's copies of a dataset lie.
	Storage(catalog.Name) replica.Storage
	// Compare asks a site, which may be this one, whether its copy is apart from another site's.
	Compare(context.Context, peer.ID, sharing.Question) decide.Comparison
	Open(context.Context, peer.ID, protocol.ID) (*p2p.Stream, error)
}

// Options configure a Custodian.
type Options struct {
	Self    peer.ID
	Site    Site
	DB      *kv.DB
	Catalog *catalogdb.Catalog
	Roster  *trust.Roster
	Rules   *rulestore.Store
	Clock   func() time.Time
	Log     *slog.Logger
}

// A Service is safe for concurrent use.
type Service struct {
	Options
	bell    wake.Signal
	vigil   *livenessMonitor
	changes *changeLog
	weights *lru.Cache[catalog.Name, weights]
	writing chan struct{} // held while a memory changes

	mu     sync.Mutex
	sweeps map[catalog.Pattern]bool
	ready  map[catalog.Name]workItem
	later  map[catalog.Name]workItem
	stuck  map[catalog.Name]map[decide.RuleID]string
}

// An workItem is a dataset whose rules are to be looked at.
type workItem struct {
	at time.Time
	// tries counts the looks in a row that found something unsettled.
	tries int
	// urged is set if another site thinks that a rule falls on this one, and routine if only files have changed.
	urged, routine bool
}

// New returns a custodian that takes nothing up until it is run.
func New(o Options) *Service {
	c := &Service{
		Options: o, bell: wake.New(), changes: newChanges(), writing: make(chan struct{}, 1), sweeps: map[catalog.Pattern]bool{"*": true},
		ready: map[catalog.Name]workItem{}, later: map[catalog.Name]workItem{}, stuck: map[catalog.Name]map[decide.RuleID]string{},
	}
	c.weights, _ = lru.New[catalog.Name, weights](32) // fails only on a size below one
	c.vigil = newVigil(c)
	return c
}

// A Assignment is this site's share of one rule in force.
type Assignment struct {
	decide.Rule
	Shards decide.Shards
}

// Assignments returns those for a dataset.
func (c *Service) Assignments(name catalog.Name) (pledges []Assignment) {
	rules := c.Rules.For(name)
	if len(rules) == 0 {
		return nil
	}
	m := c.recall(name)
	for _, rule := range rules {
		if shards := m.Pledges[rule.ID]; len(shards) > 0 {
			pledges = append(pledges, Assignment{rule, shards})
		}
	}
	return pledges
}

func (c *Service) recall(name catalog.Name) state {
	m, _, _ := states.Get(c.DB, key(name)) // one that cannot be read is made again
	return m
}

// Relinquish ends the pledges to keep a dataset on disk, until its rules are next looked at.
func (c *Service) Relinquish(name catalog.Name) error {
	defer c.Review(name)
	_, err := c.amend(name, 0, func(m *state) {
		maps.DeleteFunc(m.Pledges, func(id decide.RuleID, _ decide.Shards) bool { rule, _, _ := c.Rules.Get(id); return !rule.Tape })
	})
	return err
}

// amend changes a memory, and reports whether that has changed the pledges.
func (c *Service) amend(name catalog.Name, lacking int64, change func(*state)) (repledged bool, err error) {
	c.writing <- struct{}{}
	defer func() { <-c.writing }()
	old, m := c.recall(name), c.recall(name)
	change(&m)
	if !bytes.Equal(wire.Encode(m), wire.Encode(old)) {
		err = c.DB.Update(func(tx *kv.Tx) error {
			states.Put(tx, key(name), m)
			if m.Dataset == "" {
				states.Delete(tx, key(name))
			}
			return nil
		})
	}
	repledged = err == nil && !maps.EqualFunc(m.Pledges, old.Pledges, slices.Equal)
	if repledged {
		c.changes.add(name)
		c.Site.AssignmentChanged(name, lacking)
	}
	return repledged, err
}

// Notice is told of a publication, and that the site holds more of a dataset.
func (c *Service) Notice(name catalog.Name) { c.mark(name, workItem{routine: true}) }

// Review has a dataset's rules looked at again.
func (c *Service) Review(name catalog.Name) { c.mark(name, workItem{}) }

func (c *Service) mark(name catalog.Name, e workItem) {
	if c.Rules.Empty() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, marked := c.ready[name]; marked {
		e = workItem{tries: max(e.tries, old.tries), urged: e.urged || old.urged, routine: e.routine && old.routine}
	}
	c.ready[name] = e
	c.bell.Notify()
}

// Sweep is Review for all the datasets that match.
func (c *Service) Sweep(pattern catalog.Pattern) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sweeps[pattern] = true
	c.bell.Notify()
}

// Invalidate is told that the site's settings have changed, which may bear on all its stakes.
func (c *Service) Invalidate() {
	c.changes.reset()
	c.Sweep("*")
}

// Stuck returns, for each rule that this site has found no place for, a dataset and the reason.
func (c *Service) Stuck() map[decide.RuleID]string {
	c.mu.Lock()
	defer c.mu.Unlock()
	stuck := map[decide.RuleID]string{}
	for name, reasons := range c.stuck {
		for id, reason := range reasons {
			stuck[id] = max(stuck[id], string(name)+": "+reason)
		}
	}
	return stuck
}

// Run takes rules up and gives them back, until ctx ends.
func (c *Service) Run(ctx context.Context) {
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { c.vigil.run(ctx) })
	var expiry time.Time
	for pause := time.Duration(0); c.bell.Wait(ctx, pause); {
		if !expiry.IsZero() && !c.Clock().Before(expiry) {
			c.Sweep("*")
		}
		if c.sweep(ctx) {
			expiry = c.Rules.NextExpiry()
		}
		var batch map[catalog.Name]workItem
		batch, pause = c.take()
		if len(batch) > 0 {
			c.settle(ctx, batch)
		} else if !expiry.IsZero() {
			pause = min(pause, expiry.Sub(c.Clock()))
		}
	}
}

// sweep marks the datasets of the patterns that are waiting, and reports whether there were any.
func (c *Service) sweep(ctx context.Context) bool {
	c.mu.Lock()
	patterns := slices.Collect(maps.Keys(c.sweeps))
	clear(c.sweeps)
	c.mu.Unlock()
	if len(patterns) == 0 || c.Rules.Empty() {
		return false
	}
	for name, err := range c.matching(patterns) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			c.Log.Debug("cannot go through the datasets for their rules", "reason", err)
			break
		}
		c.Review(name)
	}
	return true
}

// matching yields the datasets that any of some patterns matches, and reads the catalog only if it must.
func (c *Service) matching(patterns []catalog.Pattern) iter.Seq2[catalog.Name, error] {
	return func(yield func(catalog.Name, error) bool) {
		exact := map[catalog.Name]bool{}
		wild := slices.DeleteFunc(slices.Clone(patterns), func(p catalog.Pattern) bool {
			exact[catalog.Name(p)] = !strings.Contains(string(p), "*")
			return exact[catalog.Name(p)]
		})
		names, err := slices.Sorted(maps.Keys(exact)), error(nil)
		if len(wild) > 0 {
			names, err = kv.Collect(c.Catalog.Names("*", nil))
		}
		if err != nil {
			yield("", err)
		}
		for _, name := range names {
			if (exact[name] && c.Catalog.Has(name) || slices.ContainsFunc(wild, func(p catalog.Pattern) bool { return p.Match(name) })) && !yield(name, nil) {
				return
			}
		}
	}
}

// take returns some errands that are due, or else how long it is until one will be.
func (c *Service) take() (batch map[catalog.Name]workItem, pause time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	pause = 24 * time.Hour
	if len(c.ready) < batchLen {
		for name, e := range c.later {
			if left := time.Until(e.at); left > 0 {
				pause = min(pause, left)
			} else {
				e.urged = c.ready[name].urged
				c.ready[name] = e
				delete(c.later, name)
			}
		}
	}
	batch = map[catalog.Name]workItem{}
	for name, e := range c.ready {
		if len(batch) == batchLen {
			break
		}
		batch[name], pause = e, 0
		delete(c.ready, name)
	}
	return batch, pause
}

func (c *Service) putOff(name catalog.Name, tries int, pause time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, waiting := c.later[name]; waiting {
		tries, pause = max(tries, old.tries), min(pause, time.Until(old.at))
	}
	c.later[name] = workItem{at: time.Now().Add(pause), tries: tries}
}
