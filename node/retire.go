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
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node/internal/deletion"
	"github.com/ferrymesh/ferry/node/internal/quota"
)

// freshAnswerTime is how long [Node.Retire] waits for a site that had retired to be judged again.
const freshAnswerTime = 10 * time.Second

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
	bell wake.Signal
	jobs map[catalog.Name]JobID // that it has ordered elsewhere
	// proven has the versions at which the files that stay here, in place or on tape, were proven to be elsewhere too.
	proven map[catalog.Name]catalog.Version
	// tapeSearched is set once the archive has been asked for the files that a new database does not know of.
	tapeSearched bool

	mu     sync.Mutex
	latest Retirement
	// judged is closed when latest is next set by a round. A round that began under an earlier channel is out of date.
	judged chan struct{}
}

// Retire has this site hand over its rules, have others fetch what only it has, and then empty its storage root. It
// goes on while the node serves, until it is called with on unset. A site that has retired is judged afresh, since it
// may have published, or another site may have lost a copy.
func (n *Node) Retire(ctx context.Context, on bool) (Retirement, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.mayHold(0); err != nil {
		return Retirement{}, err
	}

	switch {
	case on != n.quota.Settings().Retiring:
		n.retiree.forget()
		if err := n.configureSpace(func(s *quota.Settings) { s.Retiring = on }); err != nil {
			return Retirement{}, err
		}
		n.retiree.bell.Notify()
		if !n.options.Transient {
			if err := n.reconciler.markAll(ctx, "", false); err != nil {
				return Retirement{}, err
			}
		}
	case n.Retirement().Done:
		judged := n.retiree.forget()
		n.retiree.bell.Notify()
		select {
		case <-judged:
		case <-time.After(freshAnswerTime):
		case <-ctx.Done():
		}
	}
	return n.Retirement(), nil
}

// Retirement returns what the latest round of that found.
func (n *Node) Retirement() Retirement {
	n.retiree.mu.Lock()
	defer n.retiree.mu.Unlock()
	r := n.retiree.latest
	r.Retiring, r.Waiting = n.quota.Settings().Retiring, maps.Clone(r.Waiting)
	if !r.Retiring || r.Waiting == nil {
		r = Retirement{Retiring: r.Retiring, Waiting: map[catalog.Name]string{}}
	}
	return r
}

// forget discards what the rounds have found, and what the present round is going to find. The channel that it returns
// is closed when a later round has ended.
func (r *retiree) forget() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latest, r.judged = Retirement{}, make(chan struct{})
	return r.judged
}

// beginRound returns the function that takes the round's result.
func (r *retiree) beginRound() (publish func(Retirement)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	judged := r.judged

	return func(now Retirement) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.judged != judged {
			return
		}
		r.latest, r.judged = now, nil
		if judged != nil {
			close(judged)
		}
	}
}

func (r *retiree) run(ctx context.Context) {
	for pause, rounds := time.Duration(0), 0; r.bell.Wait(ctx, pause); rounds++ {
		if !r.quota.Settings().Retiring {
			pause, rounds, r.tapeSearched = 24*time.Hour, 0, false
			clear(r.proven)
			continue
		}

		publish := r.beginRound()
		now := r.round(ctx)
		publish(now)

		pause = wake.Backoff(rounds/2, time.Minute)
		if now.Done {
			pause, rounds = time.Minute, 0
		}
	}
}

// round goes through the site's datasets once.
func (r *retiree) round(ctx context.Context) Retirement {
	now := Retirement{Waiting: map[catalog.Name]string{}}
	if err := r.root.Online(); err != nil {
		now.Waiting["*"] = err.Error()
		return now
	}

	// A dataset that is recovered during the round must be in one of the two lists, so the holdings are read last.
	unrecovered, recoveryErr := r.unrecovered(ctx)
	names, err := kv.Collect(r.copies.HeldNames())
	if err = cmp.Or(err, recoveryErr); err != nil {
		now.Waiting["*"] = err.Error()
	}

	for name, reason := range unrecovered {
		now.waitFor(name, manifest.Totals{}, reason)
	}
	for _, name := range names {
		if ctx.Err() != nil || !r.quota.Settings().Retiring {
			break
		}
		if unrecovered[name] != nil {
			continue
		}
		if left, err := r.handOver(ctx, name); err != nil {
			now.waitFor(name, left, err)
		}
	}
	now.Done = len(now.Waiting) == 0 && ctx.Err() == nil && r.quota.Settings().Retiring
	return now
}

func (r *Retirement) waitFor(name catalog.Name, left manifest.Totals, reason error) {
	r.Datasets++
	r.Files += left.Files
	r.Bytes += left.Bytes
	if r.Datasets <= maxProblems {
		r.Waiting[name] = reason.Error()
	}
}

// unrecovered returns the datasets of which the site may have files that its database does not know of, each with the
// reason. It fails if there may be others that it cannot name.
func (r *retiree) unrecovered(ctx context.Context) (map[catalog.Name]error, error) {
	unknown := r.hasOnlyUnknownReplicas()
	withheld, err := r.description.Withheld()
	if err != nil {
		return nil, err
	}
	uncounted, err := r.description.Uncounted()
	if err != nil {
		return nil, err
	}

	reasons := map[catalog.Name]error{}
	for _, name := range withheld {
		reasons[name] = errors.New(withheldAlarm(name).Message)
	}
	for _, each := range uncounted {
		reasons[each.Dataset] = errors.New("this site is recovering it, and counts a file only after hashing it")
	}
	if unknown && len(reasons) == 0 {
		return nil, errors.New("the storage root has folders that this site has yet to match with their datasets")
	}
	return reasons, r.searchTape(ctx)
}

