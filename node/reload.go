package node

import (
	"context"
	"maps"
	"reflect"
	"slices"

	"github.com/ferrymesh/ferry/node/internal/home"
	"github.com/ferrymesh/ferry/node/internal/membership"
)

// Reloaded says which changes in ferry.toml have not taken effect.
type Reloaded struct {
	// Restart has the keys whose new values take effect only at the next start.
	Restart []string `json:"restart"`
}

// Reload reads ferry.toml again, with the certificates, keys and grid-mapfile that it names. If anything is wrong with
// those files, nothing changes.
func (n *Node) Reload(ctx context.Context) (Reloaded, error) {
	_, leave := n.life.Enter(ctx)
	defer leave()
	defer n.lockSettings()()

	config, err := n.home.Config()
	if err != nil {
		return Reloaded{}, err
	}
	profile, err := membership.ParseProfile(config)
	if err != nil {
		return Reloaded{}, err
	}
	webNeedsRestart, err := n.web.reload(config)
	if err != nil {
		return Reloaded{}, err
	}
	n.endpoint.SetProfile(profile)
	n.hooks.Configure(config.Hooks)
	n.on.hooksChanged.fire()

	result := Reloaded{Restart: keysNeedingRestart(n.config, config, webNeedsRestart)}
	if n.options.Transient {
		return result, nil
	}
	return result, n.membership.RefreshPeerRecord()
}

// keysNeedingRestart returns the sorted keys that have changed, and that a running node cannot apply.
func keysNeedingRestart(running, loaded home.Config, webNeedsRestart bool) []string {
	changed := map[string]bool{
		"archive":     !reflect.DeepEqual(loaded.Archive, running.Archive),
		"file_group":  loaded.FileGroup != running.FileGroup,
		"file_mode":   loaded.FileMode != running.FileMode,
		"http.listen": webNeedsRestart,
		"listen":      loaded.Listen != running.Listen,
		"root":        loaded.Root != running.Root,
	}
	maps.DeleteFunc(changed, func(_ string, hasChanged bool) bool { return !hasChanged })
	return nonNil(slices.Sorted(maps.Keys(changed)))
}
