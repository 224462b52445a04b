package node

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"reflect"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/openapi"
)

// maxBody is the most bytes in a request to the API.
const maxBody = 128 << 20

// none is the input or result of a call that has none.
type none = struct{}

// A route is one call of the API. Its handler and its description come from the same function's types.
type route struct {
	openapi.Call
	serve http.HandlerFunc
}

func newRoute[In, Out any](pattern, summary string, form openapi.Form, serve func(http.ResponseWriter, *http.Request, In)) route {
	call := openapi.Call{Pattern: pattern, Summary: summary, Form: form, In: reflect.TypeFor[In](), Out: reflect.TypeFor[Out]()}
	return route{call, func(w http.ResponseWriter, r *http.Request) {
		if in, err := input[In](r); err != nil {
			refuse(w, err)
		} else {
			serve(w, r, in)
		}
	}}
}

func input[In any](r *http.Request) (in In, _ error) {
	// Only a request that has been read to its end shows when the client hangs up.
	defer func() { _, _ = io.CopyN(io.Discard, r.Body, maxBody) }()
	if !openapi.HasBody(reflect.TypeFor[In]()) {
		return openapi.Bind[In](r)
	}
	decoder := json.NewDecoder(http.MaxBytesReader(nil, r.Body, maxBody))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&in); err != nil {
		return in, errkind.Invalid("the request must be JSON within the limit of %d bytes: %w", maxBody, err)
	}
	return in, nil
}

func encoder(w io.Writer) *json.Encoder {
	e := json.NewEncoder(w)
	e.SetEscapeHTML(false)
	return e
}

func respond[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = encoder(w).Encode(body) // the client has gone
}

func refuse(w http.ResponseWriter, err error) {
	described, status := api.Describe(err)
	respond(w, status, api.Failure{Error: described})
}

// one answers with a single value.
func one[In, Out any](pattern, summary string, call func(context.Context, In) (Out, error)) route {
	return newRoute[In, Out](pattern, summary, openapi.One, func(w http.ResponseWriter, r *http.Request, in In) {
		if result, err := call(r.Context(), in); err != nil {
			refuse(w, err)
		} else {
			respond(w, http.StatusOK, result)
		}
	})
}

// each answers with an event for each result.
func each[In, Out any](pattern, summary string, call func(context.Context, In) seq[Out]) route {
	return newRoute[In, Out](pattern, summary, openapi.Stream, func(w http.ResponseWriter, r *http.Request, in In) {
		(&eventStream[Out]{w: w}).relay(call(r.Context(), in), false)
	})
}

// live is each for results that are far between, and that each go out at once.
func live[In, Out any](pattern, summary string, call func(context.Context, In) seq[Out]) route {
	return newRoute[In, Out](pattern, summary, openapi.Stream, func(w http.ResponseWriter, r *http.Request, in In) {
		(&eventStream[Out]{w: w}).relay(call(r.Context(), in), true)
	})
}

// list is each for results that come all at once.
func list[In, Out any](pattern, summary string, call func(context.Context, In) ([]Out, error)) route {
	return each(pattern, summary, func(ctx context.Context, in In) seq[Out] { return seqOf(call(ctx, in)) })
}

// followed answers with progress as it comes, and then one result.
func followed[In, Out any](pattern, summary string, call func(context.Context, In, func(Progress)) (Out, error)) route {
	return newRoute[In, Out](pattern, summary, openapi.Stream, func(w http.ResponseWriter, r *http.Request, in In) {
		out := &eventStream[Out]{w: w}
		result, err := call(r.Context(), in, func(p Progress) {
			if out.send(api.Event[Progress, Out]{Progress: &p}) == nil {
				_ = http.NewResponseController(w).Flush()
			}
		})
		out.relay(seqOf([]Out{result}, err), false)
	})
}

// raw answers with plain bytes.
func raw[In any](pattern, summary string, call func(context.Context, io.Writer, In) error) route {
	return newRoute[In, none](pattern, summary, openapi.Bytes, func(w http.ResponseWriter, r *http.Request, in In) {
		body := &rawBody{w: w, trailers: r.Header.Get("Te") == "trailers"}
		body.end(call(r.Context(), body, in))
	})
}

// eventStream is a streamed answer. An error before the first event still gets its own status.
type eventStream[T any] struct {
	w   http.ResponseWriter
	out *json.Encoder
}

func (e *eventStream[T]) send(event api.Event[Progress, T]) error {
	if e.out == nil {
		e.w.Header().Set("Content-Type", "application/x-ndjson")
		e.out = encoder(e.w)
	}
	return e.out.Encode(event)
}

func (e *eventStream[T]) relay(results seq[T], atOnce bool) {
	for result, err := range results {
		if err == nil {
			err = e.send(api.Event[Progress, T]{Result: &result})
		}
		if err == nil && atOnce {
			err = http.NewResponseController(e.w).Flush()
		}
		if err != nil && e.out == nil {
			refuse(e.w, err)
			return
		} else if err != nil {
			described, _ := api.Describe(err)
			_ = e.send(api.Event[Progress, T]{Error: described})
			return
		}
	}
	_ = e.send(api.Event[Progress, T]{Done: true})
}

// rawBody is an answer of plain bytes.
type rawBody struct {
	w        http.ResponseWriter
	trailers bool // the client reads them
	begun    bool
}

func (b *rawBody) Write(p []byte) (int, error) {
	if !b.begun {
		b.begun = true
		b.w.Header().Set("Content-Type", "application/octet-stream")
		b.w.Header().Set("Trailer", api.ErrorTrailer)
	}
	return b.w.Write(p)
}

func (b *rawBody) end(err error) {
	switch {
	case err == nil:
	case !b.begun:
		refuse(b.w, err)
	case !b.trailers:
		panic(http.ErrAbortHandler) // or it would take a part of the file for the whole
	default:
		described, _ := api.Describe(err)
		text, _ := json.Marshal(described) // two strings always encode
		b.w.Header().Set(api.ErrorTrailer, string(text))
	}
}
