package quota

import (
	"cmp"
	"slices"

	"github.com/ferrymesh/ferry/internal/decide"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/trust"
)

const settingsKey, maxGroups, maxQuota = "space", 1024, 1 << 60

var settingsRows = kv.Table[Settings]("site")

// Settings say what a site keeps for others.
type Settings struct {
	Quota decide.Quota `cbor:"1,keyasint"`
	// Accept has the groups whose datasets it takes for rules and for other members' jobs. If it is empty, all are.
	Accept   []string `cbor:"2,keyasint,omitempty"`
	Retiring bool     `cbor:"3,keyasint,omitempty"`
}

// Check checks the values.
func (s Settings) Check() (err error) {
	if len(s.Quota.Groups) > maxGroups || len(s.Accept) > maxGroups {
		return errkind.Invalid("a list of groups is over the limit of %d", maxGroups)
	}
	within := func(bytes int64) error {
		if bytes < 0 || bytes > maxQuota {
			return errkind.Invalid("a quota must be from 0, for none, to the limit of 1 EiB")
		}
		return nil
	}
	for group, bytes := range s.Quota.Groups {
		err = cmp.Or(err, trust.CheckName("group name", group), within(bytes))
	}
	for _, group := range s.Accept {
		err = cmp.Or(err, trust.CheckName("group name", group))
	}
	return cmp.Or(err, within(s.Quota.Site))
}

// Refusal says why the site takes no dataset of a group from others, if it does not.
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

// Settings returns those in force.
func (b *Manager) Settings() Settings { return *b.settings.Load() }

// Configure replaces them durably.
func (b *Manager) Configure(s Settings) error {
	err := s.Check()
	if err == nil {
		err = settingsRows.Save(b.DB, settingsKey, s)
	}
	if err == nil {
		b.settings.Store(&s)
		b.Reconsider("")
	}
	return err
}
