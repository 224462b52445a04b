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

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/net/netutil"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/identity"
	"github.com/ferrymesh/ferry/node/internal/lifetime"
	"github.com/ferrymesh/ferry/node/internal/membership"
)

const (
	maxWebConnections = 2048
	maxWebHeaderBytes = 256 << 10
)

// WebOptions open a port for the gateway, the dashboard, the API and metrics. Each field that is set replaces the key
// of the same name in the [http] table of ferry.toml.
type WebOptions struct {
	// Listen is host:port. If neither it nor ferry.toml gives an address, no port is opened.
	Listen string
	// Cert and Key are the paths of PEM files, for TLS.
	Cert, Key string
	// Plain allows a port without TLS on an address other than loopback.
	Plain bool
}

// A webServer is the node's HTTP port. It knows how to listen, and webhandler.go says what is served.
type webServer struct {
	options  Options
	home     *home.Home
	mesh     peer.ID
	roster   *trust.Roster
	endpoint *membership.Endpoint

	// The listener, the settings and the server stay nil if the node has no HTTP port.
	listener net.Listener
	settings atomic.Pointer[webSettings]
	server   *http.Server
	draining atomic.Bool
}

// webSettings are the part of a webServer that a reload replaces.
type webSettings struct {
	home.Web
	// announce has the node's announced addresses. The port also answers to their host names.
	announce    []string
	authority   *identity.Authority
	certificate *tls.Certificate // nil without TLS
}

func (s *webSettings) usesTLS() bool { return s.certificate != nil }

func newWebServer(
	options Options, h *home.Home, mesh peer.ID, roster *trust.Roster, endpoint *membership.Endpoint,
) *webServer {
	return &webServer{options: options, home: h, mesh: mesh, roster: roster, endpoint: endpoint}
}

// load combines ferry.toml with the node's options, checks the result, and reads the files that it names.
func (w *webServer) load(config home.Config) (*webSettings, error) {
	s := &webSettings{announce: config.Announce}
	if config.Web != nil {
		s.Web = *config.Web
	}
	given := w.options.Web
	s.Listen = cmp.Or(given.Listen, s.Listen)
	s.Cert = cmp.Or(given.Cert, s.Cert)
	s.Key = cmp.Or(given.Key, s.Key)
	s.Plain = given.Plain || s.Plain
	if _, err := strconv.Atoi(s.Listen); err == nil { // A bare port means every interface.
		s.Listen = ":" + s.Listen
	}

	if s.Listen == "" && given != (WebOptions{}) {
		return nil, errkind.Invalid("there is no HTTP port to go with that; " +
			"name one with --http, such as 127.0.0.1:8080")
	}
	if s.Listen == "" {
		return s, nil
	}
	if err := s.check(); err != nil {
		return nil, err
	}

	var err error
	s.authority, err = identity.New(s.Config, w.mesh, w.roster, w.home.ReadAny)
	if err != nil || s.Cert == "" {
		return s, err
	}
	s.certificate, err = w.loadCertificate(s.Cert, s.Key)
	return s, err
}

func (s *webSettings) check() error {
	host, _, err := net.SplitHostPort(s.Listen)
	switch {
	case err != nil:
		return errkind.Invalid("the HTTP address %q is not HOST:PORT, such as 127.0.0.1:8080", s.Listen)
	case (s.Cert == "") != (s.Key == ""):
		return errkind.Invalid("TLS takes both a certificate and its key")
	case s.Cert == "" && !s.Plain && !identity.Loopback(host):
		return errkind.Invalid("tokens and files would cross the network in the clear at %s; "+
			"give --tls-cert and --tls-key, listen on 127.0.0.1, or allow it with --plain-http", s.Listen)
	case s.Cert == "" && s.ClientCA != "":
		return errors.New("client certificates take TLS; give cert and key in [http]")
	default:
		return nil
	}
}

func (w *webServer) loadCertificate(certFile, keyFile string) (*tls.Certificate, error) {
	cert, err := w.home.ReadAny(certFile)
	if err != nil {
		return nil, err
	}
	key, err := w.home.ReadAny(keyFile)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
	}
	return &pair, nil
}

// bind opens the port, if the node is to have one. Nothing is served on it yet.
func (w *webServer) bind(config home.Config) error {
	s, err := w.load(config)
	if err != nil || s.Listen == "" {
		return err
	}

	listener, err := w.options.Machine.Network.Listen(s.Listen)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return fmt.Errorf("listen for HTTP on %s: %w; choose another address with --http", s.Listen, failed.Err)
	}
	if err != nil {
		return err
	}
	w.settings.Store(s)
	w.listener = netutil.LimitListener(listener, maxWebConnections)
	return nil
}

