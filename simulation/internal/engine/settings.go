package engine

import (
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

// configure changes a site's settings, as `ferry settings` does.
func (e *Engine) configure(s *site, settings node.Settings) {
	e.runCommand(s, func(n *node.Node) error {
		_, err := n.Configure(e.ctx, settings)
		return err
	})
}

// setLinks changes a site's links with the event's peers, as `ferry link set` does. If the event has no peers, it
// changes the site's default link.
func (e *Engine) setLinks(s *site, event scenario.Event) {
	e.runCommand(s, func(n *node.Node) error {
		options := *event.Link
		if event.Peers == nil {
			_, err := n.SetLink(e.ctx, options)
			return err
		}

		for _, peer := range event.Peers {
			if peer == s.index || !e.sites[peer].joined {
				continue
			}
			options.Site = e.sites[peer].Name
			if _, err := n.SetLink(e.ctx, options); err != nil {
				return err
			}
		}
		return nil
	})
}

// settingPhrases are the phrases with which a node says that a setting holds up a transfer.
var settingPhrases = []string{"does not relay", "as a source", " is stopped", " is inactive", " is draining"}

// blockedBySetting reports whether a site's stated reason for waiting is a setting that the scenario has made.
func (e *Engine) blockedBySetting(reason string) bool {
	changesSettings := func(event scenario.Event) bool { return event.Link != nil || event.Settings != nil }
	inReason := func(phrase string) bool { return strings.Contains(reason, phrase) }
	return slices.ContainsFunc(settingPhrases, inReason) && slices.ContainsFunc(e.plan.Events, changesSettings)
}
