package membership

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wire"
)

// maxNamedDatasets is how many datasets a message names.
const maxNamedDatasets = 20

// Holdings asks the sites of the mesh which datasets they hold.
type Holdings interface {
	// HeldBy returns the datasets among names of which a site has files. It returns false if the site does not answer.
	HeldBy(ctx context.Context, site peer.ID, names []catalog.Name) (held []catalog.Name, answered bool)
	// LackingWithout returns the datasets among names that have files, and no whole copy in reach without a site.
	LackingWithout(ctx context.Context, site peer.ID, names []catalog.Name) ([]catalog.Name, error)
}

// A Revocation names a member whose membership is to end.
type Revocation struct {
	// Site is the member's name or key.
	Site string
	// Force revokes the member even if sites that may know of its publications do not answer.
	Force bool
	// DryRun reports what revoking would do, and revokes nobody.
	DryRun bool
}

// A RevokeResult describes the member, and what the mesh loses with it.
type RevokeResult struct {
	Member trust.Member
	// OnlyHolderOf names the datasets that the member holds, and of which no other site in reach has a whole copy.
	OnlyHolderOf []catalog.Name
	Warnings     []string
}

// Revoke ends a membership for good. Only an admin may. The member's publications that this node has not heard of
// become void, so Revoke first catches up with every site, and refuses if a site that may know of more does not answer.
func (s *Service) Revoke(ctx context.Context, request Revocation) (RevokeResult, error) {
	member, err := s.findToChange(ctx, request.Site)
	if err != nil {
		return RevokeResult{}, err
	}
	if member.Subject == s.Ledger.SelfID() {
		return RevokeResult{}, errkind.Denied("an admin cannot revoke itself; ask another")
	}
	if err := s.Peers.Refresh(ctx); err != nil {
		return RevokeResult{}, err
	}

	result, err := s.assessRevocation(ctx, member, request.Force || request.DryRun)
	if err != nil || request.DryRun {
		return result, err
	}

	member.Revoked = true
	revocation := trust.Revocation{Subject: member.Subject, Authority: s.authority()}
	revocation.Kept, err = s.preserveRecords(member)
	if err != nil {
		return RevokeResult{}, err
	}
	revocation.Keep = s.Ledger.SignedBy(member.Subject)
	return result, s.signAndSpread(ctx, record.Revocation, wire.Encode(revocation))
}

// assessRevocation catches up with the other sites, and works out what the mesh would lose with a member. Unless
// allowSilence is set, it fails if a site that may know of the member's publications does not answer.
func (s *Service) assessRevocation(ctx context.Context, member trust.Member, allowSilence bool) (RevokeResult, error) {
	// The sites are asked for records last, so that little can be published between their answers and the revocation.
	only, uncounted, err := s.heldOnlyBy(ctx, member)
	if err != nil {
		return RevokeResult{}, err
	}
	recordsBefore := s.Ledger.Log.Len()
	hearing, err := s.Witnesses.BeforeRevoking(ctx, member)
	if err != nil {
		return RevokeResult{}, err
	}
	if s.Ledger.Log.Len() != recordsBefore { // The new records may be about more datasets.
		only, uncounted, err = s.heldOnlyBy(ctx, member)
		if err != nil {
			return RevokeResult{}, err
		}
	}

	warnings, err := hearing.Verdict(allowSilence, riskOfSilence(member))
	if err != nil && len(only) > 0 {
		err = fmt.Errorf("%w\nof the sites in reach, only %s holds all of %v; --dry-run lists every such dataset",
			err, member.Name, only[:min(len(only), maxNamedDatasets)])
	}
	if err != nil {
		return RevokeResult{}, err
	}

	if member.Serves() && !hearing.Heard(member.Subject) {
		more, err := s.assessSilentMember(member, allowSilence)
		if err != nil {
			return RevokeResult{}, err
		}
		warnings = append(warnings, more...)
	}
	if len(uncounted) > 0 {
		warnings = append(warnings, fmt.Sprintf("no site in reach has a whole copy of %s; %s has had "+
			"files there, and may still have them on a disk that is not mounted", someNames(uncounted), member.Name))
	}
	return RevokeResult{Member: member, OnlyHolderOf: only, Warnings: warnings}, nil
}

