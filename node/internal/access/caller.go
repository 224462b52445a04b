package access

import (
	"context"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/gateway"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

type callerKey struct{}

// WithCaller returns a context for a request that a caller has made over TCP.
func WithCaller(ctx context.Context, caller identity.Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns who has made a request. It returns false if the request did not come over TCP.
func CallerOf(ctx context.Context) (_ identity.Caller, remote bool) {
	caller, remote := ctx.Value(callerKey{}).(identity.Caller)
	return caller, remote
}

// An Audience says whose token a route of the API accepts over TCP. Its text goes into the API's description.
type Audience string

// The audiences, from the widest to the narrowest.
const (
	ForMembers   Audience = "Any member's token will do. What is in a dataset is only for its readers."
	ForSite      Audience = "It takes a token of this site, or of an admin."
	ForOperators Audience = "It takes a token of this site that was made with --operate. " +
		"Paths must be in the storage root."
	ForOwner Audience = "It is served only on the home's socket."
)

// MayCall returns nil if a caller belongs to a route's audience.
func (c *Checker) MayCall(audience Audience, caller identity.Caller) error {
	self := c.Ledger.Self()
	isThisSite := caller.Subject == c.Ledger.SelfID()

	switch {
	case caller.Subject == "" || caller.Only != "":
		return errkind.Denied("this token is only for reading files, at %s", gateway.Prefix)
	case audience == ForSite && !isThisSite && caller.Role != trust.Admin:
		return errkind.Denied("this takes a token of %s, or of an admin", self.Name)
	case audience == ForOperators && (!isThisSite || !caller.Operate):
		return errkind.Denied("this takes a token from `ferry token --operate` at %s", self.Name)
	case audience == ForOwner:
		return errkind.Denied("this reaches beyond the storage root, and can be done only on %s's own machine",
			self.Name)
	default:
		return nil
	}
}