// searchTape has a database that replaced another count the archive's files of each dataset that has no whole copy
// elsewhere. Nothing else asks the archive about a dataset that has no tape rule.
func (r *retiree) searchTape(ctx context.Context) error {
	if r.tapeSearched || !r.archive.Exists() || !r.home.DatabaseWasReplaced() {
		return nil
	}
	if err := r.neighbours.refresh(ctx); err != nil {
		return err
	}
	names, err := kv.Collect(r.catalog.Names("*", nil))
	if err != nil {
		return err
	}
	lacking, err := r.lackingWithout(ctx, r.host.ID(), names)
	if err != nil {
		return err
	}

	var failure error
	for _, name := range lacking {
		err := r.transfer.Resolve(ctx, name)
		if err == nil {
			err = r.archive.Audit(ctx, name, func(manifest.Item) {})
		}
		if err != nil && !errors.Is(err, errkind.ErrDenied) && failure == nil {
			failure = fmt.Errorf("the database was replaced, and cannot tell yet whether %s is on tape here: %w", name, err)
		}
	}
	r.tapeSearched = failure == nil
	return failure
}

// handOver deletes what is safe of a dataset, and returns what is not and why.
func (r *retiree) handOver(ctx context.Context, name catalog.Name) (manifest.Totals, error) {
	if !r.catalog.Has(name) {
		return manifest.Totals{}, nil
	}
	if err := r.lodging(""); err != nil {
		return manifest.Totals{}, fmt.Errorf("this node %w, which alone deletes there, so it cannot retire; run "+
			"`ferry replicate %s --wait` at that site, and then have an admin revoke this node, which deletes no file", err, name)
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
	var covered manifest.Totals
	if err == nil {
		covered, _, err = r.copies.Share(name)
	}
	if err == nil && outcome.Reason == nil {
		outcome, err = r.proveRest(ctx, name)
	}

	offline := r.copies.ReplicaOnline(name)
	switch {
	case offline != nil && (err != nil || outcome.Reason != nil):
		return outcome.Left, fmt.Errorf("%w; %w", offline, cmp.Or(err, outcome.Reason))
	case err != nil:
		return outcome.Left, err
	case errors.Is(outcome.Reason, decide.ErrLastCopy) && len(r.rules.For(name)) == 0:
		return outcome.Left, fmt.Errorf("%w; %w", r.order(ctx, name), outcome.Reason)
	case outcome.Reason != nil:
		return outcome.Left, r.withNarrowRule(name, outcome.Reason)
	}

	// This comes before the replica is abandoned, which forgets its damaged copies.
	if left, err := r.checkUnproven(ctx, name, covered); err != nil {
		delete(r.proven, name) // The proof has left those copies out.
		return left, err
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

// withNarrowRule adds to a reason the first of a dataset's rules that too few other sites match, if there is one.
func (r *retiree) withNarrowRule(name catalog.Name, reason error) error {
	for _, rule := range r.rules.For(name) {
		others := r.witnesses.Members(func(m trust.Member) bool { return m.Subject != r.host.ID() && rule.Covers(m) })
		if len(others) < rule.Copies {
			return fmt.Errorf("%w; rule %s is on %q, which too few other sites match, so add a rule on other sites and "+
				"run `ferry rule rm %[2]s`", reason, rule.ID, rule.On)
		}
	}
	return reason
}

// checkUnproven fails if the mesh may need copies that the proof has left out. Covered is how much the site
// held when the proof began.
func (r *retiree) checkUnproven(ctx context.Context, name catalog.Name, covered manifest.Totals) (manifest.Totals, error) {
	if left, err := r.checkUncounted(ctx, name); err != nil {
		return left, err
	}
	share, _, err := r.copies.Share(name)
	if err == nil && share.Files > covered.Files {
		err = errors.New("more of its files have just begun to count here, and have yet to be proven elsewhere")
	}
	return share, err
}

// checkUncounted fails if the site has copies of a dataset that have stopped counting, because they are offline or
// damaged, and the other sites have no whole copy. Such files may be all that is left, and no proof covers them.
func (r *retiree) checkUncounted(ctx context.Context, name catalog.Name) (left manifest.Totals, _ error) {
	var example string
	var unreachable error
	err := r.copies.Check(ctx, replica.CheckOptions{
		Dataset: name, OnlyUncounted: true,
		Checked: func(item manifest.Item, unclear error) {
			if left.Files == 0 {
				example, unreachable = item.Path, unclear
			}
			left.Files++
			left.Bytes += item.Size
		},
	})
	if err != nil || left.Files == 0 {
		return left, err
	}
	lacking, err := r.lackingWithout(ctx, r.host.ID(), []catalog.Name{name})
	if err != nil || len(lacking) == 0 {
		return left, err
	}

	cause := "is damaged or missing here; `ferry verify` lists such files, so put them back"
	if unreachable != nil {
		cause = fmt.Sprintf("is out of reach here (%v); mount its disk", unreachable)
	}
	return left, fmt.Errorf("no other site in reach has a whole copy, and %q %s, or give the files up with `ferry withdraw`",
		example, cause)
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
		part.Chunks = part.Chunks.Intersect(held.Union(r.archive.Taped(name, part.Page)))
		if len(part.Chunks) > 0 {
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
	anywhere := decide.Rule{Pattern: catalog.Pattern(name), Copies: 1, On: "*", Grace: defaultGrace.Milliseconds()}
	a, err := last(unless(anywhere.Prepare(), r.placement.Assess(ctx, []decide.Rule{anywhere})))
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
