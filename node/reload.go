package node

import (
	"cmp"
	"context"
	"reflect"
	"slices"

	"github.com/ferrymesh/ferry/node/internal/home"
)

// Reloaded says what reading ferry.toml again has not changed.
type Reloaded struct {
	// Restart has the keys whose new values take effect only at the next start.
	Restart []string `json:"restart"`
}

// Reload reads ferry.toml again, with the certificates, keys and grid-mapfile that it names. If anything is wrong
// with those, nothing changes.
func (n *Node) Reload(ctx context.Context) (Reloaded, error) {
	_, leave := n.enter(ctx)
	defer leave()
	n.reconciler.deciding <- struct{}{}
	defer func() { <-n.reconciler.deciding }()
	config, err := n.home.Config()
	if err != nil {
		return Reloaded{}, err
	}
	announce, announceErr := parseAddresses(config.Announce)
	settings, err := n.loadWeb(*cmp.Or(config.Web, &home.Web{}))
	if err = cmp.Or(announceErr, err); err != nil {
		return Reloaded{}, err
	}
	old, running := *n.config.Load(), cmp.Or(n.web.now.Load(), &webSettings{})
	samePort := settings.Listen == running.Listen && (settings.certificate != nil) == n.web.secure
	result := Reloaded{Restart: []string{}}
	for key, same := range map[string]bool{
		"root": config.Root == old.Root, "listen": config.Listen == old.Listen, "file_mode": config.FileMode == old.FileMode,
		"file_group": config.FileGroup == old.FileGroup, "archive": reflect.DeepEqual(config.Archive, old.Archive), "http.listen": samePort,
	} {
		if !same {
			result.Restart = append(result.Restart, key)
		}
	}
	slices.Sort(result.Restart)
	if samePort && n.web.listener != nil {
		n.web.now.Store(settings)
	}
	old.Announce = config.Announce
	n.config.Store(&old)
	n.presence.said.Store(&said{announce, config.Tags})
	n.hooks.Configure(config.Hooks)
	n.realarm.Notify()
	if n.options.Transient {
		return result, nil
	}
	return result, n.refreshCard()
}
