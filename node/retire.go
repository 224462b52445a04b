package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/bell"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/policy"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/space"
)

// A Retirement is how far a site has come in handing its data over.
type Retirement struct {
	Retiring bool `json:"retiring"`
	// Done is set once the mesh would lose nothing with the site.
	Done bool `json:"done"`
	// Datasets still rest on it, with so many Files and Bytes. Waiting says why, for up to a thousand.
	Datasets int64                   `json:"datasets"`
	Files    int64                   `json:"files"`
	Bytes    int64                   `json:"bytes"`
	Waiting  map[catalog.Name]string `json:"waiting"`
}

// A retiree hands a site's data over.
type retiree struct {
	*Node
	bell bell.Bell
	jobs map[catalog.Name]JobID // that it has ordered elsewhere
	// proven has the versions at which the files that stay here, in place or on tape, were proven to be elsewhere too.
	proven map[catalog.Name]catalog.Version

	mu     sync.Mutex
	latest Retirement
}

// Retire has this site hand over its rules, have others fetch what only it has, and then empty its storage root. It
// goes on while the node serves, until it is called with on unset.
func (n *Node) Retire(ctx context.Context, on bool) (Retirement, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.mayHold(0); err != nil {
		return Retirement{}, err
	}
	if on != n.space.Settings().Retiring {
		n.retiree.publish(Retirement{})
		if err := n.configureSpace(func(s *space.Settings) { s.Retiring = on }); err != nil {
			return Retirement{}, err
		}
		n.retiree.bell.Ring()
		if !n.options.Transient {
			if err := n.reconciler.markAll(ctx, "", false); err != nil {
				return Retirement{}, err
			}
		}
	}
	return n.Retirement(), nil
}

// Retirement returns what the latest round of that found.
func (n *Node) Retirement() Retirement {
	n.retiree.mu.Lock()
	defer n.retiree.mu.Unlock()
	r := n.retiree.latest
	if r.Retiring, r.Waiting = n.space.Settings().Retiring, maps.Clone(r.Waiting); !r.Retiring || r.Waiting == nil {
		r = Retirement{Retiring: r.Retiring, Waiting: map[catalog.Name]string{}}
	}
	return r
}

func (r *retiree) publish(now Retirement) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latest = now
}

func (r *retiree) run(ctx context.Context) {
	for pause, rounds := time.Duration(0), 0; r.bell.Wait(ctx, pause); rounds++ {
		if !r.space.Settings().Retiring {
			pause, rounds = 24*time.Hour, 0
			clear(r.proven)
			continue
		}
		now := Retirement{Waiting: map[catalog.Name]string{}}
		names, err := kv.Collect(r.copies.HeldNames())
		if err = cmp.Or(err, r.root.Online()); err != nil {
			now.Waiting["*"], names = err.Error(), nil
		}
		for i := 0; i < len(names) && ctx.Err() == nil && r.space.Settings().Retiring; i++ {
			left, err := r.handOver(ctx, names[i])
			if err == nil {
				continue
			}
			if now.Datasets, now.Files, now.Bytes = now.Datasets+1, now.Files+left.Files, now.Bytes+left.Bytes; now.Datasets <= maxProblems {
				now.Waiting[names[i]] = err.Error()
			}
		}
		now.Done = len(now.Waiting) == 0 && ctx.Err() == nil && r.space.Settings().Retiring
		if r.publish(now); now.Done {
			rounds = 20
		}
		pause = bell.Backoff(rounds/2, time.Minute)
	}
}

// handOver deletes what is safe of a dataset, and returns what is not and why.
func (r *retiree) handOver(ctx context.Context, name catalog.Name) (manifest.Totals, error) {
	if !r.catalog.Has(name) {
		return manifest.Totals{}, nil
	}
	done, err := r.takeTurn(ctx, name, false)
	if err != nil {
		return manifest.Totals{}, err
	}
	defer done()

	outcome, err := r.deletion.Delete(ctx, deletion.Request{
		Dataset: name, Awaited: everyRule, GiveUpShared: true,
		Choose: func() ([]catalogdb.Part, error) { return r.copies.Choose(name, isManaged) },
	})
	if err == nil && outcome.Reason == nil {
		outcome, err = r.proveRest(ctx, name)
	}

	switch {
	case err != nil:
		return outcome.Left, err
	case errors.Is(outcome.Reason, policy.ErrLastCopy) && len(r.rules.For(name)) == 0:
		return outcome.Left, fmt.Errorf("%w; %w", r.order(ctx, name), outcome.Reason)
	case outcome.Reason != nil:
		return outcome.Left, outcome.Reason
	}
	if err := r.copies.Abandon(name); err != nil {
		return manifest.Totals{}, err
	}
	return r.checkAsides(ctx, name)
}

