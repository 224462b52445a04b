package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/ferrymesh/ferry/internal/api"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/dashboard"
	"github.com/ferrymesh/ferry/node/internal/gateway"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

const maxWebConnections, maxWebHeaders = 2048, 256 << 10

// WebOptions open a port for the gateway, the dashboard, the API and metrics. Each that is set replaces its like in
// the [http] table of ferry.toml.
type WebOptions struct {
	// Listen is host:port. With none, the port stays shut.
	Listen string
	// Cert and Key are PEM files, for TLS.
	Cert, Key string
	// Plain allows a port without TLS beyond loopback.
	Plain bool
}

// web is the node's HTTP port.
type web struct {
	server   *http.Server
	listener net.Listener
	secure   bool
	now      atomic.Pointer[webSettings]
	draining atomic.Bool
}

// webSettings are what a reload replaces.
type webSettings struct {
	home.Web
	authority   *identity.Authority
	certificate *tls.Certificate
}

func (n *Node) loadWeb(c home.Web) (s *webSettings, err error) {
	o := n.options.Web
	c.Listen, c.Cert, c.Key, c.Plain = cmp.Or(o.Listen, c.Listen), cmp.Or(o.Cert, c.Cert), cmp.Or(o.Key, c.Key), o.Plain || c.Plain
	if _, isPort := strconv.Atoi(c.Listen); isPort == nil {
		c.Listen = ":" + c.Listen
	}
	host, _, err := net.SplitHostPort(c.Listen)
	s = (&webSettings{Web: c})
	switch {
	case c.Listen == "" && o != WebOptions{}:
		return nil, errkind.Invalid("there is no HTTP port to go with that; name one with --http, such as 127.0.0.1:8080")
	case c.Listen == "":
		return s, nil
	case err != nil:
		return nil, errkind.Invalid("the HTTP address %q is not HOST:PORT, such as 127.0.0.1:8080", c.Listen)
	case (c.Cert == "") != (c.Key == ""):
		return nil, errkind.Invalid("TLS takes both a certificate and its key")
	case c.Cert == "" && !c.Plain && !identity.Loopback(host):
		return nil, errkind.Invalid("tokens and files would cross the network in the clear at %s; give --tls-cert and --tls-key, listen on 127.0.0.1, or allow it with --plain-http", c.Listen)
	case c.Cert == "" && c.ClientCA != "":
		return nil, errors.New("client certificates take TLS; give cert and key in [http]")
	}
	if s.authority, err = identity.New(c.Config, n.mesh, n.ledger.Roster, n.home.ReadAny); err != nil || c.Cert == "" {
		return s, err
	}
	cert, certErr := n.home.ReadAny(c.Cert)
	key, err := n.home.ReadAny(c.Key)
	if err = cmp.Or(certErr, err); err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	s.certificate = &pair
	if err != nil {
		err = fmt.Errorf("%s and %s: %w", c.Cert, c.Key, err)
	}
	return s, err
}

// bindWeb opens the port, if one is wanted. Nothing is served on it yet.
func (n *Node) bindWeb(c home.Web) error {
	s, err := n.loadWeb(c)
	if err != nil || s.Listen == "" {
		return err
	}
	listener, err := n.options.Machine.Network.Listen(s.Listen)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return fmt.Errorf("listen for HTTP on %s: %w; choose another address with --http", s.Listen, failed.Err)
	} else if err != nil {
		return err
	}
	n.web.now.Store(s)
	n.web.listener, n.web.secure = netutil.LimitListener(listener, maxWebConnections), s.certificate != nil
	n.closers = append(n.closers, func() error { _ = listener.Close(); return nil })
	return nil
}

func (n *Node) serveWeb() {
	w := &n.web
	listener := w.listener
	if listener == nil {
		return
	} else if w.secure {
		listener = tls.NewListener(listener, &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			s := w.now.Load()
			config := &tls.Config{Certificates: []tls.Certificate{*s.certificate}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
			if s.authority.WantsCertificates() { // which it checks itself, since crypto/tls knows no proxies
				config.ClientAuth = tls.RequestClientCert
			}
			return config, nil
		}})
	}
	w.server = &http.Server{
		Handler: n.metrics.Count(n.webHandler()), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: maxWebHeaders,
		ErrorLog: slog.NewLogLogger(n.options.Logger.Handler(), slog.LevelDebug), BaseContext: func(net.Listener) context.Context { return n.life },
	}
	n.work.Go(func() { _ = w.server.Serve(listener) }) // until it is closed
	context.AfterFunc(n.life, func() { _ = w.server.Close() })
}

