package deletion

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/units"
)

// An attempt is one try at a request. While it runs, this site gives no leases on the dataset, and holds the leases
// that keepers have given.
type attempt struct {
	*Service
	request Request
	result  *Result

	dataset catalog.Dataset
	// rules are the rules that are in force according to this site, or according to any keeper.
	rules  []decide.Rule
	leases *heldLeases
	finder *holderFinder
	// readErrors fails if a read of the database has failed since the attempt began.
	readErrors func() error

	// bytes is the total size of the files that the request has chosen.
	bytes int64
	// hidingBegun is set once the request's BeforeHiding has been called.
	hidingBegun bool
	// contended is set if another attempt may do better, because some site was busy or a new rule became known.
	contended bool

	// objection is why the first file that had to stay could not go, and example is that file's path.
	objection error
	example   string
	// notes says, by the name of a site, why that site's copies did not count. The notes end the result's Reason.
	notes map[string]string
}

func (s *Service) newAttempt(request Request, result *Result) *attempt {
	a := &attempt{
		Service:    s,
		request:    request,
		result:     result,
		rules:      s.Rules.For(request.Dataset),
		readErrors: s.DB.WatchReadErrors(),
		notes:      map[string]string{},
	}
	a.leases = newHeldLeases(s, request.Dataset, attemptID(rand.Uint64()))
	a.finder = &holderFinder{attempt: a}
	return a
}

// run locks the dataset against leases, chooses the files, and deletes them batch by batch.
func (a *attempt) run(ctx context.Context) error {
	name := a.request.Dataset
	dataset, err := a.Catalog.Dataset(name)
	if err != nil {
		return err
	}
	a.dataset = dataset

	done, err := a.Leases.beginDeleting(name)
	if err != nil {
		a.contended = errors.Is(err, errLeased) || errors.Is(err, errBusy)
		return err
	}
	defer a.leases.releaseAll(ctx)
	defer done()

	parts, err := a.request.Choose()
	if err != nil {
		return err
	}
	batches, err := a.cutIntoBatches(parts)
	if err != nil {
		return err
	}

	stopRenewing := a.leases.keepRenewing(ctx)
	defer stopRenewing()
	defer a.setReason()
	return a.runBatches(ctx, batches)
}

// runBatches runs the batches in turn. For an all-or-nothing request, it first previews them all, so that it does not
// delete the first batch only to find that nobody has the second.
func (a *attempt) runBatches(ctx context.Context, batches [][]catalogdb.Part) error {
	if a.request.AllOrNothing && len(batches) > 1 {
		for _, parts := range batches {
			if err := a.inBatch(ctx, parts, (*batch).preview); err != nil {
				return err
			}
		}
	}

	for _, parts := range batches {
		if a.request.AllOrNothing && a.objection != nil {
			break
		}
		if err := a.inBatch(ctx, parts, (*batch).run); err != nil {
			return err
		}
	}
	return a.readErrors()
}

// inBatch builds the batch for some parts, and calls do with it.
func (a *attempt) inBatch(ctx context.Context, parts []catalogdb.Part, do func(*batch, context.Context) error) error {
	b, err := a.newBatch(parts)
	if err != nil {
		return err
	}
	if err := do(b, ctx); err != nil {
		return err
	}
	return context.Cause(ctx)
}

// batchBytes is the size at which a batch ends. Each batch is erased before the next is proven, so a deletion with slow
// proofs still makes progress.
const batchBytes = 16 << 30

// cutIntoBatches divides some parts into batches of whole files. It also adds up their size in a.bytes.
func (a *attempt) cutIntoBatches(parts []catalogdb.Part) ([][]catalogdb.Part, error) {
	var batches [][]catalogdb.Part
	var next []catalogdb.Part
	var bytes int64

	for item, err := range a.Catalog.WithinAll(a.request.Dataset, parts) {
		if err != nil {
			return nil, err
		}
		newPage := len(next) == 0 || next[len(next)-1].Page != item.Page
		isFull := bytes >= batchBytes || (newPage && len(next) == maxParts)
		if isFull {
			batches = append(batches, next)
			next = nil
			bytes = 0
		}
		next = include(next, item)
		bytes += item.Size
		a.bytes += item.Size
	}

	if len(next) > 0 {
		batches = append(batches, next)
	}
	return batches, nil
}

// include adds a file to a list of parts. The files of one page must be added consecutively, and in order.
func include(parts []catalogdb.Part, item manifest.Item) []catalogdb.Part {
	if len(parts) == 0 || parts[len(parts)-1].Page != item.Page {
		parts = append(parts, catalogdb.Part{Page: item.Page})
	}
	parts[len(parts)-1].Include(item)
	return parts
}

// mergeRules adds to the attempt the rules that are in force according to a keeper, unless this site knows that they
// have been removed. It fails if it cannot fetch a rule that this site does not know.
func (a *attempt) mergeRules(ctx context.Context, site peer.ID, theirs []decide.RuleID) error {
	for _, id := range theirs {
		if _, _, known := a.Rules.Get(id); !known {
			a.Mesh.CatchUpOnRules(ctx, site)
		}
		entry, removed, known := a.Rules.Get(id)
		if !known {
			return fmt.Errorf("it knows of a rule, %.20s, that has not come here yet", id)
		}
		if !removed {
			a.addRule(entry.Rule)
		}
	}
	return nil
}

// addRule adds a rule to the attempt, unless the attempt has the rule already.
func (a *attempt) addRule(rule decide.Rule) {
	if !slices.ContainsFunc(a.rules, func(known decide.Rule) bool { return known.ID == rule.ID }) {
		a.rules = append(a.rules, rule)
		a.contended = true
	}
}

// note records why a site does not count for some files. The first reason for each site is kept.
func (a *attempt) note(site peer.ID, reason string) {
	member, _ := a.Roster.Member(site)
	if _, noted := a.notes[member.Name]; !noted {
		a.notes[member.Name] = fmt.Sprintf("%.400s", reason)
	}
}

// countLeft counts a file that cannot be deleted. The first such file becomes the example in the result's Reason.
func (a *attempt) countLeft(item manifest.Item, objection error) {
	a.result.Left.Add(item.Totals())
	if a.objection == nil {
		a.objection = objection
		a.example = item.Path
	}
}

// setReason words the result's Reason, from the first objection and from the notes about other sites.
func (a *attempt) setReason() {
	if a.objection == nil {
		return
	}

	var notes strings.Builder
	for _, site := range slices.Sorted(maps.Keys(a.notes)) {
		fmt.Fprintf(&notes, " (%s: %s)", site, a.notes[site])
	}
	files := fmt.Sprintf("the file %q", a.example)
	if a.result.Left.Files > 1 {
		files = fmt.Sprintf("%s, such as %q,", units.Count(a.result.Left.Files, "file"), a.example)
	}
	a.result.Reason = fmt.Errorf("%s cannot be deleted: %w%s", files, a.objection, &notes)
}