// assessSilentMember returns the warnings about revoking a member that does not answer. Such a member may have undone a
// destroy order, and the revocation would void the undo. Unless allowSilence is set, that is an error.
func (s *Service) assessSilentMember(member trust.Member, allowSilence bool) ([]string, error) {
	warnings := []string{
		member.Name + " did not answer, so a publication of which it has told no other site becomes void",
	}

	var ordered []catalog.Name
	for order, err := range s.Catalog.DestroyOrders() {
		if err != nil {
			return nil, err
		}
		matters, err := s.undoMatters(member, order)
		if err != nil {
			return nil, err
		}
		if matters {
			ordered = append(ordered, order.Dataset)
		}
	}
	if len(ordered) == 0 {
		return warnings, nil
	}

	risk := fmt.Sprintf("%s does not answer, and may have undone the order to destroy %s",
		member.Name, someNames(ordered))
	if !allowSilence {
		return nil, fmt.Errorf("%s; try again later, or run `ferry destroy --undo` here first, "+
			"or give --force and accept that the destruction goes ahead", risk)
	}
	return append(warnings, risk+"; once it is revoked, the destruction goes ahead"), nil
}

// undoMatters reports whether a member could have undone an order that would go ahead once the member is revoked.
func (s *Service) undoMatters(member trust.Member, order catalogdb.DestroyOrder) (bool, error) {
	isOwner := decide.MayPublish(member.Certificate, order.Dataset.Scope()) == nil
	if !isOwner || !order.InForce() || order.Done {
		return false, nil
	}
	if order.Author != member.Subject || order.FirstRelease() {
		return true, nil
	}

	// A revoked member cannot confirm its own order, so that order stops unless it has been confirmed already.
	_, confirmed, err := s.Catalog.Confirmer(order)
	return confirmed, err
}

// heldOnlyBy returns the datasets that a member holds, and that have no whole copy in reach without it.
//
// A member that does not answer is taken to hold the datasets into which it has published, and those that it was last
// known to hold. A member that answers leaves out the files of its offline disks, so the datasets that it was expected
// to hold and does not name are returned as uncounted.
func (s *Service) heldOnlyBy(ctx context.Context, member trust.Member) (only, uncounted []catalog.Name, _ error) {
	isAuthor := func(name catalog.Name) bool { return slices.Contains(s.Catalog.Authors(name), member.Subject) }
	var candidates []catalog.Name
	for name, err := range s.Catalog.Names("*", nil) {
		if err != nil {
			return nil, nil, err
		}
		if member.IsSite() || isAuthor(name) {
			candidates = append(candidates, name)
		}
	}
	lacking, err := s.Holdings.LackingWithout(ctx, member.Subject, candidates)
	if err != nil {
		return nil, nil, err
	}

	answered := false
	if member.IsSite() {
		only, answered = s.Holdings.HeldBy(ctx, member.Subject, lacking)
	}
	lacking = slices.DeleteFunc(lacking, func(name catalog.Name) bool { return slices.Contains(only, name) })

	knownHolders := s.Witnesses.HoldersOf(ctx, slices.DeleteFunc(slices.Clone(lacking), isAuthor))
	expected := slices.DeleteFunc(lacking, func(name catalog.Name) bool {
		return !isAuthor(name) && !slices.Contains(knownHolders[name], member.Subject)
	})
	if answered {
		return only, expected, context.Cause(ctx)
	}
	return expected, nil, context.Cause(ctx)
}

// WarnOfVoidedFiles returns a warning if a member may have the last copies of voided files. The keys of authored are
// the datasets that have such files, and a value is true if the member published some of them. No site says which
// voided files it has, so the member is suspected of having those in every dataset that it holds.
func (s *Service) WarnOfVoidedFiles(ctx context.Context, member trust.Member, authored map[catalog.Name]bool) []string {
	names := slices.Sorted(maps.Keys(authored))

	var held []catalog.Name
	if member.IsSite() {
		var answered bool
		held, answered = s.Holdings.HeldBy(ctx, member.Subject, names)
		if !answered {
			held = slices.Clone(names)
		}
	}

	names = slices.DeleteFunc(names, func(name catalog.Name) bool {
		return !authored[name] && !slices.Contains(held, name)
	})
	if len(names) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%s may have the only copies of voided files of %s; `ferry voided` lists them, and "+
		"`ferry recover` keeps them", member.Name, someNames(names))}
}

// someNames lists the first few of some datasets, and counts the others.
func someNames(names []catalog.Name) string {
	if more := len(names) - maxNamedDatasets; more > 0 {
		return fmt.Sprintf("%v and %d more", names[:maxNamedDatasets], more)
	}
	return fmt.Sprint(names)
}