func (n *Node) webHandler() http.Handler {
	data := n.recognised((*identity.Authority).Any, refuseData, gateway.Handler{Library: library{n}})
	mux := http.NewServeMux()
	calls := n.api(func(who audience, serve http.Handler) http.Handler {
		return n.recognised((*identity.Authority).Explicit, refuseCall, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if caller, _ := callerOf(r.Context()); n.admits(who, caller) != nil {
				refuse(w, n.admits(who, caller))
			} else {
				serve.ServeHTTP(w, r)
			}
		}))
	})
	mux.Handle("/v1/", http.NewCrossOriginProtection().Handler(calls))
	mux.Handle("/metrics", calls)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", n.serveReadiness)
	mux.Handle("/", dashboard.Handler())
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "private, no-cache")
		switch {
		case r.TLS == nil && !n.answersTo(r.Host):
			http.Error(w, "this port does not answer to that name; add it to hosts, in the [http] table of ferry.toml", http.StatusMisdirectedRequest)
		case strings.HasPrefix(r.URL.Path+"/", gateway.Prefix): // which a mux would clean, and a dataset's name may look unclean
			data.ServeHTTP(w, r)
		default:
			mux.ServeHTTP(w, r)
		}
	})
}

func refuseCall(w http.ResponseWriter, err error) {
	if errors.Is(err, errkind.ErrUnknown) {
		w.Header().Set("Www-Authenticate", `Bearer realm="ferry"`)
	}
	refuse(w, err)
}

func refuseData(w http.ResponseWriter, err error) {
	if errors.Is(err, errkind.ErrUnknown) {
		w.Header()["Www-Authenticate"] = []string{`Basic realm="ferry: any name, with a token as the password"`, `Bearer realm="ferry"`}
	}
	_, status := api.Describe(err)
	http.Error(w, err.Error(), status)
}

// answersTo keeps out a page whose own name has been made to lead here. With TLS, the certificate does that.
func (n *Node) answersTo(hostPort string) bool {
	s, host := n.web.now.Load(), hostOf(hostPort)
	if _, err := netip.ParseAddr(host); err == nil || host == "" {
		return true
	}
	machine, _ := os.Hostname()
	public, _ := url.Parse(s.URL) // it has been checked
	names := slices.Concat(s.Hosts, n.config.Load().Announce, []string{"localhost", machine, s.Listen, public.Host})
	return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(hostOf(name), host) })
}

func hostOf(hostPort string) string {
	return strings.TrimSuffix((&url.URL{Host: hostPort}).Hostname(), ".")
}

func (n *Node) serveReadiness(w http.ResponseWriter, _ *http.Request) {
	self := n.ledger.Self()
	switch {
	case n.web.draining.Load():
		http.Error(w, "it is stopping", http.StatusServiceUnavailable)
	case self.CheckActive(time.Now()) != nil:
		http.Error(w, "its membership has ended", http.StatusServiceUnavailable)
	case self.Holds() && n.root.Online() != nil:
		http.Error(w, "its storage root is offline", http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ok")
	}
}

// webURL returns where others find the HTTP port, or nothing if it is shut.
func (n *Node) webURL() string {
	if n.web.listener == nil {
		return ""
	}
	s := n.web.now.Load()
	if s.URL != "" {
		return strings.TrimSuffix(s.URL, "/")
	}
	host, _, _ := net.SplitHostPort(s.Listen)
	_, port, _ := net.SplitHostPort(n.web.listener.Addr().String())
	if address, err := netip.ParseAddr(host); host == "" || err == nil && address.IsUnspecified() {
		host = "localhost"
		if addresses, _ := n.presence.addresses(); len(addresses) > 0 {
			host = addresses[0][0].Value()
		}
	}
	scheme := "http://"
	if n.web.secure {
		scheme = "https://"
	}
	return scheme + net.JoinHostPort(host, port)
}

// Drain lets the requests that are under way on the HTTP port finish, until ctx ends, and takes no more. Close must
// follow.
func (n *Node) Drain(ctx context.Context) {
	n.web.draining.Store(true)
	if n.web.server != nil {
		n.bus.Close()
		_ = n.web.server.Shutdown(ctx) // what is left is cut off by Close
	}
}
