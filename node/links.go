package node

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/transfer"
)

const maxLanes = 64

// A Link is this site's side of its link to another member.
type Link struct {
	Site string `json:"site"`
	// Clear is this side's wish. Lanes drop encryption only if the other side has it too.
	Clear bool `json:"clear"`
	// Lanes is how many a pull starts with, and Fixed is set if it keeps to that.
	Lanes int  `json:"lanes"`
	Fixed bool `json:"fixed"`
	// The bytes of files that have crossed the link since the node started.
	Sent     int64 `json:"sent_bytes"`
	Received int64 `json:"received_bytes"`
}

// LinkOptions change a link. What is nil stays as it is.
type LinkOptions struct {
	Site  string `json:"site"`
	Clear *bool  `json:"clear,omitempty"`
	// Lanes fixes their number; zero has it found by trial.
	Lanes *int `json:"lanes,omitempty"`
}

// Links lists the links to all other sites, and to the guests that have settings or traffic.
func (n *Node) Links() []Link {
	var all []Link
	for _, member := range n.ledger.Members() {
		if member.Subject == n.host.ID() || member.Standing(time.Now()) != nil {
			continue
		}
		if link := n.describeLink(member); member.Holds() || link.Clear || link.Fixed || link.Sent+link.Received > 0 {
			all = append(all, link)
		}
	}
	return all
}

func (n *Node) describeLink(member trust.Member) Link {
	settings, traffic := n.links.get(member.Subject), n.transfer.Traffic(member.Subject)
	return Link{member.Name, settings.Clear, traffic.Lanes, settings.Lanes > 0, traffic.Sent, traffic.Received}
}

// SetLink changes this site's side of a link, durably and with no restart.
func (n *Node) SetLink(ctx context.Context, o LinkOptions) (Link, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if o.Lanes != nil && (*o.Lanes < 0 || *o.Lanes > maxLanes) {
		return Link{}, fault.Invalid("lanes must be from 1 to the limit of %d, or 0 to have it found", maxLanes)
	}
	member, err := n.find(ctx, o.Site)
	if err != nil {
		return Link{}, err
	}
	if member.Subject == n.host.ID() {
		return Link{}, fault.Invalid("%s is this site; name the one at the other end", member.Name)
	}
	if err := n.links.set(member.Subject, o); err != nil {
		return Link{}, err
	}
	n.transfer.Relink(member.Subject)
	return n.describeLink(member), nil
}

var linkRows = kv.Table[transfer.Link]("link")

// links is the settings of all links.
type links struct {
	db *kv.DB

	mu       sync.Mutex
	settings map[string]transfer.Link
}

func loadLinks(db *kv.DB) (*links, error) {
	l := &links{db: db, settings: map[string]transfer.Link{}}
	for row, err := range linkRows.Scan(db, "") {
		if err != nil {
			return nil, err
		}
		l.settings[row.Key] = row.Value
	}
	return l, nil
}

func (l *links) get(id peer.ID) transfer.Link {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.settings[id.String()]
}

func (l *links) set(id peer.ID, o LinkOptions) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	link := l.settings[id.String()]
	if o.Clear != nil {
		link.Clear = *o.Clear
	}
	if o.Lanes != nil {
		link.Lanes = *o.Lanes
	}
	err := linkRows.Save(l.db, id.String(), link)
	if err == nil {
		l.settings[id.String()] = link
	}
	return err
}
