package node

import (
	"net/http"
	"reflect"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/openapi"
)

// Handler returns the node's HTTP API, as described in docs/api.md. The handler checks no credentials, and it reads and
// writes files with the rights of the process. So serve it only where the node's owner alone can connect.
func (n *Node) Handler() http.Handler {
	return newAPIMux(n, func(_ access.Audience, route http.Handler) http.Handler { return route })
}

// A guard wraps a route's handler with the checks for the route's audience.
type guard func(access.Audience, http.Handler) http.Handler

// newAPIMux serves every route of the API behind a guard.
func newAPIMux(n *Node, guarded guard) *http.ServeMux {
	mux := http.NewServeMux()
	for audience, routes := range allRoutes(n) {
		for _, r := range routes {
			mux.Handle(r.Pattern, guarded(audience, r.serve))
		}
	}
	mux.Handle("GET /metrics", guarded(access.ForMembers, n.metrics.Handler()))
	mux.Handle("/", guarded(access.ForMembers, http.HandlerFunc(refuseUnknownRoute)))
	return mux
}

func refuseUnknownRoute(w http.ResponseWriter, r *http.Request) {
	refuse(w, errkind.NotFound("this node's API, version 1, has no %s %s; is `ferry serve` an older ferry?",
		r.Method, r.URL.Path))
}

// describeAPI returns the OpenAPI document for the routes.
func describeAPI(n *Node) *openapi.Document {
	var calls []openapi.Call
	for audience, routes := range allRoutes(n) {
		for _, r := range routes {
			r.Access = string(audience)
			calls = append(calls, r.Call)
		}
	}

	// Line is the part of a streamed answer that all routes share. The document shows the type's name.
	type Line struct {
		Progress *Progress  `json:"progress"`
		Done     bool       `json:"done"`
		Error    *api.Error `json:"error"`
	}
	return openapi.Describe(calls, reflect.TypeFor[Line](), reflect.TypeFor[api.Failure]())
}
