package node

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// maxNamedDatasets is how many datasets a refusal names.
const maxNamedDatasets = 20

// RevokeOptions name a member whose membership is to end.
type RevokeOptions struct {
	Site string `json:"site"`
	// Force revokes the member even if sites that may know of its publications do not answer.
	Force bool `json:"force,omitempty"`
	// DryRun reports what revoking would do, and revokes nobody.
	DryRun bool `json:"dry_run,omitempty"`
}

// A RevokeResult describes the member, and what the mesh loses with it.
type RevokeResult struct {
	Site
	// OnlyHolderOf names the datasets that the member holds, and of which the other sites in reach have no whole copy.
	OnlyHolderOf []catalog.Name `json:"only_holder_of,omitempty"`
}

// Revoke is [Node.RevokeAndReport] with no options, for a caller that needs only the member.
func (n *Node) Revoke(ctx context.Context, site string) (Site, error) {
	result, err := n.RevokeAndReport(ctx, RevokeOptions{Site: site})
	return result.Site, err
}

// RevokeAndReport ends a membership for good, and closes its connections at every site that hears of it. What the
// member has published stays, and so do the members that it has invited. Nothing counts that it signs afterwards, nor
// what this node has not heard of. So it first asks every site, and refuses if one that may know more does not answer,
// unless it is forced. The member itself need not answer.
func (n *Node) RevokeAndReport(ctx context.Context, o RevokeOptions) (RevokeResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()

	member, err := n.findToChange(ctx, o.Site)
	if err != nil {
		return RevokeResult{}, err
	}
	if member.Subject == n.host.ID() {
		return RevokeResult{}, errkind.Denied("an admin cannot revoke itself; ask another")
	}
	if err := n.neighbours.refresh(ctx); err != nil {
		return RevokeResult{}, err
	}

	// The hearing comes last, so that little can be published between it and the revocation.
	result := RevokeResult{Site: describeSite(member)}
	var uncounted []catalog.Name
	if result.OnlyHolderOf, uncounted, err = n.heldOnlyBy(ctx, member); err != nil {
		return RevokeResult{}, err
	}
	records := n.ledger.Log.Len()
	hearing, err := n.witnesses.BeforeRevoking(ctx, member)
	if err != nil {
		return RevokeResult{}, err
	}
	if n.ledger.Log.Len() != records { // the sites may have known of more datasets
		if result.OnlyHolderOf, uncounted, err = n.heldOnlyBy(ctx, member); err != nil {
			return RevokeResult{}, err
		}
	}

	result.Warnings, err = hearing.Verdict(o.Force || o.DryRun, unheardPublications(member))
	if err != nil {
		return RevokeResult{}, withSoleHoldings(err, result)
	}
	if member.Serves() && !hearing.Heard(member.Subject) {
		result.Warnings = append(result.Warnings,
			member.Name+" did not answer, so a publication of which it has told no other site becomes void")
	}
	if len(uncounted) > 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("no site in reach has a whole copy of %s; %s has had "+
			"files there, and may still have them on a disk that is not mounted", someNames(uncounted), member.Name))
	}
	if o.DryRun {
		result.Warnings = append(result.Warnings, n.warnOfVoided(ctx, member)...)
		return result, context.Cause(ctx)
	}

	member.Revoked = true
	revocation := trust.Revocation{Subject: member.Subject, Authority: n.invites.authority()}
	if revocation.Kept, err = n.preserve(member); err != nil {
		return RevokeResult{}, err
	}
	revocation.Keep = n.ledger.SignedBy(member.Subject)
	return result, n.enact(ctx, record.Revocation, wire.Encode(revocation))
}

// withSoleHoldings adds to a refusal what the admin should know before forcing the revocation.
func withSoleHoldings(refusal error, result RevokeResult) error {
	names := result.OnlyHolderOf
	if len(names) == 0 {
		return refusal
	}
	return fmt.Errorf("%w\nof the sites in reach, only %s holds all of %v; --dry-run lists every such dataset",
		refusal, result.Name, names[:min(len(names), maxNamedDatasets)])
}

