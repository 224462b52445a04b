package link

import (
	"cmp"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/siteexpr"
	"github.com/ferrymesh/ferry/internal/trust"
)

// Default stands, in place of a member, for every link that has no setting of its own.
const Default peer.ID = ""

const siteKey, defaultKey = "settings", "default"

var (
	configRows = kv.Table[Config]("link")
	siteRows   = kv.Table[Site]("site")
)

// A Link is this site's side of its link to one member.
type Link struct{ In, Out *Direction }

func newLink(site Link, names func() (here, there string)) Link {
	return Link{&Direction{site: site.In, limiter: limiter{incoming: true}, names: names, flows: map[uint64]*flow{}}, &Direction{site: site.Out, names: names, flows: map[uint64]*flow{}}}
}

// Unmanaged returns a link that no setting touches, for what never leaves the machine.
func Unmanaged() Link { return newLink(newLink(Link{}, nil), nil) }

// A Table is all of a site's links. Its settings are durable, and act at once.
type Table struct {
	db       *kv.DB
	self     peer.ID
	roster   *trust.Roster
	all      Link
	changing chan struct{} // held while settings change

	mu        sync.Mutex
	configs   map[string]Config
	site      Site
	selectors selectors
	links     map[peer.ID]Link
}

// Open reads the settings.
func Open(db *kv.DB, self peer.ID, roster *trust.Roster) (*Table, error) {
	t := &Table{db: db, self: self, roster: roster, changing: make(chan struct{}, 1), configs: map[string]Config{}, links: map[peer.ID]Link{}}
	t.all = newLink(Link{}, nil)
	for row, err := range configRows.Scan(db, "") {
		if err != nil {
			return nil, err
		}
		t.configs[row.Key] = row.Value
	}
	site, found, err := siteRows.Get(db, siteKey)
	if err != nil {
		return nil, err
	} else if !found {
		site = defaultSite()
	}
	t.site = site
	t.selectors, err = site.parse()
	t.applyAll()
	return t, err
}

func key(id peer.ID) string { return cmp.Or(id.String(), defaultKey) }

// Link returns the link to a member.
func (t *Table) Link(id peer.ID) Link {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, known := t.links[id]
	if !known {
		l = newLink(t.all, func() (string, string) { return t.name(t.self), t.name(id) })
		t.links[id] = l
		t.applyToLink(id, l)
	}
	return l
}

// All returns the site's links taken together.
func (t *Table) All() Link { return t.all }

// Alarms returns why each halted link is so.
func (t *Table) Alarms() (alarms []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range t.links {
		if err := l.In.Alarm(); err != nil {
			alarms = append(alarms, err.Error())
		}
	}
	slices.Sort(alarms)
	return alarms
}

func (t *Table) name(id peer.ID) string {
	member, _ := t.roster.Member(id)
	return cmp.Or(member.Name, id.String())
}

// Config returns what has been set for a link, and whether anything has.
func (t *Table) Config(id peer.ID) (Config, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c, set := t.configs[key(id)]
	return c, set
}

// Clear reports whether this end would drop encryption on a link.
func (t *Table) Clear(id peer.ID) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return *cmp.Or(t.configs[key(id)].Clear, t.configs[defaultKey].Clear, new(false))
}

// Configure changes a link's settings.
func (t *Table) Configure(id peer.ID, change func(Config) Config) error {
	t.changing <- struct{}{}
	defer func() { <-t.changing }()
	c, _ := t.Config(id)
	c = change(c)
	if err := cmp.Or(c.In.Check(), c.Out.Check()); err != nil {
		return err
	}
	if err := configRows.Save(t.db, key(id), c); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.configs[key(id)] = c
	t.applyAll()
	return nil
}

// Site returns the site's settings.
func (t *Table) Site() Site {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.site
}

// ConfigureSite changes them.
func (t *Table) ConfigureSite(change func(*Site)) error {
	t.changing <- struct{}{}
	defer func() { <-t.changing }()
	site := t.Site()
	change(&site)
	choices, err := site.parse()
	if err == nil {
		err = siteRows.Save(t.db, siteKey, site)
	}
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.site, t.selectors = site, choices
	t.applyAll()
	return nil
}

// applyAll and govern are called with the lock held.
func (t *Table) applyAll() {
	fallback := t.configs[defaultKey]
	t.all.In.setRules(Rules{State: Active, Limit: t.site.LimitIn, Shares: fallback.In.Shares, OwnFirst: t.site.OwnFirst})
	t.all.Out.setRules(Rules{State: Active, Limit: t.site.LimitOut, Shares: fallback.Out.Shares})
	for id, l := range t.links {
		t.applyToLink(id, l)
	}
}

func (t *Table) applyToLink(id peer.ID, l Link) {
	own, fallback := t.configs[key(id)], t.configs[defaultKey]
	l.In.setRules(own.In.applyTo(fallback.In.applyTo(Rules{State: Active, OwnFirst: t.site.OwnFirst})))
	l.Out.setRules(own.Out.applyTo(fallback.Out.applyTo(Rules{State: Active})))
}

// AllowsNeighbour reports whether the site may have a direct link with a member.
func (t *Table) AllowsNeighbour(id peer.ID) bool { return t.selects(id, &t.selectors.neighbours, true) }

// Prefers reports whether a member is among the sources that go first. All are, unless some are named.
func (t *Table) Prefers(id peer.ID) bool { return t.selects(id, &t.selectors.prefer, true) }

// Excludes reports whether the site takes no files from a member's copies.
func (t *Table) Excludes(id peer.ID) bool { return t.selects(id, &t.selectors.exclude, false) }

// Denies reports whether the site gives a member nothing, and does nothing for it.
func (t *Table) Denies(id peer.ID) bool { return t.selects(id, &t.selectors.deny, false) }

func (t *Table) selects(id peer.ID, choice *siteexpr.Expr, otherwise bool) bool {
	t.mu.Lock()
	expr := *choice
	t.mu.Unlock()
	if expr == nil {
		return otherwise
	}
	member, _ := t.roster.Member(id)
	return expr(member.Name, member.Tags)
}
