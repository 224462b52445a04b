package machine

import (
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
)

// An Observer receives measurements from a node, as the simulator does. It cannot change what the node does.
// Its methods are called from any goroutine, and must not block.
type Observer interface {
	// PublicationArrived is called when the node stores a publication that is new to its database.
	PublicationArrived(Arrival)
	// HoldersLookedUp is called at the end of each DHT lookup.
	HoldersLookedUp(Lookup)
}

// An Arrival describes a publication that has reached a node.
type Arrival struct {
	Publication chunk.Hash
	// Own is true if the node itself signed the publication.
	Own bool
	// Age is the time since the publication was signed.
	Age time.Duration
}

// A Lookup describes one search of the DHT for a dataset's holders.
type Lookup struct {
	// First is the time until the first holder was found, and Took the time until the search ended.
	First, Took time.Duration
	// Found counts the holders, and Asked the peers that were queried.
	Found, Asked int
	// Complete is false if the caller or a timeout cut the search short.
	Complete bool
}
