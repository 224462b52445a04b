package simulation

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
	"github.com/ferrymesh/ferry/simulation/internal/world"
)

// submit submits a replication job, and does not wait for it.
func (s site) submit(o node.ReplicateOptions) node.JobID {
	s.t.Helper()
	job, err := s.Node().Replicate(s.t.Context(), o)
	check.OK(s.t, err)
	return job.ID
}

// fileStates lists the files of a job as "path=state", or as "path=state:fault" for a file that has a fault.
func (s site) fileStates(id node.JobID, q node.FileQuery) string {
	var all []string
	for file, err := range s.Node().JobFiles(s.t.Context(), id, q) {
		check.OK(s.t, err)
		all = append(all, strings.TrimSuffix(fmt.Sprint(file.Path, "=", file.State, ":", file.Fault), ":"))
	}
	return strings.Join(all, " ")
}

func TestAJobIsSuspendedResumedCancelledAndRetried(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		contents := files{"a": {1}, "b": large["large"], "c": {2}}
		founder.publish(dataset, contents)
		s := m.join(founder, node.RoleSite)
		ctx := t.Context()
		id := s.order()
		time.Sleep(time.Second)
		check.Equal(t, s.job(id).Stage, "transfer")
		check.Equal(t, s.fileStates(id, node.FileQuery{}), "a=done b=active c=queued")

		job := check.Must(s.Node().SuspendJob(ctx, id))
		check.That(t, job.State == node.JobSuspended && job.Total == 3 && job.Finished == 1, "job: %+v", job)
		time.Sleep(time.Second)
		sent := founder.sent()
		s.Crash()
		check.OK(t, s.Start())
		time.Sleep(time.Minute)
		check.That(t, s.job(id).State == node.JobSuspended && founder.sent() == sent, "the restart resumed the job")

		check.Must(s.Node().ResumeJob(ctx, id))
		time.Sleep(time.Second)
		check.Equal(t, check.Must(s.Node().CancelJob(ctx, id)).State, node.JobCancelled)
		check.Equal(t, s.fileStates(id, node.FileQuery{State: node.FileCancelled, After: "b"}), "c=cancelled")
		_, err := s.Node().ResumeJob(ctx, id)
		check.Fails(t, err, "retry")

		check.Must(s.Node().RetryJob(ctx, id))
		check.Equal(t, s.await(id, node.JobDone).Stage, "register")
		check.Equal(t, s.fileStates(id, node.FileQuery{Limit: 2}), "a=done b=done")
		s.awaitReplica(dataset, contents)

		s.configure(node.Settings{KeepJobs: new(time.Hour)})
		time.Sleep(time.Hour - time.Minute)
		check.Equal(t, len(check.Must(s.Node().Jobs(ctx, node.JobQuery{State: node.JobDone}))), 1)
		time.Sleep(2 * time.Minute)
		_, err = s.Node().Job(ctx, id)
		check.That(t, errors.Is(err, node.ErrNotFound), "the job has not expired: %v", err)
	})
}

func TestOneBadFileHoldsUpNoOtherAndRetriesRunOut(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, mixed)
		check.OK(t, founder.Disk.Rot("/src/cms:run/exact", 0))
		s := m.join(founder, node.RoleSite)
		start := time.Now()

		id := s.submit(node.ReplicateOptions{
			Dataset: dataset,
			Choice:  node.Choice{Files: []node.Path{"exact", "big", "nothing", "big"}},
			Retries: new(2),
			Backoff: time.Minute,
		})
		job := s.await(id, node.JobFailed)
		check.That(t, job.Attempts == 3 && job.Fault == "source", "job: %+v", job)
		check.That(t, job.Total == 3 && job.Finished == 1 && job.Failed == 2, "job: %+v", job)
		took := job.Ended.Sub(start)
		check.That(t, took > 3*time.Minute && took < 4*time.Minute, "the pauses came to %v", took)

		s.Crash()
		check.OK(t, s.Start())
		check.Equal(t, s.fileStates(id, node.FileQuery{}), "big=done exact=failed:source nothing=failed:source")

		founder.publish(dataset, files{"exact": {1}, "nothing": {2}})
		check.Must(s.Node().RetryJob(t.Context(), id))
		s.await(id, node.JobDone)
		s.awaitReplica(dataset, files{"big": mixed["big"], "exact": {1}, "nothing": {2}})
	})
}

func TestAJobThatNamesFilesWhichDoNotExistEnds(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, mixed)
		s := m.join(founder, node.RoleSite)

		withTypo := node.Choice{Files: []node.Path{"d/empty", "typo"}}
		job := s.await(s.submit(node.ReplicateOptions{Dataset: dataset, Choice: withTypo}), node.JobFailed)
		check.That(t, job.Finished == 1 && strings.Contains(job.Waiting, `"typo": the dataset has no such file`),
			"job: %+v", job)

		byPattern := node.Choice{Include: []string{"d"}, Exclude: []string{"empty"}}
		s.await(s.submit(node.ReplicateOptions{Dataset: dataset, Choice: byPattern}), node.JobDone)
		s.awaitReplica(dataset, files{"d/empty": {}, "d/e/small": mixed["d/e/small"]})
	})
}

