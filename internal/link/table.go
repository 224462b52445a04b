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

// Default is passed in place of a member to configure the defaults. Each link follows the defaults wherever it has no
// setting of its own.
const Default peer.ID = ""

const (
	siteKey    = "settings" // the key of the one row in siteRows
	defaultKey = "default"  // the key of the defaults in configRows, whose other keys are members' IDs
)

var (
	configRows = kv.Table[Config]("link")
	siteRows   = kv.Table[Site]("site")
)

// A Link is this site's side of its link to one member.
type Link struct{ In, Out *Direction }

// newLink returns a link that also counts against site, the Link for all links together. Names returns the names of
// the two ends, for messages. To make that Link itself, pass a zero site and nil.
func newLink(site Link, names func() (here, there string)) Link {
	return Link{
		In:  &Direction{site: site.In, names: names, flows: map[uint64]*flow{}, limiter: limiter{incoming: true}},
		Out: &Direction{site: site.Out, names: names, flows: map[uint64]*flow{}},
	}
}

// Unmanaged returns a link to which no setting applies, for data that never leaves the machine.
func Unmanaged() Link { return newLink(newLink(Link{}, nil), nil) }

// A Table has all of a site's links. A change of its settings is stored durably, and takes effect at once, even for
// transfers that are running.
type Table struct {
	db     *kv.DB
	self   peer.ID
	roster *trust.Roster
	all    Link // all the links together
	// changing is a lock that is held while a change is being stored. It is a channel, because a goroutine that waits
	// for a mutex would stop a simulation's virtual clock.
	changing chan struct{}

	mu        sync.Mutex
	configs   map[string]Config // by their keys in configRows
	site      Site
	selectors selectors
	links     map[peer.ID]Link // made on first use
}

// Open loads the settings from db.
func Open(db *kv.DB, self peer.ID, roster *trust.Roster) (*Table, error) {
	t := &Table{
		db:       db,
		self:     self,
		roster:   roster,
		all:      newLink(Link{}, nil),
		changing: make(chan struct{}, 1),
		configs:  map[string]Config{},
		links:    map[peer.ID]Link{},
	}
	for row, err := range configRows.Scan(db, "") {
		if err != nil {
			return nil, err
		}
		t.configs[row.Key] = row.Value
	}

	site, found, err := siteRows.Get(db, siteKey)
	if err != nil {
		return nil, err
	}
	if !found {
		site = defaultSite()
	}
	t.site = site
	t.selectors, err = site.parse()
	if err != nil {
		return nil, err
	}

	t.applyAll()
	return t, nil
}

// key returns the key in configRows for a member, or for Default.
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

// All returns the Link that stands for all the site's links together.
func (t *Table) All() Link { return t.all }

// Alarms returns a message for each incoming link that is halted.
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

// name returns a member's name, or its ID if the name is unknown.
func (t *Table) name(id peer.ID) string {
	member, _ := t.roster.Member(id)
	return cmp.Or(member.Name, id.String())
}

// Config returns the settings that have been made for one link, without the defaults, and whether there are any.
func (t *Table) Config(id peer.ID) (Config, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c, set := t.configs[key(id)]
	return c, set
}

// Clear reports whether this site agrees to unencrypted lanes on its link to a member.
func (t *Table) Clear(id peer.ID) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	setting := cmp.Or(t.configs[key(id)].Clear, t.configs[defaultKey].Clear)
	return setting != nil && *setting
}

// Configure replaces a link's settings with the result of change, if that is valid.
func (t *Table) Configure(id peer.ID, change func(Config) Config) error {
	t.changing <- struct{}{}
	defer func() { <-t.changing }()

	c, _ := t.Config(id)
	c = change(c)
	if err := c.In.Check(); err != nil {
		return err
	}
	if err := c.Out.Check(); err != nil {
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

// ConfigureSite lets change edit the site's settings, and stores the result if it is valid.
func (t *Table) ConfigureSite(change func(*Site)) error {
	t.changing <- struct{}{}
	defer func() { <-t.changing }()

	site := t.Site()
	change(&site)
	parsed, err := site.parse()
	if err != nil {
		return err
	}
	if err := siteRows.Save(t.db, siteKey, site); err != nil {
		return err
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	t.site = site
	t.selectors = parsed
	t.applyAll()
	return nil
}

// applyAll puts the current settings into force on every link. The caller holds t.mu.
func (t *Table) applyAll() {
	defaults := t.configs[defaultKey]
	t.all.In.setRules(Rules{
		State:    Active,
		Limit:    t.site.LimitIn,
		Shares:   defaults.In.Shares,
		OwnFirst: t.site.OwnFirst,
	})
	t.all.Out.setRules(Rules{State: Active, Limit: t.site.LimitOut, Shares: defaults.Out.Shares})

	for id, l := range t.links {
		t.applyToLink(id, l)
	}
}

// applyToLink puts a link's own settings into force, on top of the defaults. The caller holds t.mu.
func (t *Table) applyToLink(id peer.ID, l Link) {
	own := t.configs[key(id)]
	defaults := t.configs[defaultKey]
	l.In.setRules(own.In.applyTo(defaults.In.applyTo(Rules{State: Active, OwnFirst: t.site.OwnFirst})))
	l.Out.setRules(own.Out.applyTo(defaults.Out.applyTo(Rules{State: Active})))
}

// AllowsNeighbour reports whether the site may have a direct link with a member.
func (t *Table) AllowsNeighbour(id peer.ID) bool { return t.selects(id, &t.selectors.neighbours, true) }

// Prefers reports whether a member is a preferred source. If no preference has been set, every member is.
func (t *Table) Prefers(id peer.ID) bool { return t.selects(id, &t.selectors.prefer, true) }

// Excludes reports whether the site takes no files from a member's copies.
func (t *Table) Excludes(id peer.ID) bool { return t.selects(id, &t.selectors.exclude, false) }

// Denies reports whether the site refuses to serve a member.
func (t *Table) Denies(id peer.ID) bool { return t.selects(id, &t.selectors.deny, false) }

// selects reports whether one of the expressions in t.selectors chooses a member.
// If the expression is not set, it returns ifUnset.
func (t *Table) selects(id peer.ID, selector *siteexpr.Expr, ifUnset bool) bool {
	t.mu.Lock()
	expr := *selector
	t.mu.Unlock()
	if expr == nil {
		return ifUnset
	}

	member, _ := t.roster.Member(id)
	return expr(member.Name, member.Tags)
}
