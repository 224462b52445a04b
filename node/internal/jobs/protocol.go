package jobs

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/wire"
)

// This file carries requests and replies between members. A stream has one request, then any number of replies, and
// then an end, which may carry an error. Requests and replies are JSON, cut into frames.

const (
	// Protocol is the protocol for jobs at another site.
	Protocol = "/ferry/jobs/1"
	// replyTimeout is how long a site may take over a reply. It may first have to fetch a dataset's list of files.
	replyTimeout = time.Minute
	// maxRemoteProblems is how many failed files a reply to another member names.
	maxRemoteProblems = 20

	maxFrameBytes   = 256 << 10
	maxMessageBytes = 128 << 20
)

// A frame is part of a request or of a reply, or it is the end of the replies.
type frame struct {
	JSON []byte `cbor:"1,keyasint,omitempty"`
	// More is set if the JSON goes on in the next frame.
	More bool `cbor:"2,keyasint,omitempty"`
	End  bool `cbor:"3,keyasint,omitempty"`
	// Code and Error are set in an end if the request has failed.
	Code  api.Code `cbor:"4,keyasint,omitempty"`
	Error string   `cbor:"5,keyasint,omitempty"`
}

func sendMessage[Message request | reply](w io.Writer, message Message) error {
	data, err := json.Marshal(message)
	if err != nil {
		return err
	}
	for len(data) > 0 {
		n := min(len(data), maxFrameBytes)
		if err := wire.Send(w, frame{JSON: data[:n], More: n < len(data)}); err != nil {
			return err
		}
		data = data[n:]
	}
	return nil
}

// sendEnd ends the replies, and reports the request's error if it is not nil.
func sendEnd(w io.Writer, failure error) error {
	end := frame{End: true}
	if failure != nil {
		described, _ := api.Describe(failure)
		end.Code = described.Code
		end.Error = described.Message
	}
	return wire.Send(w, end)
}

// receiveMessage reads one message. At the end of the replies it returns the other site's [api.Error], or [io.EOF] if
// the request has succeeded.
func receiveMessage[Message request | reply](r io.Reader) (message Message, _ error) {
	var data []byte
	for len(data) <= maxMessageBytes {
		f, err := wire.Receive[frame](r)
		switch {
		case errors.Is(err, io.EOF):
			return message, io.ErrUnexpectedEOF
		case err != nil:
			return message, err
		case f.End && f.Error != "":
			return message, &api.Error{Code: f.Code, Message: f.Error}
		case f.End:
			return message, io.EOF
		}

		data = append(data, f.JSON...)
		if !f.More {
			err := json.Unmarshal(data, &message)
			return message, err
		}
	}
	return message, errkind.Invalid("a request is over the limit of %d bytes", maxMessageBytes)
}

// Serve answers another member's request. The stream must be sealed, so that no site on the way can pose as the member.
func (s *Service) Serve(ctx context.Context, stream *p2p.Stream) error {
	defer context.AfterFunc(ctx, stream.Interrupt)()
	return sendEnd(stream, s.serveRequest(ctx, stream))
}

func (s *Service) serveRequest(ctx context.Context, stream *p2p.Stream) error {
	// These two checks come before the request is read, since the request may hold a long list of files.
	h := s.handlerFor(stream.Peer)
	if !h.requester.IsSite() {
		return errkind.Denied("%s is a guest, and can have no jobs", h.requester.Name)
	}
	if s.Access.Denies(stream.Peer) {
		return errkind.Denied("it denies %s", h.requester.Name)
	}

	r, err := receiveMessage[request](stream)
	if err != nil {
		return err
	}
	if s.Scheduler.Transient {
		return errors.New("no node is serving there")
	}
	return h.handle(ctx, r, func(answer reply) error {
		problems := answer.Job.Problems
		answer.Job.Problems = problems[:min(len(problems), maxRemoteProblems)]
		return sendMessage(stream, answer)
	})
}

// askRemote sends a request to another site, and calls receive for each reply.
func (s *Service) askRemote(ctx context.Context, site peer.ID, r request, receive func(reply) error) error {
	stream, err := s.Peers.Open(ctx, site, Protocol)
	if err != nil {
		return &notSentError{err}
	}
	defer stream.Close()
	stream.Timeout = replyTimeout

	// If sending fails because the site has refused the request early, reading finds the refusal. Otherwise reading
	// fails too.
	_ = sendMessage(stream, r)
	for {
		answer, err := receiveMessage[reply](stream)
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
		if err := receive(answer); err != nil {
			return err
		}
	}
}

// A notSentError means that the site could not be reached, so that it has certainly not received the request.
type notSentError struct{ cause error }

func (e *notSentError) Error() string { return "the site cannot be reached: " + e.cause.Error() }
func (e *notSentError) Unwrap() error { return e.cause }
