package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/deletion"
)

// buffers are the datasets whose originals a site has been asked to clean. A rule falls on it only if it must.
var buffers = kv.Table[bool]("buffer")

func (n *Node) isBuffer(name catalog.Name) bool {
	_, found, _ := buffers.Get(n.db, string(name)+"\x00")
	return found
}

// CleanOptions ask for files to be deleted where they were published, once they are safe.
type CleanOptions struct {
	Pattern catalog.Pattern `json:"pattern"`
	// Rules must hold for a file to be safe. By default all those for its dataset must, and there must be one.
	Rules  []RuleID `json:"rules,omitempty"`
	DryRun bool     `json:"dry_run,omitempty"`
}

// A CleanResult says what was deleted of one dataset, or would have been.
type CleanResult struct {
	DropResult
	// Left files of LeftBytes stay, for a Reason.
	Left      int64  `json:"left"`
	LeftBytes int64  `json:"left_bytes"`
	Reason    string `json:"reason,omitempty"`
}

// Clean deletes the safe ones among the files that this site has published or adopted in place, and yields a result
// for each dataset that has any there. It takes the right to publish in the dataset's scope.
func (n *Node) Clean(ctx context.Context, o CleanOptions) iter.Seq2[CleanResult, error] {
	return func(yield func(CleanResult, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		pattern, err := n.learnPattern(ctx, o.Pattern)
		names, namesErr := kv.Collect(n.copies.HeldNames())
		err = cmp.Or(err, namesErr, n.neighbours.refresh(ctx, record.Rules))
		for i := 0; i < len(o.Rules) && err == nil; i++ {
			_, err = n.findRule(ctx, o.Rules[i])
		}
		slices.Sort(names)
		for i := 0; i < len(names) && err == nil; i++ {
			if !pattern.Match(names[i]) || !n.catalog.Has(names[i]) {
				continue
			}
			var r CleanResult
			if r, err = n.clean(ctx, names[i], o); err == nil && r.Files+r.Left > 0 && !yield(r, nil) {
				return
			}
		}
		if err != nil {
			yield(CleanResult{}, err)
		}
	}
}

func (n *Node) clean(ctx context.Context, name catalog.Name, o CleanOptions) (CleanResult, error) {
	isOriginal := func(entry *manifest.Entry, place replica.Place) bool {
		return !place.Managed() && entry.Kind != manifest.Folder
	}
	request := deletion.Request{
		Dataset: name, OwnTape: deletion.TapeIsACopy, GiveUpShared: true,
		Choose:  func() ([]catalogdb.Part, error) { return n.copies.Choose(name, isOriginal) },
		Awaited: func(rule decide.Rule) bool { return len(o.Rules) == 0 || slices.Contains(o.Rules, RuleID(rule.ID)) },
		// It takes the dataset's turn only to erase, so that a detector can go on publishing during the proof.
		Lock: func(ctx context.Context) (func(), error) { return n.publishing.take(ctx, name) },
	}
	if o.DryRun {
		request.Action = deletion.DryRun
	}
	parts, err := request.Choose()
	if err != nil || len(parts) == 0 {
		return CleanResult{}, err
	}

	outcome, reason := n.cleanSafe(ctx, request)
	if reason == nil {
		reason = outcome.Reason
	}
	left := catalogdb.TotalsOf(parts)
	left.Remove(outcome.Freed)

	// A file that another dataset uses too goes with the last of them, which may be later in the same command.
	stayFor := slices.DeleteFunc(outcome.SharedWith, func(other catalog.Name) bool {
		inPlace := n.copies.Storage(other).Kind != replica.OwnPool
		return inPlace && o.Pattern.Match(other) && (other > name || o.DryRun)
	})
	if len(stayFor) == 0 {
		left.Remove(outcome.GivenUp)
	} else if reason == nil {
		reason = fmt.Errorf("%s are also this site's copy of %s, and go when that is cleaned or dropped",
			units.Count(outcome.GivenUp.Files, "file"), stayFor[0])
	}

	r := CleanResult{DropResult: describeDeletion(name, outcome)}
	r.Left, r.LeftBytes = max(left.Files, outcome.Left.Files), max(left.Bytes, outcome.Left.Bytes)
	if reason != nil {
		r.Reason = reason.Error()
	} else if r.Left > 0 {
		r.Reason = "they are open for writing, or have changed or gone since they were published; `ferry verify` names the latter"
	}
	return r, context.Cause(ctx)
}

// cleanSafe carries out a request to clean, if this member may and some rule says when the files are safe.
func (n *Node) cleanSafe(ctx context.Context, request deletion.Request) (deletion.Result, error) {
	name := request.Dataset
	if err := n.mayPublish(name); err != nil {
		return deletion.Result{}, err
	}
	doom, err := n.catalog.DestroyOrder(name)
	if err != nil {
		return deletion.Result{}, err
	}
	if doom.InForce() {
		return deletion.Result{}, errors.New("its owner has ordered it destroyed, so the other copies will not last")
	}
	if !slices.ContainsFunc(n.rules.For(name), request.Awaited) {
		return deletion.Result{}, errors.New("no rule says when its files are safe; `ferry rule add` makes one")
	}

	if request.Action == deletion.Erase && !n.isBuffer(name) {
		if err := buffers.Save(n.db, string(name)+"\x00", true); err != nil {
			return deletion.Result{}, err
		}
		n.placement.Review(name)
	}
	return n.deletion.Delete(ctx, request)
}
