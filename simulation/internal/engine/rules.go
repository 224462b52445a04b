package engine

import (
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/wake"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
)

func (e *Engine) addRule(s *site, options node.RuleOptions) {
	e.runCommand(s, func(n *node.Node) error {
		_, err := n.AddRule(e.ctx, options)
		return err
	})
}

// cleanRepeatedly does the work of `ferry clean --every`, for as long as the run lasts.
func (e *Engine) cleanRepeatedly(s *site, event scenario.Event) {
	e.model.allowCleaning(s.index)
	for wake.Sleep(e.ctx, event.For) {
		if n := s.Node(); n != nil {
			// The outcome is not needed: the model sees every deletion, and a failure is retried next time.
			_, _ = kv.Collect(n.Clean(e.ctx, node.CleanOptions{Pattern: event.Pattern}))
		}
	}
}

// rules returns the mesh's rules and their states, as the first site that is up and knows of any rule sees them.
func (e *Engine) rules() []node.Rule {
	if !e.hasRules {
		return nil
	}
	for _, s := range e.sites {
		n := s.Node()
		if n == nil {
			continue
		}
		if rules, _ := n.Rules(e.ctx); rules != nil { // If this site fails, the next site is asked.
			return rules
		}
	}
	return nil
}
