package link

import (
	"cmp"
	"fmt"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/siteexpr"
)

// Site is the settings that hold for all of a site's links together.
type Site struct {
	// LimitIn and LimitOut are in bytes a second.
	LimitIn  float64 `cbor:"1,keyasint,omitempty"`
	LimitOut float64 `cbor:"2,keyasint,omitempty"`
	Relay    bool    `cbor:"3,keyasint"`
	// Buffer is the most bytes that are kept of what is relayed.
	Buffer   int64 `cbor:"4,keyasint"`
	OwnFirst bool  `cbor:"5,keyasint,omitempty"`
	// These are site expressions, and say nothing if they are empty.
	Neighbours string `cbor:"6,keyasint,omitempty"`
	Prefer     string `cbor:"7,keyasint,omitempty"`
	Exclude    string `cbor:"8,keyasint,omitempty"`
	Deny       string `cbor:"9,keyasint,omitempty"`
}

func defaultSite() Site { return Site{Relay: true, Buffer: 1 << 30} }

// selectors are a site's expressions, parsed. One that is empty is nil.
type selectors struct{ neighbours, prefer, exclude, deny siteexpr.Expr }

func (s Site) parse() (c selectors, err error) {
	if s.Buffer < 0 {
		return c, errkind.Invalid("a buffer must not be negative")
	}
	parse := func(what, text string) (expr siteexpr.Expr) {
		if text != "" && err == nil {
			if expr, err = siteexpr.Parse(text, func(string) error { return nil }); err != nil {
				err = fmt.Errorf("%s: %w", what, err)
			}
		}
		return expr
	}
	c = selectors{parse("neighbours", s.Neighbours), parse("prefer", s.Prefer), parse("exclude", s.Exclude), parse("deny", s.Deny)}
	return c, cmp.Or(err, CheckLimit(s.LimitIn), CheckLimit(s.LimitOut))
}
