package placement

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// Protocol is that of [Custodian.Serve].
	Protocol = "/ferry/custody/1"
	// A site that does not begin to answer within answerTime is away.
	answerTime = 5 * time.Second
	// A site remembers so many changes of its pledges, and names so many other keepers of a dataset.
	maxChanges, maxHints = 1024, 16
)

// A request is answered with a greeting and then, unless the site is offline, a stake for each of Datasets.
type request struct {
	Datasets []catalog.Name `cbor:"1,keyasint,omitempty"`
	// Urged are datasets whose rules fall on the site, as far as the asker can tell.
	Urged []catalog.Name `cbor:"2,keyasint,omitempty"`
	// Since asks what has changed after an earlier greeting.
	Since *cursor `cbor:"3,keyasint,omitempty"`
}

type responseHeader struct {
	Offline string `cbor:"1,keyasint,omitempty"`
	Cursor  cursor `cbor:"2,keyasint"`
	// Changed are the datasets for which its pledges have, unless Everything may have.
	Changed    []catalog.Name `cbor:"3,keyasint,omitempty"`
	Everything bool           `cbor:"4,keyasint,omitempty"`
}

type datasetReport struct {
	Stake decide.SiteReport `cbor:"1,keyasint"`
	// Keepers are worth asking next. If one cannot be asked, this is what is known of it.
	Keepers map[peer.ID]relayedReport `cbor:"2,keyasint,omitempty"`
}

type relayedReport struct {
	holderShards
	Away time.Duration `cbor:"3,keyasint,omitempty"`
}

func (s datasetReport) valid() bool {
	for _, k := range s.Keepers {
		if !(decide.SiteReport{Disk: k.Disk, Tape: k.Tape}).Valid() {
			return false
		}
	}
	return s.Stake.Valid() && len(s.Keepers) <= maxHints
}

type response struct {
	responseHeader
	stakes []datasetReport
}

// A cursor is a place among a site's changes. The epoch is another after each start.
type cursor struct {
	Epoch uint64 `cbor:"1,keyasint"`
	Count int64  `cbor:"2,keyasint,omitempty"`
}

type changeLog struct {
	mu     sync.Mutex
	now    cursor
	latest []catalog.Name
}

func newChanges() *changeLog { return &changeLog{now: cursor{Epoch: rand.Uint64()}} }

func (c *changeLog) add(name catalog.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest, c.now.Count = append(c.latest[max(len(c.latest)-maxChanges+1, 0):], name), c.now.Count+1
}

func (c *changeLog) reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now.Epoch++
}

func (c *changeLog) greet(since *cursor) responseHeader {
	c.mu.Lock()
	defer c.mu.Unlock()
	g := responseHeader{Cursor: c.now}
	if since != nil {
		missed := c.now.Count - since.Count
		g.Everything = since.Epoch != c.now.Epoch || missed < 0 || missed > int64(len(c.latest))
		if !g.Everything {
			g.Changed = slices.Clone(c.latest[len(c.latest)-int(missed):])
		}
	}
	return g
}

// Serve answers any member, since who keeps how much of a dataset is no secret. Only a site can urge.
func (c *Service) Serve(stream *p2p.Stream) error {
	q, err := wire.Receive[request](stream)
	if err != nil {
		return err
	} else if len(q.Datasets) > batchLen || len(q.Urged) > batchLen {
		return fmt.Errorf("a question is over the limit of %d datasets", batchLen)
	}
	c.Heard(stream.Peer)
	asker, _ := c.Roster.Member(stream.Peer)
	for _, name := range slices.Concat(q.Datasets, q.Urged) {
		if _, err := catalog.ParseName(string(name)); err != nil {
			return err
		}
	}
	for _, name := range q.Urged {
		if asker.Holds() && c.Catalog.Has(name) {
			c.mark(name, workItem{urged: true})
		}
	}
	g := c.greet(q.Since)
	err = wire.Send(stream, g)
	for i := 0; i < len(q.Datasets) && g.Offline == "" && err == nil; i++ {
		err = wire.Send(stream, c.stake(q.Datasets[i]))
	}
	return err
}

func (c *Service) greet(since *cursor) responseHeader {
	g := c.changes.greet(since)
	if err := c.Site.Offline(); err != nil {
		g.Offline = err.Error()
	}
	return g
}

func (c *Service) stake(name catalog.Name) datasetReport {
	var s decide.SiteReport
	for _, p := range c.Assignments(name) {
		s.On(p.Rule).Assigned = s.On(p.Rule).Assigned.Union(p.Shards)
	}
	keepers := map[peer.ID]relayedReport{}
	for id, k := range c.recall(name).Keepers {
		if _, away := c.vigil.absence(id); len(keepers) < maxHints {
			keepers[id] = relayedReport{k, away}
		}
	}
	return datasetReport{c.Site.Report(name, s), keepers}
}

// call asks a site, which may be this one, and tells the vigil how that went.
func (c *Service) call(ctx context.Context, id peer.ID, q request) (a response, err error) {
	start := time.Now()
	if id == c.Self {
		a.responseHeader = c.greet(nil)
		for i := 0; i < len(q.Datasets) && a.Offline == ""; i++ {
			a.stakes = append(a.stakes, c.stake(q.Datasets[i]))
		}
	} else if a, err = c.dial(ctx, id, q); err != nil {
		a = response{}
	}
	if ctx.Err() == nil {
		c.vigil.note(id, start, a.responseHeader, q.Since != nil, err)
	}
	return a, err
}

func (c *Service) dial(ctx context.Context, id peer.ID, q request) (a response, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	impatient := time.AfterFunc(answerTime, cancel)
	defer impatient.Stop()
	stream, err := c.Site.Open(ctx, id, Protocol)
	if err != nil {
		return a, err
	}
	defer stream.Close()
	if err = wire.Send(stream, q); err == nil {
		a.responseHeader, err = wire.Receive[responseHeader](stream)
	}
	impatient.Stop()
	a.Offline = clip(a.Offline)
	for len(a.stakes) < len(q.Datasets) && a.Offline == "" && err == nil {
		var s datasetReport
		s, err = wire.Receive[datasetReport](stream)
		if !s.valid() {
			err = cmp.Or(err, errors.New("its stake is malformed"))
		}
		s.Stake.Refusal, s.Stake.Trouble = clip(s.Stake.Refusal), clip(s.Stake.Trouble)
		a.stakes = append(a.stakes, s)
	}
	return a, err
}

func clip(words string) string { return fmt.Sprintf("%.400s", words) }
