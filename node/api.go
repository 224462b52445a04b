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
	mux := http.NewServeMux()
	for route, handler := range n.routes() {
		mux.Handle(route, handler)
	}
	return mux
}

func (n *Node) routes() map[string]http.HandlerFunc {
	type request = *http.Request
	param := func(r request, key string) string { return r.URL.Query().Get(key) }
	dataset := func(r request) catalog.Name { return catalog.Name(param(r, "dataset")) }
	pattern := func(r request) catalog.Pattern { return catalog.Pattern(param(r, "pattern")) }
	version := func(r request, key string) catalog.Version { return catalog.Version(param(r, key)) }
	job := func(r request) JobID { return JobID(r.PathValue("job")) }
	onJob := func(call func(context.Context, JobID) (Job, error)) http.HandlerFunc {
		return one(func(r request) (Job, error) { return call(r.Context(), job(r)) })
	}

	rule := func(r request) policy.RuleID { return policy.RuleID(r.PathValue("rule")) }
	return map[string]http.HandlerFunc{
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

		"GET /v1/datasets": each(func(r request) seq[catalog.Dataset] {
			return n.Datasets(r.Context(), DatasetQuery{pattern(r), param(r, "where"), param(r, "withdrawn") == "true"})
		}),
		"GET /v1/files": each(func(r request) seq[File] {
			choice := Choice{Include: r.URL.Query()["include"], Exclude: r.URL.Query()["exclude"], Where: param(r, "where")}
			return n.Files(r.Context(), FilesOptions{dataset(r), version(r, "version"), choice})
		}),
		"GET /v1/replicas": list(func(r request) ([]Replica, error) {
			o := LocateOptions{Dataset: dataset(r)}
			for _, path := range r.URL.Query()["path"] {
				o.Files = append(o.Files, Path(path))
			}
			return n.Locate(r.Context(), o)
		}),
		"DELETE /v1/replicas": one(func(r request) (DropResult, error) { return n.Drop(r.Context(), dataset(r)) }),
		"POST /v1/locate":     list(withBody(n.Locate)),
		"GET /v1/log":         list(func(r request) ([]Publication, error) { return n.Log(r.Context(), dataset(r)) }),
		"GET /v1/diff": list(func(r request) ([]Difference, error) {
			return n.Diff(r.Context(), dataset(r), version(r, "from"), version(r, "to"))
		}),
		"GET /v1/conflicts": each(func(r request) seq[Contender] { return n.Conflicts(r.Context(), dataset(r)) }),
		"GET /v1/content":   n.serveContent,

		"POST /v1/publish":        reporting(n.Publish, func(o *PublishOptions, to func(Progress)) { o.Progress = to }),
		"POST /v1/watch":          live(n.Watch),
		"POST /v1/attrs":          one(withBody(n.SetAttrs)),
		"POST /v1/withdraw":       one(withBody(n.Withdraw)),
		"POST /v1/close":          one(withBody(n.CloseDataset)),
		"POST /v1/registers":      reporting(n.Register, func(o *PublishOptions, to func(Progress)) { o.Progress = to }),
		"GET /v1/registers":       each(func(request) seq[catalog.Register] { return n.Registers() }),
		"GET /v1/registers/files": each(func(r request) seq[File] { return n.Registered(dataset(r)) }),
		"DELETE /v1/registers":    one(func(r request) (catalog.Register, error) { return n.Discard(r.Context(), dataset(r)) }),
		"POST /v1/release":        one(withBody(n.Release)),
		"POST /v1/adopt":          reporting(n.Adopt, func(o *AdoptOptions, to func(Progress)) { o.Progress = to }),
		"POST /v1/verify":         reporting(n.Verify, func(o *VerifyOptions, to func(Progress)) { o.Progress = to }),
		"GET /v1/aside":           each(func(r request) seq[Aside] { return n.Asides(pattern(r)) }),
		"POST /v1/aside/purge":    one(withBody(n.Purge)),
		"POST /v1/get":            reporting(n.Get, func(o *GetOptions, to func(Progress)) { o.Progress = to }),

		"GET /v1/readers":                 one(func(r request) (Readers, error) { return n.Readers(r.Context(), dataset(r)) }),
		"POST /v1/readers":                one(withBody(n.SetReaders)),
		"POST /v1/grants":                 one(withBody(n.Grant)),
		"GET /v1/rules":                   list(func(r request) ([]Rule, error) { return n.Rules(r.Context()) }),
		"POST /v1/rules":                  one(withBody(n.AddRule)),
		"POST /v1/rules/plan":             live(n.PlanRule),
		"GET /v1/rules/{rule}/placements": each(func(r request) seq[Placement] { return n.Placements(r.Context(), rule(r)) }),
		"DELETE /v1/rules/{rule}":         one(func(r request) (Rule, error) { return n.RemoveRule(r.Context(), rule(r)) }),
		"POST /v1/clean":                  live(n.Clean),
		"POST /v1/destroy":                one(withBody(n.Destroy)),
		"GET /v1/retirement":              one(func(request) (Retirement, error) { return n.Retirement(), nil }),
		"POST /v1/retirement":             one(func(r request) (Retirement, error) { return n.Retire(r.Context(), true) }),
		"DELETE /v1/retirement":           one(func(r request) (Retirement, error) { return n.Retire(r.Context(), false) }),

		"POST /v1/jobs": one(withBody(n.Replicate)),
		"GET /v1/jobs": list(func(r request) ([]Job, error) {
			return n.Jobs(r.Context(), JobQuery{param(r, "site"), JobState(param(r, "state"))})
		}),
		"GET /v1/jobs/{job}":          onJob(n.Job),
		"POST /v1/jobs/{job}/suspend": onJob(n.SuspendJob),
		"POST /v1/jobs/{job}/resume":  onJob(n.ResumeJob),
		"POST /v1/jobs/{job}/cancel":  onJob(n.CancelJob),
		"POST /v1/jobs/{job}/retry":   onJob(n.RetryJob),
		"GET /v1/jobs/{job}/files": each(func(r request) seq[JobFile] {
			limit, err := number(r, "limit")
			return unless(err, n.JobFiles(r.Context(), job(r), FileQuery{FileState(param(r, "state")), Path(param(r, "after")), int(limit)}))
		}),
		"GET /v1/why": one(func(r request) (Explanation, error) { return n.Why(r.Context(), param(r, "subject")) }),
		"GET /v1/transfers": each(func(r request) seq[Transfer] {
			limit, limitErr := number(r, "limit")
			since, err := number(r, "since_ns")
			return unless(cmp.Or(limitErr, err), n.Transfers(r.Context(), TransferQuery{
				pattern(r), param(r, "site"), param(r, "by"), param(r, "group"), param(r, "job"), Outcome(param(r, "outcome")), time.Duration(since), int(limit),
			}))
		}),
		"POST /v1/jobs/{job}/wait": followed(func(r request, progress func(Progress)) (Job, error) {
			return n.WaitJob(r.Context(), job(r), progress)
		}),

		"POST /v1/subscriptions": one(withBody(func(ctx context.Context, s policy.Subscription) (policy.Subscription, error) {
			return s, n.Subscribe(ctx, s)
		})),
		"DELETE /v1/subscriptions": one(func(r request) (struct{}, error) {
			return struct{}{}, n.Unsubscribe(r.Context(), pattern(r), param(r, "where"))
		}),
		"POST /v1/subscriptions/wait": followed(func(r request, progress func(Progress)) (struct{}, error) {
			return struct{}{}, n.WaitSubscribed(r.Context(), pattern(r), progress)
		}),

		"/": one(func(r request) (struct{}, error) {
			return struct{}{}, fault.NotFound("this node's API, version 1, has no %s %s; is `ferry serve` an older ferry?", r.Method, r.URL.Path)
		}),
	}
}

// reporting answers a call whose options can take a function for its progress.
func reporting[In, Out any](call func(context.Context, In) (Out, error), attach func(*In, func(Progress))) http.HandlerFunc {
	return followed(func(r *http.Request, progress func(Progress)) (Out, error) {
		return withBody(func(ctx context.Context, in In) (Out, error) {
			attach(&in, progress)
			return call(ctx, in)
		})(r)
	})
}

func (n *Node) serveContent(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	o := CatOptions{Dataset: catalog.Name(query.Get("dataset")), Version: catalog.Version(query.Get("version")), Path: Path(query.Get("path"))}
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
