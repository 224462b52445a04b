// Package recordsync keeps a node's log of signed records alike with the logs of the other members.
package recordsync

import "github.com/ferrymesh/ferry/gossip"

// Options configure a Service.
type Options = gossip.Options

// A Service spreads new records, and catches up on missed ones.
type Service = gossip.Service

// New starts a Service.
func New(o Options) (*Service, error) { return gossip.New(o) }