// someNames lists the first of some datasets, and counts the others.
func someNames(names []catalog.Name) string {
	if more := len(names) - maxNamedDatasets; more > 0 {
		return fmt.Sprintf("%v and %d more", names[:maxNamedDatasets], more)
	}
	return fmt.Sprint(names)
}

// warnOfVoided names the datasets that have voided files of which a member may have the last copies. No site says which
// voided files it has, so those are the datasets that the member holds, and those in which it is the files' author.
func (n *Node) warnOfVoided(ctx context.Context, member trust.Member) (warnings []string) {
	var names []catalog.Name
	wrote := map[catalog.Name]bool{}
	for file, err := range n.Voided(ctx, "*") {
		if err != nil {
			return []string{"cannot tell whether " + member.Name + " has voided files: " + err.Error()}
		}
		if file.File == nil {
			continue
		}
		if _, seen := wrote[file.Dataset]; !seen {
			names = append(names, file.Dataset)
		}
		wrote[file.Dataset] = wrote[file.Dataset] || file.By == member.Name
	}

	var held []catalog.Name
	if member.Holds() {
		var said bool
		held, said = n.placement.HeldBy(ctx, member.Subject, names)
		if !said {
			held = slices.Clone(names)
		}
	}
	names = slices.DeleteFunc(names, func(name catalog.Name) bool { return !wrote[name] && !slices.Contains(held, name) })
	if len(names) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%s may have the only copies of voided files of %s; `ferry voided` lists them, and "+
		"`ferry recover` keeps them", member.Name, someNames(names))}
}

// heldOnlyBy returns the datasets that have no whole copy in reach without a member. If the member does not say what
// it holds, it is taken to hold what it has published into, and what it was last known to hold. If it does say, such
// datasets that it leaves out are returned as uncounted, since a site does not count the files of an offline disk.
func (n *Node) heldOnlyBy(ctx context.Context, member trust.Member) (only, uncounted []catalog.Name, _ error) {
	wrote := func(name catalog.Name) bool { return slices.Contains(n.catalog.Authors(name), member.Subject) }
	var names []catalog.Name
	for name, err := range n.catalog.Names("*", nil) {
		if err != nil {
			return nil, nil, err
		}
		if member.Holds() || wrote(name) {
			names = append(names, name)
		}
	}
	lacking, err := n.lackingWithout(ctx, member.Subject, names)
	if err != nil {
		return nil, nil, err
	}

	said := false
	if member.Holds() {
		only, said = n.placement.HeldBy(ctx, member.Subject, lacking)
	}
	lacking = slices.DeleteFunc(lacking, func(name catalog.Name) bool { return slices.Contains(only, name) })

	holders := n.witnesses.HoldersOf(ctx, slices.DeleteFunc(slices.Clone(lacking), wrote))
	lacking = slices.DeleteFunc(lacking, func(name catalog.Name) bool {
		return !wrote(name) && !slices.Contains(holders[name], member.Subject)
	})
	if said {
		return only, lacking, context.Cause(ctx)
	}
	return lacking, nil, context.Cause(ctx)
}

// lackingWithout returns those of some datasets that have files, and no whole copy in reach without one site.
func (n *Node) lackingWithout(ctx context.Context, site peer.ID, names []catalog.Name) ([]catalog.Name, error) {
	var datasets []catalog.Dataset
	for _, name := range names {
		dataset, err := n.catalog.Dataset(name)
		if err != nil {
			return nil, err
		}
		if !dataset.Withdrawn && (dataset.Files > 0 || dataset.Estimated) {
			datasets = append(datasets, dataset)
		}
	}
	return n.placement.LackingWithout(ctx, site, datasets), context.Cause(ctx)
}
