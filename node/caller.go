package node

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/gateway"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// What a call over TCP may do follows from who makes it. A call from the home's socket, or from Go, has no caller.

type callerKey struct{}

func callerOf(ctx context.Context) (identity.Caller, bool) {
	caller, remote := ctx.Value(callerKey{}).(identity.Caller)
	return caller, remote
}

// TokenOptions say what a token is good for. The zero value reads as this member, at any gateway, for a day.
type TokenOptions struct {
	TTL time.Duration `json:"ttl_ns,omitempty"`
	// Only limits it to reading those datasets through gateways. Operate lets it change things at this site too.
	Only    catalog.Pattern `json:"only,omitempty"`
	Operate bool            `json:"operate,omitempty"`
}

// A Token lets its bearer use gateways, dashboards and the API over TCP.
type Token struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// Token makes one. It carries the rights that this member has when it is used, and ends with the membership.
func (n *Node) Token(_ context.Context, o TokenOptions) (t Token, err error) {
	switch {
	case o.TTL < 0 || o.TTL > identity.MaxTTL:
		return t, errkind.Invalid("a token must last for a positive time, within the limit of a year")
	case o.Only != "" && o.Operate:
		return t, errkind.Invalid("a token for only some datasets cannot operate the site")
	case o.Only != "":
		_, err = catalog.ParsePattern(string(o.Only))
	}
	if err = cmp.Or(err, n.ledger.Self().CheckActive(time.Now())); err == nil {
		t.Expires = time.Now().Add(cmp.Or(o.TTL, 24*time.Hour) + time.Second - 1).Truncate(time.Second).UTC()
		t.Token, err = identity.Sign(n.invites.key, n.mesh, t.Expires, identity.Rights{Operate: o.Operate, Only: o.Only})
	}
	return t, err
}

// admits returns nil if a route is for a caller.
func (n *Node) admits(who audience, c identity.Caller) error {
	own, site := c.Subject == n.host.ID(), n.ledger.Self().Name
	switch {
	case c.Subject == "" || c.Only != "":
		return errkind.Denied("this token is only for reading files, at %s", gateway.Prefix)
	case who == forSite && !own && c.Role != trust.Admin:
		return errkind.Denied("this takes a token of %s, or of an admin", site)
	case who == forOperators && (!own || !c.Operate):
		return errkind.Denied("this takes a token from `ferry token --operate` at %s", site)
	case who == forOwner:
		return errkind.Denied("this reaches beyond the storage root, and can be done only on %s's own machine", site)
	default:
		return nil
	}
}

// recognised serves a request with its caller in the context, or else has it refused.
func (n *Node) recognised(recognise func(*identity.Authority, *http.Request) (identity.Caller, error), refuse func(http.ResponseWriter, error), next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch caller, err := recognise(n.web.now.Load().authority, r); {
		case err != nil:
			refuse(w, errkind.Unknown("%v", err))
		case caller.Subject != "" && n.denies(caller.Subject):
			refuse(w, errkind.Denied("this site denies %s", caller.Name))
		default:
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, caller)))
		}
	})
}

// mayServe returns nil if both this member and the caller, if there is one, may read a dataset.
func (n *Node) mayServe(ctx context.Context, name catalog.Name) error {
	switch c, remote := callerOf(ctx); {
	case !remote:
	case c.Only != "" && !c.Only.Match(name):
		return errkind.Denied("this token is only for %s", c.Only)
	case !decide.Reads(n.access(name), c.Certificate):
		return errkind.Denied("%.200s is not among the dataset's readers", c.Name)
	}
	return n.mayRead(n.host.ID(), name)
}

// confine returns a path as it is, unless there is a caller. It must then lie in the storage root once its links
// are followed, and not among ferry's own files there.
func (n *Node) confine(ctx context.Context, path Path) (Path, error) {
	if _, remote := callerOf(ctx); !remote {
		return path, nil
	}
	root, rootErr := n.root.Disk.Resolve(n.root.Path)
	home, homeErr := n.root.Disk.Resolve(n.options.Home)
	resolved, err := n.resolve(filepath.Clean(string(path)))
	inside, relErr := filepath.Rel(root, resolved)
	below := func(folder, path string) bool {
		rel, err := filepath.Rel(folder, path)
		return err == nil && filepath.IsLocal(rel)
	}
	if cmp.Or(checkAbsolute(path), rootErr, homeErr, err, relErr) != nil || !filepath.IsLocal(inside) || strings.HasPrefix(inside, ".") ||
		below(root, home) && (below(home, resolved) || below(resolved, home)) {
		return "", errkind.Denied("over TCP, a path must be in a folder of the storage root, %s", n.root.Path)
	}
	return Path(resolved), nil
}

// resolve follows the links in as much of a path as exists. One that leads nowhere is refused.
func (n *Node) resolve(path string) (string, error) {
	resolved, err := n.root.Disk.Resolve(path)
	if !errors.Is(err, fs.ErrNotExist) || filepath.Dir(path) == path {
		return resolved, err
	}
	parent, err := n.resolve(filepath.Dir(path))
	if dir, openErr := n.root.Disk.Open(parent); err == nil && openErr == nil {
		defer dir.Close()
		if _, statErr := dir.Lstat(filepath.Base(path)); statErr == nil {
			return "", fs.ErrInvalid
		}
	}
	return filepath.Join(parent, filepath.Base(path)), err
}