// proveRest makes sure that the mesh does not need the files that stay at this site, in place or on tape. Their other
// copies are read in full once for each version, and only sampled in later rounds.
func (r *retiree) proveRest(ctx context.Context, name catalog.Name) (deletion.Result, error) {
	dataset, err := r.catalog.Dataset(name)
	if err != nil {
		return deletion.Result{}, err
	}
	request := deletion.Request{
		Dataset: name, Awaited: everyRule, AllOrNothing: true, GiveUpShared: true, Action: deletion.ProveOnly,
		Choose: func() ([]catalogdb.Part, error) { return r.everything(name) },
	}
	if r.proven[name] == dataset.Version {
		request.Action = deletion.DryRun
	}

	outcome, err := r.deletion.Delete(ctx, request)
	delete(r.proven, name)
	if err == nil && outcome.Reason == nil {
		r.proven[name] = dataset.Version
	}
	return outcome, err
}

// checkAsides fails if the site has set aside files of a dataset that no owner has given up, and may be their only holder.
func (r *retiree) checkAsides(ctx context.Context, name catalog.Name) (manifest.Totals, error) {
	outcome, err := r.deletion.Purge(ctx, deletion.PurgeRequest{Pattern: catalog.Pattern(name), DryRun: true})
	if err == nil && errors.Is(outcome.Reason, deletion.ErrUnclaimed) {
		err = withPurgeRemedy(outcome.Reason)
	}
	return outcome.Left, err
}

// everything returns the files that the site has anywhere.
func (r *retiree) everything(name catalog.Name) (parts []catalogdb.Part, _ error) {
	for part, err := range r.catalog.Parts(name) {
		held, heldErr := r.copies.Held(name, part.Page)
		if err = cmp.Or(err, heldErr); err != nil {
			return nil, err
		}
		if part.Chunks = part.Chunks.Intersect(held.Union(r.archive.Taped(name, part.Page))); len(part.Chunks) > 0 {
			parts = append(parts, part)
		}
	}
	return parts, nil
}

// order has another site fetch a dataset that no rule looks after, and returns what that waits for.
func (r *retiree) order(ctx context.Context, name catalog.Name) error {
	if id, ordered := r.jobs[name]; ordered {
		job, err := r.Job(ctx, id)
		if err == nil && job.Ended.IsZero() && job.State != JobStuck {
			return fmt.Errorf("job %s at %s is %s", id, job.Site, job.State)
		} else if delete(r.jobs, name); err == nil && job.Ended.IsZero() {
			_, _ = r.CancelJob(ctx, id) // another site may do better
		}
	}
	anywhere := policy.Rule{Pattern: catalog.Pattern(name), Copies: 1, On: "*", Grace: defaultGrace.Milliseconds()}
	a, err := last(unless(anywhere.Prepare(), r.custody.Assess(ctx, []policy.Rule{anywhere})))
	if err != nil {
		return err
	}
	if a.Dataset.Name == "" { // Assess passes over such a dataset.
		return errors.New("it has been withdrawn or destroyed meanwhile")
	}
	if !a.Full() {
		return errors.New("it has the last copy, and no other site has room for it or accepts it")
	}
	site := slices.Collect(maps.Keys(a.Shares))[0]
	job, err := r.sendOrder(ctx, site, jobRequest{Action: submit, Job: newJobID(), Order: &ReplicateOptions{Dataset: name}, Handover: true})
	if err != nil {
		return err
	}
	r.jobs[name] = job.ID
	return fmt.Errorf("job %s at %s is %s", job.ID, job.Site, job.State)
}
