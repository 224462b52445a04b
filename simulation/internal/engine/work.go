package engine

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

const (
	// originalsFolder is where a site's users put the files that they publish. It has a folder for each dataset.
	originalsFolder = "/sources"
	// downloadsFolder is where a site's users put the files that they get. It has a folder for each pull.
	downloadsFolder = "/copies"
	// maxRetryDelay is the longest pause before a command that has failed is run again.
	maxRetryDelay = 10 * time.Second
)

// originalsOf returns the folder from which a dataset is published.
func originalsOf(dataset int) string { return fmt.Sprint(originalsFolder, "/", dataset) }

// runCommand does what a user would: it waits until the site is up, and runs a command until the command succeeds. It
// returns false if the site never joined or is down for good, or if the run ends first.
func (e *Engine) runCommand(s *site, command func(*node.Node) error) bool {
	for attempt := 1; s.joined && !e.model.isGone(s.index); attempt++ {
		if n := s.Node(); n != nil && command(n) == nil {
			return true
		}
		if !wake.Sleep(e.ctx, wake.Backoff(attempt, maxRetryDelay)) {
			break
		}
	}
	return false
}

// contentsOf makes up a file's contents. They depend only on the seed and on the file's name and size.
func (e *Engine) contentsOf(dataset catalog.Name, file scenario.File) simdisk.Contents {
	id := chunk.Sum(fmt.Append(nil, e.plan.Seed, dataset, "/", file.Path))
	if e.plan.SizeOnly {
		return simdisk.SizeOnly(id, file.Size)
	}
	data := make([]byte, file.Size)
	_, _ = rand.NewChaCha8(id).Read(data) // This never fails.
	return simdisk.Real(data)
}

// publish writes an event's files to a site's disk, and publishes them in place.
func (e *Engine) publish(s *site, event scenario.Event) {
	dataset := e.plan.Datasets[event.Dataset]
	folder := originalsOf(event.Dataset)
	target := folder
	if event.End-event.First == 1 {
		target += "/" + dataset.Files[event.First].Path
	}
	options := node.PublishOptions{Dataset: dataset.Name, Paths: []node.Path{node.Path(target)}}

	e.runCommand(s, func(n *node.Node) error {
		// Each attempt writes the files again, since the site may have lost its disk since the last attempt.
		for i := event.First; i < event.End; i++ {
			contents := e.contentsOf(dataset.Name, dataset.Files[i])
			e.model.expectHash(event.Dataset, i, contents.Hash())
			if err := s.Disk.Plant(path.Join(folder, dataset.Files[i].Path), contents); err != nil {
				return err
			}
		}

		start := e.model.now()
		result, err := n.Publish(e.ctx, options)
		if err != nil {
			return err
		}
		if result.Failed > 0 || s.Node() != n {
			return errors.New("the site failed during the publication")
		}
		e.model.recordPublication(s.index, event, start)
		return nil
	})
}

func (e *Engine) subscribe(s *site, pattern catalog.Pattern) {
	e.model.recordSubscription(s.index, pattern)

	s.lock()
	s.subscriptions = append(s.subscriptions, pattern)
	s.unlock()

	e.runCommand(s, func(n *node.Node) error { return n.Subscribe(e.ctx, node.Subscription{Pattern: pattern}) })
}

// pullTotals are the files and bytes that a node reports for a pull that has succeeded.
type pullTotals struct{ files, bytes int64 }

// pull fetches a dataset once, with `ferry get` or `ferry replicate`. The files of a Get are erased afterwards, so
// that they take no room.
func (e *Engine) pull(s *site, p *pull, event scenario.Event) {
	var totals pullTotals
	var job node.JobID // kept from one attempt to the next
	succeeded := e.runCommand(s, func(n *node.Node) (err error) {
		if p.kind == scenario.Replicate {
			totals, err = e.replicate(n, event, &job)
		} else {
			totals, err = e.get(n, event, p.folder)
		}
		if err != nil {
			e.model.recordPullError(p, err)
		}
		return err
	})
	if !succeeded {
		return
	}

	e.checkPullIsDurable(s, p, totals.files)
	e.model.closePull(p, totals.bytes)
	if p.kind == scenario.Get {
		s.Disk.Erase(p.folder)
	}
}

// get makes one attempt to download an event's dataset into a folder.
func (e *Engine) get(n *node.Node, event scenario.Event, folder string) (pullTotals, error) {
	name := e.plan.Datasets[event.Dataset].Name
	got, err := n.Get(e.ctx, node.GetOptions{Dataset: name, Dest: node.Path(folder), Group: event.Group})
	if err != nil {
		return pullTotals{}, err
	}
	if len(got.Problems) > 0 {
		return pullTotals{}, errors.New(got.Problems[0].Reason)
	}
	return pullTotals{files: got.Files, bytes: got.Bytes}, nil
}

// replicate waits for the job that replicates an event's dataset. If the node does not know the job, because it has not
// been created yet or was lost with a disk, replicate creates a job and stores the new ID in id.
func (e *Engine) replicate(n *node.Node, event scenario.Event, id *node.JobID) (pullTotals, error) {
	job, err := n.Job(e.ctx, *id)
	if err != nil {
		job, err = n.Replicate(e.ctx, node.ReplicateOptions{
			Dataset:  e.plan.Datasets[event.Dataset].Name,
			Group:    event.Group,
			Priority: event.Priority,
		})
	}
	*id = job.ID
	if err != nil {
		return pullTotals{}, err
	}

	job, err = n.WaitJob(e.ctx, *id, nil)
	if err != nil {
		return pullTotals{}, err
	}
	if job.State != node.JobDone {
		return pullTotals{}, errors.New(job.Waiting)
	}
	return pullTotals{files: job.Finished, bytes: job.Bytes}, nil
}
