package node

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/policy"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/replica"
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
	originals := func() ([]catalogdb.Part, error) {
		return n.copies.OnDisk(replica.Choice{Dataset: name, Originals: true, Keep: func(e *manifest.Entry) bool { return e.Kind == manifest.Folder }})
	}
	parts, err := originals()
	if err != nil || len(parts) == 0 {
		return CleanResult{}, err
	}
	awaited := func(rule policy.Rule) bool { return len(o.Rules) == 0 || slices.Contains(o.Rules, RuleID(rule.ID)) }
	var p parted
	if p.reason = n.mayPublish(name); p.reason == nil && !slices.ContainsFunc(n.rules.For(name), awaited) {
		p.reason = errors.New("no rule says when its files are safe; `ferry rule add` makes one")
	} else if p.reason == nil {
		p, err = n.cleanSafe(ctx, o.DryRun, parting{name: name, ownTape: tapeIsACopy, awaited: awaited, parts: originals})
	}
	all := totalsOf(parts)
	r := CleanResult{DropResult: DropResult{name, p.freed.Files, p.freed.Bytes, append([]string{}, p.keptAt...)}}
	r.Left, r.LeftBytes = max(all.Files-r.Files, p.left.Files), max(all.Bytes-r.Bytes, p.left.Bytes)
	if reason := cmp.Or(err, p.reason); reason != nil {
		r.Reason = reason.Error()
	} else if r.Left > 0 {
		r.Reason = "they have changed or gone since they were published; `ferry verify` names them"
	}
	return r, context.Cause(ctx)
}

func (n *Node) cleanSafe(ctx context.Context, dryRun bool, p parting) (parted, error) {
	if !dryRun && !n.isBuffer(p.name) {
		if err := buffers.Save(n.db, string(p.name)+"\x00", true); err != nil {
			return parted{}, err
		}
		n.custody.Review(p.name)
	}
	// It takes the dataset's turn only to delete, so that a detector can go on publishing while sites are asked.
	p.remove = func(parts []catalogdb.Part, allowed func() error) (manifest.Totals, error) {
		if dryRun {
			return n.sizeUp(p.name, parts)
		}
		done, err := n.publishing.take(ctx, p.name)
		if err != nil {
			return manifest.Totals{}, err
		}
		defer done()
		return n.copies.Clean(ctx, p.name, parts, allowed)
	}
	return n.letGo(ctx, p)
}

func totalsOf(parts []catalogdb.Part) (all manifest.Totals) {
	for _, part := range parts {
		all.Add(part.Totals)
	}
	return all
}

func (n *Node) sizeUp(name catalog.Name, parts []catalogdb.Part) (all manifest.Totals, _ error) {
	for item, err := range n.catalog.WithinAll(name, parts) {
		if err != nil {
			return all, err
		}
		all.Add(item.Totals())
	}
	return all, nil
}