// reload applies a new configuration. If that changes the address, or turns TLS on or off, the port keeps its present
// settings and reload returns true.
func (w *webServer) reload(config home.Config) (needsRestart bool, _ error) {
	loaded, err := w.load(config)
	if err != nil {
		return false, err
	}
	running := w.settings.Load()
	if running == nil {
		return loaded.Listen != "", nil
	}

	needsRestart = loaded.Listen != running.Listen || loaded.usesTLS() != running.usesTLS()
	if needsRestart {
		kept := *running
		kept.announce = loaded.announce
		loaded = &kept
	}
	w.settings.Store(loaded)
	return needsRestart, nil
}

// serve serves the port until the node stops. If there is no port, serve does not even build the handler.
func (w *webServer) serve(life *lifetime.Group, newHandler func() http.Handler) {
	if w.listener == nil {
		return
	}
	listener := w.listener
	if w.settings.Load().usesTLS() {
		listener = tls.NewListener(listener, &tls.Config{GetConfigForClient: w.tlsConfig})
	}

	w.server = &http.Server{
		Handler:           newHandler(),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    maxWebHeaderBytes,
		ErrorLog:          slog.NewLogLogger(w.options.Logger.Handler(), slog.LevelDebug),
		BaseContext:       func(net.Listener) context.Context { return life.Context() },
	}
	context.AfterFunc(life.Context(), func() { _ = w.server.Close() })
	life.Go(func(context.Context) { _ = w.server.Serve(listener) }) // Serve returns when the server is closed.
}

// tlsConfig is called for each connection, so that a reloaded certificate takes effect at once.
func (w *webServer) tlsConfig(*tls.ClientHelloInfo) (*tls.Config, error) {
	s := w.settings.Load()
	config := &tls.Config{
		Certificates:           []tls.Certificate{*s.certificate},
		MinVersion:             tls.VersionTLS12,
		SessionTicketsDisabled: true,
	}
	if s.authority.WantsCertificates() {
		// The authority checks the client's chain itself, because crypto/tls does not accept proxy certificates.
		config.ClientAuth = tls.RequestClientCert
	}
	return config, nil
}

func (w *webServer) close() error {
	if w.listener != nil {
		_ = w.listener.Close() // The server has usually closed it already.
	}
	return nil
}

// url returns where others find the HTTP port, or "" if there is none.
func (w *webServer) url() string {
	if w.listener == nil {
		return ""
	}
	s := w.settings.Load()
	if s.URL != "" {
		return strings.TrimSuffix(s.URL, "/")
	}

	host, _, _ := net.SplitHostPort(s.Listen)
	_, port, _ := net.SplitHostPort(w.listener.Addr().String())
	if address, err := netip.ParseAddr(host); host == "" || err == nil && address.IsUnspecified() {
		host = "localhost"
		if addresses, _ := w.endpoint.Addresses(); len(addresses) > 0 {
			host = addresses[0][0].Value()
		}
	}

	scheme := "http://"
	if s.usesTLS() {
		scheme = "https://"
	}
	return scheme + net.JoinHostPort(host, port)
}

// answersTo reports whether a request's Host header names this machine. The check defeats DNS rebinding, in which a
// hostile web page has its own name resolve to this port. With TLS, the certificate does that job.
func (w *webServer) answersTo(hostPort string) bool {
	host := hostOf(hostPort)
	if _, err := netip.ParseAddr(host); err == nil || host == "" {
		return true
	}

	s := w.settings.Load()
	hostname, _ := os.Hostname()
	public, _ := url.Parse(s.URL) // The configuration's check has parsed it before.
	names := slices.Concat(s.Hosts, s.announce, []string{"localhost", hostname, s.Listen, public.Host})
	return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(hostOf(name), host) })
}

func hostOf(hostPort string) string {
	return strings.TrimSuffix((&url.URL{Host: hostPort}).Hostname(), ".")
}

// Drain stops the HTTP port from taking requests, and lets the requests that are under way finish until ctx ends. Call
// [Node.Close] afterwards.
func (n *Node) Drain(ctx context.Context) {
	n.web.draining.Store(true)
	if n.web.server != nil {
		n.bus.Close()                  // Streams of events would never finish by themselves.
		_ = n.web.server.Shutdown(ctx) // Close cuts off any request that is left.
	}
}
