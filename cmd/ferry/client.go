package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
)

// errNodeGone means that the connection to the node failed, or broke before the answer was complete.
var errNodeGone = errors.New("the node stopped before it had answered; " +
	"its log may say why, and it is safe to try again")

// A client calls the API of a home's node, through the home's Unix socket. After connect, exactly one of hold and own
// is set.
type client struct {
	app  *app
	http *http.Client
	// hold is an open request to holdRoute. It tells a node in another process that this command is using the node.
	hold io.Closer
	// own is the socket of the node that this process has started, because no node was running.
	own *socket
}

// newClient returns a client that has not connected yet.
func (a *app) newClient() *client {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = withShortPath(findSocket(a.home), func(path string) error {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		return conn, err
	}
	transport := &http.Transport{DialContext: dial, ReadBufferSize: 256 << 10, MaxIdleConnsPerHost: 32}
	return &client{app: a, http: &http.Client{Transport: transport}}
}

// connect returns a client of the node that is running on the home. If no node is running, it starts a node in this
// process, which lasts until the client is closed.
func (a *app) connect(ctx context.Context) (*client, error) {
	c := a.newClient()
	start := time.Now()
	toldUser := false
	for {
		held, err := c.send(ctx, http.MethodGet, holdRoute, nil) //nolint:bodyclose // client.close closes the body
		if err == nil {
			c.hold = held.Body
			return c, nil
		}

		n, err := node.Open(node.Options{Home: a.home, Transient: true, Logger: a.warningLogger()})
		if err == nil {
			c.own, err = openSocket(a.home, n)
			return c, err
		}

		// A busy home with no socket means that another ferry is just starting or stopping, or that some other program
		// has embedded the node. Keep trying.
		if !errors.Is(err, node.ErrBusy) || !wake.Sleep(ctx, 20*time.Millisecond) {
			return nil, err
		}
		if !toldUser && time.Since(start) > 2*time.Second {
			toldUser = true
			a.note("waiting for the process that has %s", a.home)
		}
	}
}

// close ends this command's use of the node. A node that this process started stops once no other command is using it.
func (c *client) close(ctx context.Context) error {
	if c.own == nil {
		return c.hold.Close()
	}
	c.own.drain(ctx, func() { c.app.note("done; staying for another command that uses this node") })
	return c.own.close()
}

// nodeFailure returns the node's error if the node has failed, and otherwise nil. The answers that a failed node has
// given to this command may be wrong.
func (c *client) nodeFailure(ctx context.Context) error {
	held, err := c.send(ctx, http.MethodGet, holdRoute, nil)
	if err == nil {
		_ = held.Body.Close() // Only the status matters.
		return nil
	}

	if failure, described := errors.AsType[*api.Error](err); described {
		return failure
	}
	return nil
}

// serving reports whether the node is a daemon, which will still be running when this command has ended.
func (c *client) serving(ctx context.Context) bool {
	status, err := get[node.Status](ctx, c, "/v1/status")
	return err == nil && status.Online
}

// send makes a request. If the status is not 200, it returns the error that the node describes in the response.
func (c *client) send(ctx context.Context, method, route string, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://ferry"+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Te", "trailers") // A response of raw bytes reports a late failure in a trailer.

	response, err := c.http.Do(request)
	if err != nil {
		return nil, errNodeGone
	}
	if response.StatusCode == http.StatusOK {
		return response, nil
	}

	defer response.Body.Close()
	var failure api.Failure
	if json.NewDecoder(response.Body).Decode(&failure) != nil || failure.Error == nil {
		return nil, fmt.Errorf("the node answered %s", response.Status)
	}
	return nil, failure.Error
}

// query returns a route with a query string. pairs alternates keys and values, and empty values are left out.
func query(route string, pairs ...string) string {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			values.Add(pairs[i], pairs[i+1])
		}
	}
	return route + "?" + values.Encode()
}

