package quota

import (
	"slices"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/trust"
)

const (
	settingsKey = "space"
	// maxGroups limits the number of group quotas, and the number of accepted groups.
	maxGroups = 1024
	maxQuota  = 1 << 60
)

// settingsRows is shared with other packages, each of which has its own key.
var settingsRows = kv.Table[Settings]("site")

// Settings say how much a site stores, and for which groups.
type Settings struct {
	Quota decide.Quota `cbor:"1,keyasint"`
	// Accept lists the groups whose datasets the site takes for rules and for other members' jobs. An empty list
	// accepts every group.
	Accept []string `cbor:"2,keyasint,omitempty"`
	// Retiring is set while the site is being drained. A retiring site reserves no room for replicas.
	Retiring bool `cbor:"3,keyasint,omitempty"`
}

// Check returns an error if a setting is outside its limits.
func (s Settings) Check() error {
	if len(s.Quota.Groups) > maxGroups || len(s.Accept) > maxGroups {
		return errkind.Invalid("a list of groups is over the limit of %d", maxGroups)
	}
	for group, bytes := range s.Quota.Groups {
		if err := trust.CheckName("group name", group); err != nil {
			return err
		}
		if err := checkQuota(bytes); err != nil {
			return err
		}
	}
	for _, group := range s.Accept {
		if err := trust.CheckName("group name", group); err != nil {
			return err
		}
	}
	return checkQuota(s.Quota.Site)
}

func checkQuota(bytes int64) error {
	if bytes < 0 || bytes > maxQuota {
		return errkind.Invalid("a quota must be from 0, which means no quota, to the limit of 1 EiB")
	}
	return nil
}

// Refusal says why the site does not take a group's datasets for rules or for other members. It returns "" if the site
// takes them. The text is meant to follow the site's name.
func (s Settings) Refusal(group string) string {
	switch {
	case s.Retiring:
		return "is retiring"
	case len(s.Accept) > 0 && !slices.Contains(s.Accept, group):
		return "does not accept group " + group
	default:
		return ""
	}
}

// Settings returns the current settings.
func (m *Manager) Settings() Settings { return *m.settings.Load() }

// Configure checks new settings, stores them durably, and puts them into effect. It evicts nothing; see [Manager.Trim].
func (m *Manager) Configure(s Settings) error {
	if err := s.Check(); err != nil {
		return err
	}
	if err := settingsRows.Save(m.DB, settingsKey, s); err != nil {
		return err
	}

	m.settings.Store(&s)
	m.Reconsider("")
	return nil
}
