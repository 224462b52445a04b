package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/node/internal/jobstore"
)

const (
	jobsProtocol = "/ferry/jobs/1"
	// deskPatience allows for a site that must first fetch a dataset's records, or its list of files.
	deskPatience = time.Minute
	// remoteProblems is how many a job at another site names.
	remoteProblems = 20
	pieceSize      = 256 << 10
)

// A piece is part of a request or a reply, in the JSON of the API, or the end of the replies.
type piece struct {
	JSON  []byte   `cbor:"1,keyasint,omitempty"`
	More  bool     `cbor:"2,keyasint,omitempty"`
	End   bool     `cbor:"3,keyasint,omitempty"`
	Code  api.Code `cbor:"4,keyasint,omitempty"`
	Error string   `cbor:"5,keyasint,omitempty"`
}

func sendJSON[T jobRequest | jobReply](w io.Writer, value T) error {
	data, err := json.Marshal(value)
	for err == nil && len(data) > 0 {
		n := min(len(data), pieceSize)
		err, data = wire.Send(w, piece{JSON: data[:n], More: n < len(data)}), data[n:]
	}
	return err
}

// receiveJSON returns [io.EOF] at the proper end of the replies.
func receiveJSON[T jobRequest | jobReply](r io.Reader) (value T, _ error) {
	for data := []byte(nil); len(data) <= maxBody; {
		switch p, err := wire.Receive[piece](r); {
		case errors.Is(err, io.EOF):
			return value, io.ErrUnexpectedEOF
		case err != nil:
			return value, err
		case p.End && p.Error != "":
			return value, &api.Error{Code: p.Code, Message: p.Error}
		case p.End:
			return value, io.EOF
		case !p.More:
			err = json.Unmarshal(append(data, p.JSON...), &value)
			return value, err
		default:
			data = append(data, p.JSON...)
		}
	}
	return value, errkind.Invalid("a request is over the limit of %d bytes", maxBody)
}

// serveJobs answers another member, who has proved who it is from end to end.
func (n *Node) serveJobs(stream *p2p.Stream) error {
	ctx, leave := n.enter(n.life)
	defer leave()
	defer context.AfterFunc(ctx, stream.Interrupt)()
	d := n.deskFor(stream.Peer)
	if !d.asker.Holds() { // before it can make this site read a long list
		return wire.Send(stream, endOfReplies(errkind.Denied("%s is a guest, and can have no jobs", d.asker.Name)))
	} else if n.denies(stream.Peer) {
		return wire.Send(stream, endOfReplies(errkind.Denied("it denies %s", d.asker.Name)))
	}
	request, err := receiveJSON[jobRequest](stream)
	if err == nil && n.options.Transient {
		err = errors.New("no node is serving there")
	} else if err == nil {
		err = d.answer(ctx, request, func(reply jobReply) error {
			reply.Job.Problems = reply.Job.Problems[:min(len(reply.Job.Problems), remoteProblems)]
			return sendJSON(stream, reply)
		})
	}
	return wire.Send(stream, endOfReplies(err))
}

func endOfReplies(err error) piece {
	if err == nil {
		return piece{End: true}
	}
	described, _ := api.Describe(err)
	return piece{End: true, Code: described.Code, Error: described.Message}
}

var errEnough = errors.New("no more replies are wanted")

// atDesk yields a site's replies to a request.
func (n *Node) atDesk(ctx context.Context, site peer.ID, request jobRequest) seq[jobReply] {
	return func(yield func(jobReply, error) bool) {
		reply := func(r jobReply) error {
			if !yield(r, nil) {
				return errEnough
			}
			return nil
		}
		var err error
		if site == n.host.ID() {
			err = n.deskFor(site).answer(ctx, request, reply)
		} else if err = n.askDesk(ctx, site, request, reply); err != nil {
			err = fmt.Errorf("at %s: %w", n.ledger.Name(site), err)
		}
		if err != nil && !errors.Is(err, errEnough) {
			yield(jobReply{}, err)
		}
	}
}

func (n *Node) askDesk(ctx context.Context, site peer.ID, request jobRequest, reply func(jobReply) error) error {
	stream, _, err := n.openTo(ctx, site, jobsProtocol)
	if err != nil {
		return &unreachedError{err}
	}
	defer stream.Close()
	stream.Timeout = deskPatience
	_ = sendJSON(stream, request) // a refusal may be waiting, and otherwise reading fails too
	for {
		next, err := receiveJSON[jobReply](stream)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.As(err, new(*api.Error)):
			return err
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return fmt.Errorf("the site stopped answering (%w); its jobs go on without this command", err)
		}
		if err := reply(next); err != nil {
			return err
		}
	}
}

