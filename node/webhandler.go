package node

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/access"
	"github.com/ferrymesh/ferry/node/internal/dashboard"
	"github.com/ferrymesh/ferry/node/internal/gateway"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// webHandler returns all that the HTTP port serves: the gateway, the API, metrics, health checks and the dashboard.
func (n *Node) webHandler() http.Handler {
	files := n.authenticate((*identity.Authority).Any, refuseFileRequest, gateway.Handler{Library: gatewayBackend{n}})
	calls := newAPIMux(n, func(audience access.Audience, route http.Handler) http.Handler {
		return n.authenticate((*identity.Authority).Explicit, refuseCall, n.requireAudience(audience, route))
	})

	mux := http.NewServeMux()
	mux.Handle("/v1/", http.NewCrossOriginProtection().Handler(calls))
	mux.Handle("/metrics", calls)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", n.serveReadiness)
	mux.Handle("/", dashboard.Handler())

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		setSecurityHeaders(w.Header())
		switch {
		case r.TLS == nil && !n.web.answersTo(r.Host):
			const message = "this port does not answer to that name; add it to hosts, in the [http] table of ferry.toml"
			http.Error(w, message, http.StatusMisdirectedRequest)
		case strings.HasPrefix(r.URL.Path+"/", gateway.Prefix):
			// The gateway bypasses the mux, which would redirect a path with a dataset's name that has "//" in it.
			files.ServeHTTP(w, r)
		default:
			mux.ServeHTTP(w, r)
		}
	})
}

func setSecurityHeaders(header http.Header) {
	header.Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Cache-Control", "private, no-cache")
}

// An identifier finds out from a request's credentials who has made the request.
type identifier func(*identity.Authority, *http.Request) (identity.Caller, error)

// authenticate passes a request on with its caller in the context. It refuses a caller that it cannot identify, and a
// member that this site denies.
func (n *Node) authenticate(
	identify identifier, refuse func(http.ResponseWriter, error), next http.Handler,
) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, err := identify(n.web.settings.Load().authority, r)
		switch {
		case err != nil:
			refuse(w, errkind.Unauthenticated("%v", err))
		case caller.Subject != "" && n.access.Denies(caller.Subject):
			refuse(w, errkind.Denied("this site denies %s", caller.Name))
		default:
			next.ServeHTTP(w, r.WithContext(access.WithCaller(r.Context(), caller)))
		}
	})
}

// requireAudience refuses an authenticated caller who does not belong to a route's audience.
func (n *Node) requireAudience(audience access.Audience, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, _ := access.CallerOf(r.Context())
		if err := n.access.MayCall(audience, caller); err != nil {
			refuse(w, err)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func refuseCall(w http.ResponseWriter, err error) {
	if errors.Is(err, errkind.ErrUnauthenticated) {
		w.Header().Set("Www-Authenticate", `Bearer realm="ferry"`)
	}
	refuse(w, err)
}

func refuseFileRequest(w http.ResponseWriter, err error) {
	if errors.Is(err, errkind.ErrUnauthenticated) {
		w.Header().Add("Www-Authenticate", `Basic realm="ferry: any name, with a token as the password"`)
		w.Header().Add("Www-Authenticate", `Bearer realm="ferry"`)
	}
	_, status := api.Describe(err)
	http.Error(w, err.Error(), status)
}

func (n *Node) serveReadiness(w http.ResponseWriter, _ *http.Request) {
	self := n.ledger.Self()
	switch {
	case n.web.draining.Load():
		http.Error(w, "it is stopping", http.StatusServiceUnavailable)
	case self.CheckActive(time.Now()) != nil:
		http.Error(w, "its membership has ended", http.StatusServiceUnavailable)
	case self.IsSite() && n.root.Online() != nil:
		http.Error(w, "its storage root is offline", http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ok")
	}
}
