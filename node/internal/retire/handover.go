package retire

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/node/internal/jobs"
	"github.com/ferrymesh/ferry/node/internal/rules"
)

// handOver has another site fetch a dataset that no rule looks after. It always returns an error, which says what the
// dataset is now waiting for.
func (s *Service) handOver(ctx context.Context, name catalog.Name) error {
	if id, ordered := s.handovers[name]; ordered {
		job, err := s.Jobs.Do(ctx, id, jobs.Show)
		isOpen := err == nil && job.Ended.IsZero()
		if isOpen && job.State != jobs.Stuck {
			return waitingFor(job)
		}

		delete(s.handovers, name)
		if isOpen {
			_, _ = s.Jobs.Do(ctx, id, jobs.Cancel) // The job is stuck, and another site may do better.
		}
	}

	site, err := s.chooseSuccessor(ctx, name)
	if err != nil {
		return err
	}
	job, err := s.Jobs.HandOver(ctx, site, name)
	if err != nil {
		return err
	}
	s.handovers[name] = job.ID
	return waitingFor(job)
}

func waitingFor(job jobs.Job) error {
	return fmt.Errorf("job %s at %s is %s", job.ID, job.Site, job.State)
}

// chooseSuccessor returns the site to which a rule for one copy anywhere would assign a dataset.
func (s *Service) chooseSuccessor(ctx context.Context, name catalog.Name) (peer.ID, error) {
	anywhere := decide.Rule{Pattern: catalog.Pattern(name), Copies: 1, On: "*", Grace: rules.DefaultGrace.Milliseconds()}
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
