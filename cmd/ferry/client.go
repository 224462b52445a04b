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

var errNodeGone = errors.New("the node stopped before it had answered; its log may say why, and it is safe to try again")

// A client calls the API of the node on one home.
type client struct {
	app  *app
	http *http.Client
	hold io.Closer // on another process's node
	own  *socket   // or this process's, if there was none
}

func (a *app) newClient() *client {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = withShortPath(findSocket(a.home), func(path string) error {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		return conn, err
	}
	return &client{app: a, http: &http.Client{Transport: &http.Transport{DialContext: dial, ReadBufferSize: 256 << 10, MaxIdleConnsPerHost: 32}}}
}

// connect uses the node that runs on the home, or else starts one.
func (a *app) connect(ctx context.Context) (*client, error) {
	c := a.newClient()
	for start, said := time.Now(), false; ; {
		if held, err := c.send(ctx, http.MethodGet, holdRoute, nil); err == nil { //nolint:bodyclose // close does
			c.hold = held.Body
			return c, nil
		}
		n, err := node.Open(node.Options{Home: a.home, Transient: true, Logger: a.warningLogger()})
		if err == nil {
			c.own, err = openSocket(a.home, n)
			return c, err
		}
		// Another ferry is just starting or stopping, or a program has embedded the node.
		if !errors.Is(err, node.ErrBusy) || !wake.Sleep(ctx, 20*time.Millisecond) {
			return nil, err
		}
		if !said && time.Since(start) > 2*time.Second {
			said = true
			a.note("waiting for the process that has %s", a.home)
		}
	}
}

func (c *client) close(ctx context.Context) error {
	if c.own == nil {
		return c.hold.Close()
	}
	c.own.drain(ctx, func() { c.app.note("done; staying for another command that uses this node") })
	return c.own.close()
}

// nodeFailure returns why the node has failed while this command used it, or nil. Whatever such a node has answered may
// be wrong.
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

// serving reports whether the node will still be there when this command has ended.
func (c *client) serving(ctx context.Context) bool {
	status, err := get[node.Status](ctx, c, "/v1/status")
	return err == nil && status.Online
}

func (c *client) send(ctx context.Context, method, route string, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://ferry"+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Te", "trailers")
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

// query adds keys and values, in turn, to a route.
func query(route string, pairs ...string) string {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			values.Add(pairs[i], pairs[i+1])
		}
	}
	return route + "?" + values.Encode()
}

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

func get[Out any](ctx context.Context, c *client, route string) (Out, error) {
	return decode[Out](c.send(ctx, http.MethodGet, route, nil)) //nolint:bodyclose // decode does
}

func remove[Out any](ctx context.Context, c *client, route string) (Out, error) {
	return decode[Out](c.send(ctx, http.MethodDelete, route, nil)) //nolint:bodyclose // decode does
}

func post[Out, In any](ctx context.Context, c *client, route string, in In) (out Out, _ error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return decode[Out](c.send(ctx, http.MethodPost, route, body)) //nolint:bodyclose // decode does
}

// stream reads an answer of events.
func stream[Out any](ctx context.Context, c *client, method, route string, body []byte, progress func(node.Progress), result func(Out) error) error {
	response, err := c.send(ctx, method, route, body)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	for decoder := json.NewDecoder(response.Body); err == nil; {
		var event api.Event[node.Progress, Out]
		switch {
		case decoder.Decode(&event) != nil:
			return errNodeGone
		case event.Error != nil:
			return event.Error
		case event.Done:
			return nil
		case event.Result != nil:
			err = result(*event.Result)
		case event.Progress != nil && progress != nil:
			progress(*event.Progress)
		}
	}
	return err
}

// follow makes a call that takes time, and shows its progress.
func follow[Out, In any](ctx context.Context, c *client, route string, in In) (out Out, _ error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	bars := c.app.newBars()
	defer bars.close()
	err = stream(ctx, c, http.MethodPost, route, body, bars.show, func(result Out) error { out = result; return nil })
	return out, err
}

// A content is an answer of plain bytes, which may end in an error.
type contentReader struct{ *http.Response }

func (c *client) open(ctx context.Context, route string) (io.ReadCloser, error) {
	response, err := c.send(ctx, http.MethodGet, route, nil) //nolint:bodyclose // the caller does
	return contentReader{response}, err
}

func (c contentReader) Close() error { return c.Body.Close() }

func (c contentReader) Read(p []byte) (int, error) {
	n, err := c.Body.Read(p)
	if trailer := c.Trailer.Get(api.ErrorTrailer); trailer != "" {
		late := &api.Error{Message: trailer}
		_ = json.Unmarshal([]byte(trailer), late) // or else it is shown as it came
		return n, late
	} else if err != nil && !errors.Is(err, io.EOF) {
		return n, errNodeGone
	}
	return n, err
}

// copyBody writes one to w.
func (c *client) copyBody(ctx context.Context, w io.Writer, route string) error {
	body, err := c.open(ctx, route)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.CopyBuffer(struct{ io.Writer }{w}, body, make([]byte, 256<<10))
	return err
}
