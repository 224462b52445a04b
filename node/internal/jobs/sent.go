package jobs

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/node/internal/peers"
)

// A sentJob records at which site this node has ordered a job. Its key is the job's ID.
type sentJob struct {
	Site    peer.ID      `cbor:"1,keyasint"`
	Dataset catalog.Name `cbor:"2,keyasint"`
	Created int64        `cbor:"3,keyasint"` // in Unix milliseconds
}

var sentJobs = kv.Table[sentJob]("sent-job")

// sendOrder orders a job at another site. It records the job first, so that the job can be found even if the site's
// answer is lost.
func (s *Service) sendOrder(ctx context.Context, site peer.ID, r request) (Job, error) {
	// The exchange of records also tells other sites of a publication that this node has only just made.
	if _, err := s.Lookup.Dataset(ctx, r.Order.Dataset); err != nil {
		return Job{}, err
	}
	sent := sentJob{Site: site, Dataset: r.Order.Dataset, Created: time.Now().UnixMilli()}
	if err := sentJobs.Save(s.Scheduler.DB, r.Job, sent); err != nil {
		return Job{}, err
	}

	answer, err := lastReply(s.ask(ctx, site, r))
	if errors.As(err, new(*api.Error)) || errors.As(err, new(*notSentError)) { // The job certainly does not exist.
		s.forgetSent(r.Job)
	}
	return answer.Job, err
}

func (s *Service) forgetSent(id string) {
	// If this fails, the next call of ListSent tries again.
	_ = s.Scheduler.DB.Update(func(tx *kv.Tx) error {
		sentJobs.Delete(tx, id)
		return nil
	})
}

// ListSent asks other sites about the jobs that this node has ordered there. A job whose site does not answer is listed
// in the state [Unknown].
func (s *Service) ListSent(ctx context.Context) ([]Job, error) {
	bySite := map[peer.ID][]Job{}
	for row, err := range sentJobs.Scan(s.Scheduler.DB, "") {
		if err != nil {
			return nil, err
		}
		sent := row.Value
		bySite[sent.Site] = append(bySite[sent.Site], Job{
			ID:      row.Key,
			Dataset: sent.Dataset,
			Site:    s.Ledger.Name(sent.Site),
			By:      s.Ledger.Self().Name,
			State:   Unknown,
			Created: time.UnixMilli(sent.Created).UTC(),
		})
	}

	ctx, cancel := context.WithTimeout(ctx, 2*peers.ProbeTimeout)
	defer cancel()
	answers := make(chan []Job, len(bySite))
	for site, recorded := range bySite {
		go func() { answers <- s.refreshSent(ctx, site, recorded) }()
	}
	var all []Job
	for range len(bySite) {
		all = append(all, <-answers...)
	}
	return all, nil
}

// refreshSent returns a site's own descriptions of the jobs that this node has recorded for it. It forgets the jobs
// that the site no longer has, and all the jobs of a site that has left the mesh.
func (s *Service) refreshSent(ctx context.Context, site peer.ID, recorded []Job) (current []Job) {
	theirs, err := s.List(ctx, site)
	if err != nil && s.Ledger.CheckMember(site) == nil {
		for i := range recorded {
			recorded[i].Waiting = err.Error()
		}
		return recorded
	}

	byID := map[string]Job{}
	for _, job := range theirs {
		byID[job.ID] = job
	}
	for _, job := range recorded {
		if described, exists := byID[job.ID]; exists {
			current = append(current, described)
		} else if time.Since(job.Created) > replyTimeout { // A younger order may still be on its way.
			s.forgetSent(job.ID)
		}
	}
	return current
}
