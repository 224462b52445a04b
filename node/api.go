package node

import (
	"net/http"
	"reflect"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/openapi"
)

// Handler returns the node's HTTP API, as described in docs/api.md. It checks no credentials, and
// reads and writes files with the process's rights, so serve it only where its owner alone can
// connect.
func (n *Node) Handler() http.Handler {
	return n.api(func(_ audience, serve http.Handler) http.Handler { return serve })
}

// api puts each route behind a guard.
func (n *Node) api(guard func(audience, http.Handler) http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	for who, routes := range n.routes() {
		for _, r := range routes {
			mux.Handle(r.Pattern, guard(who, r.serve))
		}
	}
	mux.Handle("GET /metrics", guard(forMembers, n.metrics.Handler()))
	mux.Handle("/", guard(forMembers, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		refuse(w, errkind.NotFound("this node's API, version 1, has no %s %s; is `ferry serve` an older ferry?", r.Method, r.URL.Path))
	})))
	return mux
}

// An audience is whose token a route takes over TCP.
type audience string

const (
	forMembers   audience = "Any member's token will do. What is in a dataset is only for its readers."
	forSite      audience = "It takes a token of this site, or of an admin."
	forOperators audience = "It takes a token of this site that was made with --operate. Paths must be in the storage root."
	forOwner     audience = "It is served only on the home's socket."
)

func (n *Node) describeAPI() *openapi.Document {
	var calls []openapi.Call
	for who, routes := range n.routes() {
		for _, r := range routes {
			r.Access = string(who)
			calls = append(calls, r.Call)
		}
	}
	type Line struct {
		Progress *Progress  `json:"progress"`
		Done     bool       `json:"done"`
		Error    *api.Error `json:"error"`
	}
	return openapi.Describe(calls, reflect.TypeFor[Line](), reflect.TypeFor[api.Failure]())
}
