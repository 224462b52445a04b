package jobs

import (
	"cmp"
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
)

// A handler answers one member's requests about this site's jobs, within that member's rights. The member may be this
// site itself.
type handler struct {
	*Service
	requester trust.Member
}

func (s *Service) handlerFor(id peer.ID) handler {
	requester, _ := s.Ledger.Member(id) // A stranger gets the zero member, who has no rights.
	return handler{s, requester}
}

func (h handler) isLocal() bool { return h.requester.Subject == h.Ledger.SelfID() }

// maySee reports whether the requester may know of a job: this site and admins see all jobs, and others their own.
func (h handler) maySee(job jobstore.Job) bool {
	return h.isLocal() || h.requester.Role == trust.Admin || job.By == h.requester.Subject
}

// handle answers a request by calling send for each reply. It stops if send fails.
func (h handler) handle(ctx context.Context, r request, send func(reply) error) error {
	switch r.Action {
	case listJobs:
		return h.list(send)
	case submit:
		job, err := h.submit(ctx, r)
		if err != nil {
			return err
		}
		return send(h.describe(job))
	default:
		return h.handleForJob(ctx, r, send)
	}
}

// handleForJob answers a request about a job that exists.
func (h handler) handleForJob(ctx context.Context, r request, send func(reply) error) error {
	job, err := h.Scheduler.Store.Get(r.Job)
	if err != nil {
		return err
	}
	if err := h.checkAccess(job, r.Action); err != nil {
		return err
	}

	switch r.Action {
	case Show:
		return send(h.describe(job))
	case watch:
		return h.watch(ctx, job.ID, send)
	case listFiles:
		return h.listFiles(ctx, job, r.Files, send)
	case explain:
		return send(reply{Why: h.explainStored(job)})
	default:
		job, err := h.Scheduler.control(ctx, job.ID, r.Action)
		if err != nil {
			return err
		}
		return send(h.describe(job))
	}
}

// checkAccess returns nil if the requester may apply an action to a job. A reply can name files, so the requester must
// still be a reader of the dataset. But anyone may cancel their own job, and this site may always see how its jobs
// stand.
func (h handler) checkAccess(job jobstore.Job, action Action) error {
	if !h.maySee(job) {
		return errkind.Denied("job %s is another member's", job.ID)
	}
	if action == Cancel || h.isLocal() && action != listFiles {
		return nil
	}
	if h.Access.IsReader(h.requester.Subject, job.Dataset) {
		return nil
	}
	return h.Access.MayRead(h.requester.Subject, job.Dataset) // It words the refusal.
}

// submit checks a request for a new job, and stores the job.
func (h handler) submit(ctx context.Context, r request) (jobstore.Job, error) {
	order := *cmp.Or(r.Order, new(Order))
	selection, err := order.Selection()
	if err != nil {
		return jobstore.Job{}, err
	}
	job := jobstore.Job{
		ID:       r.Job,
		Dataset:  order.Dataset,
		By:       h.requester.Subject,
		Priority: order.Priority,
		Include:  order.Include,
		Exclude:  order.Exclude,
		Where:    order.Where,
		Retries:  jobstore.Retries{Limit: order.Retries, Backoff: order.Backoff},
	}
	if err := h.checkNewJob(job, r.Handover); err != nil {
		return job, err
	}
	job.Group, err = decide.ShareGroup(h.requester.Certificate, job.Dataset.Scope(), order.Group)
	if err != nil {
		return job, err
	}

	dataset, err := h.Lookup.Fetchable(ctx, job.Dataset, "")
	if err != nil {
		return job, err
	}
	if err := h.Access.MayRead(h.requester.Subject, job.Dataset); err != nil {
		return job, err
	}

	job.Created = time.Now().UnixMilli()
	paths := selection.Globs.Only
	if len(paths) > 0 {
		job.Total = int64(len(paths))
	} else if selection.PassesAll() {
		job.Total = dataset.Files
		job.TotalBytes = dataset.Bytes
	}
	return h.Scheduler.addJob(job, paths)
}

// checkNewJob checks a job's form, that this site takes such a job, and that the requester may order it.
func (h handler) checkNewJob(job jobstore.Job, handover bool) error {
	if err := jobstore.CheckID(job.ID); err != nil {
		return err
	}
	if err := h.Access.MayHold(); err != nil {
		return err
	}
	if err := decide.CheckPriority(job.Priority); err != nil {
		return err
	}
	if err := job.Retries.Check(); err != nil {
		return err
	}

	// The list of accepted scopes binds only other members, but a retiring site takes no job from anyone.
	settings := h.QuotaSettings()
	if refusal := settings.Refusal(job.Dataset.Scope()); refusal != "" && (!h.isLocal() || settings.Retiring) {
		return errkind.Denied("%s %s", h.Ledger.Self().Name, refusal)
	}
	if h.isLocal() || handover {
		return nil
	}
	return decide.MayOrder(h.requester.Certificate, job.Dataset.Scope())
}

// list sends one reply for each job that the requester may see.
func (h handler) list(send func(reply) error) error {
	all, err := h.Scheduler.Store.All()
	if err != nil {
		return err
	}
	for _, stored := range all {
		if !h.maySee(stored) {
			continue
		}
		job := h.describe(stored).Job
		job.Problems = nil
		if !h.isLocal() && !h.Access.IsReader(h.requester.Subject, job.Dataset) {
			job.Waiting = "" // The reason may name a file.
		}
		if err := send(reply{Job: job}); err != nil {
			return err
		}
	}
	return nil
}

// watch sends a job's description now and then, until the job has ended or is stuck.
func (h handler) watch(ctx context.Context, id string, send func(reply) error) error {
	if err := h.Scheduler.runForWaiter(id); err != nil {
		return err
	}

	var failure error
	err := h.Scheduler.waitUntil(ctx, func() bool {
		job, err := h.Scheduler.Store.Get(id)
		if err != nil {
			failure = err
			return true
		}
		now := h.describe(job)
		failure = send(now)
		return failure != nil || job.State.Ended() || now.Job.State == Stuck
	})
	if err != nil {
		return err
	}
	return failure
}
