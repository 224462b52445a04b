package node

import (
	"context"
	"encoding/json"
	"io"
	"iter"
	"net/http"
	"strconv"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/fault"
)

// maxBody is the most bytes in a request to the API.
const maxBody = 128 << 20

type seq[T any] = iter.Seq2[T, error]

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

// withBody gives a method its options from the request's JSON.
func withBody[In, Out any](call func(context.Context, In) (Out, error)) func(*http.Request) (Out, error) {
	return func(r *http.Request) (out Out, err error) {
		var in In
		decoder := json.NewDecoder(http.MaxBytesReader(nil, r.Body, maxBody))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&in); err != nil {
			return out, fault.Invalid("the request must be JSON within the limit of %d bytes: %w", maxBody, err)
		}
		// Only a request that has been read to its end shows when the client hangs up.
		_, _ = io.CopyN(io.Discard, r.Body, maxBody)
		return call(r.Context(), in)
	}
}

// one answers with a single value.
func one[T any](call func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if result, err := call(r); err != nil {
			refuse(w, err)
		} else {
			respond(w, http.StatusOK, result)
		}
	}
}

// each answers with an event for each result.
func each[T any](call func(*http.Request) seq[T]) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		out := &events[T]{w: w}
		for result, err := range call(r) {
			if err == nil {
				err = out.send(api.Event[Progress, T]{Result: &result})
			}
			if err != nil {
				out.end(err)
				return
			}
		}
		out.end(nil)
	}
}

// list is each for results that come all at once.
func list[T any](call func(*http.Request) ([]T, error)) http.HandlerFunc {
	return each(func(r *http.Request) seq[T] { return sliced(call(r)) })
}

// sliced yields some results, or else an error.
func sliced[T any](results []T, err error) seq[T] {
	return unless(err, func(yield func(T, error) bool) {
		for _, result := range results {
			if !yield(result, nil) {
				return
			}
		}
	})
}

// live is each for results that are far between, and that each go out at once.
func live[In, Out any](call func(context.Context, In) seq[Out]) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		each(func(r *http.Request) seq[Out] {
			results, err := withBody(func(ctx context.Context, in In) (seq[Out], error) { return call(ctx, in), nil })(r)
			return unless(err, func(yield func(Out, error) bool) {
				results(func(result Out, err error) bool {
					return yield(result, err) && http.NewResponseController(w).Flush() == nil
				})
			})
		})(w, r)
	}
}

// followed answers with progress as it comes, and then one result.
func followed[T any](call func(*http.Request, func(Progress)) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		out := &events[T]{w: w}
		result, err := call(r, func(p Progress) {
			if out.send(api.Event[Progress, T]{Progress: &p}) == nil {
				_ = http.NewResponseController(w).Flush()
			}
		})
		if err == nil {
			err = out.send(api.Event[Progress, T]{Result: &result})
		}
		out.end(err)
	}
}

// events is a streamed answer. An error before the first event still gets its own status.
type events[T any] struct {
	w   http.ResponseWriter
	out *json.Encoder
}

func (e *events[T]) send(event api.Event[Progress, T]) error {
	if e.out == nil {
		e.w.Header().Set("Content-Type", "application/x-ndjson")
		e.out = encoder(e.w)
	}
	return e.out.Encode(event)
}

func (e *events[T]) end(err error) {
	switch {
	case err == nil:
		_ = e.send(api.Event[Progress, T]{Done: true})
	case e.out == nil:
		refuse(e.w, err)
	default:
		described, _ := api.Describe(err)
		_ = e.send(api.Event[Progress, T]{Error: described})
	}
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

// number returns a whole number from a request's query, or zero if it is not there.
func number(r *http.Request, key string) (int64, error) {
	query := r.URL.Query()
	n, err := strconv.ParseInt(query.Get(key), 10, 64)
	if err != nil && query.Has(key) {
		return 0, fault.Invalid("%s %q is not a whole number", key, query.Get(key))
	}
	return n, nil
}

// unless yields only an error, if there is one.
func unless[T any](err error, results seq[T]) seq[T] {
	if err == nil {
		return results
	}
	return func(yield func(T, error) bool) { yield(*new(T), err) }
}
