package witness

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	// maxLookups is the most datasets whose holders are looked up for one act. lookupsAtOnce lookups run in parallel.
	maxLookups    = 256
	lookupsAtOnce = 32

	majorityReason = "is among the majority of sites that are out of reach"
)

// BeforeClosing exchanges records with the sites that may have published in a dataset, and with the dataset's holders.
func (p *Panel) BeforeClosing(ctx context.Context, name catalog.Name) (Hearing, error) {
	holders := p.Holders(ctx, name)
	requirements := func() []requirement {
		reads := p.Readers(name)
		isHolder := func(m trust.Member) bool { return m.IsSite() && slices.Contains(holders, m.Subject) }
		requirements := []requirement{{p.Members(isHolder), all, "holds " + string(name)}}
		requirements = append(requirements, p.owners(name, "", "may publish into "+string(name))...)
		for _, rule := range p.Rules.For(name) {
			requirements = append(requirements, p.ruleSites(rule, reads))
		}
		return requirements
	}
	return p.hear(ctx, requirements, catalogdb.Topic(name), record.Rules)
}

// BeforeDestroying exchanges records with the sites that may have undone a destroy order. If a member is excused, that
// member is still asked, but need not answer.
func (p *Panel) BeforeDestroying(ctx context.Context, name catalog.Name, excused peer.ID) (Hearing, error) {
	requirements := func() []requirement { return p.owners(name, excused, "may have undone the order") }
	return p.hear(ctx, requirements, catalogdb.Topic(name))
}

// owners returns the requirements for knowing every record that a dataset's owners have signed. An owner is a reader
// who may publish in the scope. Every owner that runs a daemon must answer. A laptop hands its records to a few sites
// of its choice, so if any owner is a laptop, half of all sites must answer too.
func (p *Panel) owners(name catalog.Name, excused peer.ID, why string) []requirement {
	reads := p.Readers(name)
	owns := func(m trust.Member) bool {
		return reads(m.Subject) && decide.MayPublish(m.Certificate, name.Scope()) == nil
	}
	sites := p.Members(func(m trust.Member) bool { return owns(m) && m.Serves() && m.Subject != excused })
	laptops := p.Members(func(m trust.Member) bool { return owns(m) && !m.Serves() })

	requirements := []requirement{{sites, all, why}, {sites: p.Members(owns), quorum: none}}
	if len(laptops) > 0 {
		requirements = append(requirements, p.mostSites(excused))
	}
	return requirements
}

// mostSites requires half of all sites to answer. It fails only if this node is cut off from most of the mesh.
func (p *Panel) mostSites(excused peer.ID) requirement {
	sites := p.Members(func(m trust.Member) bool { return m.Serves() && m.Subject != excused })
	return requirement{sites, half, majorityReason}
}

// ruleSites requires an answer from half of the sites that a rule covers and that counts accepts. The rule may have
// been assigned to any of those sites, so they may be holders that this node has not heard of.
func (p *Panel) ruleSites(rule decide.Rule, counts func(peer.ID) bool) requirement {
	sites := p.Members(func(m trust.Member) bool { return m.Serves() && rule.Covers(m) && counts(m.Subject) })
	return requirement{sites, half, "may keep " + string(rule.Pattern) + " for rule " + string(rule.ID)}
}

// BeforeRevoking exchanges records with the sites that may know what a member has published. The member itself need not
// answer.
func (p *Panel) BeforeRevoking(ctx context.Context, member trust.Member) (Hearing, error) {
	loses := func(scope string) bool { return decide.MayPublish(member.Certificate, scope) == nil }
	return p.beforeLosing(ctx, member, loses)
}

// BeforeLeaving exchanges records with the sites that may know what a member has published in some groups. If the
// member runs a daemon, it must answer too, because it stays in the mesh and would see its own files voided.
func (p *Panel) BeforeLeaving(ctx context.Context, member trust.Member, groups []string) (Hearing, error) {
	hearing, err := p.beforeLosing(ctx, member, func(scope string) bool { return slices.Contains(groups, scope) })
	if err != nil {
		return hearing, err
	}

	itself := p.Members(func(m trust.Member) bool { return m.Subject == member.Subject && m.Serves() })
	p.addMissing(hearing, requirement{itself, all, "may have published since it was last heard"})
	return hearing, nil
}

// beforeLosing exchanges records with every site, before a member loses the right to publish in some scopes. Answers
// are required from half of all sites, from half of the sites of each rule that may cover those scopes, and from every
// known holder of a dataset that the member may have written to.
func (p *Panel) beforeLosing(ctx context.Context, member trust.Member, loses func(scope string) bool) (Hearing, error) {
	isOther := func(id peer.ID) bool { return id != member.Subject }
	requirements := func() []requirement {
		var requirements []requirement
		for _, rule := range p.Rules.All() {
			if scope := rule.Pattern.Scope(); scope == "" || loses(scope) {
				requirements = append(requirements, p.ruleSites(rule.Rule, isOther))
			}
		}
		everyone := p.Members(func(m trust.Member) bool { return m.IsSite() || m.Subject == member.Subject })
		return append(requirements, p.mostSites(member.Subject), requirement{sites: everyone, quorum: none})
	}
	hearing, err := p.hear(ctx, requirements)
	if err != nil {
		return hearing, err
	}

	// Looking up holders is costly, and matters only if some site did not answer.
	silent := p.Members(func(m trust.Member) bool {
		return m.IsSite() && isOther(m.Subject) && !hearing.Heard(m.Subject)
	})
	if len(silent) == 0 {
		return hearing, nil
	}
	datasets, err := p.writable(member, loses)
	if err != nil {
		return hearing, err
	}
	holders := p.HoldersOf(ctx, datasets)
	for _, name := range datasets {
		isNoHolder := func(id peer.ID) bool { return !slices.Contains(holders[name], id) }
		silentHolders := slices.DeleteFunc(slices.Clone(silent), isNoHolder)
		p.addMissing(hearing, requirement{silentHolders, all, "holds " + string(name)})
	}
	return hearing, context.Cause(ctx)
}

// writable lists the datasets in which a member may have published, using the rights that it is about to lose. The
// datasets in which the member is known to have published come first.
func (p *Panel) writable(member trust.Member, loses func(scope string) bool) ([]catalog.Name, error) {
	var written, others []catalog.Name
	for name, err := range p.Catalog.Names("*", nil) {
		switch {
		case err != nil:
			return nil, err
		case !loses(name.Scope()):
			continue
		case slices.Contains(p.Catalog.Authors(name), member.Subject):
			written = append(written, name)
		case len(others) < maxLookups && p.Readers(name)(member.Subject):
			others = append(others, name)
		}
	}
	return append(written, others...), nil
}

// HoldersOf looks up the known holders of each dataset. It ignores any datasets after the first [maxLookups].
func (p *Panel) HoldersOf(ctx context.Context, datasets []catalog.Name) map[catalog.Name][]peer.ID {
	var mu sync.Mutex
	holders := map[catalog.Name][]peer.ID{}

	var lookups errgroup.Group
	lookups.SetLimit(lookupsAtOnce)
	for _, name := range datasets[:min(len(datasets), maxLookups)] {
		lookups.Go(func() error {
			found := p.Holders(ctx, name)

			mu.Lock()
			defer mu.Unlock()
			holders[name] = found
			return nil
		})
	}
	_ = lookups.Wait() // The goroutines return no errors.
	return holders
}
