package node

import (
	"cmp"
	"context"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

const defaultTokenTTL = 24 * time.Hour

// TokenOptions say what a token is good for. The zero value reads as this member, at any gateway, for a day.
type TokenOptions struct {
	TTL time.Duration `json:"ttl_ns,omitempty"`
	// Only limits the token to reading the datasets that match, through gateways.
	Only catalog.Pattern `json:"only,omitempty"`
	// Operate also lets the token's bearer change things at this site.
	Operate bool `json:"operate,omitempty"`
}

func (o TokenOptions) check() error {
	if o.TTL < 0 || o.TTL > identity.MaxTTL {
		return errkind.Invalid("a token must last for a positive time, within the limit of a year")
	}
	if o.Only == "" {
		return nil
	}
	if o.Operate {
		return errkind.Invalid("a token for only some datasets cannot operate the site")
	}
	_, err := catalog.ParsePattern(string(o.Only))
	return err
}

// A Token lets its bearer use gateways, dashboards and the API over TCP.
type Token struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// Token makes a token. The token carries the rights that this member has at the time of each use, and it stops working
// when the membership ends.
func (n *Node) Token(_ context.Context, o TokenOptions) (Token, error) {
	if err := o.check(); err != nil {
		return Token{}, err
	}
	if err := n.ledger.Self().CheckActive(time.Now()); err != nil {
		return Token{}, err
	}

	// A token's end is a whole second, so it is rounded up.
	expires := time.Now().Add(cmp.Or(o.TTL, defaultTokenTTL) + time.Second - 1).Truncate(time.Second).UTC()
	token, err := identity.Sign(n.key, n.mesh, expires, identity.Rights{Operate: o.Operate, Only: o.Only})
	return Token{Token: token, Expires: expires}, err
}