// decode takes the results of send, and decodes the response's single JSON value.
func decode[Out any](response *http.Response, err error) (out Out, _ error) {
	if err != nil {
		return out, err
	}
	defer response.Body.Close()
	if json.NewDecoder(response.Body).Decode(&out) != nil {
		return out, errNodeGone
	}
	return out, nil
}

// get makes a GET request, and returns its single result.
func get[Out any](ctx context.Context, c *client, route string) (Out, error) {
	return decode[Out](c.send(ctx, http.MethodGet, route, nil)) //nolint:bodyclose // decode closes the body
}

// remove makes a DELETE request, and returns its single result.
func remove[Out any](ctx context.Context, c *client, route string) (Out, error) {
	return decode[Out](c.send(ctx, http.MethodDelete, route, nil)) //nolint:bodyclose // decode closes the body
}

// post sends in as JSON in a POST request, and returns the request's single result.
func post[Out, In any](ctx context.Context, c *client, route string, in In) (out Out, _ error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return decode[Out](c.send(ctx, http.MethodPost, route, body)) //nolint:bodyclose // decode closes the body
}

// stream makes a request whose response is a series of events. It calls onResult with each result, and onProgress, if
// that is not nil, with each report of progress. It stops at the first error from the node or from onResult.
func stream[Out any](
	ctx context.Context, c *client, method, route string, body []byte,
	onProgress func(node.Progress), onResult func(Out) error,
) error {
	response, err := c.send(ctx, method, route, body)
	if err != nil {
		return err
	}
	defer response.Body.Close()

	decoder := json.NewDecoder(response.Body)
	for {
		var event api.Event[node.Progress, Out]
		if err := decoder.Decode(&event); err != nil {
			return errNodeGone
		}

		switch {
		case event.Error != nil:
			return event.Error
		case event.Done:
			return nil
		case event.Result != nil:
			if err := onResult(*event.Result); err != nil {
				return err
			}
		case event.Progress != nil && onProgress != nil:
			onProgress(*event.Progress)
		}
	}
}

// collect makes a GET request whose response is a series of events, and returns all of the results.
func collect[Out any](ctx context.Context, c *client, route string) (all []Out, _ error) {
	err := stream(ctx, c, http.MethodGet, route, nil, nil, func(each Out) error {
		all = append(all, each)
		return nil
	})
	return all, err
}

// follow is like post, for a call that takes a long time. It shows the call's progress until the result arrives.
func follow[Out, In any](ctx context.Context, c *client, route string, in In) (out Out, _ error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}

	bars := c.app.newBars()
	defer bars.close()
	err = stream(ctx, c, http.MethodPost, route, body, bars.show, func(result Out) error {
		out = result
		return nil
	})
	return out, err
}

// A contentReader reads a response of raw bytes. If the node fails after the response has begun, it reports the failure
// in an HTTP trailer, and Read returns that failure in place of [io.EOF].
type contentReader struct{ *http.Response }

// open makes a GET request whose response is raw bytes. The caller closes the reader.
func (c *client) open(ctx context.Context, route string) (io.ReadCloser, error) {
	response, err := c.send(ctx, http.MethodGet, route, nil) //nolint:bodyclose // the caller closes the body
	return contentReader{response}, err
}

func (c contentReader) Close() error { return c.Body.Close() }

func (c contentReader) Read(p []byte) (int, error) {
	n, err := c.Body.Read(p)
	if trailer := c.Trailer.Get(api.ErrorTrailer); trailer != "" {
		late := &api.Error{Message: trailer}
		_ = json.Unmarshal([]byte(trailer), late) // If the trailer is not JSON, it is shown as it came.
		return n, late
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return n, errNodeGone
	}
	return n, err
}

// copyBody makes a GET request whose response is raw bytes, and writes the bytes to w.
func (c *client) copyBody(ctx context.Context, w io.Writer, route string) error {
	body, err := c.open(ctx, route)
	if err != nil {
		return err
	}
	defer body.Close()

	// The wrapper hides any ReadFrom method of w, which would make CopyBuffer ignore the large buffer.
	_, err = io.CopyBuffer(struct{ io.Writer }{w}, body, make([]byte, 256<<10))
	return err
}