// An unreachedError means that a request was never sent.
type unreachedError struct{ cause error }

func (e *unreachedError) Error() string { return "the site cannot be reached: " + e.cause.Error() }
func (e *unreachedError) Unwrap() error { return e.cause }

// A sentJob is the requester's note of where it has ordered one.
type sentJob struct {
	Site    peer.ID      `cbor:"1,keyasint"`
	Dataset catalog.Name `cbor:"2,keyasint"`
	Created int64        `cbor:"3,keyasint"` // Unix milliseconds
}

var sentJobs = kv.Table[sentJob]("sent-job")

// sendOrder notes a job before it orders it, so that one whose answer was lost can still be found.
func (n *Node) sendOrder(ctx context.Context, site peer.ID, request jobRequest) (Job, error) {
	if _, err := n.learn(ctx, request.Order.Dataset); err != nil { // which also passes on a fresh publication
		return Job{}, err
	}
	if err := sentJobs.Save(n.db, string(request.Job), sentJob{site, request.Order.Dataset, time.Now().UnixMilli()}); err != nil {
		return Job{}, err
	}
	reply, err := last(n.atDesk(ctx, site, request))
	if errors.As(err, new(*api.Error)) || errors.As(err, new(*unreachedError)) {
		n.forgetSent(request.Job)
	}
	return reply.Job, err
}

func (n *Node) forgetSent(id JobID) {
	_ = n.db.Update(func(tx *kv.Tx) error { sentJobs.Delete(tx, string(id)); return nil }) // or else the next list does it
}

// aboutJob sends a request to the site that runs a job.
func (n *Node) aboutJob(ctx context.Context, id JobID, request jobRequest) seq[jobReply] {
	return func(yield func(jobReply, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		bare, name, _ := strings.Cut(string(id), "@")
		request.Job = JobID(bare)
		site, err := n.siteOrSelf(ctx, name)
		if err == nil && name == "" && jobstore.CheckID(bare) == nil {
			var sent sentJob
			sent, _, err = sentJobs.Get(n.db, bare)
			if sent.Site != "" {
				site = sent.Site
			}
		}
		if err != nil {
			yield(jobReply{}, err)
			return
		}
		n.atDesk(ctx, site, request)(yield)
	}
}

func (n *Node) siteOrSelf(ctx context.Context, name string) (peer.ID, error) {
	if name == "" {
		return n.host.ID(), nil
	}
	member, err := n.find(ctx, name)
	return member.Subject, err
}

func (n *Node) listJobs(ctx context.Context, site peer.ID) (jobs []Job, _ error) {
	for reply, err := range n.atDesk(ctx, site, jobRequest{Action: listJobs}) {
		if err != nil {
			return nil, err
		}
		jobs = append(jobs, reply.Job)
	}
	return jobs, nil
}

// sentJobs asks after the jobs that this member has ordered elsewhere, and forgets those that have expired.
func (n *Node) sentJobs(ctx context.Context) (jobs []Job, _ error) {
	bySite := map[peer.ID][]Job{}
	for row, err := range sentJobs.Scan(n.db, "") {
		if err != nil {
			return nil, err
		}
		sent := row.Value
		bySite[sent.Site] = append(bySite[sent.Site], Job{
			ID: JobID(row.Key), Dataset: sent.Dataset, Site: n.ledger.Name(sent.Site), By: n.ledger.Self().Name,
			State: JobUnknown, Created: time.UnixMilli(sent.Created).UTC(),
		})
	}
	ctx, stop := context.WithTimeout(ctx, 2*probeTimeout)
	defer stop()
	var asking sync.WaitGroup
	for site, noted := range bySite {
		asking.Go(func() { n.updateSent(ctx, site, noted) })
	}
	asking.Wait()
	for _, noted := range bySite {
		jobs = append(jobs, slices.DeleteFunc(noted, func(job Job) bool { return job.ID == "" })...)
	}
	return jobs, nil
}

func (n *Node) updateSent(ctx context.Context, site peer.ID, noted []Job) {
	theirs, err := n.listJobs(ctx, site)
	byID := map[JobID]Job{}
	for _, job := range theirs {
		byID[job.ID] = job
	}
	for i, job := range noted {
		if err != nil && n.ledger.CheckMember(site) == nil {
			noted[i].Waiting = err.Error()
		} else if noted[i] = byID[job.ID]; noted[i].ID == "" && time.Since(job.Created) > deskPatience {
			n.forgetSent(job.ID)
		}
	}
}
