package jobs

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
	"github.com/ferrymesh/ferry/node/internal/ledger"
	"github.com/ferrymesh/ferry/node/internal/lookup"
	"github.com/ferrymesh/ferry/node/internal/peers"
	"github.com/ferrymesh/ferry/node/internal/quota"
)

// Options are the parts of a node that a Service works with.
type Options struct {
	Scheduler *Scheduler
	Ledger    *ledger.Ledger
	Access    *access.Checker
	Peers     *peers.Manager
	Lookup    *lookup.Service
	// QuotaSettings says which scopes the site accepts, and whether it is retiring.
	QuotaSettings func() quota.Settings
}

// A Service submits, lists and controls jobs, at this site or at another. It is safe for concurrent use.
//
// Its methods take a job's reference: the job's ID, with @ and the name of the site that runs the job appended unless
// this node runs the job or ordered it.
type Service struct{ Options }

// New returns a Service.
func New(o Options) *Service { return &Service{o} }

// Submit has a site, which may be this one, durably accept a job.
func (s *Service) Submit(ctx context.Context, site peer.ID, order Order) (Job, error) {
	r := request{Action: submit, Job: newID(), Order: &order}
	if site != s.Ledger.SelfID() {
		return s.sendOrder(ctx, site, r)
	}
	answer, err := lastReply(s.ask(ctx, site, r))
	return answer.Job, err
}

// HandOver has another site accept a job for a dataset that this site, which is retiring, holds.
func (s *Service) HandOver(ctx context.Context, site peer.ID, name catalog.Name) (Job, error) {
	return s.sendOrder(ctx, site, request{Action: submit, Job: newID(), Order: &Order{Dataset: name}, Handover: true})
}

func newID() string {
	var id [jobstore.IDLen]byte
	_, _ = rand.Read(id[:]) // It never fails.
	return hex.EncodeToString(id[:])
}

// Do applies an action to a job, and describes the job afterwards.
func (s *Service) Do(ctx context.Context, reference string, action Action) (Job, error) {
	answer, err := lastReply(s.askAbout(ctx, reference, request{Action: action}))
	return answer.Job, err
}

// Wait returns once a job has ended or is stuck. It calls report now and then.
func (s *Service) Wait(ctx context.Context, reference string, report func(Progress)) (job Job, _ error) {
	for answer, err := range s.askAbout(ctx, reference, request{Action: watch}) {
		if err != nil {
			return job, err
		}
		job = answer.Job
		report(answer.Progress)
	}
	return job, nil
}

// Explain says what is being done about a job.
func (s *Service) Explain(ctx context.Context, reference string) (Explanation, error) {
	answer, err := lastReply(s.askAbout(ctx, reference, request{Action: explain}))
	return answer.Why, err
}

// Files yields a job's files, by path.
func (s *Service) Files(ctx context.Context, reference string, q FileQuery) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		for answer, err := range s.askAbout(ctx, reference, request{Action: listFiles, Files: q}) {
			if err != nil {
				yield(File{}, err)
				return
			}
			for _, file := range answer.Files {
				if !yield(file, nil) {
					return
				}
			}
		}
	}
}

// List returns the jobs at a site that this member may see.
func (s *Service) List(ctx context.Context, site peer.ID) (jobs []Job, _ error) {
	for answer, err := range s.ask(ctx, site, request{Action: listJobs}) {
		if err != nil {
			return nil, err
		}
		jobs = append(jobs, answer.Job)
	}
	return jobs, nil
}

// askAbout sends a request to the site that runs a job, and yields the replies.
func (s *Service) askAbout(ctx context.Context, reference string, r request) iter.Seq2[reply, error] {
	return func(yield func(reply, error) bool) {
		id, siteName, _ := strings.Cut(reference, "@")
		site, err := s.siteOf(ctx, id, siteName)
		if err != nil {
			yield(reply{}, err)
			return
		}
		r.Job = id
		s.ask(ctx, site, r)(yield)
	}
}

// siteOf returns the site that runs a job: the named site, or the site at which this node ordered the job, or this one.
func (s *Service) siteOf(ctx context.Context, id, siteName string) (peer.ID, error) {
	if siteName != "" || jobstore.CheckID(id) != nil {
		return s.Peers.FindOrSelf(ctx, siteName)
	}
	sent, _, err := sentJobs.Get(s.Scheduler.DB, id)
	return cmp.Or(sent.Site, s.Ledger.SelfID()), err
}

// errStopReplies ends a handler whose replies are no longer being read.
var errStopReplies = errors.New("no more replies are wanted")

// ask yields the replies of a site, which may be this one, to a request.
func (s *Service) ask(ctx context.Context, site peer.ID, r request) iter.Seq2[reply, error] {
	return func(yield func(reply, error) bool) {
		receive := func(answer reply) error {
			if !yield(answer, nil) {
				return errStopReplies
			}
			return nil
		}

		var err error
		if site == s.Ledger.SelfID() {
			err = s.handlerFor(site).handle(ctx, r, receive)
		} else if err = s.askRemote(ctx, site, r, receive); err != nil {
			err = fmt.Errorf("at %s: %w", s.Ledger.Name(site), err)
		}
		if err != nil && !errors.Is(err, errStopReplies) {
			yield(reply{}, err)
		}
	}
}

// lastReply reads all replies, and returns the last one or the first error.
func lastReply(replies iter.Seq2[reply, error]) (last reply, _ error) {
	for answer, err := range replies {
		if err != nil {
			return reply{}, err
		}
		last = answer
	}
	return last, nil
}

// describe returns the reply that describes one of this site's jobs.
func (s *Service) describe(stored jobstore.Job) reply {
	job, progress := s.Scheduler.describeJob(stored)
	job.Site = s.Ledger.Self().Name
	job.By = s.Ledger.Name(cmp.Or(stored.By, s.Ledger.SelfID()))
	return reply{Job: job, Progress: progress}
}
