package link

import (
	"fmt"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/siteexpr"
)

// Site has the settings that apply to all of a site's links together.
type Site struct {
	// LimitIn and LimitOut are the highest total rates, in bytes a second. Zero means no limit.
	LimitIn  float64 `cbor:"1,keyasint,omitempty"`
	LimitOut float64 `cbor:"2,keyasint,omitempty"`
	// Relay lets the site carry files between other members.
	Relay bool `cbor:"3,keyasint"`
	// Buffer is the most bytes of relayed files that the site caches.
	Buffer int64 `cbor:"4,keyasint"`
	// OwnFirst ranks the site's own pulls above the transfers that it relays.
	OwnFirst bool `cbor:"5,keyasint,omitempty"`

	// The remaining fields are site expressions. An empty expression has no effect.

	// Neighbours chooses the only members with which the site may connect directly.
	Neighbours string `cbor:"6,keyasint,omitempty"`
	// Prefer chooses the sources that the site tries first.
	Prefer string `cbor:"7,keyasint,omitempty"`
	// Exclude chooses the sources from which the site takes no files.
	Exclude string `cbor:"8,keyasint,omitempty"`
	// Deny chooses the members that the site does not serve.
	Deny string `cbor:"9,keyasint,omitempty"`
}

func defaultSite() Site { return Site{Relay: true, Buffer: 1 << 30} }

// selectors has the site expressions of a Site, parsed. The field of an empty expression is nil.
type selectors struct{ neighbours, prefer, exclude, deny siteexpr.Expr }

// parse checks the settings, and parses their site expressions.
func (s Site) parse() (selectors, error) {
	if s.Buffer < 0 {
		return selectors{}, errkind.Invalid("a buffer must not be negative")
	}

	var parsed selectors
	for _, setting := range []struct {
		name, text string
		into       *siteexpr.Expr
	}{
		{"neighbours", s.Neighbours, &parsed.neighbours},
		{"prefer", s.Prefer, &parsed.prefer},
		{"exclude", s.Exclude, &parsed.exclude},
		{"deny", s.Deny, &parsed.deny},
	} {
		if setting.text == "" {
			continue
		}
		expr, err := siteexpr.Parse(setting.text, siteexpr.AnyWord)
		if err != nil {
			return selectors{}, fmt.Errorf("%s: %w", setting.name, err)
		}
		*setting.into = expr
	}

	if err := CheckLimit(s.LimitIn); err != nil {
		return selectors{}, err
	}
	return parsed, CheckLimit(s.LimitOut)
}