func TestUrgentWorkPassesWhatIsRunning(t *testing.T) {
	skipIfShort(t)
	for name, settings := range map[string]node.Settings{"found by trial": {}, "fixed": {Concurrency: new(1)}} {
		inMesh(t, func(t *testing.T, m mesh, founder site) {
			s := m.join(founder, node.RoleSite)
			s.configure(settings)

			contents := files{"large": large["large"], "wanted": check.Bytes(9, 10*mib)}
			var long []node.JobID
			for i := range 5 {
				next := catalog.Name(fmt.Sprint("cms:", i))
				founder.publish(next, contents)
				long = append(long, s.submit(node.ReplicateOptions{Dataset: next}))
			}
			check.Fails(t, errors.New(s.why(long[4]).Summary), "is queued", "queued behind")

			// The site is already fetching cms:0, and has not yet started on cms:4.
			wanted := node.Choice{Files: []node.Path{"wanted"}}
			for _, dataset := range []catalog.Name{"cms:0", "cms:4"} {
				start := time.Now()
				id := s.submit(node.ReplicateOptions{Dataset: dataset, Choice: wanted, Priority: 1})
				took := s.await(id, node.JobDone).Ended.Sub(start)
				check.That(t, took < 4*time.Second,
					"with concurrency %s, a second of urgent work took %v behind 30 seconds of other work", name, took)
			}

			for _, id := range long {
				s.await(id, node.JobDone)
			}
		})
	}
}

func TestLowPriorityIsNeverStarved(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		s.configure(node.Settings{Concurrency: new(1), LimitIn: new(20e3)})
		founder.publish(dataset, large)
		founder.publish("cms:humble", tiny)

		urgent := s.submit(node.ReplicateOptions{Dataset: dataset, Priority: 5})
		s.await(s.submit(node.ReplicateOptions{Dataset: "cms:humble", Priority: -5}), node.JobDone)
		check.Equal(t, s.job(urgent).State, node.JobActive)
	})
}

func TestALinksConcurrencyMakesTransfersQueue(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		s := m.join(founder, node.RoleSite)
		founder.setLink(s, node.LinkOptions{Concurrency: new(1)})
		founder.publish(dataset, large)
		founder.publish("cms:next", tiny)

		first := s.order()
		time.Sleep(time.Second)
		next := s.submit(node.ReplicateOptions{Dataset: "cms:next"})
		check.Equal(t, s.awaitWords(next, "is busy").State, node.JobQueued)
		check.That(t, s.await(next, node.JobDone).Ended.After(s.job(first).Ended), "the second job jumped the queue")
	})
}

func TestAThirdPartyJobNeedsTheRequestersRightsAndThenNotTheRequester(t *testing.T) {
	behindFirewalls(t, []int{0, 1}, func(t *testing.T, m mesh, sites []site) {
		founder := sites[0]
		target := sites[1]
		ctx := t.Context()
		founder.publish(dataset, mixed)
		founder.publish("atlas:run", tiny)
		laptop := m.machine("laptop", simnet.HostConfig{}, simdisk.Config{})
		founder.admitVia(laptop, sites[2].Name, node.RoleSite).Stop()

		refusals := map[string]node.ReplicateOptions{
			"may not order other sites' replicas in scope atlas": {Dataset: "atlas:run", To: target.Name},
			"may not use the share of group":                     {Dataset: dataset, To: target.Name, Group: "atlas"},
		}
		for words, o := range refusals {
			err := laptop.Visit(func(n *node.Node) error { return errorOf(n.Replicate(ctx, o)) })
			check.Fails(t, err, words)
			check.That(t, errors.Is(err, node.ErrDenied), "the error is not a denial: %v", err)
		}

		// The job is accepted while the only holder is down, and runs after the requester has gone.
		founder.Stop()
		var job node.Job
		check.OK(t, laptop.Visit(func(n *node.Node) (err error) {
			job, err = n.Replicate(ctx, node.ReplicateOptions{Dataset: dataset, To: target.Name})
			return err
		}))
		laptop.Crash()
		check.OK(t, founder.Start())
		check.Equal(t, target.await(job.ID, node.JobDone).By, "laptop")
		target.awaitReplica(dataset, mixed)
		check.Equal(t, target.transfers(node.TransferQuery{})[0].By, "laptop")

		check.OK(t, laptop.Visit(func(n *node.Node) error {
			jobs, err := n.Jobs(ctx, node.JobQuery{})
			check.That(t, len(jobs) == 1 && jobs[0].State == node.JobDone && jobs[0].Site == target.Name,
				"jobs: %+v", jobs)
			return err
		}))

		check.Equal(t, founder.fileStates(job.ID+"@m1", node.FileQuery{Limit: 1}), "big=done")
		_, err := sites[2].Node().CancelJob(ctx, job.ID+"@m1")
		check.Fails(t, err, "another member's")
	})
}

func TestAGuestOrdersNothing(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		founder.publish(dataset, tiny)
		guest := m.join(founder, node.RoleGuest)
		err := guest.Visit(func(n *node.Node) error {
			return errorOf(n.Replicate(t.Context(), node.ReplicateOptions{Dataset: dataset, To: "founder"}))
		})
		check.Fails(t, err, "is a guest")

		jobs := check.Must(founder.Node().Jobs(t.Context(), node.JobQuery{}))
		check.That(t, founder.has(world.Replica(dataset), nil) && len(jobs) == 0, "the guest's order made a job")
	})
}
