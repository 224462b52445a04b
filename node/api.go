package node

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/policy"
)

// Handler returns the node's HTTP API, as described in docs/api.md. It checks no credentials, and
// reads and writes files with the process's rights, so serve it only where its owner alone can
// connect.
func (n *Node) Handler() http.Handler {
	type request = *http.Request
	query := func(r request, key string) string { return r.URL.Query().Get(key) }
	dataset := func(r request) catalog.Name { return catalog.Name(query(r, "dataset")) }
	pattern := func(r request) catalog.Pattern { return catalog.Pattern(query(r, "pattern")) }
	job := func(r request) JobID { return JobID(r.PathValue("job")) }
	onJob := func(call func(context.Context, JobID) (Job, error)) http.HandlerFunc {
		return one(func(r request) (Job, error) { return call(r.Context(), job(r)) })
	}

	mux := http.NewServeMux()
	for route, handler := range map[string]http.HandlerFunc{
		"GET /v1/status": one(func(request) (Status, error) { return n.Status(), nil }),
		"GET /v1/sites":  list(func(r request) ([]Site, error) { return n.Sites(r.Context()) }),
		"POST /v1/sites/{site}/ping": one(func(r request) (Pong, error) {
			return n.Ping(r.Context(), r.PathValue("site"))
		}),
		"POST /v1/sites/{site}/revoke": one(func(r request) (Site, error) {
			return n.Revoke(r.Context(), r.PathValue("site"))
		}),
		"POST /v1/invites":  one(withBody(n.Invite)),
		"GET /v1/links":     list(func(request) ([]Link, error) { return n.Links(), nil }),
		"POST /v1/links":    one(withBody(n.SetLink)),
		"GET /v1/settings":  one(func(request) (Settings, error) { return n.Settings(), nil }),
		"POST /v1/settings": one(withBody(n.Configure)),

		"GET /v1/datasets": each(func(r request) seq[catalog.Dataset] { return n.Datasets(r.Context(), pattern(r)) }),
		"GET /v1/files":    each(func(r request) seq[File] { return n.Files(r.Context(), dataset(r)) }),
		"GET /v1/replicas": list(func(r request) ([]Replica, error) {
			return n.Locate(r.Context(), dataset(r), Path(query(r, "path")))
		}),
		"GET /v1/content": n.serveContent,
		"POST /v1/publish": followed(func(r request, progress func(Progress)) (PublishResult, error) {
			return withBody(func(ctx context.Context, o PublishOptions) (PublishResult, error) {
				o.Progress = progress
				return n.Publish(ctx, o)
			})(r)
		}),
		"POST /v1/get": followed(func(r request, progress func(Progress)) (GetResult, error) {
			return withBody(func(ctx context.Context, o GetOptions) (GetResult, error) {
				o.Progress = progress
				return n.Get(ctx, o)
			})(r)
		}),

		"POST /v1/jobs": one(withBody(n.Replicate)),
		"GET /v1/jobs": list(func(r request) ([]Job, error) {
			return n.Jobs(r.Context(), JobQuery{query(r, "site"), JobState(query(r, "state"))})
		}),
		"GET /v1/jobs/{job}":          onJob(n.Job),
		"POST /v1/jobs/{job}/suspend": onJob(n.SuspendJob),
		"POST /v1/jobs/{job}/resume":  onJob(n.ResumeJob),
		"POST /v1/jobs/{job}/cancel":  onJob(n.CancelJob),
		"POST /v1/jobs/{job}/retry":   onJob(n.RetryJob),
		"GET /v1/jobs/{job}/files": each(func(r request) seq[JobFile] {
			limit, err := number(r, "limit")
			return unless(err, n.JobFiles(r.Context(), job(r), FileQuery{FileState(query(r, "state")), Path(query(r, "after")), int(limit)}))
		}),
		"GET /v1/why": one(func(r request) (Explanation, error) { return n.Why(r.Context(), query(r, "subject")) }),
		"GET /v1/transfers": each(func(r request) seq[Transfer] {
			limit, limitErr := number(r, "limit")
			since, err := number(r, "since_ns")
			return unless(cmp.Or(limitErr, err), n.Transfers(r.Context(), TransferQuery{
				pattern(r), query(r, "site"), query(r, "by"), query(r, "group"), query(r, "job"), Outcome(query(r, "outcome")), time.Duration(since), int(limit),
			}))
		}),
		"POST /v1/jobs/{job}/wait": followed(func(r request, progress func(Progress)) (Job, error) {
			return n.WaitJob(r.Context(), job(r), progress)
		}),

		"POST /v1/subscriptions": one(withBody(func(ctx context.Context, s policy.Subscription) (policy.Subscription, error) {
			return s, n.Subscribe(ctx, s)
		})),
		"DELETE /v1/subscriptions": one(func(r request) (struct{}, error) {
			return struct{}{}, n.Unsubscribe(r.Context(), pattern(r))
		}),
		"POST /v1/subscriptions/wait": followed(func(r request, progress func(Progress)) (struct{}, error) {
			return struct{}{}, n.WaitSubscribed(r.Context(), pattern(r), progress)
		}),

		"/": one(func(r request) (struct{}, error) {
			return struct{}{}, fault.NotFound("this node's API, version 1, has no %s %s; is `ferry serve` an older ferry?", r.Method, r.URL.Path)
		}),
	} {
		mux.Handle(route, handler)
	}
	return mux
}

func (n *Node) serveContent(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	o := CatOptions{Dataset: catalog.Name(query.Get("dataset")), Path: Path(query.Get("path"))}
	offset, offsetErr := number(r, "offset")
	length, err := number(r, "length")
	if o.Offset, err = offset, cmp.Or(offsetErr, err); err != nil {
		refuse(w, err)
		return
	}
	if query.Has("length") {
		o.Length = &length
	}
	body := &rawBody{w: w, trailers: r.Header.Get("Te") == "trailers"}
	body.end(n.Cat(r.Context(), body, o))
}
