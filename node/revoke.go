package node

import (
	"context"
	"fmt"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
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
		return RevokeResult{}, fault.Denied("an admin cannot revoke itself; ask another")
	}
	if err := n.neighbours.refresh(ctx); err != nil {
		return RevokeResult{}, err
	}

	// The hearing comes last, so that little can be published between it and the revocation.
	result := RevokeResult{Site: describeSite(member)}
	if result.OnlyHolderOf, err = n.heldOnlyBy(ctx, member); err != nil {
		return RevokeResult{}, err
	}
	records := n.ledger.Log.Len()
	hearing, err := n.witnesses.BeforeRevoking(ctx, member)
	if err != nil {
		return RevokeResult{}, err
	}
	if n.ledger.Log.Len() != records { // the sites may have known of more datasets
		if result.OnlyHolderOf, err = n.heldOnlyBy(ctx, member); err != nil {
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
	if o.DryRun {
		return result, nil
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

// heldOnlyBy returns the datasets that have no whole copy in reach without a member. If the member does not say what
// it holds, it is taken to hold what it has published into, and what it was last known to hold.
func (n *Node) heldOnlyBy(ctx context.Context, member trust.Member) ([]catalog.Name, error) {
	var names []catalog.Name
	for name, err := range n.catalog.Names("*", nil) {
		if err != nil {
			return nil, err
		}
		if member.Holds() || slices.Contains(n.catalog.Authors(name), member.Subject) {
			names = append(names, name)
		}
	}

	said := false
	if member.Holds() {
		var held []catalog.Name
		if held, said = n.custody.HeldBy(ctx, member.Subject, names); said {
			names = held
		}
	}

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
	lacking := n.custody.LackingWithout(ctx, member.Subject, datasets)
	if said {
		return lacking, context.Cause(ctx)
	}

	wrote := func(name catalog.Name) bool { return slices.Contains(n.catalog.Authors(name), member.Subject) }
	holders := n.witnesses.HoldersOf(ctx, slices.DeleteFunc(slices.Clone(lacking), wrote))
	lacking = slices.DeleteFunc(lacking, func(name catalog.Name) bool {
		return !wrote(name) && !slices.Contains(holders[name], member.Subject)
	})
	return lacking, context.Cause(ctx)
}
