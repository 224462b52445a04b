package engine

import (
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
)

// A Result is what one run showed. Times count from when the mesh had formed.
type Result struct {
	// Setup is how long forming the mesh took, and End is when the run's work was over.
	Setup, End time.Duration
	// Stopped is set if the plan's stop came first.
	Stopped bool
	// Violations are the promises that were broken.
	Violations []string

	Sites     []SiteResult
	Loads     []simnet.Load // two for each link of the graph
	Transfers []Transfer
	Routes    []Route
	Timeline  []Sample
	Gossip    []Delivery
	Lookups   []Lookup
	// IdleRate is the bytes a second that a node sent with nothing to do, if that was measured.
	IdleRate    float64
	Connections int
	// Rules are as they stood at the end, when so many published files were Lost.
	Rules        []node.Rule
	Lost, Mounts int
	// BufferPeak is the most bytes that one site had where they were published, and Overflows counts the files
	// that came when its disk was too small for that.
	BufferPeak int64
	Overflows  int
}

// A SiteResult is how one site fared.
type SiteResult struct {
	simnet.Traffic
	// Shortfall is empty if the site has all that it wanted, and otherwise says why not.
	Shortfall string
	// Unreachable is set if that is because nothing led to a copy.
	Unreachable bool
}

// A Transfer is one dataset that one site wanted.
type Transfer struct {
	Site       int
	Dataset    catalog.Name
	Kind       scenario.Kind
	Bytes      int64
	Start, End time.Duration
	Done       bool
}

// A Route is what a transfer got over one, by its destination's own account.
type Route struct {
	node.Transfer
	At time.Duration
}

// A Sample is the state of the whole mesh at one time.
type Sample struct {
	At time.Duration
	// Moved is all bytes received so far, and Placed those of files that are whole.
	Moved, Placed int64
	Up            int
}

// A Delivery is one site's first hearing of a publication.
type Delivery struct {
	Site      int
	At, Delay time.Duration
}

// A Lookup is one search of the DHT.
type Lookup struct {
	Site int
	At   time.Duration
	// First is when the first holder was Found, if any was. Took and Asked cover the whole lookup,
	// unless it was no longer needed before it was Whole.
	First, Took  time.Duration
	Found, Asked int
	Whole        bool
}

// Progress is how far a run has come.
type Progress struct {
	Phase   string
	Virtual time.Duration
	Share   float64 // of the phase
}
