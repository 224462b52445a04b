package retire

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/rules"
)

// pauseAfterUselessJobs is how long a site waits before it orders yet another job, once jobs have stopped helping.
const pauseAfterUselessJobs = 10 * time.Minute

// A handover is the latest job that this site has ordered for a dataset.
type handover struct {
	job     string
	ordered time.Time
	// useless counts the earlier jobs in a row that were done without fetching a byte, and left this site's copy the
	// last.
	useless int
}

// handOver has another site fetch a dataset that no rule looks after. It always returns an error, which says what the
// dataset is now waiting for.
func (s *Service) handOver(ctx context.Context, name catalog.Name) error {
	useless := 0
	if previous := s.handovers[name]; previous != nil {
		job, err := s.Jobs.Do(ctx, previous.job, jobs.Show)
		switch {
		case err != nil: // The site is down, and another may do better.
		case job.State == jobs.Stuck:
			_, _ = s.Jobs.Do(ctx, job.ID, jobs.Cancel)
		case job.Ended.IsZero():
			return waitingFor(job)
		case job.State == jobs.Done && job.FetchedBytes == 0:
			useless = previous.useless + 1
			if useless > 1 && time.Since(previous.ordered) < pauseAfterUselessJobs {
				return fmt.Errorf("%s says that it has the files, but they are no separate copy, as when both sites "+
					"use one folder; have a third site fetch them with `ferry replicate --to SITE`, "+
					"or run `ferry publish --copy` on that folder at %[1]s", job.Site)
			}
		}
		delete(s.handovers, name)
	}

	site, err := s.chooseSuccessor(ctx, name)
	if err != nil {
		return err
	}
	job, err := s.Jobs.HandOver(ctx, site, name)
	if err != nil {
		return err
	}
	s.handovers[name] = &handover{job: job.ID, ordered: time.Now(), useless: useless}
	return waitingFor(job)
}

func waitingFor(job jobs.Job) error {
	return fmt.Errorf("job %s at %s is %s", job.ID, job.Site, job.State)
}

// chooseSuccessor returns the site to which a rule for one copy anywhere would assign a dataset.
func (s *Service) chooseSuccessor(ctx context.Context, name catalog.Name) (peer.ID, error) {
	anywhere := decide.Rule{
		Pattern: catalog.Pattern(name), Copies: 1, On: "*", Grace: rules.DefaultGrace.Milliseconds(),
	}
	if err := anywhere.Prepare(); err != nil {
		return "", err
	}
	assessments, err := kv.Collect(s.Placement.Assess(ctx, []decide.Rule{anywhere}))
	if err != nil {
		return "", err
	}

	if len(assessments) == 0 {
		return "", errors.New("it has been withdrawn or destroyed meanwhile")
	}
	if !assessments[0].Full() {
		return "", errors.New("it has the last copy, and no other site has room for it or accepts it")
	}
	return slices.Collect(maps.Keys(assessments[0].Shares))[0], nil
}
