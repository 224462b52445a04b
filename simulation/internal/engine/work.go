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

// Where a site's users keep what they publish, and what they get.
const sources, copies = "/sources", "/copies"

func sourceFolder(dataset int) string { return fmt.Sprint(sources, "/", dataset) }

// insist does what a user would: wait until the site is up, and run a command until it works. It
// gives up only if the site is gone for good.
func (e *Engine) insist(s *site, command func(*node.Node) error) (done bool) {
	for failures := 1; s.joined && !e.books.isGone(s.index); failures++ {
		if n := s.Node(); n != nil && command(n) == nil {
			return true
		}
		if !wake.Sleep(e.ctx, wake.Backoff(failures, 10*time.Second)) {
			break
		}
	}
	return false
}

func (e *Engine) contents(dataset catalog.Name, file scenario.File) simdisk.Contents {
	id := chunk.Sum(fmt.Append(nil, e.plan.Seed, dataset, "/", file.Path))
	if e.plan.SizeOnly {
		return simdisk.Hollow(id, file.Size)
	}
	data := make([]byte, file.Size)
	_, _ = rand.NewChaCha8(id).Read(data) // never fails
	return simdisk.Real(data)
}

func (e *Engine) publish(s *site, event scenario.Event) {
	dataset, folder := e.plan.Datasets[event.Dataset], sourceFolder(event.Dataset)
	paths := []node.Path{node.Path(folder)}
	if event.End-event.First == 1 {
		paths[0] += "/" + node.Path(dataset.Files[event.First].Path)
	}
	e.insist(s, func(n *node.Node) error {
		for i := event.First; i < event.End; i++ {
			contents := e.contents(dataset.Name, dataset.Files[i])
			e.books.expect(event.Dataset, i, contents.Hash())
			if err := s.Disk.Plant(path.Join(folder, dataset.Files[i].Path), contents); err != nil {
				return err
			}
		}
		start := e.books.now()
		result, err := n.Publish(e.ctx, node.PublishOptions{Dataset: dataset.Name, Paths: paths})
		if err == nil && (result.Failed > 0 || s.Node() != n) {
			err = errors.New("the site failed meanwhile")
		}
		if err == nil {
			e.books.published(s.index, event, start)
		}
		return err
	})
}

func (e *Engine) subscribe(s *site, pattern catalog.Pattern) {
	e.books.subscribed(s.index, pattern)
	s.turn <- struct{}{}
	s.patterns = append(s.patterns, pattern)
	<-s.turn
	e.insist(s, func(n *node.Node) error { return n.Subscribe(e.ctx, node.Subscription{Pattern: pattern}) })
}

// pull fetches a dataset as it is, once.
func (e *Engine) pull(s *site, p *pull, event scenario.Event) {
	name := e.plan.Datasets[p.dataset].Name
	var files, bytes int64
	fetch := func(n *node.Node) error {
		got, err := n.Get(e.ctx, node.GetOptions{Dataset: name, Dest: node.Path(p.folder), Group: event.Group})
		files, bytes = got.Files, got.Bytes
		if err == nil && len(got.Problems) > 0 {
			err = errors.New(got.Problems[0].Reason)
		}
		return err
	}
	if p.kind == scenario.Replicate {
		var id node.JobID
		fetch = func(n *node.Node) error {
			job, err := n.Job(e.ctx, id)
			if err != nil { // not asked for yet, or lost with a disk
				job, err = n.Replicate(e.ctx, node.ReplicateOptions{Dataset: name, Group: event.Group, Priority: event.Priority})
			}
			id = job.ID
			if err == nil {
				job, err = n.WaitJob(e.ctx, id, nil)
			}
			files, bytes = job.Finished, job.Bytes
			if err == nil && job.State != node.JobDone {
				err = errors.New(job.Waiting)
			}
			return err
		}
	}
	done := e.insist(s, func(n *node.Node) error {
		err := fetch(n)
		if err != nil {
			e.books.pullFailed(p, err)
		}
		return err
	})
	if !done {
		return
	}
	e.checkAcknowledged(s, p, files)
	e.books.closePull(p, bytes)
	if p.kind == scenario.Get {
		s.Disk.Erase(p.folder)
	}
}
